# The inner loops. Each instruction set compiles its own copy; see runtime.pyx.
# Sums are spread over lanes by hand, since the compiler may not reorder additions.

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int32_t

from pfqn._kernels.common.extended cimport LEVEL
from pfqn._kernels.common.loops cimport BLOCK, LANES, Band, Diagonals, Loops, Powers, index

# For the loops that are too short for the compiler to vectorize.
cdef extern from "processor.h" nogil:
    ctypedef struct vector "pfqn_vector":
        pass
    enum: WIDTH "PFQN_WIDTH"
    vector spread "pfqn_spread"(double)
    vector load "pfqn_load"(const double*)
    void store "pfqn_store"(double*, vector)
    vector add_product "pfqn_add_product"(vector, vector, vector)
    vector plus "pfqn_plus"(vector, vector)
    vector times "pfqn_times"(vector, vector)
    vector over "pfqn_over"(vector, vector)


cdef void accumulate(
    double* out, const double* taps, index count, const double* source, index stride
) noexcept nogil:
    """out[m] += sum of taps[k] * source[m + k * stride], for one block of m and count >= 1."""
    cdef double[BLOCK] total
    cdef double tap
    cdef index k, m
    for m in range(BLOCK):
        total[m] = out[m] + taps[0] * source[m]
    k = 1
    while k != count:
        source += stride
        tap = taps[k]
        for m in range(BLOCK):
            total[m] += tap * source[m]
        k += 1
    for m in range(BLOCK):
        out[m] = total[m]


cdef double reversed_dot(const double* left, const double* right, index count) noexcept nogil:
    """The sum of left[k] * right[-k]."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef index k = 0
    while k + 4 <= count:
        a += left[k] * right[-k]
        b += left[k + 1] * right[-k - 1]
        c += left[k + 2] * right[-k - 2]
        d += left[k + 3] * right[-k - 3]
        k += 4
    while k < count:
        a += left[k] * right[-k]
        k += 1
    return (a + b) + (c + d)


cdef double scan(
    double* out, const double* source, index count, const double* powers, double carry
) noexcept nogil:
    """out[k] = r * out[k - 1] + source[k] from out[-1] = carry, with powers[k] = r ** k.

    Returns what the last entry would be with no carry. Four steps are taken at a time, which
    shortens the chain of dependent operations fourfold.
    """
    cdef double r = powers[1], y = 0, a, b, c, d
    cdef index k = 0
    while k + 4 <= count:
        a = source[k]
        b = source[k + 1] + r * a
        c = source[k + 2] + r * b
        d = source[k + 3] + r * c
        out[k] = a + r * y
        out[k + 1] = b + powers[2] * y
        out[k + 2] = c + powers[3] * y
        y = d + powers[4] * y
        out[k + 3] = y
        k += 4
    while k < count:
        y = source[k] + r * y
        out[k] = y
        k += 1
    for k in range(count):
        out[k] += powers[k + 1] * carry
    return y


cdef void add_scaled(
    double* out, const double* source, index count, double factor, index step
) noexcept nogil:
    """out[k * step] += factor * source[k], where step is 1 or -1."""
    cdef index k
    if step > 0:
        for k in range(count):
            out[k] += factor * source[k]
    else:
        for k in range(count):
            out[-k] += factor * source[k]


cdef double mva_step(
    double* residence, const double* demands, index count, double throughput
) noexcept nogil:
    """Add a job: R = D (1 + X R). Returns the new sum of D R, which the next X needs."""
    cdef double[LANES] total
    cdef double[LANES] value
    cdef double[LANES] demand
    cdef index lane
    for lane in range(LANES):
        total[lane] = 0
    while count > 0:
        for lane in range(LANES):
            demand[lane] = demands[lane]
            value[lane] = demand[lane] * (1 + throughput * residence[lane])
        for lane in range(LANES):
            residence[lane] = value[lane]
            total[lane] += demand[lane] * value[lane]
        residence += LANES
        demands += LANES
        count -= LANES
    return across(total)


cdef void marginal_step(
    double* shares, double* mantissas, double* levels, const double* ratios, index count,
    double throughput,
) noexcept nogil:
    """Multiply extended numbers by throughput * ratios, and write them out as plain `shares`.

    That factor must be within 2 ** ±256, and the products below 2 ** 256.
    """
    cdef double value, level, scale, up = LEVEL, down = 1 / LEVEL
    cdef index k
    for k in range(count):
        value = mantissas[k] * (throughput * ratios[k])
        level = levels[k] + (1.0 if value > up else 0.0) - (1.0 if value < down else 0.0)
        value *= (down if value > up else 1.0) * (up if value < down else 1.0)
        mantissas[k] = value
        levels[k] = level
        scale = (up if level > 0.5 else 1.0) * (down if level < -0.5 else 1.0)
        scale *= (down if level < -1.5 else 1.0) * (0.0 if level < -2.5 else 1.0)
        shares[k] = value * scale


cdef double add_up(const double* values, index count) noexcept nogil:
    cdef double[LANES] total
    cdef double rest = 0
    cdef index lane
    for lane in range(LANES):
        total[lane] = 0
    while count >= LANES:
        for lane in range(LANES):
            total[lane] += values[lane]
        values += LANES
        count -= LANES
    for lane in range(count):
        rest += values[lane]
    return rest + across(total)


cdef inline double across(const double* total) noexcept nogil:
    return (
        ((total[0] + total[4]) + (total[1] + total[5]))
        + ((total[2] + total[6]) + (total[3] + total[7]))
    )


cdef void buzen_step(
    double* out, const double* previous, const double* loads, index count
) noexcept nogil:
    """The next antidiagonal of Buzen's table, with each factor scaled to sum to 1."""
    cdef index i
    for i in range(count):
        out[i] = (1 - loads[i]) * previous[i - 1] + loads[i] * previous[i]


