# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Sample the ball-and-stick posterior by Metropolis MCMC, with one voxel in each SIMD lane.

The noise level is integrated out, which leaves the likelihood SSE^(-n/2), where SSE is the sum of
squared errors over n volumes. The volume fraction f of every stick but the first has the prior 1/f,
which shrinks it away unless the data support it. This is the role of automatic relevance
determination (ARD) in FSL's bedpostx. A jump is one Metropolis update of a parameter.

Every loop has a fixed length and every decision is a mask, so no voxel can stall or affect another.
`simd.h` explains lanes, masks and the types `vf` and `vu`.
"""

from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free

from .simd cimport (
    BATCH, LANES, align_to_vector, derive_key, floats, v_exp2, v_exp2_each, v_f, v_fma, v_less,
    v_log2, v_log2_each, v_max, v_min, v_pick, v_random, v_sqrt, vf, vu, words,
)
from .sticks cimport (
    MAX_STICKS, Decay, Vector, decay_of, dot, exchange, keep, project, scaled, symmetric, uniform,
)

cdef enum:
    ADAPT_EVERY = 40  # iterations of burn-in between changes to the proposals' widths

cdef extern from *:
    """
    #define MAX_DIFFUSIVITY 5.0f /* um^2/ms */
    /* The priors 1/f and 1/sigma are proper only between bounds. */
    #define MIN_FRACTION 1e-18f
    #define MIN_SPREAD 0.02f
    #define MAX_SPREAD 3.0f
    /* Rounding alone leaves about this squared error in each volume of a noiseless signal. */
    #define MIN_SQUARED_ERROR 1e-10f
    #define MERGE_COSINE 0.87f /* sticks within 30 degrees are taken to be one fibre */
    #define MERGED_FRACTION 0.01f /* the volume fraction that a stick keeps after a merge */
    """
    const float MAX_DIFFUSIVITY, MIN_FRACTION, MIN_SPREAD, MAX_SPREAD, MIN_SQUARED_ERROR
    const float MERGE_COSINE, MERGED_FRACTION


# The stages of the chain: the volume fractions are fixed, then have a flat prior, and finally have
# the shrinkage (ARD) prior.
cdef enum Phase:
    HELD
    FLAT_PRIOR
    SHRUNK


# The acquisition and the choice of model, which all voxels share.
cdef struct Model:
    int n_volumes
    int n_shells
    int n_sticks
    bint gamma
    float minus_two_over_n
    float least_sse
    const float *q  # (n_volumes, 3): each gradient direction times the square root of its b
    const float *shell_b  # (n_shells,): the distinct b-values
    const int32_t *shell  # (n_volumes,): each volume's index in `shell_b`


# The width of one parameter's proposals, and their acceptance since the width last changed.
cdef struct Proposal:
    vf width
    vf accepted
    int tried


# The state of the MCMC chains of LANES voxels.
cdef struct Chain:
    vf s0
    vf diffusivity
    vf spread  # standard deviation of the diffusivity over its mean
    vf fraction[MAX_STICKS]
    Vector direction[MAX_STICKS]
    Decay decay
    vf sse
    vu counter  # with `stride`, the state of the random stream
    vu stride
    Proposal s0_proposal
    Proposal diffusivity_proposal
    Proposal spread_proposal
    Proposal fraction_proposal[MAX_STICKS]
    Proposal share_proposal[MAX_STICKS]
    Proposal direction_proposal[MAX_STICKS]
    # Each array has one vector for each volume, except the balls, which have one for each shell.
    vf *signal
    vf *rest  # the signal minus the compartments that the current jump does not change
    vf *ball
    vf *trial_ball
    vf *stick[MAX_STICKS]
    vf *trial_stick[MAX_STICKS]


cdef inline vf propose(Chain *c, Proposal *proposal) noexcept nogil:
    """Draw a step that is uniform within the proposal's width on either side of zero."""
    return proposal.width * symmetric(v_random(&c.counter, c.stride))


cdef inline vu between(vf low, vf value, vf high) noexcept nogil:
    return v_less(low, value) & v_less(value, high)


