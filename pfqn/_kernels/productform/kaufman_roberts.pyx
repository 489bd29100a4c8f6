"""Convolution over the places that jobs take, where a job may take several on several links.

A cell of the lattice holds the weight of all states that take exactly so many places on each link.
The numbers cannot overflow and nothing is subtracted, so every cell has full relative accuracy.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, expl, floorl
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from pfqn._kernels.common.extended cimport (
    LOG_LEVEL, Extended, extended, logarithm, plus, scaled, times
)
from pfqn._kernels.common.runtime cimport Watch

BYTES_PER_CELL = sizeof(Extended)
cdef Extended ZERO = Extended(0, 0)


cdef inline Extended from_log(long double value) noexcept nogil:
    if value == -INFINITY:
        return ZERO
    cdef long double level = floorl(value / LOG_LEVEL)
    return extended(expl(value - level * LOG_LEVEL), <int64_t>level)


cdef Extended* zeros(int64_t count) except NULL:
    cdef Extended* cells = <Extended*>calloc(count + 1, sizeof(Extended))
    if cells == NULL:
        raise MemoryError
    return cells


@cython.final
cdef class Lattice:
    """It starts with no jobs: the weight is 1 where no place is taken."""

    cdef Extended* cells
    cdef const int64_t[::1] shape
    cdef int64_t[::1] at  # the places of the current cell
    cdef int64_t size
    cdef Watch watch

    def __cinit__(self, const int64_t[::1] shape):
        self.shape, self.at, self.size = shape, np.zeros(len(shape), np.int64), np.prod(shape)
        self.watch = Watch()
        self.cells = zeros(self.size)
        self.cells[0] = Extended(1, 0)

    def __dealloc__(self):
        free(self.cells)

    def copy(self):
        cdef Lattice other = Lattice(self.shape)
        memcpy(other.cells, self.cells, self.size * sizeof(Extended))
        return other

    cdef inline void advance(self) noexcept nogil:
        """After the last cell comes the first."""
        cdef int64_t j
        for j in range(self.shape.shape[0] - 1, -1, -1):
            self.at[j] += 1
            if self.at[j] < self.shape[j]:
                return
            self.at[j] = 0

    cdef inline bint holds(self, const int64_t* places) noexcept nogil:
        """Whether the current cell has the places of one such job."""
        cdef int64_t j
        for j in range(self.shape.shape[0]):
            if self.at[j] < places[j]:
                return False
        return True

    cdef int64_t stride(self, const int64_t* places) noexcept nogil:
        cdef int64_t j, stride = 0
        for j in range(self.shape.shape[0]):
            stride = stride * self.shape[j] + places[j]
        return stride

    cdef int64_t length(self, const int64_t* places) noexcept nogil:
        """The cells from the current one on, one such job apart."""
        cdef int64_t j, length = self.size
        for j in range(self.shape.shape[0]):
            if places[j]:
                length = min(length, (self.shape[j] - 1 - self.at[j]) // places[j] + 1)
        return length

    def start_with(self, const int64_t[:, ::1] places, const long double[::1] loads):
        """Classes with the weights load**n / n!, by c q(c) = sum of load * size * q(c - size).

        That is the recursion of Kaufman and Roberts, and it holds for any one of the links.
        """
        cdef int64_t cell, j, r, classes = loads.shape[0]
        cdef int64_t[::1] strides = np.zeros(classes, np.int64)
        cdef Extended total, fewer
        with nogil:
            for r in range(classes):
                strides[r] = self.stride(&places[r, 0])
            for cell in range(1, self.size):
                self.advance()
                j, total = 0, ZERO
                while self.at[j] == 0:
                    j += 1
                for r in range(classes):
                    if places[r, j] and self.holds(&places[r, 0]):
                        fewer = self.cells[cell - strides[r]]
                        total = plus(total, scaled(fewer, loads[r] * places[r, j]))
                self.cells[cell] = scaled(total, 1 / <long double>self.at[j])
                self.watch.tick(20.0 * classes)
            self.advance()

    def absorb(
        self, const int64_t[::1] places, int64_t first, const long double[::1] logs,
        int64_t tail, long double ratio
    ):
        """Take in a class whose weights, from `first` jobs on, are exp(logs).

        The last of them starts a run of `tail` weights, each `ratio` times the one before.
        """
        cdef int64_t cell, k, n, length, head = logs.shape[0] - 1, longest = self.length(&places[0])
        cdef int64_t stride = self.stride(&places[0])
        cdef Extended* weights = zeros(head + 1 + 3 * longest)
        cdef Extended* line = weights + head + 1
        cdef Extended* run = line + longest
        cdef Extended total
        try:
            with nogil:
                for n in range(head + 1):
                    weights[n] = from_log(logs[n])
                for cell in range(self.size):
                    if not self.holds(&places[0]):
                        length = self.length(&places[0])
                        for k in range(length):
                            line[k] = self.cells[cell + k * stride]
                        windowed(line, run, run + longest, length, tail, ratio)
                        for k in range(length):
                            total = ZERO
                            if k >= first + head:
                                total = times(weights[head], run[k - first - head])
                            for n in range(min(head, k - first + 1)):
                                total = plus(total, times(weights[n], line[k - first - n]))
                            self.cells[cell + k * stride] = total
                            self.watch.tick(40.0 + 20 * min(head, k))
                    self.advance()
        finally:
            free(weights)

    def last_line(self, const int64_t[::1] places):
        """The log weight of the cell that n such jobs would complete to the last cell."""
        cdef int64_t n, stride = self.stride(&places[0])
        cdef long double[::1] logs = np.empty(self.length(&places[0]), np.longdouble)
        with nogil:
            for n in range(logs.shape[0]):
                logs[n] = logarithm(self.cells[self.size - 1 - n * stride])
        return np.asarray(logs)


cdef void windowed(
    const Extended* line, Extended* out, Extended* spare, int64_t length, int64_t width,
    long double ratio
) noexcept nogil:
    """out[k] = the sum of ratio**j * line[k - j] over j < width.

    The line is cut into blocks of that width. A window is the start of one block and the end of
    the one before it, so no term has to be taken out again.
    """
    cdef int64_t k, start = 0
    cdef Extended power
    while start < length:
        out[start] = line[start]
        for k in range(start + 1, min(start + width, length)):
            out[k] = plus(scaled(out[k - 1], ratio), line[k])
        if start:
            # spare[k]: the terms of the block before, from k on, as seen from its last cell.
            power, spare[start - 1] = Extended(1, 0), line[start - 1]
            for k in range(start - 2, start - width, -1):
                power = scaled(power, ratio)
                spare[k] = plus(spare[k + 1], times(power, line[k]))
            power = Extended(1, 0)
            for k in range(start, min(start + width - 1, length)):
                power = scaled(power, ratio)
                out[k] = plus(out[k], times(power, spare[k - width + 1]))
        start += width
