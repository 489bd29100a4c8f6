"""Stationary weights of a dense chain, by Grassmann, Taksar and Heyman (1985).

This is Gaussian elimination in which each pivot is the sum of the rates that remain in its row.
Nothing is subtracted, so every weight has full relative accuracy.
"""

import numpy as np

from pfqn._kernels.loops cimport Loops
from pfqn._kernels.runtime cimport Watch, selected

ctypedef long double wide

ctypedef fused real:
    double
    wide


def gth(matrix):
    """The weights of an irreducible matrix of rates, the first being 1. Overwrites the matrix."""
    cdef long double[::1] weights = np.zeros(len(matrix), np.longdouble)
    if matrix.dtype == np.float64:
        solve[double](matrix, weights)
    else:
        solve[wide](matrix, weights)
    return np.asarray(weights)


cdef int solve(real[:, ::1] rates, long double[::1] weights) except -1:
    cdef Py_ssize_t i, j, k, size = rates.shape[0]
    cdef const Loops* loops = selected()
    cdef long double total
    cdef real share
    cdef Watch watch = Watch()
    with nogil:
        for k in range(size - 1, 0, -1):
            total = 0
            for j in range(k):
                total += rates[k, j]
            for i in range(k):
                share = rates[i, k] = <real>(rates[i, k] / total)
                if share == 0:
                    continue
                if real is double:
                    loops.add_scaled(&rates[i, 0], &rates[k, 0], k, share, 1)
                else:
                    for j in range(k):
                        rates[i, j] += share * rates[k, j]
                watch.tick(2.0 * k)
        weights[0] = 1
        for i in range(size - 1):
            for k in range(i + 1, size):
                weights[k] += weights[i] * rates[i, k]
    return 0