cdef inline vf sse_tolerance(const Model *s, Chain *c) noexcept nogil:
    """Draw the factor by which the SSE may grow for a proposal to be accepted.

    A proposal is then accepted with the probability (old SSE / new SSE)^(n/2).
    """
    cdef vf log_uniform = v_log2(uniform(v_random(&c.counter, c.stride)))
    return v_exp2(log_uniform * v_f(s.minus_two_over_n))


cdef inline vu decide(
    const Model *s, Chain *c, Proposal *proposal, vf sse, vf factor, vu allowed
) noexcept nogil:
    """Return the lanes that accept a proposal, and update their SSE and acceptance counts."""
    cdef vf least = v_f(s.least_sse)
    cdef vu accept = allowed & v_less(sse + least, (c.sse + least) * factor)
    c.sse = v_pick(accept, sse, c.sse)
    proposal.tried += 1
    proposal.accepted = proposal.accepted + v_pick(accept, v_f(1), v_f(0))
    return accept


cdef inline vf ball_fraction(const Model *s, const Chain *c) noexcept nogil:
    """Return the ball's volume fraction, which is whatever the sticks leave."""
    cdef vf rest = v_f(1)
    cdef int k
    for k in range(s.n_sticks):
        rest = rest - c.fraction[k]
    return rest


# What one pass over the volumes needs to predict the signal of one stick.
cdef struct StickPass:
    const float *q
    Vector direction  # the stick's direction times the square root of the decay's rate
    vf minus_shape
    vf minus_weight
    vf *stick
    vf *rest


cdef inline vf stick_batch(
    const StickPass *p, int first, int n, bint gamma, bint subtract
) noexcept nogil:
    """Predict a stick's signal in `n` volumes from `first`, as one batch of `try_stick`."""
    cdef vf x[BATCH]
    cdef vf error, sse = v_f(0)
    cdef int j
    for j in range(n):
        x[j] = project(p.q + 3 * (first + j), &p.direction)
        x[j] = v_fma(x[j], x[j], v_f(1)) if gamma else -x[j] * x[j]
    if gamma:
        v_log2_each(x, n)
        for j in range(n):
            x[j] = x[j] * p.minus_shape
    v_exp2_each(x, n)
    for j in range(n):
        p.stick[first + j] = x[j]
        error = v_fma(p.minus_weight, x[j], p.rest[first + j])
        if subtract:
            p.rest[first + j] = error
        else:
            sse = v_fma(error, error, sse)
    return sse


cdef inline vf stick_pass(const StickPass *p, int n, bint gamma, bint subtract) noexcept nogil:
    """Predict a stick's signal in all `n` volumes, in batches, for `try_stick`."""
    cdef vf sse = v_f(0)
    cdef int i, whole = n // BATCH
    for i in range(whole):
        sse = sse + stick_batch(p, i * BATCH, BATCH, gamma, subtract)
    for i in range(whole * BATCH, n):
        sse = sse + stick_batch(p, i, 1, gamma, subtract)
    return sse


cdef vf try_stick(
    const Model *s, Chain *c, int k, const Vector *direction, const Decay *decay, bint subtract
) noexcept nogil:
    """Predict the signal of stick k into its trial array, for a direction and a decay.

    With `subtract`, take that signal from `rest`. Otherwise return the SSE that it would leave.
    """
    cdef StickPass p
    p.q = s.q
    p.stick = c.trial_stick[k]
    p.rest = c.rest
    p.minus_shape = decay.minus_shape
    p.minus_weight = -c.s0 * c.fraction[k]
    p.direction = scaled(direction, v_sqrt(decay.rate))
    if s.gamma and subtract:
        return stick_pass(&p, s.n_volumes, True, True)
    if s.gamma:
        return stick_pass(&p, s.n_volumes, True, False)
    if subtract:
        return stick_pass(&p, s.n_volumes, False, True)
    return stick_pass(&p, s.n_volumes, False, False)


