"""Stationary weights of a chain, by Grassmann, Taksar and Heyman (1985).

This is Gaussian elimination in which each pivot is the sum of the rates that remain in its row.
Nothing is subtracted, so every weight has full relative accuracy. Only the envelope of the
matrix is stored, so a long, narrow chain takes linear time.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from pfqn._kernels.common.loops cimport Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

ctypedef long double wide

ctypedef fused real:
    double
    wide


cdef class Elimination:
    """The plan for an irreducible chain, whose arcs come as lists of (sources, targets, rates).

    `entries` is the number of matrix entries that solving stores, and `work` its multiplications.
    """

    cdef object arcs
    cdef int64_t[::1] low, top, start
    cdef readonly double entries, work

    def __cinit__(self, Py_ssize_t size, arcs):
        cdef int64_t[::1] low = np.arange(size), top = np.arange(size), start = np.arange(size)
        cdef const int32_t[::1] sources, targets
        cdef Py_ssize_t e, i, high = 0
        cdef int64_t stored = 0
        for sources, targets, _ in arcs:
            for e in range(sources.shape[0]):
                low[sources[e]] = min(low[sources[e]], targets[e])
                top[targets[e]] = min(top[targets[e]], sources[e])
        # Removing a state gives its arcs to the states that lead to it, so both bounds spread.
        for i in range(size - 2, -1, -1):
            low[i], top[i] = min(low[i], low[i + 1]), min(top[i], top[i + 1])
        for i in range(size):
            while high + 1 < size and top[high + 1] <= i:
                high += 1
            start[i] = stored - low[i]
            stored += high - low[i] + 1
            self.work += <double>(i - low[i] + 8) * (i - top[i])
        self.arcs, self.low, self.top, self.start, self.entries = arcs, low, top, start, stored

    def solve(self):
        """The weights, in the precision of the rates, with the largest scaled to 1."""
        cdef long double[::1] weights = np.zeros(self.low.shape[0], np.longdouble)
        matrix = np.zeros(int(self.entries), self.arcs[0][2].dtype)
        for sources, targets, rates in self.arcs:
            np.add.at(matrix, np.asarray(self.start)[sources] + targets, rates)
        cdef unsigned mode = flush_subnormals()
        try:
            if matrix.dtype == np.float64:
                eliminate[double](self, matrix, weights)
            else:
                eliminate[wide](self, matrix, weights)
        finally:
            restore_mode(mode)
        with np.errstate(all="ignore"):
            return np.asarray(weights) / np.max(weights)


cdef int eliminate(Elimination plan, real[::1] matrix, long double[::1] weights) except -1:
    cdef Py_ssize_t i, j, k, low, size = weights.shape[0], live = 0
    cdef const Loops* loops = selected()
    cdef long double total
    cdef real share
    cdef real* row
    cdef real* pivot
    cdef Watch watch = Watch()
    with nogil:
        for k in range(size - 1, 0, -1):
            pivot, low, total = &matrix[0] + plan.start[k], plan.low[k], 0
            for j in range(low, k):
                total += pivot[j]
            for i in range(plan.top[k], k):
                row = &matrix[0] + plan.start[i]
                if row[k] == 0:
                    continue
                share = row[k] = <real>(row[k] / total)
                if real is double:
                    loops.add_scaled(row + low, pivot + low, k - low, share, 1)
                else:
                    for j in range(low, k):
                        row[j] += share * pivot[j]
                watch.tick(20.0 + k - low)
        weights[0] = 1
        for k in range(1, size):
            total = 0
            for i in range(plan.top[k], k):
                total += weights[i] * matrix[plan.start[i] + k]
            weights[k] = total
            if total > 1e150:  # weights that grow along the chain must not overflow
                for i in range(live, k + 1):
                    weights[i] /= total
                while weights[live] == 0:
                    live += 1
            watch.tick(10.0 * (k - plan.top[k]))
    return 0
