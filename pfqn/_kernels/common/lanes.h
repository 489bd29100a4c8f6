/* More arithmetic for the vectors of processor.h, and the bits of a float. */
#pragma once
#include <stdint.h>
#include <string.h>

#include "processor.h"

#define pfqn_minus(a, b) ((a) - (b))

#if PFQN_WIDTH > 1 && defined(__x86_64__)
#include <immintrin.h>
#if PFQN_WIDTH == 8
#define pfqn_later _mm512_max_pd
#define pfqn_earlier _mm512_min_pd
#elif PFQN_WIDTH == 4
#define pfqn_later _mm256_max_pd
#define pfqn_earlier _mm256_min_pd
#else
#define pfqn_later _mm_max_pd
#define pfqn_earlier _mm_min_pd
#endif
#elif PFQN_WIDTH > 1
static inline pfqn_vector pfqn_later(pfqn_vector a, pfqn_vector b) {
    return (pfqn_vector){a[0] > b[0] ? a[0] : b[0], a[1] > b[1] ? a[1] : b[1]};
}
static inline pfqn_vector pfqn_earlier(pfqn_vector a, pfqn_vector b) {
    return (pfqn_vector){a[0] < b[0] ? a[0] : b[0], a[1] < b[1] ? a[1] : b[1]};
}
#else
static inline double pfqn_later(double a, double b) { return a > b ? a : b; }
static inline double pfqn_earlier(double a, double b) { return a < b ? a : b; }
#endif

static inline int32_t pfqn_bits_of(float value) {
    int32_t bits;
    memcpy(&bits, &value, 4);
    return bits;
}
static inline float pfqn_float_of(int32_t bits) {
    float value;
    memcpy(&value, &bits, 4);
    return value;
}
