# The order in which a decomposition solves its subsystems.
#
# Sweeps down a line and back converge in about as many sweeps as it has stations. A long line
# takes the even subsystems and then the odd ones instead, so that each flow soon reflects its own
# neighbourhood, and the least is the line's. Paced sweeps then bring the others to that flow, by
# more blocking before the slowest subsystem and more starvation after it. A last plain sweep shows
# how near that has come to the fixed point.

from libc.stdint cimport int64_t


cdef inline bint is_paced(int64_t sweeps, int64_t most) noexcept nogil:
    """Whether the next sweep is, after so many of the `most`."""
    return 40 <= sweeps < most - 1


cdef inline int64_t station_at(int64_t step, int64_t size, bint is_long) noexcept nogil:
    """A long line's sweep has `size` steps, and another's twice as many."""
    if is_long:
        return 2 * step if 2 * step < size else 2 * (step - (size + 1) // 2) + 1
    return step if step < size else 2 * size - 1 - step