cdef inline void subtract_compartments(
    const Model *s, Chain *c, const vf *ball, int first_stick, int n_sticks
) noexcept nogil:
    """Set `rest` to the signal minus a ball and `n_sticks` of the current sticks.

    The sticks are counted from `first_stick`, and wrap round to stick 0.
    """
    cdef vf ball_weight = -c.s0 * ball_fraction(s, c)
    cdef vf weight[MAX_STICKS]
    cdef const vf *stick[MAX_STICKS]
    cdef const vf *signal = c.signal
    cdef const int32_t *shell = s.shell
    cdef vf *rest = c.rest
    cdef vf error
    cdef int i, k
    for k in range(n_sticks):
        i = (first_stick + k) % (n_sticks + 1)
        weight[k] = -c.s0 * c.fraction[i]
        stick[k] = c.stick[i]
    for i in range(s.n_volumes):
        error = v_fma(ball_weight, ball[shell[i]], signal[i])
        for k in range(n_sticks):
            error = v_fma(weight[k], stick[k][i], error)
        rest[i] = error


cdef vf try_decay(const Model *s, Chain *c, const Decay *decay) noexcept nogil:
    """Predict every compartment into the trial arrays for a decay, and return the SSE."""
    cdef vf x
    cdef int i, last = s.n_sticks - 1
    for i in range(s.n_shells):
        x = v_f(s.shell_b[i]) * decay.rate
        c.trial_ball[i] = v_exp2(decay.minus_shape * v_log2(x + v_f(1)) if s.gamma else -x)
    subtract_compartments(s, c, c.trial_ball, 0, 0)
    for i in range(last):
        try_stick(s, c, i, &c.direction[i], decay, True)
    return try_stick(s, c, last, &c.direction[last], decay, False)


cdef inline void keep_trial(const Model *s, Chain *c, vu accept) noexcept nogil:
    """Make the trial signals of the ball and all sticks current, in the accepting lanes."""
    cdef int k
    keep(accept, c.trial_ball, c.ball, s.n_shells)
    for k in range(s.n_sticks):
        keep(accept, c.trial_stick[k], c.stick[k], s.n_volumes)


cdef void refresh(const Model *s, Chain *c) noexcept nogil:
    """Recompute the cached signals and the SSE from the current parameters."""
    c.decay = decay_of(s.gamma, c.diffusivity, c.spread * c.spread)
    c.sse = try_decay(s, c, &c.decay)
    keep_trial(s, c, v_less(v_f(0), v_f(1)))


cdef void jump_decay(
    const Model *s, Chain *c, Proposal *proposal, vf diffusivity, vf spread
) noexcept nogil:
    """Accept or reject a proposed diffusivity and spread."""
    cdef vu allowed = (
        between(v_f(0), diffusivity, v_f(MAX_DIFFUSIVITY))
        & between(v_f(MIN_SPREAD), spread, v_f(MAX_SPREAD))
    )
    cdef Decay decay = decay_of(s.gamma, v_max(diffusivity, v_f(0)), spread * spread)
    cdef vf factor = sse_tolerance(s, c)
    cdef vu accept = decide(s, c, proposal, try_decay(s, c, &decay), factor, allowed)
    c.diffusivity = v_pick(accept, diffusivity, c.diffusivity)
    c.spread = v_pick(accept, spread, c.spread)
    c.decay = decay_of(s.gamma, c.diffusivity, c.spread * c.spread)
    keep_trial(s, c, accept)


cdef inline Vector cross(const Vector *a, const Vector *b) noexcept nogil:
    cdef Vector out
    out.x = a.y * b.z - a.z * b.y
    out.y = a.z * b.x - a.x * b.z
    out.z = a.x * b.y - a.y * b.x
    return out


cdef inline void jump_direction(const Model *s, Chain *c, int k, int n_sticks) noexcept nogil:
    """Propose a small random rotation of stick k, and accept or reject it."""
    # A Cayley rotation needs no sine. Negating its axis undoes it, so the proposal is symmetric.
    cdef Proposal *proposal = &c.direction_proposal[k]
    cdef Vector *old = &c.direction[k]
    cdef vu word = v_random(&c.counter, c.stride)
    cdef Vector axis, once, twice, new
    axis.x = proposal.width * symmetric(word)
    axis.y = proposal.width * symmetric(word << 11)
    axis.z = proposal.width * symmetric((word << 22) | 0x200000)
    once = cross(&axis, old)
    twice = cross(&axis, &once)
    cdef vf gain = v_f(2) / (v_f(1) + dot(&axis, &axis))
    cdef vf renormalise = v_f(1.5) - v_f(0.5) * dot(old, old)
    new.x = v_fma(gain, once.x + twice.x, old.x * renormalise)
    new.y = v_fma(gain, once.y + twice.y, old.y * renormalise)
    new.z = v_fma(gain, once.z + twice.z, old.z * renormalise)

    cdef vf factor = sse_tolerance(s, c)
    subtract_compartments(s, c, c.ball, k + 1, n_sticks - 1)
    cdef vf sse = try_stick(s, c, k, &new, &c.decay, False)
    cdef vu accept = decide(s, c, proposal, sse, factor, v_less(v_f(0), v_f(1)))
    old.x = v_pick(accept, new.x, old.x)
    old.y = v_pick(accept, new.y, old.y)
    old.z = v_pick(accept, new.z, old.z)
    keep(accept, c.trial_stick[k], c.stick[k], s.n_volumes)


