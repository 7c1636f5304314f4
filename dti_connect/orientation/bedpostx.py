"""Read and write fibre orientations in the folder layout of FSL's bedpostx.

bedpostx stores each sample as the polar angle theta, the azimuth phi and the volume fraction f,
in FSL's axes. An `OrientationField` holds unit vectors in world axes.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, MissingFileError
from ..io.files import exists_or_is_link
from ..io.fsl import fsl_axes
from ..io.gradients import Gradients, write_bvals_bvecs
from ..io.nifti import inspect_image, load_mask, read_volumes, save_image
from ..kernels.packing import pack_directions, unpack_directions
from ..parallel import map_chunks, slices
from ..space.images import Image
from ..space.masked import masked_volumes
from .cones import summarise_fibres
from .field import OrientationField

_VOXELS_PER_CHUNK = 20_000
_SAMPLES_PACKED_AT_ONCE = 10_000  # few enough that the temporary arrays stay in the cache
_BEDPOSTX_MAP_NAMES = {
    "s0": "mean_S0samples",
    "diffusivity": "mean_dsamples",
    "diffusivity_sd": "mean_d_stdsamples",
}
"""bedpostx's file name for each of our maps that does not belong to one fibre."""

_MAX_WRITING_THREADS = 3  # each thread holds a whole 4D image in memory


def _find_image(folder: Path, stem: str) -> Path | None:
    """Return the path of the image `stem`, as .nii.gz or .nii, or None if there is none."""
    paths = (folder / f"{stem}{extension}" for extension in (".nii.gz", ".nii"))
    return next(filter(exists_or_is_link, paths), None)


def require_bedpostx_image(folder: Path, stem: str) -> Path:
    """Return the path of the image `stem` in a bedpostx folder, or raise `MissingFileError`."""
    path = _find_image(folder, stem)
    if path is None:
        raise MissingFileError(
            f"{folder} has no {stem}.nii.gz. Give the whole folder of a bedpostx run that finished."
        )
    return path


def is_bedpostx_folder(folder: Path) -> bool:
    """Return whether a folder holds bedpostx's samples of the first fibre."""
    return _find_image(folder, "merged_th1samples") is not None


def inspect_bedpostx(folder: Path) -> tuple[Path, list[list[Path]]]:
    """Check from their headers that the files of a bedpostx folder belong together.

    Returns
    -------
    mask : Path
        The brain mask.
    fibres : list of list of Path
        For each fibre, the files of its theta, phi and f samples.
    """
    mask = require_bedpostx_image(folder, "nodif_brain_mask")
    grid, _ = inspect_image(mask)
    n_samples = inspect_image(require_bedpostx_image(folder, "merged_th1samples"))[1]
    fibres: list[list[Path]] = []
    while _find_image(folder, f"merged_th{len(fibres) + 1}samples"):
        number = len(fibres) + 1
        paths = [
            require_bedpostx_image(folder, f"merged_{kind}{number}samples")
            for kind in ("th", "ph", "f")
        ]
        for path in paths:
            file_grid, n_file_samples = inspect_image(path)
            if not file_grid.matches(grid) or n_file_samples != n_samples:
                raise InputError(
                    f"{path} has {n_file_samples} samples on a grid of {file_grid.shape}, but the "
                    f"folder's other files have {n_samples} on {grid.shape}, or lie elsewhere in "
                    "space. They must all come from one run of bedpostx."
                )
        fibres.append(paths)
    return mask, fibres


def _read_masked(path: Path, mask: Image) -> NDArray[np.float32]:
    """Return an image's (volumes, voxels) values in a mask, reading one volume at a time."""
    _, n_volumes = inspect_image(path)
    return masked_volumes(read_volumes(path), n_volumes, mask)


def read_bedpostx(
    folder: Path,
    description: dict[str, Any],
    *,
    maps: bool,
    n_threads: int,
    first_fractions: bool = True,
) -> OrientationField:
    """Read a bedpostx folder as an orientation field.

    `description` is kept as the record of how the fit was made, and may be empty. With `maps`, the
    summary maps are computed from the samples or read from the folder. Without `first_fractions`,
    the first fibre's volume fractions are not read, and are left at zero.
    """
    mask_file, fibres = inspect_bedpostx(folder)
    mask = load_mask(mask_file)
    to_world = fsl_axes(mask.affine).T
    shape = (int(mask.data.sum()), inspect_image(fibres[0][0])[1], len(fibres))
    directions = np.empty(shape, np.uint32)
    fractions = np.zeros(shape, np.float16)
    for fibre, files in enumerate(fibres):
        wanted = files if first_fractions or fibre > 0 else files[:2]
        theta, phi, *fraction = map_chunks(lambda path: _read_masked(path, mask), wanted, n_threads)
        directions[:, :, fibre] = _pack_samples(theta, phi, to_world).T
        if fraction:
            fractions[:, :, fibre] = np.nan_to_num(fraction[0]).clip(0, 1).astype(np.float16).T
    field = OrientationField(
        mask,
        directions,
        fractions,
        description=description or {"Source": "bedpostx", "Fibres": len(fibres)},
    )
    if maps:
        _add_summary_maps(field, folder, mask_file)
    return field


