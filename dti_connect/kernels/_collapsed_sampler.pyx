# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Sample the ball-and-stick posterior by collapsed MCMC, with one voxel in each SIMD lane.

The model is that of `_sampler.pyx`. That sampler changes one parameter at a time, and so needs
thousands of iterations. This one needs under a hundred, because it samples little but the sticks'
directions:

- The model is linearised in the ball's signal, the diffusivity and its variance, which are then
  integrated out. These are the nuisance parameters.
- When a stick's direction is updated, its weight (S0 times its volume fraction) is integrated out
  too, and then drawn afresh. So an unsupported stick vanishes, or a supported one appears, at once.
- Two sticks can move together in a way that leaves the voxel's diffusion tensor as it was. The data
  constrain that movement least, and steps of one stick at a time explore it slowly.

The result is close to the exact sampler's, but not the same. The linearisation is approximate, the
proposals go on adapting after the burn-in, and a second or third stick may not move to within 26
degrees of another. `weight_tables.py` bends the shrinkage prior, except when two sticks move.

Every loop has a fixed length, and each lane decides for itself, so no voxel can affect another.
`simd.h` explains lanes, masks and the types `vf` and `vu`.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from .simd cimport (
    BATCH, LANES, align_to_vector, derive_key, floats, v_abs, v_exp2, v_exp2_each, v_f, v_float,
    v_fma, v_from_bits, v_gather, v_less, v_log2, v_log2_each, v_mask_bits, v_max, v_min, v_pick,
    v_random, v_sqrt, v_trunc, v_u, vf, vu, words,
)
from .sticks cimport (
    MAX_STICKS, Decay, Vector, decay_of, dot, exchange, keep, project, scaled, symmetric, uniform,
)

cdef enum:
    MAX_NUISANCE = 3
    REFIT_EVERY = 25  # iterations between linearisations, after the burn-in
    ROUNDS_OF_SEARCH = 6  # how often each pair of three sticks is moved before the burn-in

cdef extern from *:
    """
    #define HALF_LOG2_E 0.72134752f
    #define MIN_DIFFUSIVITY 0.01f /* um^2/ms */
    #define MAX_DIFFUSIVITY 5.0f
    #define MIN_VARIANCE 0.0025f
    #define MAX_VARIANCE 9.0f
    /* Below this variance of the noise, which is an SNR of 1000, rounding errors would dominate. */
    #define MIN_NOISE 1e-6f
    #define MIN_WEIGHT 1e-9f
    #define VANISHED_WEIGHT 0.003f /* as a fraction of S0 */
    #define FINITE_STEP 0.03f /* for the derivatives by log diffusivity and by its variance */
    #define MERGE_COSINE 0.87f /* in the burn-in, sticks within 30 degrees are one fibre */
    #define NEAREST_COSINE 0.9f
    """
    const float HALF_LOG2_E, MIN_DIFFUSIVITY, MAX_DIFFUSIVITY, MIN_VARIANCE, MAX_VARIANCE
    const float MIN_NOISE, MIN_WEIGHT, VANISHED_WEIGHT, FINITE_STEP, MERGE_COSINE, NEAREST_COSINE


# How a stick's new direction is proposed.
cdef enum Proposal:
    WALK  # near its present direction
    FROM_HISTORY  # near where it has been, whatever its present direction
    OPPOSITE  # across the centre of where it has been, so that successive errors tend to cancel


# The acquisition, the choice of model and the tables of `weight_tables.py`, which all voxels share.
cdef struct Model:
    int n_volumes
    int n_sticks
    int n_nuisance
    bint gamma
    const float *q  # (n_volumes, 3): each gradient direction times the square root of its b
    const float *b  # (n_volumes,)
    float lowest_z
    float highest_z
    int n_evidence
    int n_rows
    int n_quantiles
    const float *log_evidence  # (2, n_evidence)
    const float *quantiles  # (2, n_rows, n_quantiles)


# The sticks, and all the sums over volumes that the likelihood needs. Each sum is of a product of
# two signals from which the nuisance parameters' effects have been removed.
cdef struct State:
    Vector direction[MAX_STICKS]
    vf weight[MAX_STICKS]
    vf with_signal[MAX_STICKS]
    vf gram[MAX_STICKS][MAX_STICKS]
    vf with_nuisance[MAX_STICKS][MAX_NUISANCE]


# Running means of where one stick has been, from which its proposals are made.
cdef struct History:
    Vector weighted_direction
    Vector centre
    vf distance  # from the centre, as 1 - |cosine|
    vf squared_z  # the stick's weight in standard errors, squared


cdef struct Nuisance:
    vf s0
    vf diffusivity
    vf variance  # of the diffusivity, over its squared mean


# The state of the MCMC chains of LANES voxels.
cdef struct Chain:
    State state
    History history[MAX_STICKS]
    Nuisance reference  # the values about which the model is linearised
    vf ball_weight  # at the time of that linearisation
    Decay decay
    vf cholesky[MAX_NUISANCE][MAX_NUISANCE]  # of the Gram matrix of the nuisance's effects
    vf removed[MAX_NUISANCE]  # how much of each vector of `nuisance` was removed from `target`
    vf signal_power  # the sum of squared errors if the sticks had no weight
    vf noise  # the variance of the noise
    bint shrinking  # whether the sticks after the first have their shrinkage prior yet
    vu counter  # with `stride`, the state of the random stream
    vu stride
    # Each array has one vector for each volume.
    vf *signal
    vf *target  # the signal without the ball and the nuisance parameters' effects
    vf *nuisance[MAX_NUISANCE]  # an orthogonal basis of those effects
    vf *stick[MAX_STICKS]
    vf *trial_stick[MAX_STICKS]


