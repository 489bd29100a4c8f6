# Service times, a block at a time, in loops that the compiler vectorizes. Each is a variate of
# single precision times a scale of double precision, so a mean is right to about 1e-7.

from libc.math cimport sqrtf
from libc.stdint cimport int32_t, int64_t, uint32_t

cdef extern from "lanes.h" nogil:
    int32_t bits_of "pfqn_bits_of"(float)
    float float_of "pfqn_float_of"(int32_t)

cdef enum:
    LANES = 8  # replications that run side by side
    STEPS = 16  # parts of each in one block; `break_down` searches just so many
    BLOCK = LANES * STEPS
    STREAMS = 16  # generators that run side by side
    SPARE = BLOCK + STREAMS  # candidates for a block, of which some are rejected

cdef enum:
    FIXED, EXPONENTIALS, UNIFORMS, LOGNORMALS, WEIBULLS, GAMMAS, TWO_BRANCHES, ONE_BY_ONE

SAMPLERS = (
    "deterministic", "exponential", "uniform", "lognormal", "weibull", "gamma", "hyperexponential",
    "one by one",
)

cdef struct Generators:
    uint32_t[STREAMS] a, b, c, d


cdef inline void uniforms(Generators* generators, float* out, int count) noexcept nogil:
    """In (0, 1], by xoshiro128++ of Blackman and Vigna. `count` is a multiple of STREAMS."""
    cdef Generators s = generators[0]
    cdef uint32_t total, shifted
    cdef int k
    while count > 0:
        for k in range(STREAMS):
            total, shifted = s.a[k] + s.d[k], s.b[k] << 9
            total = ((total << 7) | (total >> 25)) + s.a[k]
            out[k] = (<float><int32_t>(total >> 1) + <float>0.5) * <float>4.656612873077393e-10
            s.c[k] ^= s.a[k]
            s.d[k] ^= s.b[k]
            s.b[k] ^= s.c[k]
            s.a[k] ^= s.d[k]
            s.c[k] ^= shifted
            s.d[k] = (s.d[k] << 11) | (s.d[k] >> 21)
        out, count = out + STREAMS, count - STREAMS
    generators[0] = s


cdef inline float logarithm(float x) noexcept nogil:
    """x = 2^e m, with m within a factor √2 of 1; log m = 2 artanh((m - 1) / (m + 1))."""
    cdef int32_t bits = bits_of(x), e = (bits - 0x3f3504f3) >> 23
    cdef float m = float_of(bits - e * 0x800000)
    cdef float z = (m - <float>1) / (m + <float>1), y = z * z
    cdef float series = <float>0.4 + y * (<float>(2.0 / 7) + y * <float>(2.0 / 9))
    series = <float>2 + y * (<float>(2.0 / 3) + y * series)
    return <float>e * <float>0.6931471805599453 + z * series


cdef inline float power_of_e(float x) noexcept nogil:
    """e^x = 2^n e^r, with a Taylor series in r. An x below -87 counts as -87."""
    x = x if x > <float>-87 else <float>-87
    cdef int32_t n = <int32_t>(x * <float>1.4426950408889634 + <float>127.5) - 127
    cdef float r = x - <float>n * <float>0.6931471805599453
    cdef float series = <float>(1.0 / 120) + r * (<float>(1.0 / 720) + r * <float>(1.0 / 5040))
    series = <float>0.5 + r * (<float>(1.0 / 6) + r * (<float>(1.0 / 24) + r * series))
    return (<float>1 + r * (<float>1 + r * series)) * float_of((n + 127) << 23)


cdef inline float normal_of(float u, float v) noexcept nogil:
    """Box and Muller's, with a Taylor series for the sine of an angle within a quarter turn."""
    cdef float x = (v - <float>0.5) * <float>3.141592653589793, y = x * x
    cdef float series = <float>(1.0 / 362880) - y * <float>(1.0 / 39916800)
    series = <float>(1.0 / 120) - y * (<float>(1.0 / 5040) - y * series)
    series = <float>1 - y * (<float>(1.0 / 6) - y * series)
    return sqrtf(<float>-2 * logarithm(u)) * x * series


cdef void gammas(Generators* generators, float shape, float* out) noexcept nogil:
    """A block, by Marsaglia and Tsang (2000). `out` has room for BLOCK + SPARE."""
    cdef float[3 * SPARE] u
    cdef float[SPARE] found
    cdef float d = shape + <float>(shape < 1) - <float>(1.0 / 3)
    cdef float slope = <float>1 / sqrtf(<float>9 * d), x, v, bound
    cdef int k, count = 0
    while count < BLOCK:
        uniforms(generators, u, 3 * SPARE)
        for k in range(SPARE):
            x = normal_of(u[k], u[SPARE + k])
            v = <float>1 + slope * x
            v = v * v * v
            bound = <float>0.5 * x * x + d * (<float>1 - v + logarithm(v))
            found[k] = d * v if logarithm(u[2 * SPARE + k]) < bound else <float>-1
        for k in range(SPARE):
            out[count] = found[k]
            count += found[k] > 0
    if shape < 1:
        uniforms(generators, u, BLOCK)
        for k in range(BLOCK):
            out[k] *= power_of_e(logarithm(u[k]) / shape)


cdef void draw_block(
    Generators* generators, int64_t sampler, const double* law, double* out
) noexcept nogil:
    """`law` is a scale and two more numbers, which simulation/line_plan.py explains."""
    cdef float[2 * BLOCK] u
    cdef float[BLOCK + SPARE] found
    cdef double scale = law[0], other = law[2]
    cdef float first = <float>law[1], second = <float>law[2]
    cdef int k
    if sampler == FIXED:
        for k in range(BLOCK):
            out[k] = scale
    elif sampler == EXPONENTIALS:
        uniforms(generators, u, BLOCK)
        for k in range(BLOCK):
            out[k] = -scale * logarithm(u[k])
    elif sampler == UNIFORMS:
        uniforms(generators, u, BLOCK)
        for k in range(BLOCK):
            out[k] = other + scale * u[k]
    elif sampler == LOGNORMALS:
        uniforms(generators, u, 2 * BLOCK)
        for k in range(BLOCK):
            out[k] = scale * power_of_e(first * normal_of(u[k], u[BLOCK + k]))
    elif sampler == WEIBULLS:
        uniforms(generators, u, BLOCK)
        for k in range(BLOCK):
            out[k] = scale * power_of_e(first * logarithm(<float>1e-9 - logarithm(u[k])))
    elif sampler == TWO_BRANCHES:
        uniforms(generators, u, 2 * BLOCK)
        for k in range(BLOCK):
            out[k] = -scale * (logarithm(u[k]) * (second if u[BLOCK + k] < first else <float>1))
    else:
        gammas(generators, first, found)
        if second > 0:
            uniforms(generators, u, 2 * BLOCK)
            for k in range(BLOCK):
                found[k] -= logarithm(u[k]) * (<float>1 if u[BLOCK + k] < second else <float>0)
        for k in range(BLOCK):
            out[k] = scale * found[k]