cdef void horner_step(
    double* totals, const double* loads, index count, double coefficient
) noexcept nogil:
    cdef index i
    for i in range(count):
        totals[i] = loads[i] * (totals[i] + coefficient)


cdef inline bint span(const Band* band, index row, index* first, index* end) noexcept nogil:
    """Whether a row has cells in the band; and which, from an aligned start."""
    cdef index low = band.first - band.rise * row, high = band.end - band.rise * row
    first[0] = max(0, low) & -WIDTH
    end[0] = min(band.width, high) if band.run else band.width
    return high > 0 and low <= (band.width - 1) * band.run


cdef void combine_four(
    double* out, const double** sources, const double* weights, Band band
) noexcept nogil:
    """Three classes give four terms, which stay in registers."""
    cdef vector wa = spread(weights[0]), wb = spread(weights[1])
    cdef vector wc = spread(weights[2]), wd = spread(weights[3]), left, right
    cdef const double* a = sources[0]
    cdef const double* b = sources[1]
    cdef const double* c = sources[2]
    cdef const double* d = sources[3]
    cdef index row, i, end, at
    for row in range(band.top - 1, band.bottom - 1, -1):
        if span(&band, row, &i, &end):
            while i < end:
                at = row * band.stride + i
                left = add_product(times(wa, load(a + at)), wb, load(b + at))
                right = add_product(add_product(left, wc, load(c + at)), wd, load(d + at))
                store(out + row * band.out_stride + i, right)
                i += WIDTH


cdef void combine(
    double* out, const double** sources, const double* weights, index terms, const Band* band
) noexcept nogil:
    """out = the sum of weights[k] * sources[k], from the top row down, for terms >= 1.

    It may run LANES entries over at either end of a row.
    """
    cdef vector total
    cdef index row, i, end, at, k
    if terms == 4:
        combine_four(out, sources, weights, band[0])
        return
    for row in range(band.top - 1, band.bottom - 1, -1):
        if span(band, row, &i, &end):
            while i < end:
                at = row * band.stride + i
                total = times(spread(weights[0]), load(sources[0] + at))
                for k in range(1, terms):
                    total = add_product(total, spread(weights[k]), load(sources[k] + at))
                store(out + row * band.out_stride + i, total)
                i += WIDTH


include "loops_classes.pxi"
include "loops_chains.pxi"

cdef Loops loops = Loops(
    accumulate, reversed_dot, scan, add_scaled, mva_step, marginal_step, add_up, buzen_step,
    horner_step, combine, chains_step, recal_step, complex_horner, power_product, over_forms,
    multiply_diagonals, add_by_kind,
)
table = PyCapsule_New(&loops, "pfqn.loops", NULL)
