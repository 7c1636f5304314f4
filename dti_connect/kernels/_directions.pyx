# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Pack and summarise the sampled directions of a fit, each in one pass over them."""

from cython cimport floating
from libc.math cimport fabs
from libc.stdint cimport int32_t, uint32_t


cdef inline uint32_t rounded(floating value) noexcept nogil:
    """Return the nearest integer, or the even one of two, as the bits of a signed number."""
    # A double of this size has no digits after the point, so the addition does the rounding.
    cdef double shift = 1.5 * 2.0 ** 52
    return <uint32_t><int32_t>((value + shift) - shift)


def pack(const floating[:, :] vectors, uint32_t[::1] out):
    """Write each of the (n, 3) `vectors` to `out` as signed x, y and z of 11, 11 and 10 bits."""
    cdef Py_ssize_t i
    cdef floating wide = 1023, narrow = 511
    with nogil:
        for i in range(vectors.shape[0]):
            out[i] = (
                (rounded(vectors[i, 0] * wide) << 21)
                | ((rounded(vectors[i, 1] * wide) & 0x7ff) << 10)
                | (rounded(vectors[i, 2] * narrow) & 0x3ff)
            )


def sum_dyadics(const floating[:, :, :] directions, double[:, ::1] out):
    """Write the sum of v v' over (voxels, samples, 3) vectors, as xx, xy, xz, yy, yz and zz."""
    cdef Py_ssize_t voxel, sample
    cdef double x, y, z
    cdef double total[6]
    cdef int i
    with nogil:
        for voxel in range(directions.shape[0]):
            for i in range(6):
                total[i] = 0
            for sample in range(directions.shape[1]):
                x = directions[voxel, sample, 0]
                y = directions[voxel, sample, 1]
                z = directions[voxel, sample, 2]
                total[0] += x * x
                total[1] += x * y
                total[2] += x * z
                total[3] += y * y
                total[4] += y * z
                total[5] += z * z
            for i in range(6):
                out[voxel, i] = total[i]


def absolute_cosines(
    const floating[:, :, :] directions, const double[:, ::1] axes, double[:, ::1] out
):
    """Write the absolute cosine between each of (voxels, samples, 3) vectors and a voxel's axis."""
    cdef Py_ssize_t voxel, sample
    with nogil:
        for voxel in range(directions.shape[0]):
            for sample in range(directions.shape[1]):
                out[voxel, sample] = fabs(
                    directions[voxel, sample, 0] * axes[voxel, 0]
                    + directions[voxel, sample, 1] * axes[voxel, 1]
                    + directions[voxel, sample, 2] * axes[voxel, 2]
                )
