"""Rank a participant's structural images as anatomical references, by headers and sidecars."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .encodings import EpiImage

_WHOLE_HEAD_MM = 170.0
"""A field of view whose shortest side is this long covers a head. A larger one is no better."""
_SLAB_FRACTION = 0.7
"""An image is a slab if its coverage is under this fraction of the best image's."""
_COARSE_FACTOR = 1.5
"""An image is coarse if its longest voxel edge exceeds the finest good image's by this factor."""

_WITHOUT_CONTRAST = re.compile(r"(pre|non?)(gad|gd|con|ce\b|\b)|\b(native|false|none)\b")
_WITH_CONTRAST = re.compile(r"gad|gd\b|post(con|\b)|contrast")


def _is_contrast_enhanced(image: EpiImage) -> bool:
    """Return whether an image's name or sidecar says that a contrast agent was given."""
    labels = " ".join(image.entities.get(key, "") for key in ("ce", "acq", "rec")).lower()
    if _WITHOUT_CONTRAST.search(labels):
        return False
    if "ce" in image.entities or _WITH_CONTRAST.search(labels):
        return True
    return any(
        str(image.metadata.get(key) or "none").lower() not in ("none", "no")
        for key in ("ContrastBolusIngredient", "ContrastBolusAgent")
    )


def _is_by_product(image: EpiImage) -> bool:
    """Return whether an image is a localiser, one inversion of an MP2RAGE, or uncombined echoes."""
    is_localiser = re.search("scout|locali[sz]er|survey", image.entities.get("acq", "").lower())
    return bool(is_localiser) or "inv" in image.entities or image.n_volumes > 1


def best_first(paths: Sequence[Path], root: Path) -> list[Path]:
    """Sort structural images by how well they would serve as the anatomical reference.

    From the most serious fault to the least, an image is ranked down for being a slab, a by-product
    such as a localiser, contrast-enhanced, coarse, or a UNIT1 rather than a T1w. An image that
    cannot be read keeps its place, so that the check of the inputs names it.
    """
    if len(paths) < 2:
        return list(paths)
    coverage_mm = {}
    voxel_mm = {}
    enhanced = set()
    by_products = set()
    for path in paths:
        image = EpiImage(path, root)
        try:
            grid = image.grid
            if _is_by_product(image):
                by_products.add(path)
            if _is_contrast_enhanced(image):
                enhanced.add(path)
        except InputError:
            continue
        coverage_mm[path] = np.min(grid.voxel_size * grid.shape)
        voxel_mm[path] = grid.voxel_size.max()
    full_coverage_mm = min(max(coverage_mm.values(), default=0), _WHOLE_HEAD_MM)
    slabs = {path for path, mm in coverage_mm.items() if mm < _SLAB_FRACTION * full_coverage_mm}
    unsuitable = slabs | by_products | enhanced
    finest_mm = min((mm for path, mm in voxel_mm.items() if path not in unsuitable), default=np.inf)
    coarse = {path for path, mm in voxel_mm.items() if mm > _COARSE_FACTOR * finest_mm}

    def faults(path: Path) -> tuple[bool, ...]:
        is_unit1 = "_UNIT1." in path.name
        return path in slabs, path in by_products, path in enhanced, path in coarse, is_unit1

    return sorted(paths, key=faults)
