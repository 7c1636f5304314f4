# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Find the holes in each slice of a mask, by flooding the background from the slice's edge."""

from libc.stdint cimport uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset


cdef enum:
    GAP = 0  # a pixel that is outside the mask, and that the flood has not reached
    WALL = 1
    FLOODED = 2
    # A slice is framed by a ring of gaps, in which the flood starts, and then by a ring of wall.
    FRAME = 2


cdef inline Py_ssize_t start_runs(
    uint8_t *pixels, Py_ssize_t first, Py_ssize_t last, Py_ssize_t *starts
) noexcept nogil:
    """Flood and list one pixel of each run of gaps from `first` to `last`, and count those."""
    cdef Py_ssize_t i, n_starts = 0
    cdef bint is_gap, follows_gap = False
    for i in range(first, last + 1):
        is_gap = pixels[i] == GAP
        if is_gap and not follows_gap:
            pixels[i] = FLOODED
            starts[n_starts] = i
            n_starts += 1
        follows_gap = is_gap
    return n_starts


cdef void flood(uint8_t *pixels, Py_ssize_t width, Py_ssize_t *pending) noexcept nogil:
    """Flood every gap that is joined to the frame's, one run along a row at a time.

    A pixel is marked as it joins `pending`, so that list never holds more than all the pixels.
    """
    cdef Py_ssize_t first, last, n_pending = 1
    pending[0] = width + 1
    pixels[width + 1] = FLOODED
    while n_pending:
        n_pending -= 1
        first = pending[n_pending]
        last = first
        while pixels[first - 1] == GAP:
            first -= 1
        while pixels[last + 1] == GAP:
            last += 1
        memset(pixels + first, FLOODED, last - first + 1)
        n_pending += start_runs(pixels, first - width, last - width, pending + n_pending)
        n_pending += start_runs(pixels, first + width, last + width, pending + n_pending)


def mark_holes(
    const uint8_t[:, :, :] mask,  # in: (slices, rows, columns) of 0 or 1, in any layout
    uint8_t[:, :, :] holes,  # out: like `mask`; set to 1 in each hole, and left alone elsewhere
):
    """Mark the voxels outside `mask` from which no path within their slice leads to its edge."""
    cdef Py_ssize_t n_rows = mask.shape[1], n_columns = mask.shape[2], index, row, column
    cdef Py_ssize_t width = n_columns + 2 * FRAME
    cdef Py_ssize_t n_pixels = (n_rows + 2 * FRAME) * width
    cdef Py_ssize_t *pending = <Py_ssize_t *>malloc(n_pixels * (sizeof(Py_ssize_t) + 1))
    if pending == NULL:
        raise MemoryError()
    cdef uint8_t *pixels = <uint8_t *>(pending + n_pixels)
    cdef uint8_t *inner = pixels + FRAME * width + FRAME
    with nogil:
        for index in range(mask.shape[0]):
            memset(pixels, WALL, n_pixels)
            for row in range(1, n_rows + 2 * FRAME - 1):
                memset(pixels + row * width + 1, GAP, width - 2)
            for row in range(n_rows):
                for column in range(n_columns):
                    inner[row * width + column] = WALL if mask[index, row, column] else GAP
            flood(pixels, width, pending)
            for row in range(n_rows):
                for column in range(n_columns):
                    if inner[row * width + column] == GAP:
                        holes[index, row, column] = 1
    free(pending)
