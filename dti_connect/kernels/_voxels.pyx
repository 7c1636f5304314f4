# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Interpolate images, and filter them along each axis.

Each output value is computed on its own, and no multiplication is fused with an addition. The
results are therefore identical for any number of threads and any width of SIMD vector.
"""

from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from .simd cimport (
    LANES, floats, v_bits, v_equal, v_f, v_float, v_from_bits, v_less, v_load, v_load_each,
    v_load_pairs, v_mask_bits, v_max, v_min, v_pick, v_store, v_trunc, v_u, vf, vu, words,
)


cdef extern from * nogil:
    int lowest_set_bit "__builtin_ctzll" (uint64_t bits)


cdef enum:
    BLOCK = 256  # the number of points whose voxel coordinates are computed at a time
    PAD = 3  # the voxels of padding round the coefficients of a cubic spline


cdef struct Source:
    int32_t size[3]
    int32_t stride[3]
    bint extend
    vu lane_numbers


# The two voxels on either side of a coordinate: their offsets in memory, and their linear weights.
cdef struct Axis:
    vu offset[2]
    vf weight[2]


# The eight voxels round each lane's point.
cdef struct Cell:
    Axis axes[3]
    vu first_corner  # the offset in memory of the voxel with the lowest indices
    bint is_inside  # whether no lane's cell reaches past an edge of the image
    bint is_in_step  # whether the lanes' cells are also consecutive in memory


cdef inline void neighbours(const Source *s, int axis, vf x, Axis *out) noexcept nogil:
    """Find the two voxels on either side of `x`. A voxel outside the image gets no weight."""
    cdef vf zero = v_f(0), one = v_f(1), last = v_f(s.size[axis] - 1), beyond = v_f(not s.extend)
    x = v_min(v_max(x, zero - beyond), last + beyond)
    cdef vf low = v_float(v_trunc(x + one)) - one
    cdef vf rest = v_max(x - low, zero)
    out.weight[0] = v_pick(v_less(low, zero) | v_less(last, low), zero, one - rest)
    out.weight[1] = v_pick(v_less(low, last), rest, zero)
    out.offset[0] = v_trunc(v_min(v_max(low, zero), last)) * v_u(s.stride[axis])
    out.offset[1] = v_trunc(v_min(low + one, last)) * v_u(s.stride[axis])


cdef inline void find_cell(const Source *s, const float *point, Cell *cell) noexcept nogil:
    """Find the eight voxels round each of LANES points, whose coordinates lie BLOCK apart."""
    cdef Axis *a = cell.axes
    cdef vu inside = v_u(0xffffffffU)
    cdef int axis
    for axis in range(3):
        neighbours(s, axis, v_load(point + axis * BLOCK), &a[axis])
        inside &= v_equal(a[axis].offset[1] - a[axis].offset[0], v_u(s.stride[axis]))
    cell.first_corner = a[0].offset[0] + a[1].offset[0] + a[2].offset[0]
    cdef vu in_step = v_equal(cell.first_corner, v_u(words(&cell.first_corner)[0]) + s.lane_numbers)
    cell.is_inside = v_mask_bits(~inside) == 0
    cell.is_in_step = v_mask_bits(~(inside & in_step)) == 0


cdef inline Py_ssize_t step_to_corner(const Source *s, int i) noexcept nogil:
    """Return the offset in memory of corner `i` from corner 0, in a cell inside the image."""
    return (i >> 2) * s.stride[0] + ((i >> 1) & 1) * s.stride[1] + (i & 1) * s.stride[2]


cdef inline void read_corners(
    const Source *s, const float *data, Cell *cell, vf *values
) noexcept nogil:
    """Read the eight voxels round each lane's point, z varying fastest, in the fewest loads."""
    cdef const uint32_t *first = words(&cell.first_corner)
    cdef const Axis *a = cell.axes
    cdef vu corner
    cdef int i
    if cell.is_in_step:
        for i in range(8):
            values[i] = v_load(data + step_to_corner(s, i) + <int32_t>first[0])
    elif cell.is_inside and s.stride[2] == 1:
        for i in range(0, 8, 2):
            v_load_pairs(data + step_to_corner(s, i), first, &values[i], &values[i + 1])
    elif cell.is_inside and s.stride[0] == 1:
        for i in range(4):
            v_load_pairs(data + step_to_corner(s, i), first, &values[i], &values[i + 4])
    else:
        for i in range(8):
            corner = a[0].offset[i >> 2] + a[1].offset[(i >> 1) & 1] + a[2].offset[i & 1]
            values[i] = v_load_each(data, words(&corner))


