# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Sample the tensor's posterior by Metropolis MCMC, with one voxel in each SIMD lane.

The parameters are those of Behrens 2004: S0, three eigenvalues and a rotation, with flat priors.
The noise level is integrated out, which leaves the likelihood SSE^(-n/2), where SSE is the sum of
squared errors over n volumes. `simd.h` explains lanes and the types `vf` and `vu`.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport calloc, free

from .simd cimport (
    BATCH, LANES, align_to_vector, derive_key, floats, v_exp2, v_exp2_each, v_f, v_float, v_fma,
    v_less, v_log2, v_max, v_min, v_pick, v_random, v_sqrt, vf, vu, words,
)

cdef enum:
    N_MOVES = 7  # one proposal for each of three eigenvalues, three rotations, and S0
    ADAPT_EVERY = 25  # iterations of burn-in between changes to the proposals' widths

cdef extern from *:
    """
    #define LOG2_E 1.44269504f
    #define MAX_EIGENVALUE 10.0f /* um^2/ms; it keeps the prior proper in a voxel of noise */
    #define MIN_SQUARED_ERROR 1e-10f
    """
    const float LOG2_E, MAX_EIGENVALUE, MIN_SQUARED_ERROR


cdef struct State:
    vf s0
    vf value[3]  # eigenvalues
    vf axis[3][3]  # eigenvectors, as rows
    vf sse


cdef struct Chain:
    State now
    vf width[N_MOVES]
    vf accepted[N_MOVES]
    vu counter  # with `stride`, the state of the random stream
    vu stride
    vf *signal
    const float *design  # (n_volumes, 6): maps a tensor's upper triangle to the log attenuation
    int n_volumes


cdef inline vf uniform(Chain *c) noexcept nogil:
    """Draw a uniform random number that is strictly between 0 and 1."""
    return v_float((v_random(&c.counter, c.stride) >> 8) | 1) * v_f(1.0 / 16777216)


cdef inline vf element(const State *s, int i, int j) noexcept nogil:
    """Return the element (i, j) of the tensor, from its eigenvalues and eigenvectors."""
    return (
        s.value[0] * s.axis[0][i] * s.axis[0][j]
        + s.value[1] * s.axis[1][i] * s.axis[1][j]
        + s.value[2] * s.axis[2][i] * s.axis[2][j]
    )


cdef inline vf add_errors(
    const Chain *c, const vf *tensor, vf s0, int first, int n, vf total
) noexcept nogil:
    """Return `total` plus the squared errors of `n` volumes, starting at volume `first`."""
    cdef vf x[BATCH]
    cdef vf error
    cdef const float *row
    cdef int j, k
    for j in range(n):
        row = c.design + 6 * (first + j)
        x[j] = v_f(row[0]) * tensor[0]
        for k in range(1, 6):
            x[j] = v_fma(v_f(row[k]), tensor[k], x[j])
    v_exp2_each(x, n)
    for j in range(n):
        error = v_fma(s0, x[j], -c.signal[first + j])
        total = v_fma(error, error, total)
    return total


cdef vf squared_error(const Chain *c, const State *s) noexcept nogil:
    """Return the SSE of the signal that a state predicts."""
    cdef vf tensor[6]
    cdef vf total = v_f(MIN_SQUARED_ERROR * c.n_volumes)
    cdef int i, j, k = 0, first = 0
    for i in range(3):
        for j in range(i, 3):
            tensor[k] = element(s, i, j) * v_f(LOG2_E)
            k += 1
    while first + BATCH <= c.n_volumes:
        total = add_errors(c, tensor, s.s0, first, BATCH, total)
        first += BATCH
    while first < c.n_volumes:
        total = add_errors(c, tensor, s.s0, first, 1, total)
        first += 1
    return total


cdef inline void rotate(State *s, int about, vf tangent) noexcept nogil:
    """Rotate the eigenvectors about one of them, by twice the angle whose tangent is given.

    This form needs no trigonometric function.
    """
    cdef vf scale = v_f(1) / (v_f(1) + tangent * tangent)
    cdef vf cosine = (v_f(1) - tangent * tangent) * scale, sine = (tangent + tangent) * scale
    cdef vf a, b
    cdef int i, first = (about + 1) % 3, second = (about + 2) % 3
    for i in range(3):
        a = s.axis[first][i]
        b = s.axis[second][i]
        s.axis[first][i] = cosine * a + sine * b
        s.axis[second][i] = cosine * b - sine * a


