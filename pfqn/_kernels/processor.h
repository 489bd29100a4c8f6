/* What Cython cannot say: which instructions the processor has, and its floating-point mode. */
#pragma once

#if defined(__x86_64__) && defined(__GNUC__)
static inline int pfqn_has_avx2(void) {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
static inline int pfqn_has_avx512(void) {
    return pfqn_has_avx2() && __builtin_cpu_supports("avx512f");
}
#else
static inline int pfqn_has_avx2(void) { return 0; }
static inline int pfqn_has_avx512(void) { return 0; }
#endif

/* Subnormal numbers are far below anything reported, and up to a hundred times slower. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline unsigned pfqn_flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
static inline void pfqn_restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned pfqn_flush_subnormals(void) { return 0; }
static inline void pfqn_restore_mode(unsigned mode) { (void)mode; }
#endif

#if defined(__GNUC__)
#define pfqn_prefetch(address) __builtin_prefetch(address)
#else
#define pfqn_prefetch(address) ((void)(address))
#endif
