"""Read and write image files."""

import gzip
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from ..errors import InputError, warn
from .files import PathLike, atomic_path, require_file
from .images import Affine, Grid, Image

MAX_VALUES = 2**33
"""The most values that an image may claim to hold: 32 GiB once read."""


def stem_of(path: PathLike) -> str:
    """A file's name without its image extension."""
    name = Path(path).name
    for extension in (".nii.gz", ".nii", ".mgz", ".mgh"):
        if name.lower().endswith(extension):
            return name[: -len(extension)]
    return Path(path).stem


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError) as error:
        raise InputError(
            f"{path} is not a readable NIfTI image ({' '.join(str(error).split())}). "
            "Copy or convert it again."
        ) from None


def _affine_of(file: Any, path: PathLike) -> Affine:
    """The sform where there is one, or else the qform."""
    if not isinstance(file.header, nib.Nifti1Header):
        return np.array(file.affine, float)
    sform, qform = file.header.get_sform(coded=True)[0], file.header.get_qform(coded=True)[0]
    affine = qform if sform is None else sform
    if affine is None or not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
        raise InputError(
            f"{path} has no usable sform or qform, so left cannot be told from right. "
            "Convert it again from the DICOM files."
        )
    if sform is not None and qform is not None:
        shape = file.shape[:3]
        apart = np.abs(Grid(shape, sform).corners() - Grid(shape, qform).corners()).max()
        if apart > 0.5:
            warn(f"{path}: the sform and the qform differ by {apart:.1f} mm. The sform is used.")
    return np.array(affine, float)


def _require_whole(file: Any, path: Path) -> None:
    expected = int(file.dataobj.offset) + math.prod(file.shape) * file.get_data_dtype().itemsize
    if path.suffix.lower() == ".nii":
        found = path.stat().st_size
    elif path.suffix.lower() == ".gz":
        with path.open("rb") as raw:
            raw.seek(-4, 2)  # gzip ends with the length of its content, which spares inflating it
            if int.from_bytes(raw.read(), "little") == expected % 2**32:
                return
        try:
            with gzip.open(path) as stream:
                found = stream.seek(expected)
        except EOFError:
            found = 0
    else:
        return
    if found < expected:
        raise InputError(
            f"{path} is truncated: it holds less than the {expected:,} bytes that its header "
            "describes. Copy or download it again."
        )


def _open(path: PathLike) -> tuple[Any, Grid, int]:
    path = require_file(path)
    with _reading(path):
        file: Any = nib.load(path, mmap=False, keep_file_open=True)
        if not isinstance(file, nib.Nifti1Image | nib.MGHImage):
            raise InputError(f"{path} is not a NIfTI or MGZ image. Convert it to .nii.gz.")
        shape = tuple(int(n) for n in file.shape)
        size = " x ".join(map(str, shape))
        if math.prod(shape) > MAX_VALUES:
            raise InputError(
                f"{path} claims to hold {size} values, and the limit is {MAX_VALUES:,}. "
                "If the header is damaged convert the file again; otherwise crop it."
            )
        if len(shape) < 3 or min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
            raise InputError(f"{path} has the shape {size}. It must be a 3D or 4D image.")
        if file.get_data_dtype().kind not in "iuf":
            raise InputError(f"{path} holds complex or colour values. Give a magnitude image.")
        _require_whole(file, path)
        return file, Grid(shape[:3], _affine_of(file, path)), math.prod(shape[3:])


def inspect_image(path: PathLike) -> tuple[Grid, int]:
    """Check a file without reading its values, and return its grid and number of volumes."""
    return _open(path)[1:]


def read_volumes(path: PathLike) -> Iterator[Image]:
    """Yield the volumes of an image one at a time, as stored."""
    file, grid, n_volumes = _open(path)
    with _reading(path):
        proxy = file.dataobj.reshape((*grid.shape, n_volumes))
        proxy._keep_file_open = proxy._persist_opener = True  # reshape forgets to pass these on
        for index in range(n_volumes):
            yield Image(proxy[..., index], grid.affine)
        # Only reading to the end makes gzip verify its checksum.
        proxy._opener.read()


def load_image(path: PathLike) -> Image:
    """Read a NIfTI or MGZ file as float32. It is 4D only if it has several volumes."""
    _, grid, n_volumes = _open(path)
    data = np.empty((*grid.shape, n_volumes), np.float32, order="F")
    with np.errstate(over="ignore"):
        for index, volume in enumerate(read_volumes(path)):
            data[..., index] = volume.data
    return Image(data if n_volumes > 1 else data[..., 0], grid.affine)


def load_volume(path: PathLike) -> Image:
    """Read a 3D image, with zeros for any values that are not finite."""
    n_volumes = inspect_image(path)[1]
    if n_volumes > 1:
        raise InputError(f"{path} has {n_volumes} volumes, but must be one 3D image. Split it.")
    image = load_image(path)
    image.data[~np.isfinite(image.data)] = 0
    return image


def load_labels(path: PathLike) -> Image:
    """Read a 3D image of whole numbers, forgiving the rounding of a scaled file."""
    image = load_volume(path)
    labels = np.rint(image.data)
    off = np.abs(image.data - labels) > 0.01
    if off.any():
        raise InputError(
            f"{path} must hold whole numbers, but {off.sum():,} voxels do not (such as "
            f"{image.data[off][0]:.3g}), so it was probably interpolated. Resample it by nearest "
            "neighbour, or threshold it if it is a probability map."
        )
    return image.with_data(labels.astype(np.int32))


def load_mask(path: PathLike) -> Image:
    """Read a mask: every voxel whose label is not zero."""
    labels = load_labels(path)
    return labels.with_data(labels.data != 0)


def save_image(image: Image, path: PathLike, *, intent: str = "none") -> Path:
    """Write a NIfTI file, whole or not at all."""
    data = image.data
    if data.dtype == bool:
        data = data.view(np.uint8)
    elif data.dtype.kind == "f":
        data = data.astype(np.float32, copy=False)
    elif data.dtype.itemsize == 8:
        # Few tools read 64-bit integers; doubles hold every count exactly.
        data = data.astype(np.int32 if data.max(initial=0) < 2**31 else np.float64)
    file = nib.Nifti1Image(data, image.affine, dtype=data.dtype)
    file.set_sform(image.affine, code="scanner")
    axes = image.affine[:3, :3] / image.grid.voxel_size
    if np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):  # a qform cannot hold a shear
        file.set_qform(image.affine, code="scanner")
    file.header.set_xyzt_units("mm")
    file.header.set_intent(intent)
    with atomic_path(path) as partial:
        file.to_filename(partial)
    return Path(path)
