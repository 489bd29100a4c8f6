# Numbers that are not negative and cannot overflow: mantissa * 2 ** (256 * level).

from libc.math cimport ldexpl, logl
from libc.stdint cimport int64_t

cdef extern from *:
    """
    #define PFQN_LEVEL 0x1p256
    #define PFQN_LOG_LEVEL 177.445678223345999210811423093293201427L
    """
    const double LEVEL "PFQN_LEVEL"
    const long double LOG_LEVEL "PFQN_LOG_LEVEL"

cdef struct Extended:
    long double mantissa
    int64_t level


cdef inline Extended extended(long double mantissa, int64_t level) noexcept nogil:
    cdef Extended x
    cdef int _
    # The bound only matters for zero and infinity, which no scaling brings into range.
    for _ in range(70):
        if mantissa > LEVEL:
            mantissa *= 1 / LEVEL
            level += 1
        elif 0 < mantissa < 1 / LEVEL:
            mantissa *= LEVEL
            level -= 1
        else:
            break
    x.mantissa = mantissa
    x.level = level
    return x


cdef inline Extended scaled(Extended x, long double factor) noexcept nogil:
    return extended(x.mantissa * factor, x.level)


cdef inline Extended times(Extended x, Extended y) noexcept nogil:
    return extended(x.mantissa * y.mantissa, x.level + y.level)


cdef inline Extended over(Extended x, Extended y) noexcept nogil:
    return extended(x.mantissa / y.mantissa, x.level - y.level)


cdef inline long double at_level(Extended x, int64_t level) noexcept nogil:
    cdef int64_t shift = x.level - level
    if shift == 0:
        return x.mantissa
    if shift == -1:
        return x.mantissa * (1 / LEVEL)
    return 0 if shift < -16 else ldexpl(x.mantissa, 256 * min(shift, 100))


cdef inline Extended plus(Extended x, Extended y) noexcept nogil:
    if x.mantissa == 0:
        return y
    if y.mantissa == 0:
        return x
    if x.level < y.level:
        return extended(y.mantissa + at_level(x, y.level), y.level)
    return extended(x.mantissa + at_level(y, x.level), x.level)


cdef inline long double logarithm(Extended x) noexcept nogil:
    return logl(x.mantissa) + x.level * LOG_LEVEL
