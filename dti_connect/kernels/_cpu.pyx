# cython: language_level=3
"""Ask the processor, and its operating system, which vector instructions work."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define HAS(feature) 0
    #endif
    static int has_avx2(void) { return HAS("avx2") && HAS("fma"); }
    static int has_avx512(void) { return has_avx2() && HAS("avx512f") && HAS("avx512dq"); }
    """
    bint has_avx2()
    bint has_avx512()


def supported_levels():
    """Return the SIMD levels that run here, widest last."""
    levels = ["baseline"]
    if has_avx2():
        levels.append("avx2")
    if has_avx512():
        levels.append("avx512")
    return levels
