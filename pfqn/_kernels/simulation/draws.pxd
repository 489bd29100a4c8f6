# Random numbers (xoshiro256++ of Blackman and Vigna), and service times.

from libc.math cimport M_PI, cos, exp, log, pow, sqrt
from libc.stdint cimport int64_t, uint64_t

cdef struct Stream:
    uint64_t[4] words
    int64_t left
    double[64] ahead

cdef enum:
    EXPONENTIAL, DETERMINISTIC, UNIFORM, GAMMA, LOGNORMAL, WEIBULL, PHASES, NORMAL, PARETO
    MODULATED, TRACE  # these remember where they are


cdef inline double uniform(Stream* stream) noexcept nogil:
    """Strictly between 0 and 1."""
    cdef uint64_t* s = stream.words
    cdef uint64_t total = s[0] + s[3], shifted = s[1] << 17
    cdef uint64_t bits = ((total << 23) | (total >> 41)) + s[0]
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= shifted
    s[3] = (s[3] << 45) | (s[3] >> 19)
    return (<int64_t>(bits >> 12) + 0.5) * 2.220446049250313e-16


cdef inline double exponential(Stream* stream) noexcept nogil:
    """They are drawn ahead, so that no event waits for a logarithm."""
    cdef int k
    if not stream.left:
        for k in range(64):
            stream.ahead[k] = -log(uniform(stream))
        stream.left = 64
    stream.left -= 1
    return stream.ahead[stream.left]


cdef inline double normal(Stream* stream) noexcept nogil:
    cdef double radius = sqrt(2 * exponential(stream))
    return radius * cos(2 * M_PI * uniform(stream))


cdef inline double gamma(Stream* stream, double shape) noexcept nogil:
    """Marsaglia and Tsang (2000)"""
    cdef double d = shape + (shape < 1) - 1.0 / 3, x, v
    while True:
        x = normal(stream)
        v = 1 + x / sqrt(9 * d)
        v = v * v * v
        if v > 0 and -exponential(stream) < x * x / 2 + d - d * v + d * log(v):
            return d * v * (pow(uniform(stream), 1 / shape) if shape < 1 else 1)


cdef inline int64_t pick(
    Stream* stream, const double* weights, int64_t count, double whole
) noexcept nogil:
    cdef double left = uniform(stream) * whole
    cdef int64_t k, last = 0
    for k in range(count):
        if weights[k] > 0:
            left, last = left - weights[k], k
            if left <= 0:
                break
    return last


cdef inline double through_phases(
    Stream* stream, const double* law, int64_t* phase
) noexcept nogil:
    """`law` is K, the starts, and for each phase its total, K hidden and K ending rates."""
    cdef int64_t size = <int64_t>law[0], step = 0
    cdef const double* row
    cdef double time = 0
    if phase[0] < 0:
        phase[0] = pick(stream, law + 1, size, 1)
    while step < size:
        row = law + 1 + size + phase[0] * (2 * size + 1)
        time += exponential(stream) / row[0]
        step = pick(stream, row + 1, 2 * size, row[0])
        phase[0] = step % size
    return time


cdef inline double service_time(Stream* stream, int64_t kind, const double* law) noexcept nogil:
    cdef int64_t phase = -1
    cdef double time
    if kind == EXPONENTIAL:
        return law[0] * exponential(stream)
    if kind == DETERMINISTIC:
        return law[0]
    if kind == UNIFORM:
        return law[0] + law[1] * uniform(stream)
    if kind == GAMMA:
        return law[0] * gamma(stream, law[1])
    if kind == LOGNORMAL:
        return exp(law[0] + law[1] * normal(stream))
    if kind == WEIBULL:
        return law[0] * pow(exponential(stream), law[1])
    if kind == NORMAL:
        while True:
            time = law[0] + law[1] * normal(stream)
            if time > 0:
                return time
    if kind == PARETO:
        return law[0] * exp(law[1] * exponential(stream))
    return through_phases(stream, law, &phase)
