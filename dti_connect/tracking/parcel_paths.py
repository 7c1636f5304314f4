"""Map the pathway from each parcel to its own target, by tracking with the target as a waypoint."""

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
    """Yield a map of the streamlines that run from each parcel to its target.

    Parameters
    ----------
    field : OrientationField
        The sampled fibre orientations. All images are in its world space.
    parcels : Image
        A label image, in which label k is the parcel of ``targets[k - 1]``.
    targets : sequence of Image
        The target masks.
    settings : TrackingSettings
        How the streamlines are drawn. Distance correction is never applied.
    **options
        Further arguments of `track`, such as the termination and exclusion masks.

    Yields
    ------
    (x, y, z) array
        On the grid of `parcels`: of the parcel's streamlines that reach its target, the fraction
        that pass through each voxel. An empty parcel gives zeros.
    """
    settings = settings.changed(distance_correction=False)
    for label, target in enumerate(targets, 1):
        seeds = parcels.with_data(parcels.data == label)
        if not seeds.data.any():
            yield np.zeros(seeds.data.shape, np.float32)
            continue
        result = track(field, seeds, (), settings, waypoints=[target], paths=True, **options)
        assert result.paths is not None
        n_kept = max(int(result.kept.sum()), 1)
        yield resample(result.paths, parcels.grid, order=0).data / n_kept
