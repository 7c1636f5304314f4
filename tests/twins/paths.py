"""Pathway maps and the means along them in plain NumPy, from whole streamlines."""

import numpy as np


def _index(image, point):
    return tuple(np.rint(np.linalg.solve(image.affine, np.append(point, 1))[:3]).astype(int))


def _is_in(image, point):
    index = _index(image, point)
    return (
        all(0 <= i < n for i, n in zip(index, image.data.shape, strict=True)) and image.data[index]
    )


def path_to(target, streamlines, seeds, brain):
    """Return how many streamlines pass each voxel on their way to a target, and their lengths."""
    counts = np.zeros(brain.data.shape)
    lengths = []
    for line in streamlines:
        start = np.linalg.norm(line[:, None] - seeds, axis=-1).min(axis=1).argmin()
        for half in (line[start:], line[start::-1]):
            if points_in_target := [n for n, point in enumerate(half) if _is_in(target, point)]:
                route = half[: points_in_target[0] + 1]
                for voxel in {_index(brain, point) for point in route if _is_in(brain, point)}:
                    counts[voxel] += 1
                lengths.append(np.linalg.norm(np.diff(route, axis=0), axis=1).sum())
                break
    return counts, lengths


def mean_along(counts, white, values):
    """Return the mean of `values` in the white matter, weighted by the streamline counts."""
    voxels = [voxel for voxel in np.ndindex(counts.shape) if counts[voxel] and white[voxel]]
    return sum(counts[v] * values[v] for v in voxels) / sum(counts[v] for v in voxels)
