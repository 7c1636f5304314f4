"""Equations 1 to 7 of Poupon et al. 1999 in plain NumPy, one voxel at a time, in their symbols."""

from itertools import product

import numpy as np


def angle(a, b):
    """Return the angle between two unit vectors in radians, ignoring their signs."""
    return np.arccos(min(abs(a @ b), 1))


def best_links(directions, axes, aperture):
    """Return a dict from (voxel, sign) to the best neighbour on that side and the link's bend s.

    `directions` is a dict by voxel. A side that has no neighbour within `aperture` has no entry.
    """
    best = {}
    min_cosine = np.cos(aperture) - 1e-6
    for (m, d), offset, sign in product(directions.items(), product((-1, 0, 1), repeat=3), (1, -1)):
        p = tuple(np.add(m, offset))
        if p == m or p not in directions:
            continue
        length = np.linalg.norm(axes @ offset)
        u = axes @ offset / length
        if sign * d @ u >= min_cosine and abs(directions[p] @ u) >= min_cosine:
            s = max(angle(d, u), angle(directions[p], u), angle(d, directions[p])) ** 2 / length
            if s < best.get((m, sign), (None, np.inf))[1]:
                best[m, sign] = p, s
    return best


def energy(directions, tensors, axes, alpha):
    """Return the energy of a direction map: its bends, plus `alpha` times its squared misfits."""
    bending = sum(s for _, s in best_links(directions, axes, np.pi / 2).values())
    misfits = (
        (d @ tensors[m] @ d - np.linalg.eigvalsh(tensors[m])[-1]) / np.linalg.norm(tensors[m])
        for m, d in directions.items()
    )
    return bending + alpha * sum(misfit**2 for misfit in misfits)