cdef inline vf between(const Axis *axis, vf low, vf high) noexcept nogil:
    """Return the linear interpolation between two values along one axis."""
    return axis.weight[0] * low + axis.weight[1] * high


cdef inline vf linear(const Axis *a, const vf *v) noexcept nogil:
    """Return the trilinear interpolation among the values `v` that `read_corners` has read."""
    return between(
        &a[0],
        between(&a[1], between(&a[2], v[0], v[1]), between(&a[2], v[2], v[3])),
        between(&a[1], between(&a[2], v[4], v[5]), between(&a[2], v[6], v[7])),
    )


cdef inline vf vote(const Axis *a, const vf *label) noexcept nogil:
    """Return the label with most trilinear weight among eight voxels. A tie goes to the first."""
    cdef vf weight[8]
    cdef vf support, best = v_f(0), most = v_f(0)
    cdef vu same
    cdef int i, j
    for i in range(8):
        weight[i] = a[0].weight[i >> 2] * a[1].weight[(i >> 1) & 1] * a[2].weight[i & 1]
    for i in range(8):
        support = v_f(0)
        for j in range(8):
            same = ~(v_less(label[i], label[j]) | v_less(label[j], label[i]))
            support = support + v_from_bits(same & v_bits(weight[j]))
        best = v_pick(v_less(most, support), label[i], best)
        most = v_max(support, most)
    return best


cdef inline vu spline_weights(const Source *s, int axis, vf x, vf *weight) noexcept nogil:
    """Write six times the weights of the four coefficients round `x`. Return the first's offset."""
    cdef float edge = PAD - (not s.extend)
    x = v_min(v_max(x + v_f(PAD), v_f(edge)), v_f(s.size[axis] - 1 - edge))
    cdef vu low = v_trunc(x)
    cdef vf t = x - v_float(low)
    cdef vf u = v_f(1) - t
    weight[0] = u * u * u
    weight[1] = v_f(4) + t * t * (v_f(3) * t - v_f(6))
    weight[2] = v_f(4) + u * u * (v_f(3) * u - v_f(6))
    weight[3] = t * t * t
    return (low - v_u(1)) * v_u(s.stride[axis])


cdef inline vf spline_sum(const Source *s, const float *corner, vf weight[3][4]) noexcept nogil:
    """Return the weighted sum of 4 x 4 x 4 coefficients, which for lane n start at `corner` + n."""
    cdef vf total[4]
    cdef vf in_plane_weight
    cdef const float *row
    cdef int i, j, k
    for k in range(4):
        total[k] = v_f(0)
    for i in range(4):
        for j in range(4):
            in_plane_weight = weight[0][i] * weight[1][j]
            row = corner + i * s.stride[0] + j * s.stride[1]
            for k in range(4):
                total[k] = total[k] + in_plane_weight * v_load(row + k)
    for k in range(4):
        total[k] = total[k] * weight[2][k]
    return total[0] + total[1] + (total[2] + total[3])


cdef inline vf cubic(const Source *s, const float *data, const float *point) noexcept nogil:
    """Return the cubic B-spline at LANES points. `data` must be contiguous along its last axis.

    Under a small movement, consecutive points fall in consecutive voxels, so plain loads serve many
    lanes at once. Each pass does the lanes that are in step with the first one still to be done.
    The other lanes read up to LANES - 1 values past the end of `data`, and are discarded.
    """
    cdef vf weight[3][4]
    cdef vf total = v_f(0)
    cdef vu in_step, corner = v_u(0) - s.lane_numbers
    cdef uint64_t to_do = (<uint64_t>1 << LANES) - 1
    cdef uint32_t shared_corner
    cdef int axis
    for axis in range(3):
        corner = corner + spline_weights(s, axis, v_load(point + axis * BLOCK), weight[axis])
    while to_do:
        shared_corner = words(&corner)[lowest_set_bit(to_do)]
        in_step = v_equal(corner, v_u(shared_corner))
        total = v_pick(in_step, spline_sum(s, data + shared_corner, weight), total)
        to_do &= ~v_mask_bits(in_step)
    return total / v_f(216)