cdef struct Moments:
    # Sums over the volumes of products among the ball (index 0), each stick minus the ball (from
    # index 1) and the residual. The signal is linear in those terms, so S0 and the volume fractions
    # can be updated without another pass over the volumes.
    vf gram[MAX_STICKS + 1][MAX_STICKS + 1]
    vf with_residual[MAX_STICKS + 1]


cdef inline void measure_moments(
    const Model *s, const Chain *c, Moments *m, int n_sticks
) noexcept nogil:
    """Fill the `Moments` of the current state, in one pass over the volumes."""
    cdef vf term[MAX_STICKS + 1]
    cdef vf weight[MAX_STICKS + 1]
    cdef vf residual
    cdef int i, j, k
    for j in range(n_sticks + 1):
        weight[j] = -c.s0 * c.fraction[j - 1] if j else -c.s0
        m.with_residual[j] = v_f(0)
        for k in range(j + 1):
            m.gram[j][k] = v_f(0)
    for i in range(s.n_volumes):
        residual = c.signal[i]
        term[0] = c.ball[s.shell[i]]
        for j in range(n_sticks):
            term[j + 1] = c.stick[j][i] - term[0]
        for j in range(n_sticks + 1):
            residual = v_fma(weight[j], term[j], residual)
        for j in range(n_sticks + 1):
            m.with_residual[j] = v_fma(residual, term[j], m.with_residual[j])
            for k in range(j + 1):
                m.gram[j][k] = v_fma(term[j], term[k], m.gram[j][k])
    for j in range(n_sticks + 1):
        for k in range(j):
            m.gram[k][j] = m.gram[j][k]


cdef inline void jump_s0(const Model *s, Chain *c, Moments *m, int n_sticks) noexcept nogil:
    """Propose a new S0, and accept or reject it."""
    cdef vf change = propose(c, &c.s0_proposal)
    cdef vf shift[MAX_STICKS + 1]
    cdef vf share, sse = c.sse
    cdef int j, k
    for j in range(n_sticks + 1):
        shift[j] = m.gram[j][0]
        for k in range(n_sticks):
            shift[j] = v_fma(c.fraction[k], m.gram[j][k + 1], shift[j])
        shift[j] = shift[j] * change
        share = change * c.fraction[j - 1] if j else change
        sse = v_fma(share, shift[j] - v_f(2) * m.with_residual[j], sse)
    cdef vu allowed = v_less(v_f(1e-4), c.s0 + change)
    cdef vu accept = decide(s, c, &c.s0_proposal, sse, sse_tolerance(s, c), allowed)
    c.s0 = v_pick(accept, c.s0 + change, c.s0)
    for j in range(n_sticks + 1):
        m.with_residual[j] = m.with_residual[j] - v_pick(accept, shift[j], v_f(0))


cdef inline void jump_fraction(
    const Model *s, Chain *c, Moments *m, int k, int n_sticks, bint shrink
) noexcept nogil:
    """Propose a new volume fraction for stick k, at the ball's expense, and accept or reject it."""
    # An uncorrected random walk in log f implies the prior 1/f. One in f implies a flat prior.
    cdef Proposal *proposal = &c.fraction_proposal[k]
    cdef vf old = c.fraction[k]
    cdef vf step = propose(c, proposal)
    cdef vf new = old * v_exp2(step) if shrink else old + step
    cdef vu allowed = between(v_f(MIN_FRACTION), new, old + ball_fraction(s, c))
    cdef vf change = c.s0 * (new - old)
    cdef vf slope = change * m.gram[k + 1][k + 1] - v_f(2) * m.with_residual[k + 1]
    cdef vf sse = v_fma(change, slope, c.sse)
    cdef vu accept = decide(s, c, proposal, sse, sse_tolerance(s, c), allowed)
    cdef int j
    c.fraction[k] = v_pick(accept, new, old)
    change = v_pick(accept, change, v_f(0))
    for j in range(n_sticks + 1):
        m.with_residual[j] = m.with_residual[j] - change * m.gram[j][k + 1]


