"""Probabilistic tractography as the papers describe it, one streamline at a time in NumPy."""

import numpy as np


def _voxel(image, point):
    return np.linalg.solve(image.affine, np.append(point, 1))[:3]


def _inside(image, point):
    index = np.rint(_voxel(image, point)).astype(int)
    return (index >= 0).all() and (index < image.data.shape).all() and image.data[tuple(index)]


def _track_one_direction(mask, samples, start, heading, stop, rng, draws):
    """Track one direction of a streamline, and return its points and its first heading."""
    points = []
    headings_by_cell = {}
    first = None
    position = np.array(start, float)
    for _ in range(1001):
        points.append(position)
        if _inside(stop, position):
            break
        voxel = _voxel(mask, position)
        index = (np.floor(voxel) + (rng.random(3) < voxel % 1)).astype(int)
        if (index < 0).any() or (index >= mask.data.shape).any() or not mask.data[tuple(index)]:
            break
        drawn = (rng.integers(samples.shape[3]) + np.arange(draws)) % samples.shape[3]
        fibres = samples[tuple(index)][drawn].reshape(-1, 3)
        if heading is None:
            heading = fibres[0]
        else:
            cosines = fibres @ heading
            closest = np.abs(cosines).argmax()
            if abs(cosines[closest]) <= 0.2:
                break
            heading = fibres[closest] * np.sign(cosines[closest])
        first = heading if first is None else first
        position = position + 0.5 * heading
        cell = tuple((_voxel(mask, position) + 1) // 5)
        if headings_by_cell.get(cell, heading) @ heading < 0:
            break
        headings_by_cell[cell] = heading
    return points, first


def count_streamlines(mask, samples, seed, targets, stop, n_streamlines, rng, draws=1):
    """Return the streamline count of each target, and the mean number of points in a streamline.

    `samples` is (x, y, z, samples, fibres, 3), and `stop` is the termination mask. The fibres of
    `draws` successive samples compete at each step.
    """
    counts = np.zeros(len(targets), int)
    n_points = 0
    for _ in range(n_streamlines):
        forward, first = _track_one_direction(mask, samples, seed, None, stop, rng, draws)
        backward, _ = _track_one_direction(
            mask, samples, seed, None if first is None else -first, stop, rng, draws
        )
        counts += [any(_inside(t, point) for point in (forward[-1], backward[-1])) for t in targets]
        n_points += len(forward) + len(backward)
    return counts, n_points / n_streamlines