cdef inline void lattice_indices(
    Py_ssize_t first, Py_ssize_t n, Py_ssize_t ny, Py_ssize_t nz, float position[3][BLOCK]
) noexcept nogil:
    """Write the x, y and z of `n` consecutive points of a lattice, from point number `first`."""
    cdef Py_ssize_t row = first // nz
    cdef int i, in_row, done = 0, z = first % nz
    cdef float x, y
    while done < n:
        in_row = min(nz - z, n - done)
        x = row // ny
        y = row % ny
        for i in range(in_row):
            position[0][done + i] = x
            position[1][done + i] = y
            position[2][done + i] = z + i
        done += in_row
        row += 1
        z = 0


def sample(
    const float[:, :, :, :] volumes,  # in: (channels, x, y, z), in any layout
    const double[:, ::1] to_voxels,  # in: (3, 4), from positions to voxels of `volumes`
    const float[:, :] offsets,  # in: (3, points) added to the positions, or None
    tuple lattice,  # the shape whose indices are the positions; None if all are zero
    int order,  # 0 for labels, 1 for trilinear, or 3 if `volumes` is padded spline coefficients
    bint extend,
    float[:, ::1] out,  # out: (channels, points), from `start` to `stop`
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Interpolate `volumes` at the points numbered from `start` to `stop`."""
    cdef Source s
    cdef Cell cell
    cdef float position[3][BLOCK]
    cdef float point[3 * BLOCK]
    cdef vf corners[8]
    cdef vf values
    cdef float m[3][4]
    cdef const float *data
    cdef bint on_lattice = lattice is not None, moved = offsets is not None
    cdef Py_ssize_t ny = 1, nz = 1, channel, n, i, first, at
    cdef int axis
    if on_lattice:
        ny = lattice[1]
        nz = lattice[2]
    s.extend = extend
    for i in range(LANES):
        words(&s.lane_numbers)[i] = i
    memset(&cell, 0, sizeof(cell))
    for axis in range(3):
        s.size[axis] = volumes.shape[axis + 1]
        s.stride[axis] = volumes.strides[axis + 1] // 4
        for i in range(4):
            m[axis][i] = to_voxels[axis, i]
    memset(position, 0, sizeof(position))
    with nogil:
        while start < stop:
            n = min(BLOCK, stop - start)
            if on_lattice:
                lattice_indices(start, n, ny, nz, position)
            else:
                memset(position, 0, sizeof(position))
            if moved:
                for axis in range(3):
                    for i in range(n):
                        position[axis][i] += offsets[axis, start + i]
            for axis in range(3):
                for i in range(BLOCK):
                    point[axis * BLOCK + i] = (
                        m[axis][0] * position[0][i] + m[axis][1] * position[1][i]
                        + (m[axis][2] * position[2][i] + m[axis][3])
                    )
            for first in range((n + LANES - 1) // LANES):
                at = first * LANES
                if order != 3:
                    find_cell(&s, point + at, &cell)
                for channel in range(volumes.shape[0]):
                    data = &volumes[channel, 0, 0, 0]
                    if order == 3:
                        values = cubic(&s, data, point + at)
                    else:
                        read_corners(&s, data, &cell, corners)
                        values = (
                            linear(cell.axes, corners) if order == 1 else vote(cell.axes, corners)
                        )
                    if at + LANES <= n:
                        v_store(&out[channel, start + at], values)
                    else:
                        for i in range(n - at):
                            out[channel, start + at + i] = floats(&values)[i]
            start += n


cdef inline vf fold(vf total, vf value, float weight, bint least) noexcept nogil:
    """Add a weighted value to `total`. With `least`, take the minimum of it and value + weight."""
    return v_min(value + v_f(weight), total) if least else total + value * v_f(weight)


cdef inline void combine(
    const float **rows, const float *weights, int taps, float *out, Py_ssize_t n, bint least
) noexcept nogil:
    """Write the weighted sum of rows or, with `least`, the minimum of each row plus its weight."""
    cdef Py_ssize_t i = 0, k
    cdef int tap
    cdef float start = 1e30 if least else 0, one
    cdef vf total[4]
    while n >= 4 * LANES and i < n:
        i = min(i, n - 4 * LANES)
        for k in range(4):
            total[k] = v_f(start)
        for tap in range(taps):
            for k in range(4):
                total[k] = fold(total[k], v_load(rows[tap] + i + k * LANES), weights[tap], least)
        for k in range(4):
            v_store(out + i + k * LANES, total[k])
        i += 4 * LANES
    while n >= LANES and i < n:
        i = min(i, n - LANES)
        total[0] = v_f(start)
        for tap in range(taps):
            total[0] = fold(total[0], v_load(rows[tap] + i), weights[tap], least)
        v_store(out + i, total[0])
        i += LANES
    for k in range(i, n):
        one = start
        for tap in range(taps):
            if least:
                one = min(one, rows[tap][k] + weights[tap])
            else:
                one = one + rows[tap][k] * weights[tap]
        out[k] = one


cdef void run_filter(
    const float **rows, const float *weights, int taps, float *out, Py_ssize_t n, bint least
) noexcept nogil:
    """Call the version of `combine` that is compiled for this value of `least`."""
    if least:  # a constant argument specialises the loops
        combine(rows, weights, taps, out, n, True)
    else:
        combine(rows, weights, taps, out, n, False)


cdef inline Py_ssize_t mirrored(Py_ssize_t i, Py_ssize_t n) noexcept nogil:
    """Return the index between 0 and n - 1 that `i` is reflected to at the image's edges."""
    while i < 0 or i >= n:
        i = -1 - i if i < 0 else 2 * n - 1 - i
    return i


def filter_planes(
    const float[:, :, :, ::1] volumes,  # in: (channels, x, y, z), mirrored at its edges
    const float[::1] along_x,  # in: the filter's weights along x, an odd number of them
    const float[::1] along_y,  # in: the filter's weights along y, an odd number of them
    const float[::1] along_z,  # in: the filter's weights along z, an odd number of them
    bint least,
    float[:, :, :, ::1] out,  # out: like `volumes`, from x = `start` to `stop`
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Filter the planes from x = `start` to `stop`, along x, y and z in turn."""
    cdef Py_ssize_t nx = volumes.shape[1], ny = volumes.shape[2], nz = volumes.shape[3], c, x, y
    cdef int tx = along_x.shape[0], ty = along_y.shape[0], tz = along_z.shape[0], tap
    cdef Py_ssize_t line_length = nz + tz - 1  # a line along z, with its mirrored ends
    cdef const float **rows = <const float **>malloc(
        max(tx, ty, tz) * sizeof(float *) + ny * (nz + line_length) * sizeof(float)
    )
    if rows == NULL:
        raise MemoryError()
    cdef float *plane = <float *>(rows + max(tx, ty, tz))
    cdef float *lines = plane + ny * nz
    cdef float *line
    with nogil:
        for c in range(volumes.shape[0]):
            for x in range(start, stop):
                for tap in range(tx):
                    rows[tap] = &volumes[c, mirrored(x + tap - tx // 2, nx), 0, 0]
                run_filter(rows, &along_x[0], tx, plane, ny * nz, least)
                for y in range(ny):
                    for tap in range(ty):
                        rows[tap] = plane + mirrored(y + tap - ty // 2, ny) * nz
                    line = lines + y * line_length + tz // 2
                    run_filter(rows, &along_y[0], ty, line, nz, least)
                    for tap in range(tz // 2):
                        line[-1 - tap] = line[mirrored(-1 - tap, nz)]
                        line[nz + tap] = line[mirrored(nz + tap, nz)]
                # This is a loop of its own, since shifted loads of a line just written would stall.
                for y in range(ny):
                    for tap in range(tz):
                        rows[tap] = lines + y * line_length + tap
                    run_filter(rows, &along_z[0], tz, &out[c, x, y, 0], nz, least)
    free(rows)
