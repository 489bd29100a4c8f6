# A histogram of times in bounded memory, whose bins are a fixed share of their own size wide.
#
# Bin 0 has the times that are 0, bin 1 the others below the `unit`, and the last all that are too
# long. Each bin has two numbers: its weight, and the weighted sum of its times.

from libc.stdint cimport int64_t
from libc.string cimport memcpy

cdef enum:
    OCTAVE_BITS = 8
    OCTAVES = 44
    BINS = (OCTAVES << OCTAVE_BITS) + 3


cdef inline void add_time(double* bins, double time, double per_unit, double weight) noexcept nogil:
    """The leading bits of a positive double are a logarithm of it."""
    cdef double scaled = time * per_unit
    cdef int64_t bits = 0, k = time > 0
    if scaled >= 1:
        memcpy(&bits, &scaled, 8)
        k = min((bits >> (52 - OCTAVE_BITS)) - (1023 << OCTAVE_BITS) + 2, <int64_t>BINS - 1)
    bins[2 * k] += weight
    bins[2 * k + 1] += weight * time * (k > 0)
