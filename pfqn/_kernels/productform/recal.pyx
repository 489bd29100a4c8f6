"""The weights of the stations' totals, one job at a time (RECAL; Conway and Georganas 1986).

Station 0 holds the jobs that the others do not, station 1 runs along a row, and the counts of the
rest name the row. Rows are sorted by the sum of those counts, so a step works in place from the
last row to the first.
"""

import numpy as np

from libc.math cimport ilogb, ldexp
from libc.stdint cimport int32_t, int64_t

from pfqn._kernels.common.loops cimport Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

cdef extern from "<fenv.h>" nogil:
    int FE_UNDERFLOW
    int feclearexcept(int)
    int fetestexcept(int)

cdef enum:
    # The weights are scaled to sum to about 2 ** TOP, which leaves the most range below.
    TOP = 900
    MOST_AXES = 64
    # Sums of so many rows are added in long doubles, which bounds their rounding.
    ROWS_AT_ONCE = 1024

TOTAL_EXPONENT = TOP
MOST_STATIONS = MOST_AXES


cdef class Simplex:
    """`first[s]` is the first row whose `counts` sum to s, and `starts` has each row's first cell.

    `below` has the first cell of the row with one job fewer at each station. Cell 0 is in no row.
    """

    cdef const int64_t[::1] starts, first, room
    cdef const int32_t[:, ::1] counts
    cdef const int64_t[:, ::1] below

    def __cinit__(self, starts, first, counts, below, room):
        self.starts, self.first, self.counts, self.below = starts, first, counts, below
        self.room = room

    def add_jobs(
        self, double[::1] values, int64_t jobs, double total, const int64_t[::1] classes,
        const double[:, ::1] demands, const double[:, ::1] gains, double floor, Watch watch
    ):
        """W(n) = floor + Σ demands[r, i] gains[i, n_i] W(n - e_i), for each r of `classes`.

        `values` holds so many `jobs`, and sums to `total`. No demand or gain exceeds 1. Returns the
        new total, the power of 2 that it was scaled by, and whether anything underflowed.
        """
        cdef const Loops* loops = selected()
        cdef double[:, ::1] tables = np.empty((2, gains.shape[1]))
        cdef const double* sources[MOST_AXES]
        cdef double[MOST_AXES] weights
        cdef const double* own
        cdef int64_t k, m, s, row, i, n, terms, low, count, shift, exponent = 0
        cdef int64_t named = self.counts.shape[1], sums = self.first.shape[0] - 1
        cdef double scale
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                feclearexcept(FE_UNDERFLOW)
                for k in range(classes.shape[0]):
                    if not total > 1e-30:
                        break
                    own, jobs, shift = &demands[classes[k], 0], jobs + 1, TOP - ilogb(total)
                    scale, exponent, total = ldexp(1, shift), exponent + shift, 0
                    for m in range(jobs + 1):
                        tables[0, m] = scale * own[0] * gains[0, jobs - m]
                        tables[1, m] = scale * own[1] * gains[1, m]
                    for s in range(min(jobs, sums - 1), -1, -1):
                        low = max(0, jobs - s - self.room[0])
                        count = min(self.room[1], jobs - s) + 1 - low
                        if count <= 0:
                            break
                        for row in range(self.first[s], self.first[s + 1]):
                            terms = 0
                            for i in range(named):
                                n = self.counts[row, i]
                                if n and own[i + 2]:
                                    weights[terms] = scale * own[i + 2] * gains[i + 2, n]
                                    sources[terms] = &values[self.below[row, i] + low]
                                    terms += 1
                            total += loops.recal_step(
                                &values[self.starts[row] + low], &tables[0, s + low],
                                &tables[1, low], sources, weights, terms, count, floor,
                            )
                        watch.tick(
                            <double>(count + 20) * (named + 2) * (self.first[s + 1] - self.first[s])
                        )
            return total, exponent, fetestexcept(FE_UNDERFLOW) != 0
        finally:
            restore_mode(mode)

    def marginals(
        self, const double[::1] values, int64_t jobs, const double[:, ::1] factors, Watch watch
    ):
        """By station and count, the sum of W(n) Π factors[i, n_i]. No factor exceeds 1."""
        cdef const Loops* loops = selected()
        found = np.zeros((factors.shape[0], jobs + 1), np.longdouble)
        cdef long double[:, ::1] sums = found
        cdef double[:, ::1] part = np.zeros((factors.shape[0], jobs + 1))
        cdef double[::1] both = np.empty(jobs + 1), column = np.empty(jobs + 1)
        cdef const double* cells
        cdef int64_t s, row, block, end, i, m, low, count, named = self.counts.shape[1]
        cdef double weight, total
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for s in range(min(jobs, self.first.shape[0] - 2), -1, -1):
                    low = max(0, jobs - s - self.room[0])
                    count = min(self.room[1], jobs - s) + 1 - low
                    if count <= 0:
                        break
                    for m in range(count):  # backwards, for `reversed_dot`
                        both[count - 1 - m] = factors[0, jobs - s - low - m] * factors[1, low + m]
                    block = self.first[s]
                    while block < self.first[s + 1]:
                        end = min(block + ROWS_AT_ONCE, self.first[s + 1])
                        column[:count] = 0
                        for row in range(block, end):
                            weight, cells = 1, &values[self.starts[row] + low]
                            for i in range(named):
                                weight *= factors[i + 2, self.counts[row, i]]
                            loops.add_scaled(&column[0], cells, count, weight, 1)
                            total = weight * loops.reversed_dot(cells, &both[count - 1], count)
                            for i in range(named):
                                part[i + 2, self.counts[row, i]] += total
                        for m in range(count):
                            total = column[m] * both[count - 1 - m]
                            sums[0, jobs - s - low - m] += total
                            sums[1, low + m] += total
                        for i in range(2, named + 2):
                            for m in range(0 if named > 1 else s, s + 1):
                                sums[i, m] += part[i, m]
                                part[i, m] = 0
                        watch.tick(<double>(count + 20) * (named + 2) * (end - block))
                        block = end
        finally:
            restore_mode(mode)
        return found
