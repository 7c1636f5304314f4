"""Build a whole head, with tissue classes and a scalp, from the template's brain."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..anatomy.default_atlas import default_labels, template_file
from ..anatomy.labels import LabelImage
from ..anatomy.thalamus import geniculate_bodies
from ..anatomy.tissues import classify_tissues
from ..io.nifti import load_volume
from ..registration.to_reference import with_holes_filled
from ..space.images import Image
from ..space.intensities import ramp
from ..space.morphology import close, distance_to
from ..space.resampling import at_voxel_size, resample, smooth


@dataclass(frozen=True)
class Head:
    """The head from which every simulated participant is warped, in template space."""

    t1w: Image
    tissues: Image
    """(x, y, z, 4) the partial volumes of white matter, grey matter, CSF and scalp."""
    thalamus: Image
    """A mask of both thalami, with their geniculate bodies."""
    labels: LabelImage


def _scalp_around(brain_mask: Image) -> NDArray[np.float32]:
    """Return the partial volume of a scalp that lies about 8 to 12 mm outside the brain."""
    coarse = at_voxel_size(brain_mask, 2.0)
    hull = close(coarse.with_data(coarse.data > 0.5), 14)
    coarse_distance = smooth(hull.with_data(np.minimum(distance_to(hull, 30), 30)), 2)
    distance_mm = resample(coarse_distance, brain_mask.grid, extend=True).data
    return ramp(distance_mm, 7, 8) * ramp(distance_mm, 13, 12)


@cache
def template_head() -> Head:
    """Return a simulated head: the default template's brain and tissues, with an artificial scalp.

    The result is cached, so do not modify it.
    """
    brain = with_holes_filled(load_volume(template_file())).canonical()
    corners = brain.cropped(brain.data > 0).grid.corners()
    brain = resample(brain, brain.grid.covering(corners, margin=16), order=0)
    inside = brain.data > 0

    anatomy = classify_tissues(brain)
    white = inside - anatomy.grey.data - anatomy.csf.data
    scalp = _scalp_around(brain.with_data(inside))
    tissues = np.stack([white, anatomy.grey.data, anatomy.csf.data, scalp], axis=-1)
    t1w = brain.data / np.percentile(brain.data[inside], 90) + 1.1 * scalp

    labels = default_labels()
    thalamus = labels.named("Thalamus")
    thalamus.data[geniculate_bodies(labels, thalamus.grid.points())] = True
    return Head(brain.with_data(t1w), brain.with_data(tissues), thalamus, labels)
