"""Read the transforms that resample masks onto a scan, from FSL (FLIRT, FNIRT) or ANTs."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, warn
from ..space.images import Affine, Grid, Image, apply_affine
from ..space.transforms import PointMap, Warp
from .files import require_file
from .fsl import read_flirt_matrix, read_fnirt_field
from .itk import read_affine, read_binary_affine, read_warp
from .naming import entities_of
from .nifti import is_image_name, stored_form
from .text import read_text

_FNIRT_COEFFICIENT_INTENTS = (2007, 2008, 2009)
_UNSUPPORTED_FORMATS = {
    ".lta": "FreeSurfer's. Convert it: lta_convert --inlta IN --outitk OUT.txt",
    ".xfm": "an MNI transform. Convert it: lta_convert --inmni IN --outitk OUT.txt --src A --trg B",
    ".m3z": "FreeSurfer's. Convert it: mri_warp_convert --inm3z IN --outitk OUT.nii.gz",
    ".1d": "AFNI's. Resample the masks onto the scan with 3dAllineate",
    ".mif": "MRtrix's. Resample the masks onto the scan with mrtransform",
}

TransformStep = Affine | PointMap


def split_inverse(text: str | Path) -> tuple[Path, bool]:
    """Return a transform's path and whether to invert it, which ANTs writes as ``[file,1]``."""
    match = re.fullmatch(r"\[\s*(.+?)\s*,\s*([01])\s*\]", str(text))
    if match and not Path(text).exists():
        return Path(match[1]), match[2] == "1"
    return Path(text), False


def _read_composite(path: Path) -> list[TransformStep]:
    """Read the steps of ANTs's composite .h5 transform, in the order that they apply to a point."""
    from nitransforms.io.itk import ITKCompositeH5  # slow to import

    try:
        parts = ITKCompositeH5.from_filename(path)
    except Exception as error:  # nitransforms raises several kinds, and passes on h5py's
        raise InputError(
            f"{path} is not a composite of ANTs's affines and displacement fields ({error}). "
            "Convert it to one displacement field: "
            "antsApplyTransforms -r SCAN -t FILE -o [field.nii.gz,1]"
        ) from None
    return [
        Warp(Image(part.get_fdata(dtype=np.float32), part.affine))
        if hasattr(part, "affine")
        else part.to_ras()
        for part in reversed(parts)  # ITK applies the last to a point first
    ]


def _read_displacement_field(path: Path, source: Grid | None, reference: Grid | None) -> PointMap:
    """Read a displacement field, which is FSL's if it is stored as 4D and ITK's if as 5D."""
    shape, intent = stored_form(path)
    if intent in _FNIRT_COEFFICIENT_INTENTS:
        raise InputError(
            f"{path} holds FNIRT's coefficients. Convert them to a displacement field: "
            "fnirtfileutils --in=IN --ref=REF --out=FIELD --withaff"
        )
    if shape[3:] == (3,):
        return read_fnirt_field(path, *_require_fsl_grids(path, source, reference))
    if shape[3:] != (1, 3):
        raise InputError(
            f"{path} is an ordinary image and holds no transform: a displacement field has three "
            "components in each voxel."
        )
    warp = read_warp(path)
    # Displacements vary far less across the image than positions do.
    value_spread = warp.displacement.data[::4, ::4, ::4].reshape(-1, 3).std(axis=0)
    position_spread = warp.displacement.grid.points()[::4, ::4, ::4].reshape(-1, 3).std(axis=0)
    if (value_spread > 0.6 * position_spread).all():
        raise InputError(
            f"{path} holds positions, as SPM's deformation fields do, and not ITK's displacements. "
            "Resample the masks onto the scan with the tool that made it."
        )
    return warp


def _require_fsl_grids(
    path: Path, source: Grid | None, reference: Grid | None
) -> tuple[Grid, Grid]:
    """Return the source and reference grids, without which an FSL transform cannot be read."""
    if not reference:
        raise InputError(
            f"{path} is an FSL transform, which cannot be one step of several, since it depends on "
            "the grids at both its ends. Join it with the other transforms "
            "(convert_xfm -concat, or convertwarp), and give that alone."
        )
    if not source:
        raise InputError(
            f"{path} is an FSL transform, so needs the grid of the image that it moves, but the "
            "masks do not share one grid. Give that image as --xfm-source."
        )
    return source, reference