cdef inline vu random_word(Chain *c) noexcept nogil:
    return v_random(&c.counter, c.stride)


cdef inline vf clamp(vf value, float low, float high) noexcept nogil:
    """Return the value within the limits, or `low` if it is NaN."""
    return v_min(v_max(value, v_f(low)), v_f(high))


cdef inline Vector mix(vf a, const Vector *u, vf b, const Vector *v) noexcept nogil:
    """Return a u + b v."""
    cdef Vector out
    out.x = v_fma(a, u.x, b * v.x)
    out.y = v_fma(a, u.y, b * v.y)
    out.z = v_fma(a, u.z, b * v.z)
    return out


cdef inline vf sum_of_products(const vf *a, const vf *b, int n) noexcept nogil:
    cdef vf total = v_f(0)
    cdef int i
    for i in range(n):
        total = v_fma(a[i], b[i], total)
    return total


cdef inline void add_multiple(vf *total, vf factor, const vf *values, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        total[i] = v_fma(factor, values[i], total[i])


cdef inline void exp2_in_place(vf *values, int n_batches) noexcept nogil:
    cdef vf x[BATCH]
    cdef int i, j
    for i in range(n_batches):
        for j in range(BATCH):
            x[j] = values[BATCH * i + j]
        v_exp2_each(x, BATCH)
        for j in range(BATCH):
            values[BATCH * i + j] = x[j]


cdef inline void scaled_log2_in_place(vf *values, vf factor, int n_batches) noexcept nogil:
    cdef vf x[BATCH]
    cdef int i, j
    for i in range(n_batches):
        for j in range(BATCH):
            x[j] = values[BATCH * i + j]
        v_log2_each(x, BATCH)
        for j in range(BATCH):
            values[BATCH * i + j] = x[j] * factor


cdef void predict_stick(
    const Model *s, const Vector *direction, const Decay *decay, vf *out
) noexcept nogil:
    """Write the signal of a stick of weight 1 in every volume, padded to whole batches."""
    cdef Vector axis = scaled(direction, v_sqrt(decay.rate))
    cdef const float *q = s.q
    cdef vf along
    cdef int i, n_batches = (s.n_volumes + BATCH - 1) // BATCH
    # The processor overlaps the volumes of several short loops better than those of one long loop.
    if s.gamma:
        for i in range(BATCH * n_batches):
            along = project(q + 3 * i, &axis)
            out[i] = v_fma(along, along, v_f(1))
        scaled_log2_in_place(out, decay.minus_shape, n_batches)
    else:
        for i in range(BATCH * n_batches):
            along = project(q + 3 * i, &axis)
            out[i] = -along * along
    exp2_in_place(out, n_batches)


cdef void predict_ball(const Model *s, const Decay *decay, vf *out) noexcept nogil:
    """Write the signal of a ball of weight 1 in every volume."""
    cdef vf x
    cdef int i
    for i in range(s.n_volumes):
        if i > 0 and s.b[i] == s.b[i - 1]:
            out[i] = out[i - 1]
            continue
        x = v_f(s.b[i]) * decay.rate
        out[i] = v_exp2(decay.minus_shape * v_log2(x + v_f(1)) if s.gamma else -x)


cdef inline void sum_over_volumes(
    const Model *s, const Chain *c, State *t, vf **sticks, int k, int n_sticks, int n_nuisance
) noexcept nogil:
    """Update the sums of `t` that involve stick k, as the body of `measure_stick`."""
    cdef vf with_stick[MAX_STICKS]
    cdef vf with_nuisance[MAX_NUISANCE]
    cdef const vf *stick[MAX_STICKS]
    cdef vf value, with_signal = v_f(0)
    cdef int i, j, other
    for j in range(n_sticks):
        stick[j] = sticks[(k + j) % n_sticks]
        with_stick[j] = v_f(0)
    for j in range(n_nuisance):
        with_nuisance[j] = v_f(0)
    for i in range(s.n_volumes):
        value = stick[0][i]
        with_signal = v_fma(value, c.target[i], with_signal)
        for j in range(n_sticks):
            with_stick[j] = v_fma(value, stick[j][i], with_stick[j])
        for j in range(n_nuisance):
            with_nuisance[j] = v_fma(value, c.nuisance[j][i], with_nuisance[j])
    t.with_signal[k] = with_signal
    for j in range(n_nuisance):
        t.with_nuisance[k][j] = with_nuisance[j]
    for j in range(n_sticks):
        other = (k + j) % n_sticks
        value = with_stick[j]
        for i in range(n_nuisance):
            value = v_fma(-with_nuisance[i], t.with_nuisance[other][i], value)
        t.gram[k][other] = value
        t.gram[other][k] = value


cdef inline void measure_with(
    const Model *s, const Chain *c, State *t, vf **sticks, int k, int n_nuisance
) noexcept nogil:
    if s.n_sticks == 1:  # constant arguments specialise the loops
        sum_over_volumes(s, c, t, sticks, k, 1, n_nuisance)
    elif s.n_sticks == 2:
        sum_over_volumes(s, c, t, sticks, k, 2, n_nuisance)
    else:
        sum_over_volumes(s, c, t, sticks, k, 3, n_nuisance)


cdef void measure_stick(
    const Model *s, const Chain *c, State *t, vf **sticks, int k
) noexcept nogil:
    """Update the sums of `t` that involve stick k, given the signal of each of its sticks."""
    if s.gamma:
        measure_with(s, c, t, sticks, k, 3)
    else:
        measure_with(s, c, t, sticks, k, 2)


cdef inline vf total_weight(const Model *s, const State *t) noexcept nogil:
    cdef vf total = v_f(0)
    cdef int k
    for k in range(s.n_sticks):
        total = total + t.weight[k]
    return total


cdef inline vf explained(const Model *s, const State *t) noexcept nogil:
    """Return how much the sticks lower the sum of squared errors."""
    cdef vf slope, total = v_f(0)
    cdef int j, k
    for k in range(s.n_sticks):
        slope = t.with_signal[k] + t.with_signal[k]
        for j in range(s.n_sticks):
            slope = v_fma(-t.weight[j], t.gram[k][j], slope)
        total = v_fma(t.weight[k], slope, total)
    return total


cdef void predict_signal(
    const Model *s, Chain *c, vf diffusivity, vf variance, vf *out
) noexcept nogil:
    """Write the whole model's signal for this diffusivity, and leave each stick's in `c.stick`."""
    cdef Decay decay = decay_of(s.gamma, diffusivity, variance)
    cdef int i, k
    predict_ball(s, &decay, out)
    for i in range(s.n_volumes):
        out[i] = out[i] * c.ball_weight
    for k in range(s.n_sticks):
        predict_stick(s, &c.state.direction[k], &decay, c.stick[k])
        add_multiple(out, c.state.weight[k], c.stick[k], s.n_volumes)


cdef void orthogonalise_nuisance(const Model *s, Chain *c) noexcept nogil:
    """Turn the nuisance parameters' effects into an orthogonal basis, by Gram-Schmidt.

    Each parameter has a wide Gaussian prior, so that one which the acquisition cannot determine
    stays where it is.
    """
    cdef vf prior_precision, power, inverse
    cdef int i, j, n = s.n_volumes
    for j in range(s.n_nuisance):
        for i in range(j):
            c.cholesky[j][i] = sum_of_products(c.nuisance[j], c.nuisance[i], n)
        power = sum_of_products(c.nuisance[j], c.nuisance[j], n)
        for i in range(j):
            power = v_fma(-c.cholesky[j][i], c.cholesky[j][i], power)
            add_multiple(c.nuisance[j], -c.cholesky[j][i], c.nuisance[i], n)
        prior_precision = c.noise * v_f(1 if j == 0 else 4 * FINITE_STEP * FINITE_STEP)
        c.cholesky[j][j] = v_sqrt(v_max(power, v_f(0)) + prior_precision)
        inverse = v_f(1) / c.cholesky[j][j]
        for i in range(n):
            c.nuisance[j][i] = c.nuisance[j][i] * inverse


cdef void linearise(const Model *s, Chain *c) noexcept nogil:
    """Linearise the model about `c.reference` and the present sticks, and renew all the sums."""
    cdef vf diffusivity = c.reference.diffusivity, variance = c.reference.variance
    cdef int i, j, k, n = s.n_volumes
    c.ball_weight = c.reference.s0 - total_weight(s, &c.state)
    c.decay = decay_of(s.gamma, diffusivity, variance)
    predict_signal(s, c, diffusivity * v_f(1 + FINITE_STEP), variance, c.nuisance[1])
    if s.gamma:
        predict_signal(s, c, diffusivity, variance + v_f(FINITE_STEP), c.nuisance[2])
    predict_signal(s, c, diffusivity, variance, c.target)
    for j in range(1, s.n_nuisance):
        add_multiple(c.nuisance[j], v_f(-1), c.target, n)
    predict_ball(s, &c.decay, c.nuisance[0])
    for i in range(n):
        c.target[i] = v_fma(-c.ball_weight, c.nuisance[0][i], c.signal[i])
    orthogonalise_nuisance(s, c)

    c.signal_power = sum_of_products(c.target, c.target, n)
    for j in range(s.n_nuisance):
        c.removed[j] = sum_of_products(c.target, c.nuisance[j], n)
    for j in range(s.n_nuisance):
        c.signal_power = v_fma(-c.removed[j], c.removed[j], c.signal_power)
        add_multiple(c.target, -c.removed[j], c.nuisance[j], n)
    for k in range(s.n_sticks):
        measure_stick(s, c, &c.state, c.stick, k)


cdef Nuisance fit_nuisance(const Model *s, const Chain *c) noexcept nogil:
    """Return the nuisance parameters that suit the present sticks, by one Gauss-Newton step."""
    cdef vf change[MAX_NUISANCE]
    cdef Nuisance fitted = c.reference
    cdef int i, j, k
    for j in reversed(range(s.n_nuisance)):
        change[j] = c.removed[j]
        for k in range(s.n_sticks):
            change[j] = v_fma(-c.state.weight[k], c.state.with_nuisance[k][j], change[j])
        for i in range(j + 1, s.n_nuisance):
            change[j] = v_fma(-c.cholesky[i][j], change[i], change[j])
        change[j] = change[j] / c.cholesky[j][j]
    fitted.s0 = total_weight(s, &c.state) + clamp(c.ball_weight + change[0], MIN_WEIGHT, 2)
    cdef vf growth = v_f(1) + clamp(change[1] * v_f(FINITE_STEP), -0.4, 0.6)
    fitted.diffusivity = clamp(fitted.diffusivity * growth, MIN_DIFFUSIVITY, MAX_DIFFUSIVITY)
    if s.gamma:
        fitted.variance += clamp(change[2] * v_f(FINITE_STEP), -0.3, 0.3)
        fitted.variance = clamp(fitted.variance, MIN_VARIANCE, MAX_VARIANCE)
    return fitted


cdef inline void draw_noise(const Model *s, Chain *c) noexcept nogil:
    """Draw the variance of the noise: the sum of squared errors over a chi-squared variate."""
    cdef float freedom = max(s.n_volumes - s.n_nuisance, 3)
    cdef vu word = random_word(c)
    cdef vf normal = symmetric(word) + symmetric(word << 11) + symmetric(word << 22)
    # The cube root of a chi-squared variate is nearly normal (Wilson and Hilferty 1931).
    cdef vf root = v_fma(normal, v_sqrt(v_f(2 / (9 * freedom))), v_f(1 - 2 / (9 * freedom)))
    cdef vf squared_error = c.signal_power - explained(s, &c.state)
    c.noise = clamp(squared_error / (v_f(freedom) * root * root * root), MIN_NOISE, 1)


cdef inline Vector draw_near(Chain *c, const Vector *centre, vf width) noexcept nogil:
    """Draw a direction whose `distance` from `centre` has the density 1 / (distance + width)^3.

    Its long tail reaches the whole sphere, and a large width makes it uniform.
    """
    cdef vu word = random_word(c)
    cdef vf share = (v_float(word & 0xffff) + v_f(0.5)) * v_f(1.0 / 65536)
    cdef vf farthest = width / (v_f(1) + width)
    cdef vf remaining = v_f(1) - share * (v_f(1) - farthest * farthest)
    cdef vf away = clamp(width / v_sqrt(remaining) - width, 0, 1)
    # The azimuth is twice an angle within 90 degrees of zero, whose sine and cosine are series.
    cdef vf half = symmetric(word) * v_f(1.5707963)
    cdef vf square = half * half
    cdef vf sine = half * v_fma(square, v_fma(square, v_f(0.00761), v_f(-0.16605)), v_f(1))
    cdef vf cosine = v_fma(square, v_fma(square, v_f(0.03705), v_f(-0.4967)), v_f(1))
    cdef vf radius = v_sqrt(away * (v_f(2) - away)) / v_fma(sine, sine, cosine * cosine)
    cdef Vector local, normal
    local.x = radius * (cosine * cosine - sine * sine)
    local.y = radius * v_f(2) * sine * cosine
    local.z = v_f(1) - away
    # A reflection takes the z axis to the centre, or to its opposite, which is the same stick.
    normal = centre[0]
    normal.z = centre.z + v_pick(v_less(centre.z, v_f(0)), v_f(-1), v_f(1))
    return mix(v_f(1), &local, v_f(-2) * dot(&local, &normal) / dot(&normal, &normal), &normal)


cdef inline vf distance(const Vector *a, const Vector *b) noexcept nogil:
    """Return 1 - |cosine| between two directions, which is uniform if one of them is random."""
    return v_max(v_f(1) - v_abs(dot(a, b)), v_f(0))


# What the data say of one stick's weight, given everything else.
cdef struct Support:
    vf z  # the least-squares weight, in standard errors
    vf standard_error
    vf overlap  # the weight that the first stick gives up for each unit that this one gains


cdef inline Support support_of(
    const Model *s, const Chain *c, const State *t, int k
) noexcept nogil:
    """Return the least-squares weight of stick k. The first stick adjusts to any other."""
    cdef Support support
    support.overlap = t.gram[k][0] / t.gram[0][0] if k else v_f(0)
    cdef vf power = v_fma(-support.overlap, t.gram[k][0], t.gram[k][k])
    cdef vf slope = v_fma(-support.overlap, t.with_signal[0], t.with_signal[k])
    cdef int j
    for j in range(1, s.n_sticks):
        if j != k:
            slope = slope - t.weight[j] * v_fma(-support.overlap, t.gram[0][j], t.gram[k][j])
    # Two sticks may coincide, and no weight is uncertain by more than the whole signal.
    support.standard_error = v_sqrt(c.noise / v_max(power, c.noise))
    support.z = clamp(slope * support.standard_error / c.noise, s.lowest_z, 1e5)
    return support


cdef inline vu table_row(const Model *s, vf z, int n_rows, bint shrunk) noexcept nogil:
    """Return the nearest row of a table by z, in the half for the flat or the shrinkage prior."""
    cdef vf rows_per_z = v_f((n_rows - 1) / (s.highest_z - s.lowest_z))
    cdef vf row = (v_min(z, v_f(s.highest_z)) - v_f(s.lowest_z)) * rows_per_z
    return v_trunc(row + v_f(0.5)) + v_u(n_rows if shrunk else 0)


cdef inline vf look_up(const float *table, vu index) noexcept nogil:
    return v_from_bits(v_gather(<const uint32_t *>table, index))


cdef inline vf log_evidence(const Model *s, vf z, bint shrunk) noexcept nogil:
    """Return log2 of the likelihood integrated over a stick's weight, in standard errors."""
    cdef vf positive = v_max(z, v_f(0))
    cdef vf remainder = look_up(s.log_evidence, table_row(s, z, s.n_evidence, shrunk))
    return v_fma(positive * positive, v_f(HALF_LOG2_E), remainder)


cdef inline vf draw_weight(
    const Model *s, Chain *c, const Support *support, bint shrunk
) noexcept nogil:
    """Draw a stick's weight from its posterior, given everything else."""
    cdef vu quantile = ((random_word(c) >> 16) * v_u(s.n_quantiles)) >> 16
    cdef vu row = table_row(s, support.z, s.n_rows, shrunk)
    cdef vf beyond_table = v_max(support.z - v_f(s.highest_z), v_f(0))
    cdef vf standardised = look_up(s.quantiles, row * v_u(s.n_quantiles) + quantile) + beyond_table
    return v_max(standardised * support.standard_error, v_f(MIN_WEIGHT))


cdef inline vu accepts(vf threshold, vf log_ratio, vf ratio) noexcept nogil:
    """Return the lanes with a proposal whose odds, ratio * 2^log_ratio, exceed `threshold`."""
    return v_less(threshold, ratio * v_exp2(v_min(log_ratio, v_f(40))))


cdef inline void copy_state(const State *state, State *copy) noexcept nogil:
    # Adding zero keeps the compiler to vector instructions. Its own way to copy is far slower.
    cdef size_t i
    for i in range(sizeof(State) // sizeof(vf)):
        (<vf *>copy)[i] = (<const vf *>state)[i] + v_f(0)


cdef inline void keep_state(vu accept, const State *trial, State *current) noexcept nogil:
    keep(accept, <const vf *>trial, <vf *>current, sizeof(State) // sizeof(vf))


cdef inline void try_direction(
    const Model *s, Chain *c, State *trial, vf **sticks, int k
) noexcept nogil:
    """Predict stick k for its direction in `trial`, and point `sticks` at that signal."""
    sticks[k] = c.trial_stick[k]
    predict_stick(s, &trial.direction[k], &c.decay, sticks[k])
    measure_stick(s, c, trial, sticks, k)


cdef inline vu lies_apart(const Model *s, const State *t, int k) noexcept nogil:
    """Return the lanes in which stick k is far enough from the others to be a fibre of its own."""
    cdef vf nearest = v_f(0)
    cdef int j
    for j in range(s.n_sticks):
        if j != k:
            nearest = v_max(nearest, v_abs(dot(&t.direction[j], &t.direction[k])))
    return v_less(nearest, v_f(NEAREST_COSINE))


cdef inline vf propose(Chain *c, int k, Proposal proposal, Vector *new) noexcept nogil:
    """Write a new direction for stick k, and return the Hastings ratio of that proposal."""
    cdef History *history = &c.history[k]
    cdef Vector *old = &c.state.direction[k]
    cdef Vector *centre = &history.centre
    cdef vf sureness = history.squared_z + v_f(1)
    if proposal == WALK:
        new[0] = draw_near(c, old, v_f(2) / sureness)
        return v_f(1)
    if proposal == OPPOSITE:
        new[0] = mix(v_f(2) * dot(old, centre) / dot(centre, centre), centre, v_f(-1), old)
        return v_f(1)
    # A mean distance of one half is that of uniform directions, which need an endless width.
    cdef vf evenness = v_max(v_f(1) - v_f(2) * history.distance, v_f(0.1))
    cdef vf width = v_f(2) * history.distance / evenness + v_f(0.1) / sureness
    new[0] = draw_near(c, centre, width)
    cdef vf root = (distance(new, centre) + width) / (distance(old, centre) + width)
    return root * root * root


cdef void jump_stick(const Model *s, Chain *c, int k, Proposal proposal) noexcept nogil:
    """Update the direction of stick k with its weight integrated out, and then draw the weight."""
    cdef State *t = &c.state
    cdef State trial
    copy_state(t, &trial)
    cdef vf *sticks[MAX_STICKS]
    sticks[:] = c.stick
    cdef vf ratio = propose(c, k, proposal, &trial.direction[k])
    try_direction(s, c, &trial, sticks, k)

    cdef Support old = support_of(s, c, t, k)
    cdef Support new = support_of(s, c, &trial, k)
    cdef bint shrunk = c.shrinking and k > 0
    if not shrunk:  # a flat prior is on the weight itself, and not on the weight in standard errors
        ratio = ratio * new.standard_error / old.standard_error
    cdef vf gain = log_evidence(s, new.z, shrunk) - log_evidence(s, old.z, shrunk)
    cdef vu accept = accepts(uniform(random_word(c)), gain, ratio)
    if k > 0:
        accept &= lies_apart(s, &trial, k)
    keep(~accept, <const vf *>&old, <vf *>&new, sizeof(Support) // sizeof(vf))

    cdef vf weight = draw_weight(s, c, &new, shrunk)
    cdef vf first = t.weight[0] + old.overlap * t.weight[k] - new.overlap * weight
    cdef vf others = total_weight(s, t) - t.weight[k]
    cdef vu allowed = v_less(v_f(0), v_f(1))
    if k == 0:  # refusing a weight above S0 would freeze a voxel that has no ball
        weight = v_max(v_min(weight, c.reference.s0 - others), v_f(MIN_WEIGHT))
    else:
        allowed = v_less(v_f(MIN_WEIGHT), first)
        allowed &= v_less(others + (first - t.weight[0]) + weight, c.reference.s0)
    keep_state(accept & allowed, &trial, t)
    keep(accept & allowed, c.trial_stick[k], c.stick[k], s.n_volumes)
    t.weight[0] = v_pick(allowed, first, t.weight[0])
    t.weight[k] = v_pick(allowed, weight, t.weight[k])


cdef void jump_pair(const Model *s, Chain *c, int j, int k) noexcept nogil:
    """Propose to move sticks j and k together, keeping the sum of their weighted dyadic tensors.

    Scale each direction by the square root of its weight. Mixing the two vectors by any rotation
    then keeps that sum. As densities of such a vector v, the flat prior is 1/|v| and the shrinkage
    prior is 1/|v|^3.
    """
    cdef State *t = &c.state
    cdef State trial
    copy_state(t, &trial)
    cdef vf *sticks[MAX_STICKS]
    sticks[:] = c.stick
    # The rotation is drawn as the tangent of half its angle, and is smaller for a surer stick.
    cdef vf widest = v_min(v_f(2.5) / v_sqrt(c.history[k].squared_z + v_f(1)), v_f(0.25))
    cdef vf tangent = widest * symmetric(random_word(c))
    cdef vf sine = v_f(2) * tangent / v_fma(tangent, tangent, v_f(1))
    cdef vf cosine = v_f(1) - sine * tangent
    cdef vf length_j = v_sqrt(t.weight[j]), length_k = v_sqrt(t.weight[k])
    cdef Vector new_j = mix(cosine * length_j, &t.direction[j], sine * length_k, &t.direction[k])
    cdef Vector new_k = mix(-sine * length_j, &t.direction[j], cosine * length_k, &t.direction[k])
    trial.weight[j] = dot(&new_j, &new_j)
    trial.weight[k] = dot(&new_k, &new_k)
    cdef vf inverse_j = v_f(1) / v_sqrt(trial.weight[j])
    cdef vf inverse_k = v_f(1) / v_sqrt(trial.weight[k])
    trial.direction[j] = scaled(&new_j, inverse_j)
    trial.direction[k] = scaled(&new_k, inverse_k)
    # The shrinkage prior all but forbids this move to or from a stick that has vanished. Forbidding
    # it outright changes nothing else, and saves the work when it holds in every lane.
    cdef vf least = v_min(v_min(t.weight[j], t.weight[k]), v_min(trial.weight[j], trial.weight[k]))
    cdef vu allowed = v_less(v_f(VANISHED_WEIGHT) * c.reference.s0, least)
    allowed &= lies_apart(s, &trial, k)
    cdef vf threshold = uniform(random_word(c))
    if not v_mask_bits(allowed):
        return
    try_direction(s, c, &trial, sticks, j)
    try_direction(s, c, &trial, sticks, k)

    cdef vf shrink_j = length_j * inverse_j, shrink_k = length_k * inverse_k
    cdef vf ratio = shrink_j * shrink_k
    if c.shrinking:
        ratio = ratio * shrink_k * shrink_k
    if c.shrinking and j > 0:
        ratio = ratio * shrink_j * shrink_j
    cdef vf gain = (explained(s, &trial) - explained(s, t)) * v_f(HALF_LOG2_E) / c.noise
    cdef vu accept = allowed & accepts(threshold, gain, ratio)
    keep_state(accept, &trial, t)
    keep(accept, c.trial_stick[j], c.stick[j], s.n_volumes)
    keep(accept, c.trial_stick[k], c.stick[k], s.n_volumes)


cdef inline vf affinity(const Chain *c, int k, int label) noexcept nogil:
    """Return how well stick k continues the history of the stick called `label`."""
    cdef vf along = dot(&c.state.direction[k], &c.history[label].weighted_direction)
    return c.state.weight[k] * along * along


cdef inline void exchange_sticks(vu mask, State *t, int j, int k) noexcept nogil:
    """Swap the weights and directions of sticks j and k, in the lanes of `mask`."""
    exchange(mask, &t.weight[j], &t.weight[k])
    exchange(mask, &t.direction[j].x, &t.direction[k].x)
    exchange(mask, &t.direction[j].y, &t.direction[k].y)
    exchange(mask, &t.direction[j].z, &t.direction[k].z)


cdef void undo_label_switch(const Model *s, Chain *c) noexcept nogil:
    """Swap the second and third sticks wherever each has taken the other's place.

    They have the same prior, so a fibre that vanishes as one of them can return as the other.
    """
    cdef State *t = &c.state
    cdef vu swap = v_less(
        affinity(c, 1, 1) + affinity(c, 2, 2), affinity(c, 1, 2) + affinity(c, 2, 1)
    )
    cdef int i
    exchange_sticks(swap, t, 1, 2)
    exchange(swap, &t.with_signal[1], &t.with_signal[2])
    for i in range(MAX_NUISANCE):
        exchange(swap, &t.with_nuisance[1][i], &t.with_nuisance[2][i])
    for i in range(MAX_STICKS):
        exchange(swap, &t.gram[1][i], &t.gram[2][i])
    for i in range(MAX_STICKS):
        exchange(swap, &t.gram[i][1], &t.gram[i][2])
    for i in range(s.n_volumes):
        exchange(swap, &c.stick[1][i], &c.stick[2][i])


cdef void remember(const Model *s, Chain *c, float rate) noexcept nogil:
    """Move each stick's history towards its present state, by the fraction `rate`."""
    cdef History *history
    cdef Vector *direction
    cdef vf pull, squared_z
    cdef int k
    for k in range(s.n_sticks):
        history = &c.history[k]
        direction = &c.state.direction[k]
        squared_z = c.state.weight[k] * c.state.weight[k] * c.state.gram[k][k] / c.noise
        history.squared_z += v_f(rate) * (clamp(squared_z, 0, 1e6) - history.squared_z)
        history.distance += v_f(rate) * (distance(direction, &history.centre) - history.distance)
        # A stick that has vanished points anywhere, and must not move the centre.
        pull = v_f(rate) * c.state.weight[k]
        pull = v_pick(v_less(dot(direction, &history.centre), v_f(0)), -pull, pull)
        history.weighted_direction = mix(
            v_f(1 - rate), &history.weighted_direction, pull, direction
        )
        pull = v_f(1) / v_sqrt(dot(&history.weighted_direction, &history.weighted_direction))
        history.centre = scaled(&history.weighted_direction, pull)


cdef inline void merge_if_parallel(State *t, int j, int k) noexcept nogil:
    """Give stick k's weight to stick j, in the lanes where the two are nearly parallel."""
    cdef vf cosine = dot(&t.direction[j], &t.direction[k])
    cdef vu parallel = v_less(v_f(MERGE_COSINE), v_abs(cosine))
    cdef vf moved = v_pick(parallel, t.weight[k], v_f(0))
    cdef Vector merged = mix(v_f(1), &t.direction[j], moved * cosine / t.weight[j], &t.direction[k])
    t.direction[j] = scaled(&merged, v_f(1) / v_sqrt(dot(&merged, &merged)))
    t.weight[j] = t.weight[j] + moved
    t.weight[k] = v_pick(parallel, v_f(MIN_WEIGHT), t.weight[k])


cdef void restart(const Model *s, Chain *c) noexcept nogil:
    """Refit the nuisance parameters, sort and merge the sticks, and forget their histories.

    The largest stick becomes the first, which is the one that the prior does not shrink.
    """
    cdef State *t = &c.state
    cdef vu smaller
    cdef int j, k
    c.reference = fit_nuisance(s, c)
    for j in range(s.n_sticks):
        for k in range(j + 1, s.n_sticks):
            smaller = v_less(t.weight[j], t.weight[k])
            exchange_sticks(smaller, t, j, k)
            merge_if_parallel(t, j, k)
    linearise(s, c)
    draw_noise(s, c)
    for k in range(s.n_sticks):
        c.history[k].centre = t.direction[k]
        c.history[k].weighted_direction = t.direction[k]
        c.history[k].distance = v_f(0)
        c.history[k].squared_z = v_f(0)
    remember(s, c, 1)
    for k in range(s.n_sticks):
        c.history[k].distance = v_f(0.5) / (c.history[k].squared_z + v_f(1))


cdef void iterate(const Model *s, Chain *c, int number) noexcept nogil:
    """Run one MCMC iteration.

    The tracker follows the straightest of several successive samples, so successive directions of
    the first stick must differ as much as independent ones would. It is updated the most.
    """
    cdef int k
    draw_noise(s, c)
    jump_stick(s, c, 0, WALK)
    for k in range(1, s.n_sticks):
        jump_stick(s, c, k, FROM_HISTORY if (number + k) % 2 else WALK)
    if s.n_sticks > 1:
        jump_pair(s, c, 0, 1)
    else:
        jump_stick(s, c, 0, FROM_HISTORY)
    jump_stick(s, c, 0, FROM_HISTORY)
    jump_stick(s, c, 0, OPPOSITE)
    if s.n_sticks > 1 and number % 2 == 0:
        jump_pair(s, c, 0, 1)
    if s.n_sticks == 3:
        jump_pair(s, c, number % 2, 2)
        undo_label_switch(s, c)


cdef void search_three_sticks(const Model *s, Chain *c) noexcept nogil:
    """Turn three sticks towards their fibres, before their weights are free to shrink.

    Three fibres may give a spherical tensor, whose axes are no guide to where they lie.
    """
    for _ in range(ROUNDS_OF_SEARCH):
        draw_noise(s, c)
        jump_pair(s, c, 0, 1)
        jump_pair(s, c, 0, 2)
        jump_pair(s, c, 1, 2)


cdef void burn_in(const Model *s, Chain *c, int n_iterations) noexcept nogil:
    """Bring the chain from its start to the posterior, and learn where each stick lies."""
    # A stick that shrinks before it has found its fibre is slow to recover, so the prior of every
    # stick is flat at first.
    cdef int n_unshrunk = 5 * n_iterations // 12
    cdef int i, last_restart = 0
    c.noise = v_f(1e-3)
    c.shrinking = False
    linearise(s, c)
    restart(s, c)
    if s.n_sticks == 3:
        search_three_sticks(s, c)
    for i in range(n_iterations):
        c.shrinking = i >= n_unshrunk
        if i in (2, n_unshrunk, (n_unshrunk + n_iterations) // 2):
            restart(s, c)
            last_restart = i
        iterate(s, c, i)
        remember(s, c, 1.0 / (i - last_restart + 2))
    c.shrinking = True


cdef inline void load_start(const Model *s, Chain *c, int lane, const float *row) noexcept nogil:
    """Set one lane's parameters from a row of `sample`'s `start`."""
    cdef int k
    floats(&c.reference.s0)[lane] = row[0]
    floats(&c.reference.diffusivity)[lane] = row[1]
    floats(&c.reference.variance)[lane] = row[2] * row[2]
    for k in range(s.n_sticks):
        floats(&c.state.weight[k])[lane] = row[0] * row[3 + 4 * k]
        floats(&c.state.direction[k].x)[lane] = row[4 + 4 * k]
        floats(&c.state.direction[k].y)[lane] = row[5 + 4 * k]
        floats(&c.state.direction[k].z)[lane] = row[6 + 4 * k]


cdef inline void store_sample(
    const Model *s, const Chain *c, int n_lanes, float *row, Py_ssize_t voxel_stride
) noexcept nogil:
    """Write the parameters of the first `n_lanes` lanes, each as a row of `sample`'s `samples`."""
    cdef vf values[3 + 4 * MAX_STICKS]
    cdef Nuisance fitted = fit_nuisance(s, c)
    cdef int i, k, lane
    values[0] = fitted.s0
    values[1] = fitted.diffusivity
    values[2] = v_sqrt(fitted.variance)
    for k in range(s.n_sticks):
        values[3 + 4 * k] = c.state.weight[k] / fitted.s0
        values[4 + 4 * k] = c.state.direction[k].x
        values[5 + 4 * k] = c.state.direction[k].y
        values[6 + 4 * k] = c.state.direction[k].z
    for lane in range(n_lanes):
        for i in range(3 + 4 * s.n_sticks):
            row[lane * voxel_stride + i] = floats(values + i)[lane]


cdef void *allocate(Chain *c, int n) noexcept nogil:
    """Give the chain zeroed arrays of `n` vectors each, and return the block to free."""
    cdef void *block = calloc((2 + MAX_NUISANCE + 2 * MAX_STICKS) * n * sizeof(vf) + 64, 1)
    cdef vf *arrays = <vf *>align_to_vector(block)
    cdef int k
    c.signal = arrays
    c.target = arrays + n
    for k in range(MAX_NUISANCE):
        c.nuisance[k] = arrays + (2 + k) * n
    for k in range(MAX_STICKS):
        c.stick[k] = arrays + (2 + MAX_NUISANCE + 2 * k) * n
        c.trial_stick[k] = c.stick[k] + n
    return block


def sample(
    const float[:, ::1] signal,  # in: (voxels, volumes)
    const float[:, ::1] start,  # in: (voxels, parameters)
    const uint64_t[::1] voxel_ids,  # in: (voxels,)
    const float[:, ::1] q,  # in: (volumes and padding, 3), directions times the square root of b
    const float[::1] b,  # in: (volumes,)
    bint gamma,
    tables,  # in: a WeightTables
    int n_burn_in,
    uint64_t seed,
    float[:, :, ::1] samples,  # out: (voxels, samples, parameters)
):
    """Run an MCMC chain for each voxel, and write its samples to `samples`.

    `dti_connect.kernels.sampler` prepares the arrays, and gives their units.
    """
    cdef const float[:, ::1] evidence = tables.log_evidence
    cdef const float[:, :, ::1] quantiles = tables.quantiles
    cdef Model s
    cdef Chain c
    cdef Py_ssize_t n_voxels = signal.shape[0], first = 0, voxel
    cdef Py_ssize_t voxel_stride = samples.shape[1] * samples.shape[2]
    cdef int lane, i, kept, n_lanes
    cdef uint64_t key
    s.n_volumes = signal.shape[1]
    s.n_sticks = (start.shape[1] - 3) // 4
    s.n_nuisance = 3 if gamma else 2
    s.gamma = gamma
    s.q = &q[0, 0]
    s.b = &b[0]
    s.lowest_z = tables.lowest_z
    s.highest_z = tables.highest_z
    s.n_evidence = evidence.shape[1]
    s.n_rows = quantiles.shape[1]
    s.n_quantiles = quantiles.shape[2]
    s.log_evidence = &evidence[0, 0]
    s.quantiles = &quantiles[0, 0, 0]
    if not 1 <= s.n_sticks <= MAX_STICKS:
        raise ValueError(f"the sampler takes 1 to {MAX_STICKS} sticks, not {s.n_sticks}")
    if q.shape[0] < s.n_volumes + BATCH:
        raise ValueError(f"the gradients need {BATCH} rows of padding")

    cdef void *block = allocate(&c, s.n_volumes + BATCH)
    if block == NULL:
        raise MemoryError()
    memset(&c.state, 0, sizeof(State))
    with nogil:
        while first < n_voxels:
            n_lanes = min(<Py_ssize_t>LANES, n_voxels - first)
            for lane in range(LANES):
                voxel = first + min(lane, n_lanes - 1)  # spare lanes repeat the last voxel
                key = derive_key(derive_key(seed, 0), voxel_ids[voxel])
                words(&c.counter)[lane] = <uint32_t>key
                words(&c.stride)[lane] = <uint32_t>(key >> 32) | 1
                load_start(&s, &c, lane, &start[voxel, 0])
                for i in range(s.n_volumes):
                    floats(c.signal + i)[lane] = signal[voxel, i]
            burn_in(&s, &c, n_burn_in)
            for kept in range(samples.shape[1]):
                if kept % REFIT_EVERY == REFIT_EVERY // 2:
                    c.reference = fit_nuisance(&s, &c)
                    linearise(&s, &c)
                iterate(&s, &c, kept)
                remember(&s, &c, 1.0 / (kept + n_burn_in // 2 + 2))
                store_sample(&s, &c, n_lanes, &samples[first, kept, 0], voxel_stride)
            first += LANES
    free(block)