cdef inline void jump_share(
    const Model *s, Chain *c, Moments *m, int k, int n_sticks
) noexcept nogil:
    """Propose to move volume fraction between stick k and the first, by a random walk in log f.

    Two sticks on one fibre can only merge this way: neither can shrink alone and still fit.
    """
    cdef Proposal *proposal = &c.share_proposal[k]
    cdef vf old = c.fraction[k]
    cdef vf new = old * v_exp2(propose(c, proposal))
    cdef vu allowed = between(v_f(MIN_FRACTION), new, old + c.fraction[0])
    cdef vf change = c.s0 * (new - old)
    cdef vf power = m.gram[k + 1][k + 1] - v_f(2) * m.gram[k + 1][1] + m.gram[1][1]
    cdef vf slope = change * power - v_f(2) * (m.with_residual[k + 1] - m.with_residual[1])
    cdef vf sse = v_fma(change, slope, c.sse)
    cdef vu accept = decide(s, c, proposal, sse, sse_tolerance(s, c), allowed)
    cdef int j
    c.fraction[0] = v_pick(accept, (c.fraction[0] + old) - new, c.fraction[0])
    c.fraction[k] = v_pick(accept, new, old)
    change = v_pick(accept, change, v_f(0))
    for j in range(n_sticks + 1):
        m.with_residual[j] = m.with_residual[j] - change * (m.gram[j][k + 1] - m.gram[j][1])


cdef inline void jump_sticks(const Model *s, Chain *c, int n_sticks, Phase phase) noexcept nogil:
    """Update S0, then the volume fractions unless they are fixed, and then each direction."""
    cdef Moments moments
    cdef bint shrink = phase == SHRUNK
    cdef int k
    measure_moments(s, c, &moments, n_sticks)
    jump_s0(s, c, &moments, n_sticks)
    for k in range(0 if phase == HELD else n_sticks):
        jump_fraction(s, c, &moments, k, n_sticks, shrink and k > 0)
        if shrink and k > 0:
            jump_share(s, c, &moments, k, n_sticks)
    for k in range(n_sticks):
        jump_direction(s, c, k, n_sticks)


cdef void iterate(const Model *s, Chain *c, int number, Phase phase) noexcept nogil:
    """Run one MCMC iteration, which updates each parameter once.

    In the gamma model, the mean and the spread of the diffusivity are updated in alternate ones.
    """
    cdef vf step
    if s.gamma and number % 2:
        step = propose(c, &c.spread_proposal)
        jump_decay(s, c, &c.spread_proposal, c.diffusivity, c.spread * v_exp2(step))
    else:
        step = propose(c, &c.diffusivity_proposal)
        jump_decay(s, c, &c.diffusivity_proposal, c.diffusivity + step, c.spread)
    if s.n_sticks == 1:
        jump_sticks(s, c, 1, phase)
    elif s.n_sticks == 2:
        jump_sticks(s, c, 2, phase)
    else:
        jump_sticks(s, c, 3, phase)


cdef inline void reset(Proposal *proposal, float width) noexcept nogil:
    """Give a proposal a new width, and clear its acceptance counts."""
    proposal.width = v_f(width)
    proposal.accepted = v_f(0)
    proposal.tried = 0


cdef inline void adapt(Proposal *proposal, float widest) noexcept nogil:
    """Change a proposal's width to bring its acceptance rate towards one half."""
    cdef vf odds = (proposal.accepted + v_f(1)) / (v_f(proposal.tried + 1) - proposal.accepted)
    proposal.width = v_max(v_min(proposal.width * v_sqrt(odds), v_f(widest)), v_f(1e-7))
    proposal.accepted = v_f(0)
    proposal.tried = 0


