"""An output whose released name misleads has a clearer name too, and both give the same file."""

import numpy as np
import pytest

from dti_connect import Image, load_image, save_field, save_image
from dti_connect.interfaces import ClassifyTissues, Track
from tests.phantoms import TWO_MM, box, uniform_field


@pytest.mark.parametrize("distance_correction", [False, True])
def test_only_the_scores_of_track_are_weighted_by_distance(distance_correction, tmp_path):
    shape = (9, 9, 9)
    track = Track(
        fit_dir=str(save_field(uniform_field(shape, [1, 0, 0]), tmp_path / "fit")),
        seeds=str(save_image(box(shape, 4, 4, 4), tmp_path / "seeds.nii.gz")),
        targets=[str(save_image(box(shape, 7), tmp_path / "target.nii.gz"))],
        settings={"streamlines": 10, "distance_correction": distance_correction},
    )
    outputs = track.run(cwd=tmp_path).outputs
    assert outputs.streamline_counts == outputs.arrivals
    assert outputs.scores == outputs.counts
    assert load_image(outputs.streamline_counts).data.sum() == 10

    total_mm = load_image(outputs.distances).data.sum()
    assert total_mm > 30
    assert load_image(outputs.scores).data.sum() == (total_mm if distance_correction else 10)


def test_classify_tissues_gives_the_csf_under_both_names(tmp_path):
    csf_grey_white = np.repeat([20.0, 60.0, 100.0], 6)
    brain = Image(np.tile(csf_grey_white, (6, 6, 1)), TWO_MM)
    path = str(save_image(brain, tmp_path / "t1w.nii.gz"))
    outputs = ClassifyTissues(brain=path, voxel_mm=2).run(cwd=tmp_path).outputs
    assert outputs.csf == outputs.fluid
    np.testing.assert_allclose(load_image(outputs.csf).data[3, 3, [2, 8, 14]], [1, 0, 0], atol=0.01)
    np.testing.assert_allclose(
        load_image(outputs.grey).data[3, 3, [2, 8, 14]], [0, 1, 0], atol=0.01
    )
