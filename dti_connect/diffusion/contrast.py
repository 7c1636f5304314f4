"""Make tensor maps (FA, MD, AD and RD, as FSL's dtifit does), and a T1-like image from them.

The T1-like image comes with grey matter and CSF maps. It serves to register a scan, and is the
anatomical reference of a participant who has no T1w image.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..anatomy.tissues import Anatomy
from ..io.gradients import Gradients
from ..io.scans import Scan
from ..parallel import slices
from ..space.images import Image
from ..space.intensities import ramp
from ..space.resampling import smooth
from .tensor import fit_tensors

_MAX_TENSOR_B = 1600.0
_MIN_LOW_B_DIRECTIONS = 12
_VOXELS_PER_FIT = 50_000
_SMOOTHING_MM = 1.0
_CSF_B0_BRIGHTNESS = 2.0
"""How many times brighter CSF is than tissue at b=0."""
_GREY_MATTER_FA = 0.12
_WHITE_MATTER_FA = 0.32
_BRIGHTEST_FA = 0.45
"""The FA at which the T1-like image reaches its full brightness."""


@dataclass(frozen=True)
class TensorMaps:
    """The maps of a tensor fit, on the grid of its scan."""

    fa: Image
    """Fractional anisotropy."""
    md: Image
    """Mean diffusivity, in mm^2/s."""
    ad: Image
    """Axial diffusivity (the largest eigenvalue), in mm^2/s."""
    direction: Image
    """The (x, y, z, 3) principal eigenvector, in world axes."""

    @property
    def rd(self) -> Image:
        """Return the radial diffusivity, in mm^2/s."""
        return self.md.with_data(np.maximum(3 * self.md.data - self.ad.data, 0) / 2)


def tensor_volumes(gradients: Gradients) -> NDArray[np.bool_]:
    """Return which volumes to fit a tensor to: those of low b, or all if those are too few."""
    is_low_b = gradients.bvals <= _MAX_TENSOR_B
    needs_high_b = gradients[is_low_b].n_directions < _MIN_LOW_B_DIRECTIONS
    return is_low_b | needs_high_b


def map_tensors(scan: Scan, mask: Image, smoothing_mm: float = 0.0) -> TensorMaps:
    """Fit a tensor to each voxel of a mask by least squares, and return its maps.

    Parameters
    ----------
    scan : Scan
        The (x, y, z, volumes) image and its gradients. Shells above b=1600 s/mm^2 are left out if
        the lower ones have at least 12 directions.
    mask : Image
        The (x, y, z) boolean mask of the voxels to fit, on the scan's grid.
    smoothing_mm : float
        The sigma of a Gaussian that smooths each volume before the fit. 0 means no smoothing.

    Returns
    -------
    TensorMaps
        FA, diffusivities in mm^2/s and the principal eigenvector. All are zero outside the mask.
    """
    used = tensor_volumes(scan.gradients)
    signal = np.empty((int(mask.data.sum()), int(used.sum())), np.float32, order="F")
    for column, index in enumerate(np.flatnonzero(used)):
        volume = mask.with_data(np.nan_to_num(scan.image.data[..., index], posinf=0, neginf=0))
        if smoothing_mm:
            volume = smooth(volume, smoothing_mm)
        signal[:, column] = volume.data[mask.data]
    chunks = slices(len(signal), _VOXELS_PER_FIT)
    fits = [fit_tensors(signal[rows], scan.gradients[used]) for rows in chunks]

    def as_map(values_by_chunk: list[NDArray[np.floating]]) -> Image:
        return mask.filled(np.concatenate(values_by_chunk, dtype=np.float32))

    return TensorMaps(
        fa=as_map([fit.fractional_anisotropy for fit in fits]),
        md=as_map([fit.mean_diffusivity for fit in fits]),
        ad=as_map([fit.eigenvalues[:, 0] for fit in fits]),
        direction=as_map([fit.eigenvectors[:, 0] for fit in fits]),
    )


def anatomy_from_diffusion(scan: Scan, mask: Image) -> Anatomy:
    """Make a T1-like brain image, with grey matter and CSF maps, from a diffusion scan alone.

    Parameters
    ----------
    scan : Scan
        The (x, y, z, volumes) image and its gradients.
    mask : Image
        The (x, y, z) boolean brain mask, on the scan's grid.

    Returns
    -------
    Anatomy
        The T1-like image and the tissue fractions, each (x, y, z) and between 0 and 1.
    """
    return anatomy_from_maps(map_tensors(scan, mask, _SMOOTHING_MM), mask)


def maps_from_ball_and_stick(fraction: Image, diffusivity: Image, direction: Image) -> TensorMaps:
    """Return the tensor maps that a ball-and-stick model with one stick implies at low b.

    Parameters
    ----------
    fraction : Image
        The (x, y, z) volume fraction of the stick, between 0 and 1.
    diffusivity : Image
        The (x, y, z) diffusivity of the model, in mm^2/s.
    direction : Image
        The (x, y, z, 3) direction of the stick, in world axes.

    Returns
    -------
    TensorMaps
        The implied FA and MD. The AD is `diffusivity` itself.
    """
    stick = np.clip(fraction.data, 0, 1)
    fa = stick / np.sqrt(1 + 2 * (1 - stick) ** 2)
    md = diffusivity.data * (1 - 2 * stick / 3)
    return TensorMaps(fraction.with_data(fa), fraction.with_data(md), diffusivity, direction)


def anatomy_from_maps(maps: TensorMaps, mask: Image) -> Anatomy:
    """Make a T1-like brain image, with grey matter and CSF maps, from FA and MD.

    CSF is recognised by its high MD, and white matter by its high FA.

    Parameters
    ----------
    maps : TensorMaps
        The tensor maps, of which FA and MD are used.
    mask : Image
        The (x, y, z) boolean brain mask, on the grid of the maps.

    Returns
    -------
    Anatomy
        The T1-like image and the tissue fractions, each (x, y, z) and between 0 and 1.
    """
    # The measured diffusivity falls with b, so the limits come from the scan itself.
    tissue_md, csf_md = np.percentile(maps.md.data[mask.data], [40, 98])
    csf = ramp(maps.md.data, tissue_md, max(csf_md, 2 * tissue_md))
    sigma_mm = 0.5 * float(np.cbrt(mask.grid.voxel_volume))

    def whiteness(white_fa: float) -> NDArray[np.float32]:
        """Return a smooth map that rises from 0 at the FA of grey matter to 1 at `white_fa`."""
        # Noise speckles FA, but smoothing FA itself would spill white matter over thin cortex.
        return smooth(mask.with_data(ramp(maps.fa.data, _GREY_MATTER_FA, white_fa)), sigma_mm).data

    white = (1 - csf) * whiteness(_WHITE_MATTER_FA)
    grey = 1 - csf - white
    # CSF is brighter than tissue at b=0, so MD overstates it and would widen the ventricles.
    csf_by_volume = csf / (csf + _CSF_B0_BRIGHTNESS * (1 - csf))
    # A longer ramp than that of white matter keeps the thalamus darker than the internal capsule.
    tissue_brightness = 0.65 + 0.35 * whiteness(_BRIGHTEST_FA)
    brightness = 0.2 * csf_by_volume + (1 - csf_by_volume) * tissue_brightness
    return Anatomy(
        mask.with_data(brightness * mask.data),
        mask.with_data(grey * mask.data),
        mask.with_data(csf * mask.data),
    )
