/* SIMD vector maths for the kernels. The compiler's target sets the width.
 *
 * A vector holds LANES numbers, and a lane is one position in it: vf holds floats, vi signed
 * integers and vu unsigned ones. v_f and v_u copy one number to every lane.
 *
 * Every operation acts on each lane alone and is exactly rounded, so a lane's result depends
 * neither on its neighbours nor on the width. The exception is v_fma on targets without the
 * instruction, where it rounds twice. */
#ifndef DTI_CONNECT_SIMD_H
#define DTI_CONNECT_SIMD_H

#include <stdint.h>
#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define LANES 16
#define X86(op) _mm512_##op
#elif defined(__AVX2__)
#define LANES 8
#define X86(op) _mm256_##op
#elif defined(__SSE2__)
#define LANES 4
#define X86(op) _mm_##op
#else
#define LANES 4
#endif

/* The tracker follows FLIGHT streamlines at once, one for each bit of a 64-bit mask. They fill
 * GROUPS vectors. */
#define FLIGHT 64
#define GROUPS (FLIGHT / LANES)

typedef float vf __attribute__((vector_size(4 * LANES)));
typedef int32_t vi __attribute__((vector_size(4 * LANES)));
typedef uint32_t vu __attribute__((vector_size(4 * LANES)));

#define V static inline __attribute__((always_inline))
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

V vf v_f(float x) { return x - (vf){0}; }
V vu v_u(uint32_t x) { return x + (vu){0}; }
V vf v_load(const float *p) { vf x; __builtin_memcpy(&x, p, sizeof x); return x; }
V void v_store(float *p, vf x) { __builtin_memcpy(p, &x, sizeof x); }
V vu v_bits(vf x) { return (vu)x; }
V vf v_from_bits(vu x) { return (vf)x; }
V vf v_float(vu x) { return __builtin_convertvector((vi)x, vf); } /* reads x as signed */
V vu v_trunc(vf x) { return (vu)__builtin_convertvector(x, vi); }
V vu v_shift_signed(vu x, int n) { return (vu)((vi)x >> n); }
V vf v_abs(vf x) { return (vf)((vu)x & 0x7fffffffu); }

/* A comparison returns a mask, in which each lane has all of its bits set, or none. v_pick and
 * v_pick_u return a where the mask is set, and b elsewhere. */
V vu v_less(vf a, vf b) { return (vu)(a < b); }
V vu v_equal(vu a, vu b) { return (vu)(a == b); }
V vu v_pick_u(vu mask, vu a, vu b) { return (mask & a) | (~mask & b); }

V vf v_pick(vu mask, vf a, vf b) {
#if LANES == 8
    return _mm256_blendv_ps(b, a, (vf)mask);
#else
    return (vf)v_pick_u(mask, (vu)a, (vu)b);
#endif
}

/* Return a mask as an integer with one bit for each lane. */
V uint64_t v_mask_bits(vu mask) {
#if LANES == 16
    return _mm512_movepi32_mask((__m512i)mask);
#elif defined(X86)
    return (uint64_t)X86(movemask_ps)((vf)mask);
#elif defined(__aarch64__)
    return vaddvq_u32((uint32x4_t)(mask & (vu){1, 2, 4, 8}));
#else
    uint64_t bits = 0;
    EACH_LANE bits |= (uint64_t)(mask[lane] & 1) << lane;
    return bits;
#endif
}

/* v_min and v_max return b where a is NaN. */
#ifdef X86
V vf v_min(vf a, vf b) { return X86(min_ps)(a, b); }
V vf v_max(vf a, vf b) { return X86(max_ps)(a, b); }
#else
V vf v_min(vf a, vf b) { return v_pick(v_less(a, b), a, b); }
V vf v_max(vf a, vf b) { return v_pick(v_less(b, a), a, b); }
#endif

/* Return a * b + c, as a fused multiply-add where the processor has one. */
V vf v_fma(vf a, vf b, vf c) {
#if defined(X86) && defined(__FMA__)
    return X86(fmadd_ps)(a, b, c);
#elif defined(__aarch64__)
    return (vf)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
#else
    return a * b + c;
#endif
}

