"""The tensor fit, compared with DIPY's."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from dti_connect.diffusion.tensor import design_matrix, fit_eigenvalues_and_direction, fit_tensors
from dti_connect.simulate.signal import spiral_gradients
from tests.phantoms import Fan, degrees_between


def test_the_fit_is_dipys_least_squares():
    scan = Fan().scan()
    signal = scan.image.data[:, :, 0].reshape(-1, 26)
    gradients = scan.gradients
    theirs = TensorModel(
        gradient_table(gradients.bvals, bvecs=gradients.bvecs), fit_method="OLS"
    ).fit(signal)
    ours = fit_tensors(signal, gradients)
    np.testing.assert_allclose(ours.fractional_anisotropy, theirs.fa, atol=1e-4)
    np.testing.assert_allclose(ours.mean_diffusivity, theirs.md, rtol=1e-4)
    assert degrees_between(ours.eigenvectors[:, 0], theirs.evecs[..., 0]).max() < 0.1


def test_the_closed_form_agrees_with_lapack_even_where_eigenvalues_are_equal():
    gradients = spiral_gradients(20)
    design = design_matrix(gradients)
    rng = np.random.default_rng(0)
    along_axes = [[2, 0, 0, 1, 0, 1], [1, 0, 0, 2, 0, 1], [1, 0, 0, 1, 0, 2]]
    without_main_axis = [[2, 0, 0, 2, 0, 1], [1, 0, 0, 1, 0, 1], [0, 0, 0, 0, 0, 0]]
    elements = 1e-3 * np.vstack([rng.normal(0, 0.5, (500, 6)), along_axes, without_main_axis])
    signal = np.exp(design[:, :6] @ elements.T).astype(np.float32)
    signal[3, :50] = 0
    signal = np.column_stack([signal, np.zeros(len(signal), np.float32)])
    expected = fit_tensors(signal.T, gradients)
    eigenvalues, direction = fit_eigenvalues_and_direction(signal, np.linalg.pinv(design))
    np.testing.assert_allclose(eigenvalues.T, expected.eigenvalues, atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(direction, axis=0), 1)
    np.testing.assert_allclose(direction.T[:-4], expected.eigenvectors[:-4, 0], atol=1e-4)


def test_a_voxel_without_signal_has_no_diffusion():
    gradients = spiral_gradients(20)
    signal = np.tile(np.float32([0, -3]), (len(gradients), 1))
    eigenvalues, _ = fit_eigenvalues_and_direction(signal, np.linalg.pinv(design_matrix(gradients)))
    assert not eigenvalues.any()
