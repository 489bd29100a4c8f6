"""Mean value analysis of one class, in O(M N), across SIMD lanes.

It takes single servers with constant rates and no limits, demands scaled so that none is above 1,
and a population of at least 1. It returns log G(N), G(N - 1) / G(N), and the queue lengths.
"""

import numpy as np

from libc.stdint cimport int64_t

from pfqn._kernels.common.extended cimport Extended, extended, logarithm, scaled
from pfqn._kernels.common.loops cimport LANES, Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected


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
