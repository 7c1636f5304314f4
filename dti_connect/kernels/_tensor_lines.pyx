# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Find the principal directions of tensors, and track deterministic streamlines along them.

A tensor is stored as its upper triangle: xx, xy, xz, yy, yz, zz.
"""

from libc.math cimport acos, cos, fabs, floor, sqrt
from libc.stdint cimport int32_t


cdef inline double dot(const double *a, const double *b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef bint principal(const double *t, double *out) noexcept nogil:
    """Write the principal eigenvector of the tensor `t` to `out`, in closed form.

    If the tensor has no single largest eigenvalue, write a zero vector and return False.
    """
    cdef double mean = (t[0] + t[3] + t[5]) / 3
    cdef double a = t[0] - mean, b = t[3] - mean, c = t[5] - mean
    cdef double p = sqrt((a * a + b * b + c * c) / 6 + (t[1] ** 2 + t[2] ** 2 + t[4] ** 2) / 3)
    cdef double rows[3][3]
    cdef double cross[3]
    cdef double top, size, best = 0
    cdef int i, j, k
    out[0] = out[1] = out[2] = 0
    if not p > 1e-6 * fabs(mean):
        return False
    top = a * b * c + 2 * t[1] * t[2] * t[4] - a * t[4] ** 2 - b * t[2] ** 2 - c * t[1] ** 2
    top = 2 * p * cos(acos(min(max(top / (2 * p * p * p), -1.0), 1.0)) / 3)
    rows[0][0] = a - top
    rows[0][1] = t[1]
    rows[0][2] = t[2]
    rows[1][0] = t[1]
    rows[1][1] = b - top
    rows[1][2] = t[4]
    rows[2][0] = t[2]
    rows[2][1] = t[4]
    rows[2][2] = c - top
    # The eigenvector is normal to every row; the longest cross product is the most exact.
    for i in range(3):
        j = (i + 1) % 3
        for k in range(3):
            cross[k] = (
                rows[i][(k + 1) % 3] * rows[j][(k + 2) % 3]
                - rows[i][(k + 2) % 3] * rows[j][(k + 1) % 3]
            )
        size = sqrt(dot(cross, cross))
        if size > best:
            best = size
            for k in range(3):
                out[k] = cross[k] / size
    return best > 0


def principal_directions(const double[:, ::1] tensors, double[:, ::1] out):
    """Write the principal direction of each of the (n, 6) `tensors` to the (n, 3) `out`."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(tensors.shape[0]):
            principal(&tensors[row, 0], &out[row, 0])


cdef bint direction_at(
    const int32_t[:, :, ::1] rows,
    const double[:, :, ::1] tensors,
    const double[:, :, ::1] axes,
    const double *position,
    const double *heading,
    double *out,
) noexcept nogil:
    """Write the principal direction of the trilinearly interpolated tensor at `position`.

    Each of the eight voxels contributes whichever of its tensors points nearest to the heading.
    Return False outside the mask, or if there is no principal direction.
    """
    cdef double blend[6]
    cdef Py_ssize_t low[3]
    cdef double weight, rest
    cdef int corner, i, row, chosen
    for i in range(3):
        if not 0 <= position[i] < rows.shape[i] - 1:
            return False
        low[i] = <Py_ssize_t>floor(position[i])
    if rows[<int>(position[0] + 0.5), <int>(position[1] + 0.5), <int>(position[2] + 0.5)] < 0:
        return False
    for i in range(6):
        blend[i] = 0
    for corner in range(8):
        row = rows[low[0] + (corner & 1), low[1] + (corner >> 1 & 1), low[2] + (corner >> 2)]
        if row < 0:
            continue
        weight = 1
        for i in range(3):
            rest = position[i] - low[i]
            weight *= rest if corner >> i & 1 else 1 - rest
        chosen = fabs(dot(&axes[row, 1, 0], heading)) > fabs(dot(&axes[row, 0, 0], heading))
        for i in range(6):
            blend[i] += weight * tensors[row, chosen, i]
    return principal(blend, out)


def follow(
    const int32_t[:, :, ::1] rows,  # in: (x, y, z), -1 outside the mask
    const double[:, :, ::1] tensors,  # in: (rows, 2, 6)
    const double[:, :, ::1] axes,  # in: (rows, 2, 3)
    const double[:, ::1] step,  # in: (3, 3), maps a heading to one step in voxels
    double min_cosine,
    const double[:, ::1] starts,  # in: (halves, 3)
    const double[:, ::1] headings,  # in: (halves, 3)
    double[:, :, ::1] points,  # out: (halves, most points, 3)
    int32_t[::1] lengths,  # out: (halves,)
):
    """Track from each start along its heading, which gives one half of a streamline.

    Positions are in voxels, and headings are in world axes.
    """
    cdef double heading[3]
    cdef double direction[3]
    cdef double cosine
    cdef Py_ssize_t line
    cdef int i, n
    with nogil:
        for line in range(starts.shape[0]):
            for i in range(3):
                points[line, 0, i] = starts[line, i]
                heading[i] = headings[line, i]
            n = 1
            while n < points.shape[1] and direction_at(
                rows, tensors, axes, &points[line, n - 1, 0], heading, direction
            ):
                cosine = dot(direction, heading)
                if fabs(cosine) <= min_cosine:
                    break
                for i in range(3):
                    heading[i] = direction[i] if cosine > 0 else -direction[i]
                for i in range(3):
                    points[line, n, i] = points[line, n - 1, i] + dot(&step[i, 0], heading)
                n += 1
            lengths[line] = n
