"""Moments and characteristic functions of tilted factors, for single_chain/spectral.py."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport BLOCK, Loops
from pfqn._kernels.productform.rows cimport Row
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected
from pfqn._kernels.productform.tilt cimport Piece, Tilted, write_values

cdef enum:
    CHUNK = 256

COLUMNS_AT_ONCE = BLOCK


def describe(Tilted tilted):
    """For each factor: its mean, second and fourth central moments, and total variation."""
    cdef const int64_t[:, ::1] support = tilted.support
    cdef double[:, ::1] out = np.empty((4, support.shape[0]))
    cdef double[::1] values = np.empty(np.max(tilted.support[:, 2] - tilted.support[:, 0]) + 1)
    cdef const Piece* piece
    cdef double mean, second, fourth, variation, before, square
    cdef Py_ssize_t i, k, count
    cdef Watch watch = Watch()
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for i in range(support.shape[0]):
                piece = tilted.pieces + i
                count = piece.last - piece.first + 1
                write_values(&values[0], piece, NULL, NULL, piece.first, piece.last)
                mean = second = fourth = variation = before = 0
                for k in range(count):
                    mean += k * values[k]
                    variation += fabs(values[k] - before)
                    before = values[k]
                for k in range(count):
                    square = (k - mean) * (k - mean)
                    second += square * values[k]
                    fourth += square * square * values[k]
                out[0, i], out[1, i], out[2, i] = piece.first + mean, second, fourth
                out[3, i] = variation + before
                watch.tick(10.0 * count)
    finally:
        restore_mode(mode)
    return np.asarray(out)


def transform(
    Tilted tilted, const int64_t[:, ::1] reward_rows, const long double[::1] pool,
    const int64_t[::1] shifts, const double[:, ::1] waves,
):
    """For each reward, the sum over n of w(n) p(n) waves[n + shifts[station]].

    The number of columns of `waves` is a multiple of COLUMNS_AT_ONCE.
    """
    cdef Py_ssize_t k, columns = waves.shape[1], block
    cdef double[:, ::1] out = np.zeros((reward_rows.shape[0], columns))
    cdef double[CHUNK] values
    cdef const Loops* loops = selected()
    cdef const Row* reward
    cdef const Piece* piece
    cdef int64_t first, last, stop
    cdef Watch watch = Watch()
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for k in range(reward_rows.shape[0]):
                reward = <const Row*>&reward_rows[k, 0]
                piece = tilted.pieces + reward.station
                first, last = max(piece.first, reward.first), min(piece.last, reward.last)
                while first <= last:
                    stop = min(last, first + CHUNK - 1)
                    write_values(values, piece, reward, &pool[0], first, stop)
                    for block in range(columns // BLOCK):
                        loops.accumulate(
                            &out[k, block * BLOCK], values, stop - first + 1,
                            &waves[first + shifts[reward.station], block * BLOCK], columns,
                        )
                    watch.tick((stop - first + 1.0) * columns / 4)
                    first = stop + 1
    finally:
        restore_mode(mode)
    return np.asarray(out)