V vf v_sqrt(vf x) {
#ifdef X86
    return X86(sqrt_ps)(x);
#elif defined(__aarch64__)
    return (vf)vsqrtq_f32((float32x4_t)x);
#else
    EACH_LANE x[lane] = __builtin_sqrtf(x[lane]);
    return x;
#endif
}

/* Return table[index] for each lane. The indices are read as signed. */
V vu v_gather(const uint32_t *table, vu index) {
#if LANES == 16
    return (vu)_mm512_i32gather_epi32((__m512i)index, table, 4);
#elif LANES == 8
    return (vu)_mm256_i32gather_epi32((const int *)table, (__m256i)index, 4);
#else
    vu out = {0};
    EACH_LANE out[lane] = table[(int32_t)index[lane]];
    return out;
#endif
}

/* Return table[index[lane]] for each lane, by one load each. The indices are read as signed. Where
 * they are in memory already, this costs less than a gather does on many processors. */
V vf v_load_each(const float *table, const uint32_t *index) {
#define AT(lane) table[(int32_t)index[lane]]
#define FOUR(lane) AT(lane), AT(lane + 1), AT(lane + 2), AT(lane + 3)
#if LANES == 16
    return (vf){FOUR(0), FOUR(4), FOUR(8), FOUR(12)};
#elif LANES == 8
    return (vf){FOUR(0), FOUR(4)};
#else
    return (vf){FOUR(0)};
#endif
#undef FOUR
#undef AT
}

/* Set `first` to table[index[lane]] in each lane, and `second` to the float after it. */
V void v_load_pairs(const float *table, const uint32_t *index, vf *first, vf *second) {
#ifdef X86
    typedef uint64_t pairs __attribute__((vector_size(4 * LANES)));
    typedef uint64_t pair __attribute__((aligned(4), may_alias));
#define AT(lane) *(const pair *)(table + (int32_t)index[lane])
#define TWO(lane) AT(lane), AT(lane + 1)
#if LANES == 16
    pairs a = {TWO(0), TWO(4), TWO(8), TWO(12)}, b = {TWO(2), TWO(6), TWO(10), TWO(14)};
#elif LANES == 8
    pairs a = {TWO(0), TWO(4)}, b = {TWO(2), TWO(6)};
#else
    pairs a = {TWO(0)}, b = {TWO(2)};
#endif
#undef TWO
#undef AT
    *first = X86(shuffle_ps)((vf)a, (vf)b, 0x88);
    *second = X86(shuffle_ps)((vf)a, (vf)b, 0xdd);
#else
    *first = v_load_each(table, index);
    *second = v_load_each(table + 1, index);
#endif
}

#ifdef X86
/* Return the four words at table + index[0] in lanes 0 to 3, those at table + index[4] in lanes 4
 * to 7, and so on. */
V vf load_quarters(const uint32_t *table, const uint32_t *index) {
#define QUARTER(n) _mm_loadu_ps((const float *)(table + index[4 * n]))
#if LANES == 16
    __m512 low = _mm512_insertf32x4(_mm512_castps128_ps512(QUARTER(0)), QUARTER(1), 1);
    return _mm512_insertf32x4(_mm512_insertf32x4(low, QUARTER(2), 2), QUARTER(3), 3);
#elif LANES == 8
    return _mm256_insertf128_ps(_mm256_castps128_ps256(QUARTER(0)), QUARTER(1), 1);
#else
    return QUARTER(0);
#endif
#undef QUARTER
}
#endif

/* Set out[k] to table[index[lane] + k] in each lane, for k from 0 to 3. One load for each lane and
 * a transpose cost less than a single gather does on many processors. */
