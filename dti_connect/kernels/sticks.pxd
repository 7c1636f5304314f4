# cython: language_level=3, cdivision=True
# The pieces of the ball-and-stick model that both of its samplers use.

from .simd cimport v_f, v_float, v_fma, v_pick, vf, vu


cdef enum:
    MAX_STICKS = 3


cdef struct Vector:
    vf x
    vf y
    vf z


cdef struct Decay:
    # At b-value x the signal is 2^(-rate x), or (1 + rate x)^(-shape) in the gamma model.
    vf rate
    vf minus_shape


cdef inline Decay decay_of(bint gamma, vf diffusivity, vf variance) noexcept nogil:
    """Return the constants of the signal's decay with b.

    `variance` is that of the diffusivity over its squared mean. Only the gamma model uses it.
    """
    cdef Decay decay
    decay.rate = diffusivity * (variance if gamma else v_f(<float>1.44269504))  # log2(e)
    decay.minus_shape = v_f(-1) / variance
    return decay


cdef inline vf project(const float *q, const Vector *v) noexcept nogil:
    """Return the dot product of one gradient with each lane's vector."""
    return v_fma(v_f(q[0]), v.x, v_fma(v_f(q[1]), v.y, v_f(q[2]) * v.z))


cdef inline vf dot(const Vector *a, const Vector *b) noexcept nogil:
    return v_fma(a.x, b.x, v_fma(a.y, b.y, a.z * b.z))


cdef inline Vector scaled(const Vector *v, vf factor) noexcept nogil:
    cdef Vector out
    out.x = v.x * factor
    out.y = v.y * factor
    out.z = v.z * factor
    return out


cdef inline vf symmetric(vu word) noexcept nogil:
    """Map the high bits of a random integer to a uniform number between -1 and 1."""
    return v_float(word) * v_f(1.0 / 2147483648.0)


cdef inline vf uniform(vu word) noexcept nogil:
    """Map the high bits of a random integer to a uniform number strictly between 0 and 1."""
    return (v_float(word >> 9) + v_f(0.5)) * v_f(0.5 ** 23)


cdef inline void keep(vu accept, const vf *trial, vf *current, int n) noexcept nogil:
    """Copy `n` vectors from `trial` to `current`, in the lanes that accepted a proposal."""
    cdef int i
    for i in range(n):
        current[i] = v_pick(accept, trial[i], current[i])


cdef inline void exchange(vu mask, vf *a, vf *b) noexcept nogil:
    """Swap `a` and `b` in the lanes of `mask`."""
    a[0], b[0] = v_pick(mask, b[0], a[0]), v_pick(mask, a[0], b[0])
