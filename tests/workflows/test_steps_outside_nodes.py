"""Interfaces that are run on their own, in the folder that holds their inputs."""

from pathlib import Path

import numpy as np
import pytest

from dti_connect import load_image, save_image
from dti_connect.interfaces import CheckGradients, Denoise, PrepareScan
from dti_connect.io.gradients import write_gradient_table
from tests.phantoms import Fan


def write_inputs(folder, dwi_name):
    scan = Fan().scan()
    mask = scan.image.with_data(np.ones(scan.image.grid.shape, bool))
    return {
        "dwi": str(save_image(scan.image, folder / dwi_name)),
        "grad": str(write_gradient_table(scan.gradients, folder / "dwi.b")),
        "mask": str(save_image(mask, folder / "mask.nii.gz")),
    }


@pytest.mark.parametrize(
    ("step", "options", "dwi_name"),
    [
        (Denoise, {}, "dwi.nii.gz"),
        (Denoise, {"compress": False}, "dwi.nii"),
        (PrepareScan, {"correct_motion": False}, "raw.nii"),
        (CheckGradients, {"action": "trust"}, "raw.nii"),
    ],
)
def test_no_input_is_overwritten(step, options, dwi_name, tmp_path):
    inputs = write_inputs(tmp_path, dwi_name)
    before = {path: Path(path).stat().st_ino for path in inputs.values()}
    outputs = step(**inputs, **options).run(cwd=tmp_path).outputs.get()
    assert {path: Path(path).stat().st_ino for path in before} == before
    assert not [value for value in outputs.values() if value in list(before)]


@pytest.mark.parametrize(
    ("options", "name"), [({}, "dwi.nii.gz"), ({"compress": False}, "dwi.nii")]
)
def test_a_scan_is_compressed_unless_that_is_turned_off(options, name, tmp_path):
    inputs = write_inputs(tmp_path, "raw.nii")
    (tmp_path / "out").mkdir()
    written = Denoise(**inputs, **options).run(cwd=tmp_path / "out").outputs.dwi
    assert written == str(tmp_path / "out" / name)


def test_denoising_with_no_width_changes_nothing(tmp_path):
    inputs = write_inputs(tmp_path, "raw.nii")
    denoised = Denoise(**inputs, sigma_voxels=0).run(cwd=tmp_path).outputs.dwi
    np.testing.assert_array_equal(load_image(denoised).data, load_image(inputs["dwi"]).data)
