# The layouts that the kernels share with pfqn.productform, which fills them as int64 matrices.

from libc.stdint cimport int64_t

# A function of one station's job count n, for n in first..last, with a curve in a shared pool.
#   As a factor:  g(n) / g(n - 1) = demand * curve(n) / min(n, servers), and g(first) = 1.
#   As a reward:   w(n) = curve(n) * min(n, servers), where servers = 0 leaves the second out.
cdef struct Row:
    int64_t station
    int64_t first
    int64_t last
    int64_t servers
    int64_t start   # of the curve, in the pool
    int64_t length  # 0 if the curve is 1 everywhere
    int64_t origin  # the count that the curve's first entry belongs to

# One step of a schedule; see schedule.pyx.
cdef struct Step:
    int64_t kind
    int64_t depth
    int64_t index
    int64_t low
    int64_t high

cdef enum:
    ENTER = 0
    ABSORB = 1
    LEAF = 2


cdef inline long double curve(const Row* row, const long double* pool, int64_t n) noexcept nogil:
    if row.length == 0:
        return 1
    return pool[row.start + min(max(n - row.origin, 0), row.length - 1)]


cdef inline long double reward_at(
    const Row* row, const long double* pool, int64_t n
) noexcept nogil:
    return curve(row, pool, n) * (min(n, row.servers) if row.servers else 1)


cdef inline long double ratio_at(
    const Row* row, const long double* pool, long double demand, int64_t n
) noexcept nogil:
    return demand * curve(row, pool, n) / min(n, row.servers)


cdef inline int64_t steady_from(const Row* row) noexcept nogil:
    """The count from which a reward, or a factor's ratio, is constant."""
    return max(row.servers, row.origin + row.length - 1 if row.length else 0)


cdef inline int64_t knee_of(const Row* factor) noexcept nogil:
    """The count from which a factor is geometric."""
    return min(max(steady_from(factor) - 1, factor.first), factor.last)
