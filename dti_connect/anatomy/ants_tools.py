"""The only module that calls ANTs.

ANTs repeats its results only on one thread and with a fixed seed. ITK reads its thread count
once, when it is first used in a process.
"""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import ndimage
from scipy.io import loadmat

from ..io.itk import affine_from_itk, read_warp, write_affine
from ..io.nifti import save_image
from ..space.images import Affine, Image, apply_affine, rotation_of
from ..space.resampling import resample
from ..space.transforms import Warp

_SEED = "1"


def _ants() -> Any:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    return ants


def _for_itk(image: Image) -> Image:
    """ITK takes no shear, and its arithmetic should not depend on how the axes are stored."""
    image = image.canonical()
    affine = image.affine.copy()
    affine[:3, :3] = rotation_of(affine) * image.grid.voxel_size
    if np.allclose(affine, image.affine, atol=1e-4):
        return Image(image.data.astype(np.float32), affine)
    return resample(image, Image(image.data, affine).grid.covering(image.grid.corners()))


def estimate_bias(image: Image, mask: Image, spline_mm: float = 60.0) -> Image:
    """N4's multiplicative field, with a median of 1 in `mask`."""
    ants = _ants()
    # So smooth a field needs few voxels, and N4's time grows with the whole grid.
    stride = np.maximum(np.rint(spline_mm / 10 / image.grid.voxel_size), 1).astype(int)
    sparse = tuple(slice(None, None, step) for step in stride)
    values, spacing = image.data[sparse], tuple((stride * image.grid.voxel_size).tolist())
    usable = mask.data[sparse] & (values > 0)
    scaled = 100 * np.maximum(values / np.median(values[usable]), 1e-3)
    levels, extent = 3, np.multiply(values.shape, spacing)
    field = ants.n4_bias_field_correction(
        ants.from_numpy(scaled.astype(np.float32), spacing=spacing),
        mask=ants.from_numpy(usable.astype(np.float32), spacing=spacing),
        shrink_factor=1,
        convergence={"iters": [25] * levels, "tol": 1e-7},
        spline_param=np.maximum(np.rint(extent / spline_mm / 2 ** (levels - 1)), 1).tolist(),
        return_bias_field=True,
    ).numpy()
    field /= np.median(field[usable])
    shape = image.data.shape
    return image.with_data(
        ndimage.affine_transform(
            field, np.diag(1 / stride), output_shape=shape, order=1, mode="nearest"
        )
    )


@dataclass(frozen=True)
class Stage:
    """One stage of antsRegistration. Levels run from coarse to fine, halving the voxels."""

    transform: Literal["Rigid", "Affine", "SyN"]
    iterations: Sequence[int]
    metric: Literal["MI", "CC"] = "MI"
    smoothness: float = 3.0
    """Of SyN: the variance, in voxels squared, with which each update is blurred."""
    step: float = 0.2
    sampling: float = 0.3
    """Of a linear stage: the share of voxels that the metric looks at."""
    only_axis: int | None = None
    """Of SyN: the one world axis along which points may move."""

    def arguments(self, fixed: Path, moving: Path) -> list[str]:
        linear = self.transform != "SyN"
        options = "2" if self.metric == "CC" else f"32,Regular,{self.sampling}" if linear else "32"
        free = "x".join(str(int(axis == self.only_axis)) for axis in range(3))
        levels = range(len(self.iterations) - 1, -1, -1)
        return [
            *("-t", f"{self.transform}[{self.step if linear else f'0.25,{self.smoothness},0'}]"),
            *(() if self.only_axis is None else ("-g", free)),
            *("-m", f"{self.metric}[{fixed},{moving},1,{options}]"),
            *("-c", f"[{'x'.join(map(str, self.iterations))},1e-6,10]"),
            *("-f", "x".join(str(2**level) for level in levels)),
            *("-s", "x".join(str(level) for level in levels) + "vox"),
        ]


@dataclass(frozen=True)
class Registration:
    """Points of the fixed image reach the moving one through `warp` and then `affine`."""

    affine: Affine
    warp: Warp | None = None
    inverse_warp: Warp | None = None

    def to_moving(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(self.affine, self.warp(points) if self.warp else points)

    def to_fixed(self, points: np.ndarray) -> np.ndarray:
        points = apply_affine(np.linalg.inv(self.affine), points)
        return self.inverse_warp(points) if self.inverse_warp else points


def register(
    fixed: Image,
    moving: Image,
    stages: Sequence[Stage],
    start: Affine,
    *,
    fixed_mask: Image | None = None,
    moving_mask: Image | None = None,
) -> Registration:
    """Run antsRegistration from `start`, a map of fixed points to moving ones."""
    with tempfile.TemporaryDirectory(prefix="dti-connect-") as name:
        folder = Path(name)

        def stored(image: Image, stem: str) -> Path:
            return save_image(_for_itk(image), folder / f"{stem}.nii")

        centre = fixed.grid.corners().mean(axis=0)
        files = stored(fixed, "fixed"), stored(moving, "moving")
        arguments = [
            *("-d", "3", "--float", "1", "--random-seed", _SEED, "-z", "1", "-u", "0"),
            *("-w", "[0.001,0.999]", "-o", str(folder / "out")),
            *("-r", str(write_affine(start, folder / "start.txt", centre))),
        ]
        if moving_mask:
            whole = fixed.with_data(np.ones(fixed.data.shape, bool))
            masks = stored(fixed_mask or whole, "fixed_mask"), stored(moving_mask, "moving_mask")
            arguments += ["-x", f"[{masks[0]},{masks[1]}]"]
        elif fixed_mask:
            arguments += ["-x", str(stored(fixed_mask, "fixed_mask"))]
        for stage in stages:
            arguments += stage.arguments(*files)
        _ants().registration(arguments, None)

        matrices = loadmat(folder / "out0GenericAffine.mat")
        parameters = next(value for key, value in matrices.items() if key.startswith("Affine"))
        affine = affine_from_itk(parameters.ravel().astype(float), matrices["fixed"].ravel())
        if stages[-1].transform != "SyN":
            return Registration(affine)
        warps = (read_warp(folder / f"out1{kind}.nii.gz") for kind in ("Warp", "InverseWarp"))
        return Registration(affine, *warps)
