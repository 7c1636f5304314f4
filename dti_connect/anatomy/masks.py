"""Seeds and targets in a person's anatomy."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, warn
from ..io.images import Image
from ..io.resampling import labels_at, values_at
from ..io.transforms import Warp
from .labels import LabelImage
from .morphology import dilate
from .tissues import Anatomy
from .zones import HEMISPHERES, Scheme

_VENTRICLE_REACH_MM = 3.0
"""How far beyond the atlas's ventricles a person's fluid still counts as ventricle."""


@dataclass(frozen=True)
class HemisphereMasks:
    seeds: Image
    targets: list[Image]
    stop: Image
    """All cortex."""
    avoid: Image
    """The other hemisphere and the ventricles."""


def warp_labels(labels: Image, anatomy: Image, anatomy_to_labels: Warp) -> Image:
    """Carry a label image onto the grid of an anatomy."""
    points = anatomy_to_labels(anatomy.grid.points())
    return anatomy.with_data(labels_at(labels, points))


def left_hemisphere(anatomy: Image, anatomy_to_template: Warp, midline_x: float) -> Image:
    x = anatomy_to_template.displacement
    points = anatomy.grid.points()
    moved = values_at(x.with_data(x.data[..., 0]), points, extend=True)
    return anatomy.with_data(points[..., 0] + moved < midline_x)


def make_masks(
    labels: LabelImage, left: Image, anatomy: Anatomy, scheme: Scheme, min_grey_matter: float
) -> dict[str, HemisphereMasks]:
    """Make each hemisphere's masks from labels that lie on the grid of `anatomy`."""
    like = anatomy.brain.with_data
    grey, fluid = anatomy.grey.data > min_grey_matter, anatomy.fluid.data > 0.5
    ventricles = dilate(labels.select(scheme.avoid), _VENTRICLE_REACH_MM).data & fluid
    masks = {}
    for side in HEMISPHERES:
        seeds = labels.select(scheme.seed, side).data & ~fluid & (anatomy.brain.data > 0)
        if not seeds.any():
            raise InputError(
                f"The seed {scheme.seed.name!r} is empty in hemisphere {side}. Check that the "
                "zone scheme names labels of this atlas, and that the image covers the structure."
            )
        targets = [labels.select(zone, side).data & grey for zone in scheme.zones]
        for zone, target in zip(scheme.zones, targets, strict=True):
            if not target.any():
                warn(f"The zone {zone.name!r} is empty in hemisphere {side}; it keeps its number.")
        cortex = np.logical_or.reduce([*targets, labels.select(scheme.stop, side).data & grey])
        beyond = left.data != (side == "L")
        masks[side] = HemisphereMasks(
            like(seeds),
            [like(target) for target in targets],
            like(cortex),
            like((beyond | ventricles) & ~seeds & ~cortex),
        )
    return masks


def as_one_image(masks: dict[str, HemisphereMasks]) -> Image:
    """Number the zones as their parcels are numbered, and then the two seeds."""
    layers = [target for side in HEMISPHERES for target in masks[side].targets]
    layers += [masks[side].seeds for side in HEMISPHERES]
    labels = np.zeros(layers[0].data.shape, np.int16)
    for number, layer in enumerate(layers, 1):
        labels[layer.data] = number
    return layers[0].with_data(labels)
