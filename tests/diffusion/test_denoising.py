"""Denoising, on two simulated bundles that meet at an edge."""

import numpy as np
import pytest

from dti_connect.diffusion.denoising import denoise, denoised_volumes
from dti_connect.io.scans import Scan, find_scan_files, read_scan
from dti_connect.settings import PreparationSettings
from dti_connect.simulate.signal import add_rician_noise, spiral_gradients, sticks_signal
from tests.phantoms import box, write_scan

GRADIENTS = spiral_gradients(30)
MASK = box((12, 10, 10), slice(None), slice(1, 10))

WIDE_KERNEL = PreparationSettings(denoise_voxels=1)


def errors(snr, scale=1.0):
    """Return each slice's error before and after denoising two bundles that meet at x = 6."""
    directions = np.eye(3)[1 + (np.argwhere(MASK.data)[:, :1] >= 6)]
    clean = MASK.filled(sticks_signal(GRADIENTS, directions, 0.6, 1.3e-3)).data
    noisy = add_rician_noise(clean, 1 / snr, np.random.default_rng(0))
    noisy[:, 0] = 1e6  # outside the mask
    scan = Scan(MASK.with_data(noisy * np.float32(scale)), GRADIENTS)
    smoothed = denoise(scan, MASK, WIDE_KERNEL).image.data / scale
    return (
        np.sqrt(((data - clean)[:, 1:] ** 2).mean(axis=(1, 2, 3))) for data in (noisy, smoothed)
    )


def test_noise_falls_and_an_edge_stays():
    before, after = errors(snr=30)
    assert (after < 0.4 * before).all()


@pytest.mark.parametrize("scale", [1e-3, 1e7])
def test_the_unit_of_intensity_changes_nothing(scale):
    np.testing.assert_allclose(list(errors(15, scale)), list(errors(15)), rtol=1e-3)


def test_a_file_is_denoised_as_a_scan_in_memory_is_on_any_number_of_threads(tmp_path):
    mask = box((20, 19, 18), slice(1, None), slice(0, 17))
    data = np.random.default_rng(0).uniform(50, 100, (*mask.grid.shape, len(GRADIENTS)))
    data[5, 5, 5, 3] = np.nan
    files = find_scan_files(write_scan(Scan(mask.with_data(data), GRADIENTS), tmp_path / "a"))
    expected = denoise(read_scan(files), mask, WIDE_KERNEL).image.data
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(expected[~mask.data], data[~mask.data].astype(np.float32))
    for n_threads in (1, 3):
        volumes = list(denoised_volumes(files, mask, WIDE_KERNEL, n_threads))
        np.testing.assert_array_equal(np.stack(volumes, axis=-1), expected)
