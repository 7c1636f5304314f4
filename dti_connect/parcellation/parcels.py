"""The parcels of both hemispheres, in a person's space and in the template's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..io.images import Grid, Image
from ..io.resampling import resample, values_at
from ..io.transforms import Warp
from .winners import proportions, winner_takes_all


@dataclass(frozen=True)
class Parcels:
    """Images on one small grid round the seeds. Parcel k is volume k - 1 of `proportions`."""

    labels: Image
    proportions: Image
    """(x, y, z, parcels): of the streamlines that reached any zone, the share to each."""
    reach: Image
    """The share of streamlines that reached any zone."""
    seeds: Image


@dataclass(frozen=True)
class HemisphereCounts:
    seeds: Image
    scores: Image
    """(x, y, z, zones) on the lattice of `seeds`."""
    reach: Image


def parcellate(hemispheres: Sequence[HemisphereCounts], min_reach: float) -> Parcels:
    """Label each seed by its likeliest zone, numbering on from one hemisphere to the next."""
    whole = hemispheres[0].seeds
    seeded = np.logical_or.reduce([side.seeds.data for side in hemispheres])
    seeds = whole.with_data(seeded).cropped(seeded, margin=3)
    scores = np.stack(
        [
            resample(side.scores.with_data(volume), seeds.grid, order=0).data
            for side in hemispheres
            for volume in np.moveaxis(side.scores.data.reshape(*side.scores.grid.shape, -1), 3, 0)
        ],
        axis=-1,
    )
    reach = np.maximum.reduce([resample(s.reach, seeds.grid, order=0).data for s in hemispheres])
    # Shares are stored in single precision, in which 50 of 5000 is just short of 0.01.
    labels = winner_takes_all(scores) * (reach >= np.float32(min_reach))
    return Parcels(*map(seeds.with_data, (labels, proportions(scores), reach, seeds.data)))


def warp_parcels(parcels: Parcels, grid: Grid, forward: Warp, backward: Warp) -> Parcels:
    """Carry parcels onto part of `grid`, choosing winners anew from interpolated proportions.

    `forward` maps points of the parcels to the grid's space, and `backward` the other way.
    """
    whole = Image(np.broadcast_to(False, grid.shape), grid.affine)
    box = grid.covering(forward(parcels.seeds.true_points()), margin=3)
    inside = resample(Image(np.ones(box.shape, bool), box.affine), grid, order=0)
    box = whole.cropped(inside.data).grid
    points = backward(box.points())
    weight = values_at(parcels.seeds, points)
    seeds = weight >= 0.5
    shares = proportions(values_at(parcels.proportions, points)) * seeds[..., None]
    labelled = values_at(parcels.labels.with_data(parcels.labels.data > 0), points) >= weight / 2
    reach = values_at(parcels.reach, points) / np.maximum(weight, 0.5) * seeds
    images = (winner_takes_all(shares) * labelled, shares, np.minimum(reach, 1), seeds)
    return Parcels(*(Image(data, box.affine) for data in images))