def _add_summary_maps(field: OrientationField, folder: Path, mask_file: Path) -> None:
    """Fill `field.maps` with summaries of its samples, and with the folder's S0 and diffusivity."""
    chunks = [
        summarise_fibres(unpack_directions(field.directions[rows]), field.fractions[rows])
        for rows in slices(len(field.directions), _VOXELS_PER_CHUNK)
    ]
    for name in chunks[0]:
        field.maps[name] = np.concatenate([chunk[name] for chunk in chunks], dtype=np.float32)
    for name, stem in _BEDPOSTX_MAP_NAMES.items():
        path = _find_image(folder, stem)
        if path is None:
            continue
        grid, _ = inspect_image(path)
        if not grid.matches(field.mask.grid):
            raise InputError(
                f"{path} is not on the grid of {mask_file}. Copy both again from one run of "
                "bedpostx."
            )
        field.maps[name] = np.nan_to_num(_read_masked(path, field.mask)[0], posinf=0, neginf=0)


def _pack_samples(
    theta: NDArray[np.float32], phi: NDArray[np.float32], to_world: NDArray[np.float64]
) -> NDArray[np.uint32]:
    """Return the packed direction of each pair of angles, in an array of the same shape."""
    packed = np.empty(theta.size, np.uint32)
    for part in slices(theta.size, _SAMPLES_PACKED_AT_ONCE):
        packed[part] = _pack_angles(theta.ravel()[part], phi.ravel()[part], to_world)
    return packed.reshape(theta.shape)


def _pack_angles(
    theta: NDArray[np.float32], phi: NDArray[np.float32], to_world: NDArray[np.float64]
) -> NDArray[np.uint32]:
    """Convert a list of bedpostx's angles, in radians, to packed directions in world axes."""
    # Two zero angles mark a voxel that was not fitted.
    fitted = np.isfinite(theta) & np.isfinite(phi) & ((theta != 0) | (phi != 0))
    theta = np.where(fitted, theta, 0)
    phi = np.where(fitted, phi, 0)
    sine = np.sin(theta)
    vectors = np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
    return pack_directions((to_world.T @ vectors).T) * fitted


def _unpack_angles(packed: NDArray[np.uint32], to_fsl: NDArray[np.float64]) -> NDArray[np.float32]:
    """Convert packed directions to bedpostx's theta and phi: (2, voxels, samples) radians."""
    angles = np.empty((2, *packed.shape), np.float32)
    for rows in slices(len(packed), _VOXELS_PER_CHUNK):
        x, y, z = np.moveaxis(unpack_directions(packed[rows]) @ to_fsl.astype(np.float32), -1, 0)
        angles[:, rows] = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    angles[angles == 0] = 1e-6  # probtrackx2 stops at an angle of exactly 0
    return angles


def write_bedpostx(
    field: OrientationField, gradients: Gradients, folder: Path, n_threads: int
) -> None:
    """Write an orientation field and its gradients as a folder that FSL's probtrackx2 can read."""
    mask = field.mask
    to_fsl = fsl_axes(field.mask.affine)

    def save_all(files: dict[str, NDArray[Any]]) -> None:
        def save(stem: str) -> Path:
            values = files[stem].astype(np.float32, copy=False)
            return save_image(mask.filled(values), folder / f"{stem}.nii.gz")

        list(map_chunks(save, files, min(n_threads, _MAX_WRITING_THREADS)))

    fibre_numbers = range(1, field.directions.shape[2] + 1)
    for number in fibre_numbers:
        theta, phi = _unpack_angles(field.directions[:, :, number - 1], to_fsl)
        dyads = field.maps[f"direction{number}"] @ to_fsl
        save_all(
            {
                f"merged_th{number}samples": theta,
                f"merged_ph{number}samples": phi,
                f"merged_f{number}samples": field.fractions[:, :, number - 1],
                f"mean_th{number}samples": np.arccos(dyads[:, 2].clip(-1, 1)),
                f"mean_ph{number}samples": np.arctan2(dyads[:, 1], dyads[:, 0]),
                f"mean_f{number}samples": field.maps[f"fraction{number}"],
                f"dyads{number}": dyads,
                f"dyads{number}_dispersion": field.maps[f"dispersion{number}"],
            }
        )
    other_maps = {
        stem: field.maps[name] for name, stem in _BEDPOSTX_MAP_NAMES.items() if name in field.maps
    }
    total_fraction = np.sum([field.maps[f"fraction{number}"] for number in fibre_numbers], axis=0)
    save_all({**other_maps, "mean_fsumsamples": total_fraction})
    save_image(mask, folder / "nodif_brain_mask.nii.gz")
    write_bvals_bvecs(gradients, folder / "bvals", folder / "bvecs", mask.affine)
