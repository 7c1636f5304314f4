# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Regularise a direction map, link its voxels, and follow the links (Poupon et al. 1999).

A site is a voxel. It has 26 neighbours, numbered so that n and 25 - n are opposite. Side 0 is
forward along the site's direction, and side 1 is backward. `dti_connect.kernels.fascicles` defines
a link's bend, and prepares the arrays.
"""

from array import array

from libc.math cimport INFINITY, acos, fabs
from libc.stdint cimport int8_t, int32_t, uint8_t, uint32_t

cdef enum:
    N_NEIGHBOURS = 26
    N_AXES = 81


cdef class Plate:
    """Poupon's "spaghetti plate" energy of a direction map whose sites each take one of 81 axes.

    The energy is each site's least bend on either side, plus the misfit of its axis to its tensor.
    """

    cdef const int32_t[:, ::1] neighbours  # (sites, 26) site indices, or -1 outside the mask
    cdef const double[:, ::1] to_link  # (26, axes) squared angle between a link and an axis
    cdef const double[:, ::1] between  # (axes, axes) squared angle between two axes
    cdef const double[:, :, ::1] barred  # (2, 26, axes) 0 if a link is on that side, else infinity
    cdef const double[::1] nearness  # (26,) one over the length of the link
    cdef const double[:, ::1] tensors  # (sites, 6) upper triangles of unit norm
    cdef const double[::1] largest  # (sites,) each tensor's largest eigenvalue
    cdef const double[:, ::1] quadratic  # (6, axes) maps a tensor to its diffusivity along an axis
    cdef double alpha
    cdef uint8_t[::1] state  # (sites,) each site's axis; the only argument that is written
    cdef int32_t[::1] touched  # the last pass in which a site or a neighbour of it changed
    cdef int32_t n_passes

    def __init__(
        self, neighbours, to_link, between, barred, nearness, tensors, largest, quadratic, alpha,
        state,
    ):
        self.neighbours = neighbours
        self.to_link = to_link
        self.between = between
        self.barred = barred
        self.nearness = nearness
        self.tensors = tensors
        self.largest = largest
        self.quadratic = quadratic
        self.alpha = alpha
        self.state = state
        self.touched = array("i", [0]) * len(state)

    cdef inline double bend(self, int own, int other, int n) noexcept nogil:
        """Return the bend of link `n` between two sites whose axes are `own` and `other`."""
        return self.nearness[n] * max(
            self.to_link[n, own], self.to_link[n, other], self.between[own, other]
        )

    cdef inline double least_bend(self, Py_ssize_t site, int side, int without) noexcept nogil:
        """Return the least bend of a site's links on one side, leaving out link `without`."""
        cdef int n, other, own = self.state[site]
        cdef double least = INFINITY
        for n in range(N_NEIGHBOURS):
            other = self.neighbours[site, n]
            if other >= 0 and n != without and self.barred[side, n, own] == 0:
                least = min(least, self.bend(own, self.state[other], n))
        return least

    cdef inline double misfit(self, Py_ssize_t site, int axis) noexcept nogil:
        """Return the data term: how far the diffusivity along `axis` is below the largest."""
        cdef double gap = -self.largest[site]
        cdef int k
        for k in range(6):
            gap += self.tensors[site, k] * self.quadratic[k, axis]
        return self.alpha * gap * gap

    cdef int best_axis(self, Py_ssize_t site) noexcept nogil:
        """Return the axis of least energy for a site, counting its neighbours' bends too."""
        cdef double energy[N_AXES]
        cdef double bend[N_AXES]
        cdef double least[2][N_AXES]
        cdef double rival
        cdef int axis, n, side, other, theirs, best = self.state[site]
        for axis in range(N_AXES):
            energy[axis] = self.misfit(site, axis)
            least[0][axis] = least[1][axis] = INFINITY
        for n in range(N_NEIGHBOURS):
            other = self.neighbours[site, n]
            if other < 0:
                continue
            theirs = self.state[other]
            for axis in range(N_AXES):
                bend[axis] = self.bend(theirs, axis, n)
            for side in range(2):
                for axis in range(N_AXES):
                    least[side][axis] = min(
                        least[side][axis], bend[axis] + self.barred[side, n, axis]
                    )
                if self.barred[side, N_NEIGHBOURS - 1 - n, theirs] == 0:
                    rival = self.least_bend(other, side, N_NEIGHBOURS - 1 - n)
                    for axis in range(N_AXES):
                        energy[axis] += min(rival, bend[axis])
        for axis in range(N_AXES):
            for side in range(2):
                if least[side][axis] < INFINITY:
                    energy[axis] += least[side][axis]
        for axis in range(N_AXES):
            if energy[axis] < energy[best] - 1e-9:
                best = axis
        return best

    cdef inline bint is_settled(self, Py_ssize_t site) noexcept nogil:
        """Return whether no site within two links has changed since this one was evaluated."""
        cdef int n, other
        for n in range(N_NEIGHBOURS):
            other = self.neighbours[site, n]
            if self.touched[site if other < 0 else other] >= self.n_passes - 1:
                return False
        return True

    def sweep(self, Py_ssize_t start, Py_ssize_t stop):
        """Give each site from `start` to `stop` its best axis, and return how many changed."""
        cdef Py_ssize_t site, changed = 0
        cdef int best, n
        self.n_passes += start == 0
        with nogil:
            for site in range(start, stop):
                best = self.state[site] if self.is_settled(site) else self.best_axis(site)
                if best == self.state[site]:
                    continue
                changed += 1
                self.state[site] = best
                self.touched[site] = self.n_passes
                for n in range(N_NEIGHBOURS):
                    if self.neighbours[site, n] >= 0:
                        self.touched[self.neighbours[site, n]] = self.n_passes
        return changed

    def energy(self):
        """Return the total energy of the current direction map."""
        cdef Py_ssize_t site
        cdef double least, total = 0
        cdef int side
        with nogil:
            for site in range(self.state.shape[0]):
                total += self.misfit(site, self.state[site])
                for side in range(2):
                    least = self.least_bend(site, side, -1)
                    if least < INFINITY:
                        total += least
        return total