cdef void adapt_all(const Model *s, Chain *c, bint shrink) noexcept nogil:
    """Adapt the width of every proposal of the chain."""
    cdef int k
    adapt(&c.s0_proposal, 1)
    adapt(&c.diffusivity_proposal, MAX_DIFFUSIVITY)
    adapt(&c.spread_proposal, 4)
    for k in range(s.n_sticks):
        adapt(&c.direction_proposal[k], 1)
        adapt(&c.share_proposal[k], 4)
        adapt(&c.fraction_proposal[k], 4 if shrink and k > 0 else 1)


cdef inline void merge_if_parallel(Chain *c, int j, int k) noexcept nogil:
    """Merge stick k into stick j, in the lanes where the two are nearly parallel.

    Stick k keeps a small volume fraction, so that it may grow again along another fibre.
    """
    cdef Vector *kept = &c.direction[j]
    cdef Vector *other = &c.direction[k]
    cdef vf cosine = kept.x * other.x + kept.y * other.y + kept.z * other.z
    cdef vu parallel = v_less(v_f(MERGE_COSINE * MERGE_COSINE), cosine * cosine)
    cdef vf moved = v_pick(parallel, v_max(c.fraction[k] - v_f(MERGED_FRACTION), v_f(0)), v_f(0))
    cdef vf weight = moved * cosine / c.fraction[j]
    kept.x = v_fma(weight, other.x, kept.x)
    kept.y = v_fma(weight, other.y, kept.y)
    kept.z = v_fma(weight, other.z, kept.z)
    cdef vf length = v_sqrt(dot(kept, kept))
    kept.x = kept.x / length
    kept.y = kept.y / length
    kept.z = kept.z / length
    c.fraction[j] = c.fraction[j] + moved
    c.fraction[k] = c.fraction[k] - moved
    c.direction_proposal[k].width = v_pick(parallel, v_f(0.5), c.direction_proposal[k].width)


cdef void sort_sticks(const Model *s, Chain *c) noexcept nogil:
    """Sort the sticks by volume fraction, and merge any that are nearly parallel.

    The largest becomes the first, which is the one that the prior does not shrink.
    """
    cdef int j, k
    cdef vu smaller
    for j in range(s.n_sticks):
        for k in range(j + 1, s.n_sticks):
            smaller = v_less(c.fraction[j], c.fraction[k])
            exchange(smaller, &c.fraction[j], &c.fraction[k])
            exchange(smaller, &c.direction[j].x, &c.direction[k].x)
            exchange(smaller, &c.direction[j].y, &c.direction[k].y)
            exchange(smaller, &c.direction[j].z, &c.direction[k].z)
            exchange(smaller, &c.direction_proposal[j].width, &c.direction_proposal[k].width)
            merge_if_parallel(c, j, k)
    refresh(s, c)


cdef void burn_in(const Model *s, Chain *c, int n_iterations) noexcept nogil:
    """Run the burn-in through each `Phase`, adapting the widths of the proposals."""
    # A stick that shrinks before it has found its fibre rarely recovers. So several sticks first
    # rotate with their fractions fixed, and then grow under a flat prior.
    cdef int unshrunk = n_iterations // (4 * ADAPT_EVERY) * ADAPT_EVERY
    cdef int held = unshrunk // 3 if s.n_sticks > 1 else 0
    cdef int i, k
    reset(&c.s0_proposal, 0.03)
    reset(&c.diffusivity_proposal, 0.1)
    reset(&c.spread_proposal, 0.3)
    for k in range(s.n_sticks):
        reset(&c.direction_proposal[k], 0.1)
        reset(&c.fraction_proposal[k], 0.06)
        reset(&c.share_proposal[k], 1)
    refresh(s, c)
    for i in range(n_iterations):
        if s.n_sticks > 1 and i in (2 * held, unshrunk, 2 * unshrunk):
            sort_sticks(s, c)
        if i == unshrunk:
            for k in range(1, s.n_sticks):
                reset(&c.fraction_proposal[k], 0.5)
        iterate(s, c, i, SHRUNK if i >= unshrunk else FLAT_PRIOR if i >= held else HELD)
        if (i + 1) % ADAPT_EVERY == 0:
            adapt_all(s, c, i >= unshrunk)


