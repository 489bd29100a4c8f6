"""The order in which to combine stations so that each query meets all of the others.

A query leaves out one station, or two. Dividing a station out of the whole would cancel, so the
queries are halved again and again instead, and each half takes in the stations that none of its
queries leaves out. Q queries cost about 2 Q log Q combinations and log Q vectors. Only the
totals that the remaining stations can still bring to the population are kept.

The steps are rows of (kind, depth, index, low, high):
  ENTER   the vector at `depth` starts as the one above it; at depth 0, as the empty network
  ABSORB  combine station `index` into the vector at `depth`, for the totals low..high
  LEAF    the vector at `depth` holds every station that query `index` does not leave out
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy

from pfqn._kernels.productform.rows cimport ABSORB, ENTER, LEAF, Step

KINDS = (ENTER, ABSORB, LEAF)


cdef class Planner:
    cdef const int64_t[::1] low, high, cost
    cdef const int64_t[:, ::1] queries
    cdef int64_t[::1] seen, cost_before
    cdef int64_t population, all_low, all_high, stamp, count, room
    cdef int64_t depth, width
    cdef double work
    cdef Step* steps

    def __dealloc__(self):
        free(self.steps)

    cdef int emit(self, Step step) except -1:
        cdef Step* grown
        if self.count == self.room:
            self.room = 2 * self.room + 1024
            grown = <Step*>realloc(self.steps, self.room * sizeof(Step))
            if grown == NULL:
                raise MemoryError
            self.steps = grown
        self.steps[self.count] = step
        self.count += 1
        return 0

    cdef int visit(
        self, int64_t depth, int64_t begin, int64_t end, const int64_t* pending, int64_t size,
        int64_t low, int64_t high, int64_t width, int part, int parts,
    ) except -1:
        """Plan the queries begin..end. The absorbed stations hold from `low` to `high` jobs."""
        cdef int64_t k, station, kept = 0, first, last, middle
        cdef int64_t* rest = <int64_t*>malloc((size + 1) * sizeof(int64_t))
        if rest == NULL:
            raise MemoryError
        try:
            self.depth = max(self.depth, depth)
            self.emit(Step(ENTER, depth, 0, 0, 0))
            self.stamp += 1
            for k in range(begin, end):
                self.seen[self.queries[k, 0]] = self.stamp
                if self.queries[k, 1] >= 0:
                    self.seen[self.queries[k, 1]] = self.stamp
            for k in range(size):
                station = pending[k]
                if self.seen[station] == self.stamp:
                    rest[kept] = station
                    kept += 1
                    continue
                low += self.low[station]
                high += self.high[station]
                first = max(low, self.population - (self.all_high - high))
                last = min(high, self.population - (self.all_low - low))
                self.emit(Step(ABSORB, depth, station, first, last))
                self.work += <double>max(width, last - first + 1) * min(
                    self.cost[station], min(width, last - first + 1) + 32
                )
                width = last - first + 1
                self.width = max(self.width, width)
            if end - begin == 1:
                if part == 0:
                    self.emit(Step(LEAF, depth, begin, 0, 0))
                    station = self.queries[begin, 1]
                    self.work += <double>width * (8 if station < 0 else 4 * self.cost[station])
                return 0
            middle = self.middle(begin, end)
            if parts == 1 or part % 2 == 0:
                self.visit(
                    depth + 1, begin, middle, rest, kept, low, high, width,
                    part // 2, max(1, parts // 2),
                )
            if parts == 1 or part % 2 == 1:
                self.visit(
                    depth + 1, middle, end, rest, kept, low, high, width,
                    part // 2, max(1, parts // 2),
                )
        finally:
            free(rest)
        return 0

    cdef int64_t middle(self, int64_t begin, int64_t end) noexcept:
        """Split by cost, so that a costly station is absorbed few times."""
        cdef int64_t half = (self.cost_before[begin] + self.cost_before[end]) // 2
        cdef int64_t left = begin + 1, right = end - 1, reward
        while left < right:
            reward = (left + right) // 2
            if self.cost_before[reward] < half:
                left = reward + 1
            else:
                right = reward
        return left


def plan(
    int64_t population, const int64_t[::1] low, const int64_t[::1] high, const int64_t[::1] cost,
    const int64_t[::1] order, const int64_t[:, ::1] queries, int part, int parts,
):
    """One of `parts` (a power of two) independent schedules that together answer the queries.

    Stations are absorbed in `order`. A query's second station is -1 if it has only one. Returns
    the steps, their greatest depth, the widest vector, and an estimate of the work.
    """
    cdef Planner planner = Planner()
    cdef Py_ssize_t k
    planner.population = population
    planner.low, planner.high, planner.cost, planner.queries = low, high, cost, queries
    planner.seen = np.zeros(low.shape[0], np.int64)
    planner.cost_before = np.zeros(queries.shape[0] + 1, np.int64)
    planner.width = 1
    for k in range(low.shape[0]):
        planner.all_low += low[k]
        planner.all_high += high[k]
        planner.width = max(planner.width, high[k] - low[k] + 1)
    for k in range(queries.shape[0]):
        planner.cost_before[k + 1] = planner.cost_before[k] + cost[queries[k, 0]]
    planner.visit(0, 0, queries.shape[0], &order[0], order.shape[0], 0, 0, 1, part, parts)
    cdef int64_t[:, ::1] steps = np.empty((planner.count, 5), np.int64)
    memcpy(&steps[0, 0], planner.steps, planner.count * sizeof(Step))
    return np.asarray(steps), planner.depth, planner.width, planner.work