V void v_gather_four(const uint32_t *table, const uint32_t *index, vu *out) {
#ifdef X86
    vf a = load_quarters(table, index);
    vf b = load_quarters(table, index + 1);
    vf c = load_quarters(table, index + 2);
    vf d = load_quarters(table, index + 3);
    vf ab_low = X86(shuffle_ps)(a, b, 0x44);
    vf cd_low = X86(shuffle_ps)(c, d, 0x44);
    vf ab_high = X86(shuffle_ps)(a, b, 0xee);
    vf cd_high = X86(shuffle_ps)(c, d, 0xee);
    out[0] = (vu)X86(shuffle_ps)(ab_low, cd_low, 0x88);
    out[1] = (vu)X86(shuffle_ps)(ab_low, cd_low, 0xdd);
    out[2] = (vu)X86(shuffle_ps)(ab_high, cd_high, 0x88);
    out[3] = (vu)X86(shuffle_ps)(ab_high, cd_high, 0xdd);
#else
    for (int k = 0; k < 4; k++) {
        vu column = {0};
        EACH_LANE column[lane] = table[index[lane] + k];
        out[k] = column;
    }
#endif
}

/* v_exp2_each and v_log2_each take each step for all n <= BATCH vectors before the next step. A
 * processor looks too few instructions ahead to overlap such long calculations by itself. */
#define BATCH 4
#define EACH _Pragma("GCC unroll 4") for (int j = 0; j < n; j++)

/* Replace x by 2^x, for x < 128, to a relative error of 3e-6. The lower limit of -40 keeps later
 * products clear of denormal numbers, which are slow. */
V void v_exp2_each(vf *x, int n) {
    const vf round_to_integer = v_f(12582912.0f);
    vf shifted[BATCH], p[BATCH];
    EACH x[j] = v_max(x[j], v_f(-40.0f));
    EACH shifted[j] = x[j] + round_to_integer;
    EACH x[j] -= shifted[j] - round_to_integer;
    EACH p[j] = v_fma(v_f(0.0095828557f), x[j], v_f(0.055906424f));
    EACH p[j] = v_fma(p[j], x[j], v_f(0.24024099f));
    EACH p[j] = v_fma(p[j], x[j], v_f(0.69312419f));
    EACH p[j] = v_fma(p[j], x[j], v_f(1.0f));
    EACH x[j] = (vf)((vu)p[j] + ((vu)shifted[j] << 23));
}

/* Replace x by log2(x), for normal x > 0, to a relative error of 8e-6 even near 1. */
V void v_log2_each(vf *x, int n) {
    vu exponent[BATCH];
    vf p[BATCH];
    EACH exponent[j] = v_shift_signed((vu)x[j] - 0x3f3504f3u, 23); /* 0x3f3504f3 is sqrt 1/2 */
    EACH x[j] = (vf)((vu)x[j] - (exponent[j] << 23)) - 1.0f;
    EACH p[j] = v_fma(v_f(-0.20619123f), x[j], v_f(0.31819995f));
    EACH p[j] = v_fma(p[j], x[j], v_f(-0.36649168f));
    EACH p[j] = v_fma(p[j], x[j], v_f(0.47981185f));
    EACH p[j] = v_fma(p[j], x[j], v_f(-0.72120639f));
    EACH p[j] = v_fma(p[j], x[j], v_f(1.4427016f));
    EACH x[j] = v_fma(p[j], x[j], v_float(exponent[j]));
}

V vf v_exp2(vf x) { return v_exp2_each(&x, 1), x; }
V vf v_log2(vf x) { return v_log2_each(&x, 1), x; }

/* Return the next 32 random bits of each lane's stream. A stream is a counter with an odd stride
 * of its own, passed through a hash. */
V vu v_random(vu *counter, vu stride) {
    vu x = *counter += stride;
    x = (x ^ (x >> 16)) * 0x7feb352du;
    x = (x ^ (x >> 15)) * 0x846ca68bu;
    return x ^ (x >> 16);
}

/* Return the key of sub-stream `index` of the random stream `key`, by SplitMix64. */
V uint64_t derive_key(uint64_t key, uint64_t index) {
    uint64_t x = key + (index + 1) * 0x9e3779b97f4a7c15ull;
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ull;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebull;
    return x ^ (x >> 31);
}

V void *align_to_vector(void *memory) { return (void *)(((uintptr_t)memory + 63) & ~(uintptr_t)63); }

#undef V
#undef EACH

/* Force the compiler to obey Cython's `inline`, so that a constant argument specialises a loop. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

#endif