def _read_steps(path: Path, source: Grid | None, reference: Grid | None) -> list[TransformStep]:
    """Read one transform file of any supported format, as steps from `reference` to `source`."""
    with require_file(path).open("rb") as file:
        head = file.read(200)
    if advice := _UNSUPPORTED_FORMATS.get(path.suffix.lower()):
        raise InputError(f"{path} is not read, since it is {advice}.")
    if is_image_name(path):
        return [_read_displacement_field(path, source, reference)]
    if head.startswith(b"\x89HDF"):
        return _read_composite(path)
    if b"Transform" in head and b"\0" in head[:8]:
        return [read_binary_affine(path)]
    if "Parameters:" in read_text(path):
        return [read_affine(path)]
    return [np.linalg.inv(read_flirt_matrix(path, *_require_fsl_grids(path, source, reference)))]


def spaces_named_by(text: str | Path) -> tuple[str, str]:
    """Return the ``from`` and ``to`` spaces in a transform's name, swapped if it is inverted.

    Each is "" if the name does not give it.
    """
    path, inverted = split_inverse(text)
    entities = entities_of(path)
    start = entities.get("from", "")
    end = entities.get("to", "")
    return (end, start) if inverted else (start, end)


def _warn_if_names_disagree(given: Sequence[str | Path]) -> None:
    """Warn once if the transforms' names suggest the wrong direction or the wrong order."""
    spaces = list(map(spaces_named_by, given))
    for text, (start, end) in zip(given, spaces, strict=True):
        if start == "dwi" or end.startswith("MNI"):
            warn(
                f"By its name, {text} goes from {start} to {end}. The masks need one that goes "
                "from their space towards the scan."
            )
            return
    for text, (start, _), (_, next_end) in zip(given, spaces, spaces[1:], strict=False):
        if start and next_end and (start.startswith("MNI") or next_end == "dwi"):
            warn(
                f"By its name, {text} goes from {start}, but the next transform leads to "
                f"{next_end}. Give them in the order of ANTs: the one that ends at the scan first."
            )
            return


def _inverted(steps: list[TransformStep], path: Path) -> list[TransformStep]:
    """Return the inverse of a file's steps, which must all be affine."""
    affines = [step for step in steps if isinstance(step, np.ndarray)]
    if len(affines) < len(steps):
        raise InputError(
            f"{path} holds a displacement field, which cannot be inverted here. Give the file of "
            "its inverse instead."
        )
    return [np.linalg.inv(affine) for affine in reversed(affines)]


def read_chain(
    given: Sequence[str | Path],
    source: Grid | None,
    reference: Grid | None,
    *,
    check_name: bool = True,
) -> PointMap:
    """Read a chain of transform files as one map from the reference's world mm to the source's.

    Parameters
    ----------
    given : sequence of str or Path
        The files, in the order of antsApplyTransforms, which is the order in which they apply to
        a point. ``[file,1]`` stands for the inverse of an affine.
    source, reference : Grid or None
        The grids of the image that is resampled, and of the image that it is resampled onto. Only
        FSL's transforms need them, and such a transform must be the only one.
    check_name : bool
        Whether to warn if the files' BIDS names suggest the wrong direction or order.

    Returns
    -------
    PointMap
        A function of (..., 3) points in world mm.
    """
    point_maps: list[PointMap] = []
    for path, is_inverted in map(split_inverse, given):
        if len(given) > 1:
            steps = _read_steps(path, None, None)
        elif is_inverted and source:
            steps = _read_steps(path, reference, source)
        else:
            steps = _read_steps(path, source, reference)
        if is_inverted:
            steps = _inverted(steps, path)
        for step in steps:
            point_maps.append(partial(apply_affine, step) if isinstance(step, np.ndarray) else step)
    if check_name:
        _warn_if_names_disagree(given)

    def apply_all(points: NDArray[np.floating]) -> NDArray[np.floating]:
        for point_map in point_maps:
            points = point_map(points)
        return points

    return apply_all
