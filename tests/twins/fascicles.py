"""Poupon's equations 1 to 7, site by site."""

from itertools import product

import numpy as np


def angle(a, b):
    return np.arccos(min(abs(a @ b), 1))


def best_links(directions, axes, aperture):
    """For `directions` by voxel: each (voxel, sign)'s best neighbour, if any, and its s."""
    best, edge = {}, np.cos(aperture) - 1e-6
    for (m, d), offset, sign in product(directions.items(), product((-1, 0, 1), repeat=3), (1, -1)):
        p = tuple(np.add(m, offset))
        if p == m or p not in directions:
            continue
        length = np.linalg.norm(axes @ offset)
        u = axes @ offset / length
        if sign * d @ u >= edge and abs(directions[p] @ u) >= edge:
            s = max(angle(d, u), angle(directions[p], u), angle(d, directions[p])) ** 2 / length
            if s < best.get((m, sign), (None, np.inf))[1]:
                best[m, sign] = p, s
    return best


def energy(directions, tensors, axes, alpha):
    bending = sum(s for _, s in best_links(directions, axes, np.pi / 2).values())
    misfits = (
        (d @ tensors[m] @ d - np.linalg.eigvalsh(tensors[m])[-1]) / np.linalg.norm(tensors[m])
        for m, d in directions.items()
    )
    return bending + alpha * sum(misfit**2 for misfit in misfits)
