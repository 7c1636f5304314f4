"""Where each parcel's streamlines run on the way to its zone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..orientation.field import OrientationField
from ..settings import TrackingSettings
from ..space.images import Image
from ..space.resampling import resample
from .connectivity import track


def map_parcel_paths(
    field: OrientationField,
    parcels: Image,
    targets: Sequence[Image],
    settings: TrackingSettings,
    **options: Any,
) -> Iterator[NDArray[np.floating]]:
    """Yield, on the grid of `parcels`, a map for each target and the parcel of the same number.

    A voxel holds the share of the parcel's streamlines to that target that pass through it.
    `options` go to `track`.
    """
    settings = settings.changed(distance_correction=False)
    for number, target in enumerate(targets, 1):
        seeds = parcels.with_data(parcels.data == number)
        if not seeds.data.any():
            yield np.zeros(seeds.data.shape, np.float32)
            continue
        found = track(field, seeds, (), settings, waypoints=[target], paths=True, **options)
        assert found.paths is not None
        yield resample(found.paths, parcels.grid, order=0).data / max(int(found.kept.sum()), 1)
