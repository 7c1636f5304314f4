"""The tensor fit, compared with DIPY's."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from dti_connect.diffusion.tensor import fit_tensors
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
