# distutils: define_macros=CYTHON_CCOMPLEX=0
"""The frequencies at which a product of characteristic functions is not negligible.

Station i has the function φ_i = Σ_n p_i(n) s^n, at s = e^(iθ) Σ_r shares[i, r] e^(iω_r). Along a
line only θ changes, so |φ_i| is at most the polynomial at |s| on all of it.
"""

import numpy as np

from libc.math cimport exp, sqrt
from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport LANES, Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

PADDING = 2 * LANES


def polynomial(const double[::1] coefficients, const double[:, ::1] points, Watch watch):
    """Its values. Both have a real and an imaginary row, padded to a multiple of PADDING."""
    found = np.empty((2, points.shape[1]))
    cdef double[:, ::1] values = found
    cdef const Loops* loops = selected()
    cdef unsigned mode = flush_subnormals()
    with nogil:
        loops.complex_horner(
            &values[0, 0], &values[1, 0], &points[0, 0], &points[1, 0], points.shape[1],
            &coefficients[0], coefficients.shape[0],
        )
        restore_mode(mode)
        watch.tick(2.0 * points.shape[1] * coefficients.shape[0])
    return found


cdef inline double complex mixed(
    const double* shares, const double complex* waves, int64_t classes
) noexcept nogil:
    cdef double real = 0, imag = 0
    cdef int64_t r
    for r in range(classes):
        real += shares[r] * waves[r].real
        imag += shares[r] * waves[r].imag
    return real + 1j * imag


cdef inline double modulus(double real, double imag) noexcept nogil:
    return sqrt(real * real + imag * imag)


def search(
    const double complex[:, ::1] lines, const double complex[::1] turns,
    const double[::1] coefficients, const int64_t[::1] starts, const double[:, ::1] shares,
    const double[::1] thinking, double floor, double threshold, unsigned char[:, ::1] kept,
    Watch watch,
):
    """Mark the points at which Π max(|φ_i|, floor), times the delay's |φ|, reaches `threshold`.

    A row of `lines` has e^(iω_r), and `turns` has e^(iθ). The delay holds Poisson numbers of jobs,
    with the means `thinking`. Returns the number of multiplications that it took.
    """
    cdef const Loops* loops = selected()
    cdef int64_t stations = shares.shape[0], classes = shares.shape[1], line, i, k, n, count, alive
    cdef double complex[::1] centres = np.empty(stations, complex)
    cdef double[::1] bounds = np.empty(stations)
    cdef double[:, ::1] points = np.zeros((5, turns.shape[0] + PADDING))
    cdef int64_t[::1] which = np.empty(turns.shape[0], np.int64)
    cdef double* sizes = &points[4, 0]
    cdef double complex delay, point
    cdef double bound, value, radius, thinkers = np.sum(thinking), work = 0, before
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for line in range(lines.shape[0]):
                before, delay = work, mixed(&thinking[0], &lines[line, 0], classes)
                bound, i = exp(modulus(delay.real, delay.imag) - thinkers), 0
                while i < stations and bound >= threshold:
                    centres[i] = mixed(&shares[i, 0], &lines[line, 0], classes)
                    radius, value = modulus(centres[i].real, centres[i].imag), 0
                    for n in range(starts[i + 1] - 1, starts[i] - 1, -1):
                        value = value * radius + coefficients[n]
                    bounds[i] = max(value, floor)
                    bound *= bounds[i]
                    work += starts[i + 1] - starts[i] + 2 * classes + 8
                    i += 1
                alive = 0
                if bound >= threshold:
                    radius = modulus(delay.real, delay.imag)
                    for k in range(turns.shape[0]):
                        value = (turns[k] * delay).real - radius
                        sizes[alive], which[alive] = bound * exp(value) if value else bound, k
                        alive += sizes[alive] >= threshold
                    work += 8 * turns.shape[0]
                i = 0
                while i < stations and alive:
                    for k in range(alive):
                        point = turns[which[k]] * centres[i]
                        points[0, k], points[1, k] = point.real, point.imag
                    n = starts[i + 1] - starts[i]
                    loops.complex_horner(
                        &points[2, 0], &points[3, 0], &points[0, 0], &points[1, 0], alive,
                        &coefficients[starts[i]], n,
                    )
                    work += (alive + 8) * (n / 2.0 + 6)
                    count, alive, radius = alive, 0, 1 / bounds[i]
                    for k in range(count):
                        value = max(modulus(points[2, k], points[3, k]), floor)
                        sizes[alive], which[alive] = sizes[k] * value * radius, which[k]
                        alive += sizes[alive] >= threshold
                    watch.tick(2.0 * count * n)
                    i += 1
                for k in range(alive):
                    kept[line, which[k]] = 1
                work += 20
                watch.tick(work - before)
    finally:
        restore_mode(mode)
    return work
