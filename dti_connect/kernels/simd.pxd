# Cython's declarations of the SIMD vector maths that simd.h defines and describes.

from libc.stdint cimport uint16_t, uint32_t, uint64_t


cdef extern from "simd.h" nogil:
    enum:
        LANES
        FLIGHT
        GROUPS
        BATCH

    # Declared as scalars so that Cython passes their operators on to the C compiler.
    ctypedef float vf
    ctypedef uint32_t vu

    vf v_f(float x)
    vu v_u(uint32_t x)
    vf v_load(const float *p)
    void v_store(float *p, vf x)
    vu v_bits(vf x)
    vf v_from_bits(vu x)
    vf v_float(vu x)
    vu v_trunc(vf x)
    vu v_shift_signed(vu x, int n)
    vf v_abs(vf x)
    vu v_less(vf a, vf b)
    vu v_equal(vu a, vu b)
    vu v_pick_u(vu mask, vu a, vu b)
    vf v_pick(vu mask, vf a, vf b)
    uint64_t v_mask_bits(vu mask)
    vf v_min(vf a, vf b)
    vf v_max(vf a, vf b)
    vf v_fma(vf a, vf b, vf c)
    vf v_sqrt(vf x)
    vu v_gather(const uint32_t *table, vu index)
    vf v_load_each(const float *table, const uint32_t *index)
    void v_load_pairs(const float *table, const uint32_t *index, vf *first, vf *second)
    void v_gather_four(const uint32_t *table, const uint32_t *index, vu *out)
    void v_exp2_each(vf *x, int n)
    void v_log2_each(vf *x, int n)
    vf v_exp2(vf x)
    vf v_log2(vf x)
    vu v_random(vu *counter, vu stride)
    uint64_t derive_key(uint64_t key, uint64_t index)
    void *align_to_vector(void *memory)


cdef inline float *floats(vf *vectors) noexcept nogil:
    """Return float vectors as a plain array, so that one lane can be read or written."""
    return <float *>vectors


cdef inline uint32_t *words(vu *vectors) noexcept nogil:
    """Return integer vectors as a plain array, so that one lane can be read or written."""
    return <uint32_t *>vectors