cdef inline void orthonormalise(State *s) noexcept nogil:
    """Make the eigenvectors orthonormal again, to undo the rounding of many rotations."""
    cdef vf dot
    cdef int i, k, earlier
    for k in range(3):
        for earlier in range(k + 1):
            dot = v_f(0)
            for i in range(3):
                dot = dot + s.axis[k][i] * s.axis[earlier][i]
            for i in range(3):
                if earlier < k:
                    s.axis[k][i] = s.axis[k][i] - dot * s.axis[earlier][i]
                else:
                    s.axis[k][i] = s.axis[k][i] / v_sqrt(dot)


cdef inline void move(Chain *c, int which) noexcept nogil:
    """Propose a change to one parameter, and accept or reject it by the Metropolis rule."""
    cdef State new = c.now
    cdef vf first = uniform(c)
    cdef vf step = (first - uniform(c)) * c.width[which]
    cdef vf tolerance = v_exp2(v_log2(uniform(c)) * v_f(<float>-2 / c.n_volumes))
    cdef vu allowed
    cdef int i
    if which < 3:
        step = new.value[which] + step
        allowed = v_less(v_f(0), step) & v_less(step, v_f(MAX_EIGENVALUE))
        new.value[which] = v_max(step, v_f(0))
    elif which < 6:
        rotate(&new, which - 3, step)
        allowed = v_less(v_f(0), v_f(1))
    else:
        new.s0 = new.s0 + step
        allowed = v_less(v_f(0), new.s0)
    new.sse = squared_error(c, &new)
    allowed &= v_less(new.sse, c.now.sse * tolerance)
    for i in range(<int>(sizeof(State) // sizeof(vf))):
        (<vf *>&c.now)[i] = v_pick(allowed, (<vf *>&new)[i], (<vf *>&c.now)[i])
    c.accepted[which] = c.accepted[which] + v_pick(allowed, v_f(1), v_f(0))


cdef void iterate(Chain *c, int n_iterations) noexcept nogil:
    """Run MCMC iterations, each of which updates every parameter once."""
    cdef int _, which
    for _ in range(n_iterations):
        for which in range(N_MOVES):
            move(c, which)
    orthonormalise(&c.now)
    c.now.sse = squared_error(c, &c.now)


cdef void burn_in(Chain *c, int n_iterations) noexcept nogil:
    """Run the burn-in, adapting each proposal's width towards 50% acceptance."""
    cdef int _, which
    cdef vf odds
    for which in range(N_MOVES):
        c.width[which] = v_f(0.15)
    c.now.sse = squared_error(c, &c.now)
    for _ in range(n_iterations // ADAPT_EVERY):
        for which in range(N_MOVES):
            c.accepted[which] = v_f(0)
        iterate(c, ADAPT_EVERY)
        for which in range(N_MOVES):
            odds = (c.accepted[which] + v_f(1)) / (v_f(ADAPT_EVERY + 1) - c.accepted[which])
            c.width[which] = v_min(c.width[which] * v_sqrt(odds), v_f(2))


def sample(
    const float[:, ::1] signal,  # in: (voxels, volumes)
    const float[:, ::1] start,  # in: (voxels, parameters)
    const uint64_t[::1] voxel_ids,  # in: (voxels,)
    const float[:, ::1] design,  # in: (volumes, 6)
    int n_burn_in,
    int thinning,
    uint64_t seed,
    float[:, :, ::1] out,  # out: (voxels, samples, parameters)
):
    """Run an MCMC chain for each voxel, and write its samples to `out`.

    A row of `start` or `out` holds S0, three eigenvalues and their three eigenvectors.
    """
    cdef Py_ssize_t n_voxels = signal.shape[0], first = 0, voxel, draw
    cdef int lane, i
    cdef uint64_t key
    cdef void *block = calloc(sizeof(Chain) + (signal.shape[1] + 2) * sizeof(vf) + 128, 1)
    if block == NULL:
        raise MemoryError()
    cdef Chain *c = <Chain *>align_to_vector(block)
    c.signal = <vf *>align_to_vector(c + 1)
    c.design = &design[0, 0]
    c.n_volumes = signal.shape[1]
    with nogil:
        while first < n_voxels:
            for lane in range(LANES):
                voxel = min(first + lane, n_voxels - 1)
                key = derive_key(derive_key(seed, 2), voxel_ids[voxel])
                words(&c.counter)[lane] = <uint32_t>key
                words(&c.stride)[lane] = <uint32_t>(key >> 32) | 1
                for i in range(c.n_volumes):
                    floats(c.signal + i)[lane] = signal[voxel, i]
                for i in range(13):
                    floats(<vf *>&c.now + i)[lane] = start[voxel, i]
            burn_in(c, n_burn_in)
            for draw in range(out.shape[1]):
                iterate(c, thinning)
                for lane in range(min(<Py_ssize_t>LANES, n_voxels - first)):
                    for i in range(13):
                        out[first + lane, draw, i] = floats(<vf *>&c.now + i)[lane]
            first += LANES
    free(block)