cdef inline double dot(const double *a, const double *b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def best_neighbours(
    const int32_t[:, ::1] neighbours,  # in: (sites, 26)
    const double[:, ::1] links,  # in: (26, 3)
    const double[::1] nearness,  # in: (26,)
    const double[:, ::1] directions,  # in: (sites, 3)
    double min_cosine,
    int8_t[:, ::1] best,  # in and out: (sites, 2)
    double[:, ::1] bends,  # in and out: (sites, 2)
    uint8_t[:, ::1] has_cone,  # in and out: (sites, 2)
):
    """Find each site's best neighbour on each side, and the bend of that link.

    `has_cone` records whether any neighbour lies within the cone round the site's direction. On
    entry `best`, `bends` and `has_cone` must be filled with -1, infinity and 0.
    """
    cdef Py_ssize_t site
    cdef int n, other, side
    cdef double own, theirs, mutual, angle
    with nogil:
        for site in range(neighbours.shape[0]):
            for n in range(N_NEIGHBOURS):
                other = neighbours[site, n]
                own = dot(&directions[site, 0], &links[n, 0])
                if other < 0 or fabs(own) < min_cosine:
                    continue
                side = own < 0
                has_cone[site, side] = True
                theirs = fabs(dot(&directions[other, 0], &links[n, 0]))
                if theirs < min_cosine:
                    continue
                mutual = fabs(dot(&directions[site, 0], &directions[other, 0]))
                angle = acos(min(fabs(own), theirs, mutual, 1.0))
                if angle * angle * nearness[n] < bends[site, side] - 1e-12:
                    best[site, side] = n
                    bends[site, side] = angle * angle * nearness[n]


def propagate(
    const int32_t[:, ::1] neighbours,  # in: (sites, 26)
    const uint32_t[:, ::1] linked,  # in: (sites, 2)
    int32_t[::1] queue,  # in and out: (2 * sites,)
    Py_ssize_t length,
    uint8_t[:, ::1] queued,  # in and out: (sites, 2)
    uint8_t[::1] reached,  # out: (sites,)
):
    """Mark the sites that can be reached along the links, by a breadth-first search.

    The search starts from the first `length` entries of `queue`. An entry is twice a site's index,
    plus the side by which to leave it.
    """
    cdef Py_ssize_t at = 0
    cdef int site, side, n, other, onward
    with nogil:
        while at < length:
            site = queue[at] >> 1
            side = queue[at] & 1
            at += 1
            for n in range(N_NEIGHBOURS):
                if not linked[site, side] >> n & 1:
                    continue
                other = neighbours[site, n]
                reached[other] = True
                onward = linked[other, 0] >> (N_NEIGHBOURS - 1 - n) & 1
                if not queued[other, onward]:
                    queued[other, onward] = True
                    queue[length] = 2 * other + onward
                    length += 1
