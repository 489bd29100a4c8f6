"""Passes over a chain's lists of arcs, for the iterative solvers.

The unknowns are the flows z out of the states, which satisfy z = F z + B z, where F has the arcs
to later states and B those to earlier ones. Since the lists are sorted by source, one pass in
place applies (I - F)^-1, and one in reverse (I - B)^-1.
"""

import numpy as np

from libc.stdint cimport int32_t

from pfqn._kernels.common.runtime cimport flush_subnormals, restore_mode
from pfqn._kernels.common.views cimport start_of

cdef struct Arcs:
    const int32_t* sources
    const int32_t* targets
    const double* chances
    Py_ssize_t count


cdef Arcs arcs_of(arrays) except *:
    cdef const int32_t[::1] sources = arrays[0], targets = arrays[1]
    cdef const double[::1] chances = arrays[2]
    return Arcs(start_of(sources), start_of(targets), start_of(chances), sources.shape[0])


cdef inline void push(Arcs arcs, double* to, const double* values) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(arcs.count):
        to[arcs.targets[e]] += arcs.chances[e] * values[arcs.sources[e]]


cdef inline void push_in_reverse(Arcs arcs, double* values) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(arcs.count - 1, -1, -1):
        values[arcs.targets[e]] += arcs.chances[e] * values[arcs.sources[e]]


def inflows(forward, backward, const double[::1] flows):
    """F z + B z"""
    cdef Arcs up = arcs_of(forward), down = arcs_of(backward)
    cdef double[::1] out = np.zeros(flows.shape[0])
    with nogil:
        push(up, &out[0], &flows[0])
        push(down, &out[0], &flows[0])
    return np.asarray(out)


def smooth(forward, backward, double[::1] flows, double floor):
    """One symmetric Gauss-Seidel sweep, in place. It adds positive numbers only."""
    cdef Arcs up = arcs_of(forward), down = arcs_of(backward)
    cdef double[::1] half = np.zeros(flows.shape[0])
    cdef Py_ssize_t i
    cdef unsigned mode = flush_subnormals()
    with nogil:
        push(down, &half[0], &flows[0])
        push(up, &half[0], &half[0])
        for i in range(flows.shape[0]):
            flows[i] = 0
        push(up, &flows[0], &half[0])
        push_in_reverse(down, &flows[0])
        for i in range(flows.shape[0]):
            flows[i] = max(flows[i], floor)
    restore_mode(mode)


def pair_up(Py_ssize_t size, const int32_t[::1] sources, const int32_t[::1] targets,
            const double[::1] flows):
    """Group states that exchange much of their flow. Groups are numbered by their first member."""
    cdef double[::1] most = np.zeros(size)
    cdef int32_t[::1] closest = np.zeros(size, np.int32), leader = np.full(size, -1, np.int32)
    cdef int32_t[::1] group = np.full(size, -1, np.int32)
    cdef Py_ssize_t e, attempt
    cdef int32_t i, j, groups = 0
    with nogil:
        for e in range(flows.shape[0]):
            i, j = sources[e], targets[e]
            if flows[e] >= most[i]:
                most[i], closest[i] = flows[e], j
            if flows[e] >= most[j]:
                most[j], closest[j] = flows[e], i
        # First the links that are strong for both ends, then those that are for one.
        for attempt in range(2):
            for e in range(flows.shape[0]):
                i, j = sources[e], targets[e]
                if leader[i] < 0 and leader[j] < 0 and 2 * flows[e] >= (
                    min(most[i], most[j]) if attempt else max(most[i], most[j])
                ):
                    leader[i] = leader[j] = i
        for i in range(size):
            if leader[i] < 0:
                leader[i] = leader[closest[i]] if leader[closest[i]] >= 0 else i
        for i in range(size):
            if group[leader[i]] < 0:
                group[leader[i]] = groups
                groups += 1
            closest[i] = group[leader[i]]
    return np.asarray(closest), groups
