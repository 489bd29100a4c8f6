"""Networks of single servers with constant rates and no limits, in O(M N), across SIMD lanes.

Both functions take demands scaled so that none is above 1, and a population of at least 1.
They return log G(N), the throughput G(N - 1) / G(N), and the queue lengths.
"""

import numpy as np

from libc.math cimport log, log1p, logl
from libc.stdint cimport int64_t

from pfqn._kernels.extended cimport Extended, extended, logarithm, scaled
from pfqn._kernels.loops cimport LANES, Loops
from pfqn._kernels.runtime cimport Watch, flush_subnormals, restore_mode, selected


def mva(const long double[::1] scaled_demands, int64_t population, double think_time):
    """Reiser and Lavenberg (1980). The think time counts as a demand in the scaling."""
    cdef Py_ssize_t i, size = scaled_demands.shape[0], padded = (size + LANES - 1) // LANES * LANES
    cdef double[:, ::1] memory = np.zeros((2, padded + LANES))
    cdef double* demands = &memory[0, 0]
    cdef double* residence = &memory[1, 0]
    cdef const Loops* loops = selected()
    cdef long double exact_total = think_time
    cdef double total, throughput = 0, coupling = 0, cycle, product = 1
    cdef Extended constant = extended(1, 0)
    cdef int64_t n
    cdef Watch watch = Watch()
    for i in range(size):
        demands[i] = <double>scaled_demands[i]
        exact_total += demands[i]
    total = <double>exact_total
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for n in range(1, population + 1):
                # Z + sum R(n) = Z + sum D + X(n - 1) sum D R(n - 1). The division then does
                # not have to wait for this step's pass over the stations.
                cycle = total + throughput * coupling
                coupling = loops.mva_step(residence, demands, padded, throughput)
                throughput = n / cycle
                product *= throughput
                if n % 16 == 0:
                    constant, product = scaled(constant, product), 1
                    watch.tick(16.0 * (30 + size))
    finally:
        restore_mode(mode)
    queues = np.asarray(memory[1, :size]) * throughput
    return -<double>logarithm(scaled(constant, product)), throughput, queues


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