cdef inline void copy_lane(
    const Model *s, Chain *c, int lane, float *row, bint into_chain
) noexcept nogil:
    """Copy one lane's parameters to or from a row.

    The row holds S0, the diffusivity and its spread, and then each stick's f, x, y and z.
    """
    cdef vf *parameters[3 + 4 * MAX_STICKS]
    cdef int i, k
    parameters[0] = &c.s0
    parameters[1] = &c.diffusivity
    parameters[2] = &c.spread
    for k in range(s.n_sticks):
        parameters[3 + 4 * k] = &c.fraction[k]
        parameters[4 + 4 * k] = &c.direction[k].x
        parameters[5 + 4 * k] = &c.direction[k].y
        parameters[6 + 4 * k] = &c.direction[k].z
    for i in range(3 + 4 * s.n_sticks):
        if into_chain:
            floats(parameters[i])[lane] = row[i]
        else:
            row[i] = floats(parameters[i])[lane]


cdef void *allocate(Chain *c, int n) noexcept nogil:
    """Give the chain zeroed arrays of `n` vectors each, and return the block to free."""
    cdef void *block = calloc((4 + 2 * MAX_STICKS) * n * sizeof(vf) + 64, 1)
    cdef vf *arrays = <vf *>align_to_vector(block)
    cdef int k
    c.signal = arrays
    c.rest = arrays + n
    c.ball = arrays + 2 * n
    c.trial_ball = arrays + 3 * n
    for k in range(MAX_STICKS):
        c.stick[k] = arrays + (4 + 2 * k) * n
        c.trial_stick[k] = arrays + (5 + 2 * k) * n
    return block


def sample(
    const float[:, ::1] signal,  # in: (voxels, volumes)
    const float[:, ::1] start,  # in: (voxels, parameters)
    const uint64_t[::1] voxel_ids,  # in: (voxels,)
    const float[:, ::1] q,  # in: (volumes, 3), each direction times the square root of its b
    const float[::1] shell_b,  # in: (shells,)
    const int32_t[::1] shell,  # in: (volumes,)
    bint gamma,
    int n_burn_in,
    int thinning,
    uint64_t seed,
    float[:, :, ::1] samples,  # out: (voxels, samples, parameters)
):
    """Run an MCMC chain for each voxel, and write its samples to `samples`.

    `dti_connect.kernels.sampler` prepares the arrays, and gives their units.
    """
    cdef Model s
    cdef Chain c
    cdef Py_ssize_t n_voxels = signal.shape[0], first = 0, voxel
    cdef int lane, i, kept
    cdef uint64_t key
    s.n_volumes = signal.shape[1]
    s.n_shells = shell_b.shape[0]
    s.n_sticks = (start.shape[1] - 3) // 4
    s.gamma = gamma
    s.minus_two_over_n = -2.0 / s.n_volumes
    s.least_sse = MIN_SQUARED_ERROR * s.n_volumes
    s.q = &q[0, 0]
    s.shell_b = &shell_b[0]
    s.shell = &shell[0]
    if not 1 <= s.n_sticks <= MAX_STICKS:
        raise ValueError(f"the sampler takes 1 to {MAX_STICKS} sticks, not {s.n_sticks}")

    cdef void *block = allocate(&c, s.n_volumes)
    if block == NULL:
        raise MemoryError()
    with nogil:
        while first < n_voxels:
            for lane in range(LANES):
                voxel = min(first + lane, n_voxels - 1)  # spare lanes repeat the last voxel
                key = derive_key(derive_key(seed, 0), voxel_ids[voxel])
                words(&c.counter)[lane] = <uint32_t>key
                words(&c.stride)[lane] = <uint32_t>(key >> 32) | 1
                copy_lane(&s, &c, lane, <float *>&start[voxel, 0], True)
                for i in range(s.n_volumes):
                    floats(c.signal + i)[lane] = signal[voxel, i]
            burn_in(&s, &c, n_burn_in)
            for kept in range(samples.shape[1]):
                for i in range(thinning):
                    iterate(&s, &c, kept * thinning + i, SHRUNK)
                for lane in range(min(<Py_ssize_t>LANES, n_voxels - first)):
                    copy_lane(&s, &c, lane, &samples[first + lane, kept, 0], False)
            first += LANES
    free(block)
