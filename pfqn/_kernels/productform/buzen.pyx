"""Buzen's algorithm for one class, in O(M N), across SIMD lanes.

It takes single servers with constant rates and no limits, demands scaled so that none is above 1,
and a population of at least 1. It returns log G(N), G(N - 1) / G(N), and the queue lengths.
"""

import numpy as np

from libc.math cimport log, log1p, logl
from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected


def buzen(const long double[::1] scaled_demands, int64_t population):
    """Buzen (1973), tilted. The table is swept by antidiagonals, which have no dependencies."""
    cdef Py_ssize_t i, first, last, size = scaled_demands.shape[0]
    cdef double[:, ::1] memory = np.zeros((4, size + 1))
    cdef double[::1] totals = np.empty(population + 1)
    cdef double* loads = &memory[0, 0]
    cdef double* queues = &memory[1, 0]
    cdef double* previous = &memory[2, 1]
    cdef double* current = &memory[3, 1]
    cdef const Loops* loops = selected()
    cdef double pole = find_pole(scaled_demands, population)
    cdef long double log_scale = population * logl(pole)
    cdef int64_t n
    cdef Watch watch = Watch()
    for i in range(size):
        loads[i] = <double>(scaled_demands[i] / pole)
        log_scale -= log1p(-loads[i])
    previous[-1] = 1
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            # Entry i of antidiagonal n is the chance that stations 0..i hold n - i jobs.
            for n in range(population + size):
                first, last = max(0, n - population), min(n, size - 1)
                loops.buzen_step(current + first, previous + first, loads + first, last - first + 1)
                previous[-1] = 0
                previous, current = current, previous
                if last == size - 1:
                    totals[n - last] = previous[last]
                watch.tick(30 + last - first)
            # The mean queue is the sum over k >= 1 of load ** k G(N - k) / G(N).
            for n in range(population):
                if totals[n] > 0:
                    break
            for n in range(n, population):
                loops.horner_step(queues, loads, size, totals[n])
                watch.tick(30 + size)
    finally:
        restore_mode(mode)
    return (
        <double>(log_scale + log(totals[population])),
        totals[population - 1] / totals[population] / pole,
        np.asarray(memory[1, :size]) / totals[population],
    )


cdef double find_pole(const long double[::1] demands, int64_t population) noexcept nogil:
    """An s > 1 with sum d / (s - d) near N. The sum is convex, so Newton climbs to the root."""
    cdef double pole = 1 + 1.0 / population, excess, slope, demand, mean
    cdef Py_ssize_t i
    cdef int _
    for _ in range(200):
        excess, slope = -population, 0
        for i in range(demands.shape[0]):
            demand = <double>demands[i]
            mean = demand / (pole - demand)
            excess += mean
            slope += mean / (pole - demand)
        if excess * excess <= 0.01 * slope * pole:
            break
        pole += excess / slope
    return pole
