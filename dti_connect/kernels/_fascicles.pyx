# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Poupon's direction map: its regularisation, its links, and propagation along them.

A site has 26 neighbours, numbered so that n and 25 - n are opposite. Side 0 is forward.
"""

from array import array

from libc.math cimport INFINITY, acos, fabs
from libc.stdint cimport int8_t, int32_t, uint8_t, uint32_t

cdef enum:
    AROUND = 26
    AXES = 81


cdef class Plate:
    """The spaghetti-plate energy of a map whose sites each take one of 81 axes.

    Parameters are described in `dti_connect.kernels.fascicles`.
    """

    cdef const int32_t[:, ::1] neighbours  # (sites, 26)
    cdef const double[:, ::1] to_link  # (26, axes) squared angles
    cdef const double[:, ::1] between  # (axes, axes) squared angles
    cdef const double[:, :, ::1] barred  # (2, 26, axes): 0 in a side's half space, or infinity
    cdef const double[::1] nearness  # (26,) one over the length of the link
    cdef const double[:, ::1] tensors  # (sites, 6)
    cdef const double[::1] largest  # (sites,)
    cdef const double[:, ::1] quadratic  # (6, axes)
    cdef double alpha
    cdef uint8_t[::1] state  # (sites,) the only argument that is written
    cdef int32_t[::1] touched  # the last pass in which a site or a neighbour of it changed
    cdef int32_t n_passes

    def __init__(
        self, neighbours, to_link, between, barred, nearness, tensors, largest, quadratic, alpha,
        state,
    ):
        self.neighbours, self.to_link, self.between = neighbours, to_link, between
        self.barred, self.nearness, self.tensors = barred, nearness, tensors
        self.largest, self.quadratic, self.alpha, self.state = largest, quadratic, alpha, state
        self.touched = array("i", [0]) * len(state)

    cdef inline double bend(self, int own, int other, int n) noexcept nogil:
        return self.nearness[n] * max(
            self.to_link[n, own], self.to_link[n, other], self.between[own, other]
        )

    cdef inline double least_bend(self, Py_ssize_t site, int side, int without) noexcept nogil:
        cdef int n, other, own = self.state[site]
        cdef double least = INFINITY
        for n in range(AROUND):
            other = self.neighbours[site, n]
            if other >= 0 and n != without and self.barred[side, n, own] == 0:
                least = min(least, self.bend(own, self.state[other], n))
        return least

    cdef inline double misfit(self, Py_ssize_t site, int axis) noexcept nogil:
        cdef double gap = -self.largest[site]
        cdef int k
        for k in range(6):
            gap += self.tensors[site, k] * self.quadratic[k, axis]
        return self.alpha * gap * gap

    cdef int best_axis(self, Py_ssize_t site) noexcept nogil:
        """Weigh every term that the site's axis enters: its own, and its neighbours' bends."""
        cdef double energy[AXES]
        cdef double bend[AXES]
        cdef double least[2][AXES]
        cdef double rival
        cdef int axis, n, side, other, theirs, best = self.state[site]
        for axis in range(AXES):
            energy[axis] = self.misfit(site, axis)
            least[0][axis] = least[1][axis] = INFINITY
        for n in range(AROUND):
            other = self.neighbours[site, n]
            if other < 0:
                continue
            theirs = self.state[other]
            for axis in range(AXES):
                bend[axis] = self.bend(theirs, axis, n)
            for side in range(2):
                for axis in range(AXES):
                    least[side][axis] = min(
                        least[side][axis], bend[axis] + self.barred[side, n, axis]
                    )
                if self.barred[side, AROUND - 1 - n, theirs] == 0:
                    rival = self.least_bend(other, side, AROUND - 1 - n)
                    for axis in range(AXES):
                        energy[axis] += min(rival, bend[axis])
        for axis in range(AXES):
            for side in range(2):
                if least[side][axis] < INFINITY:
                    energy[axis] += least[side][axis]
        for axis in range(AXES):
            if energy[axis] < energy[best] - 1e-9:
                best = axis
        return best

    cdef inline bint is_settled(self, Py_ssize_t site) noexcept nogil:
        """Whether nothing within two steps has changed since the site was last weighed."""
        cdef int n, other
        for n in range(AROUND):
            other = self.neighbours[site, n]
            if self.touched[site if other < 0 else other] >= self.n_passes - 1:
                return False
        return True

    def sweep(self, Py_ssize_t start, Py_ssize_t stop):
        """Give each of these sites its best axis in turn, and count those that change."""
        cdef Py_ssize_t site, changed = 0
        cdef int best, n
        self.n_passes += start == 0
        with nogil:
            for site in range(start, stop):
                best = self.state[site] if self.is_settled(site) else self.best_axis(site)
                if best == self.state[site]:
                    continue
                changed += 1
                self.state[site], self.touched[site] = best, self.n_passes
                for n in range(AROUND):
                    if self.neighbours[site, n] >= 0:
                        self.touched[self.neighbours[site, n]] = self.n_passes
        return changed

    def energy(self):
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
    """For each side of each site: its best neighbour, that link's bend, and whether its cone
    holds any site. They must come as -1, infinity and 0."""
    cdef Py_ssize_t site
    cdef int n, other, side
    cdef double own, theirs, mutual, angle
    with nogil:
        for site in range(neighbours.shape[0]):
            for n in range(AROUND):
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
                    best[site, side], bends[site, side] = n, angle * angle * nearness[n]


def propagate(
    const int32_t[:, ::1] neighbours,  # in: (sites, 26)
    const uint32_t[:, ::1] linked,  # in: (sites, 2)
    int32_t[::1] queue,  # in and out: (2 * sites,)
    Py_ssize_t length,
    uint8_t[:, ::1] queued,  # in and out: (sites, 2)
    uint8_t[::1] reached,  # out: (sites,)
):
    """Spread from the first `length` of `queue`, each twice a site plus the side to leave by."""
    cdef Py_ssize_t at = 0
    cdef int site, side, n, other, onward
    with nogil:
        while at < length:
            site, side = queue[at] >> 1, queue[at] & 1
            at += 1
            for n in range(AROUND):
                if not linked[site, side] >> n & 1:
                    continue
                other = neighbours[site, n]
                reached[other] = True
                onward = linked[other, 0] >> (AROUND - 1 - n) & 1
                if not queued[other, onward]:
                    queued[other, onward] = True
                    queue[length] = 2 * other + onward
                    length += 1
