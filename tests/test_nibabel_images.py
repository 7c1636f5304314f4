"""The public functions give the same results for nibabel's images as for the package's own."""

import nibabel as nib
import numpy as np
import pytest

import dti_connect as dc
from dti_connect.io.gradients import Gradients
from dti_connect.simulate.signal import spiral_gradients
from tests.phantoms import box, tensor_scan, write_scan

SHAPE = (12, 7, 7)
FEW = dc.TrackingSettings(streamlines=50)


@pytest.fixture(scope="module")
def phantom():
    gradients = Gradients.joined([spiral_gradients(12)] * 2)
    scan, mask = tensor_scan(np.broadcast_to([1.0, 0, 0], (*SHAPE, 1, 3)), 0.8, gradients, 40)
    return scan, mask, dc.fit_orientations(scan, mask)


def as_users_have_it(mask):
    """Return a mask as a nibabel image of floats that are not 1, stored in another orientation."""
    return nib.Nifti1Image(3.0 * mask.data, mask.affine).as_reoriented([[1, -1], [0, 1], [2, 1]])


@pytest.mark.parametrize("dtype", [bool, np.int64, np.int16, np.float32])
@pytest.mark.parametrize("shape", [(3, 4, 5), (3, 4, 5, 2)])
def test_values_and_affine_survive_nibabel_and_its_files(dtype, shape, tmp_path):
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])
    image = dc.Image(np.random.default_rng(0).integers(0, 3, shape).astype(dtype), affine)
    nib.save(image.to_nibabel(), tmp_path / "theirs.nii.gz")
    dc.save_image(image.to_nibabel(), tmp_path / "ours.nii.gz")
    for again in (
        dc.Image.from_nibabel(image.to_nibabel()),
        dc.Image.from_nibabel(nib.load(tmp_path / "ours.nii.gz")),
        dc.load_image(tmp_path / "theirs.nii.gz"),
    ):
        np.testing.assert_array_equal(again.data, image.data)
        np.testing.assert_array_equal(again.affine, affine)


def test_a_scan_is_read_from_a_nibabel_image_with_or_without_its_file(phantom, tmp_path):
    write_scan(phantom[0], tmp_path / "dwi")
    expected = dc.load_scan(tmp_path / "dwi.nii.gz")
    loaded = nib.load(tmp_path / "dwi.nii.gz")
    in_memory = nib.Nifti1Image(loaded.get_fdata(), loaded.affine)
    files = {"bval": tmp_path / "dwi.bval", "bvec": tmp_path / "dwi.bvec"}
    for scan in (dc.load_scan(loaded), dc.load_scan(in_memory, **files)):
        np.testing.assert_array_equal(scan.image.data, expected.image.data)
        np.testing.assert_array_equal(scan.gradients.bvecs, expected.gradients.bvecs)
    with pytest.raises(dc.InputError, match="Give bval and bvec"):
        dc.load_scan(in_memory)
    with pytest.raises(dc.InputError, match="has 5 volumes"):
        dc.load_scan(in_memory.slicer[..., :5], **files)


def test_fitting_and_fascicles_take_nibabel_masks(phantom):
    scan, _, _ = phantom
    mask = box(SHAPE, slice(2, 9), slice(1, 5))
    theirs = as_users_have_it(mask)
    np.testing.assert_array_equal(
        dc.fit_orientations(scan, theirs).directions, dc.fit_orientations(scan, mask).directions
    )
    assert dc.compare_cones(scan, theirs).rows == dc.compare_cones(scan, mask).rows
    census = dc.fascicle_census(scan, mask, alphas=[1], white_matter=mask)
    assert dc.fascicle_census(scan, theirs, alphas=[1], white_matter=theirs) == census
    fascicles = dc.find_fascicles(scan, theirs)
    seeds = box(SHAPE, 3, 3, 3)
    reached, _ = fascicles.propagate(as_users_have_it(seeds))
    assert reached.data.sum() == fascicles.propagate(seeds)[0].data.sum() > 3


def test_tracking_takes_nibabel_masks(phantom):
    field = phantom[2]
    seeds = box(SHAPE, 5, 3, 3)
    targets = [box(SHAPE, 1), box(SHAPE, 8), box(SHAPE, 10)]
    masks = {"stop": box(SHAPE, 8), "avoid": box(SHAPE, 3)}
    theirs = {name: as_users_have_it(mask) for name, mask in masks.items()}
    found = dc.track(
        field,
        as_users_have_it(seeds),
        list(map(as_users_have_it, targets)),
        FEW,
        waypoints=[as_users_have_it(box(SHAPE, 7))],
        **theirs,
    )
    assert found.counts.tolist() == [[0, 50, 0]]
    matrix = dc.connectivity_matrix(field, as_users_have_it(seeds), FEW, **theirs)
    assert matrix.sum() == pytest.approx(dc.connectivity_matrix(field, seeds, FEW, **masks).sum())


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (nib.Nifti1Image(np.full(SHAPE, 0.5), np.eye(4)), "mask must be a mask of whole numbers"),
        (nib.Nifti1Image(np.ones(SHAPE), None), "no usable affine"),
        (nib.Nifti1Image(np.ones((*SHAPE, 2)), np.eye(4)), "several volumes"),
        ("mask.nii.gz", "its type is str. Read a file with"),
    ],
)
def test_what_is_no_mask_is_refused(mask, message, phantom):
    with pytest.raises(dc.InputError, match=message):
        dc.fit_orientations(phantom[0], mask)
