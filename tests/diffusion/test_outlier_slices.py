"""Outlier slices (signal dropout), put into a simulated scan and then detected and replaced."""

import numpy as np
import pytest

from dti_connect import Image, load_image, save_image
from dti_connect.interfaces import PrepareScan
from dti_connect.io.scans import Scan
from dti_connect.io.tables import read_table
from dti_connect.simulate.head import template_head
from dti_connect.simulate.participant import SimulatedParticipant, random_pose, scanner_grid
from dti_connect.simulate.signal import spiral_gradients
from dti_connect.space.resampling import resample, values_at
from tests.phantoms import write_scan

GRADIENTS = spiral_gradients(14)
GRID = scanner_grid(4.0)
PARTICIPANT = SimulatedParticipant.draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def moving_head():
    """Return the (x, y, z, 15) data of a head that moves after every third volume."""
    rng = np.random.default_rng(0)
    poses = [random_pose(rng, 2, 2) for _ in range(5)]
    volumes = [
        volume
        for n, pose in enumerate(poses)
        for volume in PARTICIPANT.dwi_volumes(GRADIENTS[3 * n : 3 * n + 3], GRID, pose, 25, rng)
    ]
    return np.stack(volumes, axis=-1)


def prepare(data, folder, gradients=GRADIENTS, **options):
    """Run PrepareScan, and return its outputs and the set of (volume, slice) outliers."""
    folder.mkdir(exist_ok=True)
    tissues = values_at(template_head().tissues, PARTICIPANT.to_template(GRID.points(), np.eye(4)))
    mask = save_image(Image(tissues[..., :3].sum(axis=-1) > 0.5, GRID.affine), folder / "in.nii")
    dwi = write_scan(Scan(Image(data, GRID.affine), gradients), folder / "raw")
    options = {"repair_slices": True, **options}
    outputs = PrepareScan(dwi=dwi, mask=str(mask), **options).run(cwd=folder).outputs
    rows = read_table(outputs.motion, ["strain"])
    outliers = {
        (volume, int(index))
        for volume, row in enumerate(rows)
        for index in row.get("lost_slice_indices", "").split(",")
        if index.isdecimal()
    }
    return outputs, outliers


@pytest.mark.parametrize("axis", [2, 0])
def test_outlier_slices_of_a_moving_head_are_found_and_replaced(axis, moving_head, tmp_path):
    with_dropout = moving_head.copy()
    rng = np.random.default_rng(1)
    interleaved = {(volume, n) for volume in (2, 7, 8) for n in range(12 + volume, 26, 2)}
    consecutive = {(11, n) for n in range(20, 25)}
    chosen = interleaved | consecutive
    for volume, number in chosen:
        np.moveaxis(with_dropout, axis, 0)[number, ..., volume] *= rng.uniform(0.1, 0.75)
    intact, false_outliers = prepare(moving_head, tmp_path / "intact", slice_axis=axis)
    replaced, outliers = prepare(with_dropout, tmp_path / "replaced", slice_axis=axis)
    uncorrected, _ = prepare(with_dropout, tmp_path / "uncorrected", repair_slices=False)
    assert false_outliers == set()
    assert outliers == chosen
    assert replaced.record["LostSlices"] == len(chosen)
    assert any(
        "were outliers (signal dropout), and were replaced" in warning
        for warning in replaced.warnings
    )
    truth = load_image(intact.dwi)
    errors = [
        np.mean((resample(load_image(result.dwi), truth.grid).data - truth.data) ** 2)
        for result in (replaced, uncorrected)
    ]
    assert errors[0] < 0.2 * errors[1]


def test_simultaneous_slices_go_together_and_a_dark_volume_is_left_out(moving_head, tmp_path):
    with_dropout = moving_head.copy()
    with_dropout[:, :, 22, 3] *= 0.3
    with_dropout[..., 9] *= 0.5
    outputs, outliers = prepare(
        with_dropout, tmp_path, slice_times=[n % 15 / 10 for n in range(45)]
    )
    assert {number for volume, number in outliers if volume == 3} == {7, 22, 37}
    assert [row["left_out"] for row in read_table(outputs.motion, ["strain"])].index("1") == 9
    assert (load_image(outputs.dwi).data.shape[3], len(np.loadtxt(outputs.grad))) == (14, 14)
    assert np.loadtxt(outputs.grad)[9, :3] @ GRADIENTS.bvecs[10] > 0.99
    assert any("Left out volume 10" in warning for warning in outputs.warnings)


@pytest.mark.parametrize("n_b0", [1, 2])
def test_outlier_slices_of_one_or_two_b0_volumes_are_found_and_replaced(
    n_b0, moving_head, tmp_path
):
    order = [0] * n_b0 + list(range(1, 15))
    with_dropout = moving_head[..., order]
    numbers = [16, 18, 20, 25, 26]
    with_dropout[:, :, numbers, 0] *= [0, 0.25, 0.6, 0.4, 0.4]
    intact, false_outliers = prepare(moving_head[..., order], tmp_path / "intact", GRADIENTS[order])
    replaced, outliers = prepare(with_dropout, tmp_path / "replaced", GRADIENTS[order])
    assert false_outliers == set()
    assert outliers == {(0, number) for number in numbers}
    warned = any("Every b=0 volume has signal dropout" in text for text in replaced.warnings)
    assert warned == (n_b0 == 1)
    truth = load_image(intact.dwi).data[..., 0]
    estimate = load_image(replaced.dwi).data[..., 0]
    brain = load_image(intact.mask).data > 0
    by_slice = [
        np.median(estimate[..., n][inside]) / np.median(truth[..., n][inside])
        for n, inside in enumerate(np.moveaxis(brain, 2, 0))
        if inside.sum() > 200
    ]
    np.testing.assert_allclose(by_slice, 1, atol=0.05)


def test_a_dark_volume_at_b0_is_left_out_if_there_is_another(moving_head, tmp_path):
    order = [0, *range(15)]
    with_dropout = moving_head[..., order]
    with_dropout[..., 1] *= 0.3
    outputs, _ = prepare(with_dropout, tmp_path, GRADIENTS[order])
    assert any("Left out volume 2 " in warning for warning in outputs.warnings)
