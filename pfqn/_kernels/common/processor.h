/* What Cython cannot say: which instructions the processor has, its floating-point mode, and
   hints about memory. */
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

/* Large tables are faster to touch and to walk in huge pages, which Linux gives on request. */
#if defined(__linux__)
#include <sys/mman.h>
#include <unistd.h>
static inline void pfqn_advise_huge(void* data, size_t size) {
    size_t before = (size_t)data % (size_t)sysconf(_SC_PAGESIZE);
    if (size >= (size_t)4 << 20) madvise((char*)data - before, size + before, MADV_HUGEPAGE);
}
#else
#define pfqn_advise_huge(data, size) ((void)0)
#endif

/* As many doubles as one register holds, at any address. They have the arithmetic of a double. */
#if defined(__GNUC__)
#if defined(__AVX512F__)
#define PFQN_WIDTH 8
#elif defined(__AVX2__)
#define PFQN_WIDTH 4
#else
#define PFQN_WIDTH 2
#endif
typedef double pfqn_vector __attribute__((vector_size(8 * PFQN_WIDTH), aligned(8), may_alias));
#define pfqn_spread(value) ((value) - (pfqn_vector){0})
#else
#define PFQN_WIDTH 1
typedef double pfqn_vector;
#define pfqn_spread(value) (value)
#endif
#define pfqn_load(address) (*(const pfqn_vector*)(address))
#define pfqn_store(address, value) (*(pfqn_vector*)(address) = (value))
#define pfqn_add_product(total, a, b) ((total) + (a) * (b))
#define pfqn_plus(a, b) ((a) + (b))
#define pfqn_times(a, b) ((a) * (b))
#define pfqn_over(a, b) ((a) / (b))
