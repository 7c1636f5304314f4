"""Let the public functions take nibabel's images as well as this package's own."""

from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..errors import InputError
from .images import Image

AnyImage = Image | SpatialImage

LABEL_TOLERANCE = 0.01
"""The scaling of a NIfTI header can leave a label this far from a whole number."""


def as_image(image: Any, argument: str) -> Image:
    """Return an argument as an `Image`, or raise an InputError that names the `argument`."""
    if isinstance(image, Image):
        return image
    if isinstance(image, SpatialImage):
        return Image.from_nibabel(image)
    raise InputError(
        f"The argument {argument} must be a nibabel image or an Image, but its type is "
        f"{type(image).__name__}. Read a file with load_image or load_mask first."
    )


def as_mask(mask: Any, argument: str) -> Image:
    """Return an argument as a boolean 3D `Image`, which is true where its value is not zero.

    A nibabel image must hold whole numbers, as the file of a mask must for `load_mask`.
    """
    image = as_image(mask, argument)
    if image.data.ndim != 3:
        raise InputError(f"The argument {argument} has several volumes, but must be one 3D mask.")
    if isinstance(mask, Image):
        return image if image.data.dtype == bool else image.with_data(image.data != 0)
    values = np.nan_to_num(image.data, posinf=0, neginf=0)
    labels = np.rint(values)
    if (np.abs(values - labels) > LABEL_TOLERANCE).any():
        raise InputError(
            f"The argument {argument} must be a mask of whole numbers, but holds fractions. "
            "Threshold it if it is a probability map, or resample it by nearest neighbour."
        )
    return image.with_data(labels != 0)


def as_optional_mask(mask: Any, argument: str) -> Image | None:
    """Return None for None, and otherwise the same as `as_mask`."""
    return None if mask is None else as_mask(mask, argument)


def as_masks(masks: Any, argument: str) -> list[Image]:
    """Return a sequence of masks, or a single one, as a list of what `as_mask` makes of each."""
    is_single = isinstance(masks, Image | SpatialImage | str)
    return [as_mask(mask, argument) for mask in ([masks] if is_single else masks)]
