"""Registration against simulated truth and against ANTs, and what its stored warps promise."""

import numpy as np
import pytest

from dti_connect import Image, save_image
from dti_connect.anatomy.bias import estimate_bias
from dti_connect.anatomy.brain_extraction import extract_brain
from dti_connect.anatomy.default_atlas import template_file
from dti_connect.io.itk import write_warp
from dti_connect.io.nifti import load_volume
from dti_connect.registration.to_reference import coregister, normalise, with_holes_filled
from dti_connect.simulate.head import template_head
from dti_connect.simulate.participant import SimulatedParticipant, random_pose, scanner_grid
from dti_connect.space.images import apply_affine
from dti_connect.space.morphology import dilate
from dti_connect.space.resampling import resample, values_at
from tests.phantoms import reoriented
from tests.warps import round_trip_mm, thalamus_after_tripling

PARTICIPANT = SimulatedParticipant.draw(np.random.default_rng(3))
POSE = random_pose(np.random.default_rng(1), 12, 6)


@pytest.fixture(scope="module")
def template():
    return load_volume(template_file())


@pytest.fixture(scope="module")
def brain(template):
    grid = scanner_grid(1.5)
    values = values_at(with_holes_filled(template), PARTICIPANT.to_template(grid.points(), POSE))
    return Image(values, grid.affine)


@pytest.fixture(scope="module")
def normalisation(brain, template):
    return normalise(brain, template)


def error_mm(normalisation, brain):
    """Return the root mean square error of a normalisation over the thalamus, in mm."""
    points = brain.true_points()
    truth = PARTICIPANT.to_template(points, POSE)
    inside = values_at(template_head().thalamus, truth) > 0.5
    miss = normalisation.anatomy_to_template(points[inside]) - truth[inside]
    return np.sqrt((miss**2).sum(axis=1).mean())


def test_a_known_warp_is_recovered_with_an_accurate_inverse_and_a_positive_jacobian(
    normalisation, brain, template
):
    assert error_mm(normalisation, brain) < 0.5  # a third of a voxel
    assert round_trip_mm(normalisation, brain, template) < 0.2
    for warp in (normalisation.template_to_anatomy, normalisation.anatomy_to_template):
        assert warp.jacobian_determinants().min() > 0.2


def test_neither_threads_nor_stored_axes_change_a_warp(normalisation, brain, template):
    again = normalise(reoriented(brain, "PIR"), template, n_threads=3).anatomy_to_template
    np.testing.assert_array_equal(
        again.displacement.data, normalisation.anatomy_to_template.displacement.data
    )


@pytest.mark.slow
@pytest.mark.long
def test_the_builtin_registration_is_as_accurate_as_ants(normalisation, brain, template):
    pytest.importorskip("ants")
    by_ants = error_mm(normalise(brain, template, "ants"), brain)
    assert error_mm(normalisation, brain) < by_ants < 1


@pytest.mark.parametrize("method", ["builtin", "ants"])
def test_a_rotated_slab_of_another_contrast_is_coregistered(method, brain):
    if method == "ants":
        pytest.importorskip("ants")
    motion = random_pose(np.random.default_rng(2), 14, 40)
    slab = resample(brain.with_data(brain.data**2), scanner_grid(3))
    heights = slab.grid.points()[..., 2]
    affine, _ = coregister(
        slab.cropped((heights > -35) & (heights < 45)).moved(motion), brain, method
    )
    points = brain.true_points()[::100]
    assert np.abs(apply_affine(affine, points) - apply_affine(motion, points)).max() < 1


def test_ants_finds_no_tissue_outside_the_brain_through_the_stored_warps(brain, template, tmp_path):
    """ITK does not move a point outside a displacement field, which could show a second brain."""
    ants = pytest.importorskip("ants")
    shift = np.eye(4)
    shift[:3, 3] = 10, 45, -50
    brain = brain.moved(shift)
    head = resample(brain, brain.grid.covering(brain.grid.corners(), margin=20))
    normalisation = normalise(head.cropped(head.data > 0, margin=5), template)
    for warp, onto, source in (
        (normalisation.template_to_anatomy, template, head),
        (normalisation.anatomy_to_template, head, template),
    ):
        fixed, moving = (
            ants.image_read(str(save_image(image, tmp_path / f"{n}.nii")))
            for n, image in enumerate((onto, source))
        )
        warp_file = str(write_warp(warp, tmp_path / "warp.nii.gz"))
        tissue = ants.apply_transforms(fixed, moving, [warp_file]).numpy() > 0
        assert tissue[onto.data > 0].mean() > 0.97
        assert not tissue[~dilate(onto.with_data(onto.data > 0), 10).data].any()


def test_a_coils_bias_is_estimated(brain):
    inside = brain.with_data(brain.data > 0)
    x, y, _ = np.moveaxis(brain.grid.points(), -1, 0)
    shading = 0.004 * y + 0.25 * (x / 70) ** 2
    plain, shaded = (
        np.log(estimate_bias(brain.with_data(brain.data * np.exp(s)), inside).data)
        for s in (0, shading)
    )
    assert (shaded - plain - shading)[inside.data].std() < 0.25 * shading[inside.data].std()


@pytest.mark.slow
def test_the_thalamus_follows_ventricles_that_triple(real_data, template):
    head = load_volume(real_data / "data/philips_t1/sub-01/anat/sub-01_T1w.nii.gz")
    brain = extract_brain(head, template).brain
    dice, enlarged, again = thalamus_after_tripling(brain, template, normalise(brain, template))
    assert dice > 0.93
    assert round_trip_mm(again, enlarged, template) < 0.2
    assert again.template_to_anatomy.jacobian_determinants().min() > 0
