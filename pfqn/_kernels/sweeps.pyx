"""Passes over a chain's lists of arcs, for the iterative solvers.

The unknowns are the flows z out of the states, which satisfy z = F z + B z, where F has the arcs
to later states and B those to earlier ones. Since the lists are sorted by source, one pass in
place applies (I - F)^-1, and one in reverse (I - B)^-1.
"""

import numpy as np

from libc.stdint cimport int32_t

from pfqn._kernels.runtime cimport flush_subnormals, restore_mode

cdef struct Arcs:
    const int32_t* sources
    const int32_t* targets
    const double* chances
    Py_ssize_t count


cdef Arcs arcs_of(arrays) except *:
    cdef const int32_t[::1] sources = arrays[0], targets = arrays[1]
    cdef const double[::1] chances = arrays[2]
    return Arcs(&sources[0], &targets[0], &chances[0], sources.shape[0])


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


# The rows of the matrix of vectors.
cdef enum:
    RESIDUAL, SHADOW, DIRECTION, IMAGE, SECOND, SOLUTION, SWEPT, WEIGHTS

VECTORS = WEIGHTS + 1
ROWS = (RESIDUAL, SHADOW, SOLUTION, WEIGHTS)


cdef class Block:
    """One thread's states in BiCGSTAB on (I - F)^-1 (I - F - B - R) (I - B)^-1.

    R has the arcs that come from other blocks. With t = (I - B)^-1 v, the product with v is
    t + (I - F)^-1 (v - t - R t), so it costs no more than the preconditioner (Eisenstat 1981).
    All blocks must finish one method before any starts the next. Each returns its part of some
    inner products, which are weighted by the row WEIGHTS.
    """

    cdef object arrays
    cdef Arcs forward, backward, crossing
    cdef double[:, ::1] rows
    cdef Py_ssize_t begin, end

    def __cinit__(self, forward, backward, crossing, double[:, ::1] vectors, begin, end):
        self.arrays = forward, backward, crossing
        self.forward, self.backward = arcs_of(forward), arcs_of(backward)
        self.crossing = arcs_of(crossing)
        self.rows, self.begin, self.end = vectors, begin, end

    cdef inline double* row(self, int which) noexcept nogil:
        return &self.rows[which, 0]

    def start(self):
        """Precondition the residual, and clear the rest."""
        cdef double* r = self.row(RESIDUAL)
        cdef double norm = 0
        cdef Py_ssize_t i
        with nogil:
            push(self.forward, r, r)
            for i in range(self.begin, self.end):
                self.rows[SHADOW, i] = r[i] * self.rows[WEIGHTS, i]
                norm += r[i] * self.rows[SHADOW, i]
                self.rows[DIRECTION, i] = self.rows[IMAGE, i] = self.rows[SOLUTION, i] = 0
        return (norm,)

    def turn(self, double beta, double omega):
        cdef double* p = self.row(DIRECTION)
        cdef double* t = self.row(SWEPT)
        cdef const double* r = self.row(RESIDUAL)
        cdef const double* v = self.row(IMAGE)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.begin, self.end):
                t[i] = p[i] = r[i] + beta * (p[i] - omega * v[i])
            push_in_reverse(self.backward, t)
        return ()

    def half_step(self, double alpha):
        cdef double* r = self.row(RESIDUAL)
        cdef double* t = self.row(SWEPT)
        cdef const double* v = self.row(IMAGE)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.begin, self.end):
                t[i] = r[i] = r[i] - alpha * v[i]
            push_in_reverse(self.backward, t)
        return ()

    def multiply(self, bint second):
        """Finish the product y of x. Gives y·y, and x·y or else x·x and shadow·y."""
        cdef const double* x = self.row(RESIDUAL if second else DIRECTION)
        cdef double* y = self.row(SECOND if second else IMAGE)
        cdef const double* t = self.row(SWEPT)
        cdef const double* w = self.row(WEIGHTS)
        cdef const double* shadow = self.row(SHADOW)
        cdef double square = 0, other = 0, along = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.begin, self.end):
                y[i] = x[i] - t[i]
            for i in range(self.crossing.count):
                y[self.crossing.targets[i]] -= (
                    self.crossing.chances[i] * t[self.crossing.sources[i]]
                )
            push(self.forward, y, y)
            if second:
                for i in range(self.begin, self.end):
                    y[i] += t[i]
                    square += w[i] * y[i] * y[i]
                    other += w[i] * y[i] * x[i]
            else:
                for i in range(self.begin, self.end):
                    y[i] += t[i]
                    square += w[i] * y[i] * y[i]
                    other += w[i] * x[i] * x[i]
                    along += shadow[i] * y[i]
        return square, other, along

    def full_step(self, double alpha, double omega):
        """Gives shadow·r and r·r."""
        cdef double* r = self.row(RESIDUAL)
        cdef double* x = self.row(SOLUTION)
        cdef const double* p = self.row(DIRECTION)
        cdef const double* t = self.row(SECOND)
        cdef const double* w = self.row(WEIGHTS)
        cdef const double* shadow = self.row(SHADOW)
        cdef double along = 0, square = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.begin, self.end):
                x[i] += alpha * p[i] + omega * r[i]
                r[i] -= omega * t[i]
                along += shadow[i] * r[i]
                square += w[i] * r[i] * r[i]
        return along, square

    def finish(self):
        """Turn the solution into the correction of the flows."""
        with nogil:
            push_in_reverse(self.backward, self.row(SOLUTION))
        return ()
