"""Convolution with a factor that ends in a geometric tail, at every count, with no subtraction."""

import numpy as np

from libc.stdint cimport int64_t

from pfqn._kernels.common.runtime cimport Watch


def convolved(const long double[::1] given, const long double[::1] head,
              const long double[::1] tail, int64_t length, int64_t count):
    """The first `count` terms. After its head, the factor is (a + b t) r^t for t < length.

    `tail` has a, b and r. Its sums S = Σ r^t x[n - t] and T = Σ t r^t x[n - t] come from one
    recursion if the tail never ends within the count, and else from doubling the length.
    """
    cdef int64_t size = min(given.shape[0], count), start = head.shape[0], n, k, done = 1
    cdef int64_t span = count - start, bit = int(length).bit_length() - 1
    result = np.zeros(count, np.longdouble)
    cdef long double[::1] out = result
    cdef long double[:, ::1] rows = np.zeros((3, max(span, 1)), np.longdouble)
    cdef long double* x = &rows[0, 0]
    cdef long double* s = &rows[1, 0]
    cdef long double* t = &rows[2, 0]
    cdef long double total, other = 0, ratio = tail[2], power = tail[2]
    cdef bint slopes = tail[1] != 0
    cdef Watch watch = Watch()
    with nogil:
        for n in range(count if start else 0):
            total = 0
            for k in range(max(0, n - size + 1), min(start, n + 1)):
                total += head[k] * given[n - k]
            out[n] = total
            watch.tick(5.0 * start)
        for n in range(min(size, span)):
            x[n] = s[n] = given[n]
        total = 0
        for n in range(span if length >= span else 0):
            other, total = ratio * (other + total), x[n] + ratio * total
            s[n], t[n] = total, other
        while length < span and bit > 0:
            bit -= 1
            for n in range(span - 1 if slopes else 0, done - 1, -1):
                t[n] += power * (t[n - done] + done * s[n - done])
            for n in range(span - 1, done - 1, -1):
                s[n] += power * s[n - done]
            done, power = 2 * done, power * power
            if length >> bit & 1:
                for n in range(done, span):
                    s[n] += power * x[n - done]
                for n in range(done, span if slopes else 0):
                    t[n] += power * done * x[n - done]
                done, power = done + 1, power * ratio
        for n in range(span if length else 0):
            out[start + n] += tail[0] * s[n] + tail[1] * t[n]
    return result
