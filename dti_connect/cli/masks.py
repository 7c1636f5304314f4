"""Read the masks that are named on a command line, and warn of any in the wrong space."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..io.mask_lists import expand_masks, names_beside, read_label_names
from ..io.naming import entities_of
from ..io.nifti import load_labels, stem_of
from ..space.images import Grid, Image
from ..space.resampling import resample
from ..tracking.regions import common_grid
from ..tracking.seeds import fraction_inside
from ..wording import counted
from .terminal import say

_MNI_SHAPES = {
    # The usual MNI templates at 1 mm:
    (182, 218, 182),
    (181, 217, 181),
    (193, 229, 193),
    (197, 233, 189),
    # And at 2 mm:
    (91, 109, 91),
    (97, 115, 97),
    (99, 117, 95),
}
_UNSAFE_IN_FILE_NAMES = r"[/\\\x00-\x1f]"
_LONGEST_NAME = 150


@dataclass(frozen=True)
class Region:
    """A named mask: either a whole mask file, or one label of a label image."""

    name: str
    path: Path
    label: int | None = None
    """The region's value in a label image, or None if it is all the non-zero voxels."""

    def mask_in(self, image: Image) -> Image:
        """Return the region as a binary mask, given its file's image in any space."""
        return image.with_data(image.data != 0 if self.label is None else image.data == self.label)


def union_of(masks: Sequence[Image]) -> Image | None:
    """Return the union of binary masks on the grid of the finest, or None if there are none."""
    if len(masks) < 2:
        return masks[0] if masks else None
    grid = common_grid(masks)
    on_grid = [resample(mask, grid, 0).data for mask in masks]
    return Image(np.logical_or.reduce(on_grid), grid.affine)


class MaskFiles:
    """Reads mask files and label images, each only once.

    Attributes
    ----------
    images : dict
        The integer image of each file that has been read, by its path.
    """

    def __init__(self, label_names_file: Path | None = None) -> None:
        self.images: dict[Path, Image] = {}
        self._label_names = read_label_names(label_names_file) if label_names_file else None

    def _label_names_for(self, path: Path) -> dict[int, str]:
        """Return the names from ``--label-names``, or else from a table beside the image."""
        if self._label_names:
            return self._label_names
        table = names_beside(path)
        return read_label_names(table) if table else {}

    def _region_for_each_label(self, path: Path) -> list[Region]:
        data = self.images[path].data
        values = data.T[data.T != 0]  # transposed, the voxels are in the order of memory
        if (values == values[:1]).all():
            return [Region(stem_of(path), path)]
        labels = np.unique(values).tolist()
        names = self._label_names_for(path)
        unnamed = [label for label in labels if label not in names]
        if names and unnamed:
            warn(
                f"The table of label names has no name for {counted(len(unnamed), 'label')} of "
                f"{path}, such as {unnamed[0]}. Such labels are named by their number."
            )
        say(
            f"{path} has {len(labels)} labels, and each is used as a region of its own. To use "
            "them as one mask, add --merge-labels."
        )
        return [
            Region(names.get(label, f"{stem_of(path)}_{label}"), path, label) for label in labels
        ]

    def read_regions(self, paths: Sequence[Path], *, split_labels: bool = False) -> list[Region]:
        """Read images, and text files that list images, and return a region for each image.

        With `split_labels`, a label image gives a region for each label. An image in a list never
        does, because FSL reads it as one mask.
        """
        regions = []
        for path, is_listed in expand_masks(paths):
            if path not in self.images:
                self.images[path] = load_labels(path)
            if split_labels and not is_listed:
                regions += self._region_for_each_label(path)
            else:
                regions.append(Region(stem_of(path), path))
        return regions

    def require_not_empty(self, regions: Sequence[Region]) -> None:
        """Raise an error if the file of any of these regions has no non-zero voxel."""
        for region in regions:
            if not self.images[region.path].data.any():
                raise InputError(
                    f"{region.path} is empty: no voxel is above zero. Check how it was made."
                )

    def union(self, regions: Sequence[Region]) -> Image | None:
        """Return one mask that covers all these regions, or None if there are none."""
        return union_of([region.mask_in(self.images[region.path]) for region in regions])


def unique_file_names(regions: Sequence[Region]) -> list[str]:
    """Return a distinct name for each region that is safe to use in the name of a file.

    Regions that share a name get the name of their folder as a prefix, as in ``lh_motor``.
    """
    n_uses = Counter(region.name.casefold() for region in regions)
    region_by_name: dict[str, Region] = {}
    names = []
    for region in regions:
        name = region.name
        if n_uses[name.casefold()] > 1:
            name = f"{region.path.absolute().parent.name}_{name}"
        name = re.sub(_UNSAFE_IN_FILE_NAMES, "-", name)[:_LONGEST_NAME]
        if name.casefold() in region_by_name:
            raise InputError(
                f"The results for {region_by_name[name.casefold()].path} and {region.path} would "
                f"both be written under the name {name}. Rename one of them."
            )
        region_by_name[name.casefold()] = region
        names.append(name)
    return names


def seems_in_template_space(path: Path, grid: Grid, scan_grid: Grid) -> bool:
    """Return whether a mask seems to be in MNI space, by its BIDS name or else by its shape."""
    if space := entities_of(path).get("space", ""):
        return space.startswith("MNI")
    return grid.shape in _MNI_SHAPES and scan_grid.shape not in _MNI_SHAPES


def check_mask_header(path: Path, grid: Grid, scan_grid: Grid) -> None:
    """Check that a mask which comes with no transform can be in the scan's world space."""
    if grid.matches(scan_grid):
        return
    if grid.shape == scan_grid.shape and np.allclose(grid.affine, np.eye(4)):
        raise InputError(
            f"{path} has the shape of the scan but has lost its place in space: its affine is the "
            "identity. Save it with the scan's affine, or copy that with fslcpgeom."
        )
    if seems_in_template_space(path, grid, scan_grid):
        warn(
            f"{path} seems to lie in template space, but is used as if it were in the scan's "
            "space. If it is in template space, resample it onto the scan, or give `track` the "
            "transform as --xfm."
        )


def warn_if_outside_brain(path: Path, mask: Image, brain: Image) -> None:
    """Warn if a mask, already in the scan's space, has no voxel inside the mask of the fit."""
    if not fraction_inside(mask.true_points(), brain):
        warn(
            f"{path} lies wholly outside the mask of the fit, so no streamline can reach it. It "
            "must be in the scan's world space, or come with a transform to it."
        )
