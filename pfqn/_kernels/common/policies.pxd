# What the chain and the simulator work out alike: shares of servers, and choices of a destination.

from libc.stdint cimport int64_t

from pfqn._kernels.common.packing cimport Span


cdef inline double water_level(
    const double* weights, const double* jobs, Span pairs, double servers
) noexcept nogil:
    """The level at which the servers are used up, if each job gets its weight times that, up to 1.
    """
    cdef double level = 0, lower = -1, left, weight
    cdef int64_t p
    while level > lower:
        lower, left, weight = level, servers, 0
        for p in range(pairs.first, pairs.end):
            if level * weights[p] >= 1:
                left -= jobs[p]
            else:
                weight += jobs[p] * weights[p]
        level = left / weight if weight > 0 else level
    return lower


cdef inline double utilization(int64_t jobs, int64_t servers, bint shares) noexcept nogil:
    """As a router sees it. Without sharing, it is 0 unless every server is busy."""
    if shares and servers < (<int64_t>1 << 40):
        return <double>min(jobs, servers) / servers
    return jobs >= servers


cdef inline void keep_the_least(double* scores, Span arcs) noexcept nogil:
    """Turn scores into chances, which the lowest share evenly."""
    cdef double least = scores[arcs.first], ties = 0
    cdef int64_t a
    for a in range(arcs.first, arcs.end):
        least = min(least, scores[a])
    for a in range(arcs.first, arcs.end):
        ties += scores[a] == least
    for a in range(arcs.first, arcs.end):
        scores[a] = (scores[a] == least) / ties


cdef inline double balks(const double* numbers, Span curve, int64_t waiting) noexcept nogil:
    if waiting <= 0 or curve.first == curve.end:
        return 0
    return numbers[min(curve.first + waiting, curve.end) - 1]
