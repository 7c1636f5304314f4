"""A lesion is left out of registration and of the tissue classes, but not out of the pathways."""

import numpy as np
import pytest

from dti_connect import Image, InputError, load_image, save_image
from dti_connect.anatomy.labels import LabelImage
from dti_connect.anatomy.masks import make_masks, white_matter
from dti_connect.anatomy.tissues import classify_tissues
from dti_connect.anatomy.zones import load_scheme
from dti_connect.interfaces.anatomy import LeaveOutLesion
from dti_connect.registration.to_reference import normalise
from dti_connect.settings import MaskingSettings
from dti_connect.simulate.head import template_head
from dti_connect.space.resampling import at_voxel_size, labels_at


@pytest.fixture(scope="module")
def brain():
    head = template_head()
    inside = head.tissues.data[..., :3].sum(axis=-1) > 0.5
    small = at_voxel_size(head.t1w.with_data(head.t1w.data * inside), 2)
    return small.with_data(small.data * (small.data > 0.1))


def ball(brain, centre, radius):
    return brain.with_data(np.linalg.norm(brain.grid.points() - centre, axis=-1) < radius)


def darkened(brain, lesion, level):
    return brain.with_data(np.where(lesion.data & (brain.data > 0), level, brain.data))


def test_a_cavity_beside_the_ventricle_draws_no_warp_once_it_is_masked(brain):
    lesion = ball(brain, [-26, -12, 24], 17)
    near = ball(brain, [-26, -12, 24], 24).true_points()
    damaged = at_voxel_size(darkened(brain, lesion, 0.25), 2)
    errors = [
        np.linalg.norm(
            normalise(damaged, brain, lesion=mask).anatomy_to_template(near) - near, axis=1
        ).mean()
        for mask in (None, lesion)
    ]
    assert errors[1] < 0.7 < 0.5 * errors[0]


def test_the_intensity_of_a_lesion_does_not_affect_the_tissue_classes(brain):
    lesion = ball(brain, [-30, -12, 24], 40)
    far = brain.grid.points()[..., 0] > 20
    dark, bright = (classify_tissues(darkened(brain, lesion, v), lesion) for v in (0.1, 1.5))
    np.testing.assert_allclose(dark.grey.data[far], bright.grey.data[far], atol=0.01)


def test_dark_white_matter_is_still_measured_and_the_seeds_and_ventricles_are_not(brain):
    atlas = template_head().labels
    points = brain.grid.points()
    spot = ball(brain, [-27, -16, 34], 3)
    labels = LabelImage(brain.with_data(labels_at(atlas.image, points)), atlas.names)
    anatomy = classify_tissues(darkened(brain, spot, 0.5))
    masks = make_masks(labels, points, anatomy, load_scheme("behrens7"), MaskingSettings())
    white = white_matter(labels, anatomy, masks).data
    assert (anatomy.grey.data + anatomy.csf.data)[spot.data].min() > 0.5
    assert white[spot.data].all()
    assert not white[masks["L"].seeds.data | masks["R"].stop.data].any()
    assert white[labels.named("Lateral_Ventricle").data].mean() < 0.05


def test_a_lesion_is_neither_cortex_nor_csf_and_must_lie_in_the_brain(brain, tmp_path):
    def stored(name, image):
        return str(save_image(image, tmp_path / f"in_{name}.nii.gz"))

    anatomy = classify_tissues(brain)
    lesion = ball(brain, [-40, -20, 45], 15)
    by_port = {"brain": anatomy.brain, "grey": anatomy.grey, "csf": anatomy.csf}
    inputs = {name: stored(name, image) for name, image in by_port.items()}
    empty = stored("empty", Image(np.zeros((2, 2, 2), bool), np.eye(4)))
    found = LeaveOutLesion(**inputs, lesions=[empty, stored("lesion", lesion)]).run(cwd=tmp_path)
    np.testing.assert_array_equal(
        load_image(found.outputs.grey).data, anatomy.grey.data * ~lesion.data
    )
    with pytest.raises(InputError, match=r"0% of the lesion mask .*in_lost"):
        LeaveOutLesion(**inputs, lesions=[stored("lost", ball(brain, [85, 85, 85], 9))]).run(
            cwd=tmp_path
        )
