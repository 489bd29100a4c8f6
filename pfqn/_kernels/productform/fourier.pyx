# distutils: define_macros=CYTHON_CCOMPLEX=0
"""Products of the stations' characteristic functions, and where they are not negligible.

Station i has the function φ_i = Σ_n p_i(n) s^n, at s = Σ_r shares[i, r] e^(iω_r). Along a line all
of the ω_r change alike, so |φ_i| is at most the polynomial at |s| on all of it. And
since (1 - s) φ_i has the coefficients p_i(n) - p_i(n - 1), their sizes bound it far from s = 1.
"""

import numpy as np

from libc.math cimport exp, sqrt
from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport LANES, Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

cdef enum:
    PADDING = 2 * LANES
    BLOCK = 2 * PADDING
    # A polynomial is convex in |s|, so the chords between so many points lie above it.
    CHORDS = 256


cdef inline double complex mixed(
    const double* shares, const double complex* waves, int64_t classes
) noexcept nogil:
    cdef double real = 0, imag = 0
    cdef int64_t r
    for r in range(classes):
        real += shares[r] * waves[r].real
        imag += shares[r] * waves[r].imag
    return real + 1j * imag


cdef inline double squared(double real, double imag) noexcept nogil:
    return real * real + imag * imag


cdef inline double on_chord(const double* table, double radius) noexcept nogil:
    cdef double place = min(1.0, radius) * <double>CHORDS
    cdef int64_t k = <int64_t>place
    return table[k] + (place - k) * (table[k + 1] - table[k])


cdef class Polynomials:
    """Number k is that of `stations[k]`, and the first ones are the stations' own.

    In a bound, no |φ_i| counts as less than `floor`. Each row of `waves` has e^(iω_r).
    """

    cdef const double[::1] coefficients
    cdef const int64_t[::1] starts, stations
    cdef const double[:, ::1] shares
    cdef double[:, :, ::1] chords
    cdef double floor
    cdef const Loops* loops

    def __cinit__(self, polynomials, stations, shares, double floor, Watch watch):
        self.coefficients = np.concatenate(polynomials)
        self.starts = np.cumsum([0, *map(len, polynomials)])
        self.stations, self.shares, self.floor, self.loops = stations, shares, floor, selected()
        self.chords = np.empty((len(shares), 2, CHORDS + PADDING))
        cdef double[:, ::1] points = np.zeros((3, CHORDS + PADDING))
        cdef const double[::1] own
        cdef int64_t i, k
        points.base[0, :CHORDS + 2] = np.minimum(np.arange(CHORDS + 2) / <double>CHORDS, 1)
        for i in range(len(shares)):
            padded = np.concatenate([[0], polynomials[i], [0]])
            for k, own in enumerate([polynomials[i], abs(np.diff(padded))]):
                mode = flush_subnormals()
                try:
                    self.horner(
                        &own[0], own.shape[0], &self.chords[i, k, 0], &points[2, 0], &points[0, 0],
                        &points[1, 0], CHORDS + 2, watch,
                    )
                finally:
                    restore_mode(mode)

    cdef inline int horner(
        self, const double* coefficients, int64_t length, double* real, double* imag,
        const double* x, const double* y, int64_t count, Watch watch,
    ) except -1 nogil:
        """A long polynomial takes its points a few at a time, so that it can be stopped."""
        cdef int64_t k = 0, own, step = BLOCK * (1 + 100_000 // length)
        while k < count:
            own = min(step, count - k)
            self.loops.complex_horner(real + k, imag + k, x + k, y + k, own, coefficients, length)
            watch.tick(2.0 * (own + LANES) * length)
            k += step
        return 0

    cdef int evaluate(
        self, const double complex* waves, int64_t count, double[:, :, ::1] points,
        double[:, :, ::1] values, Watch watch,
    ) except -1 nogil:
        """At one block of frequencies. The arrays have a real and an imaginary row for each."""
        cdef int64_t i, k, m, classes = self.shares.shape[1]
        cdef double complex point
        for i in range(self.shares.shape[0]):
            for m in range(count):
                point = mixed(&self.shares[i, 0], waves + m * classes, classes)
                points[i, 0, m], points[i, 1, m] = point.real, point.imag
        for k in range(self.stations.shape[0]):
            i = self.stations[k]
            self.horner(
                &self.coefficients[self.starts[k]], self.starts[k + 1] - self.starts[k],
                &values[k, 0, 0], &values[k, 1, 0], &points[i, 0, 0], &points[i, 1, 0], count,
                watch,
            )
        return 0

    def real_parts(self, const double complex[:, ::1] waves, Watch watch):
        """Those of every polynomial."""
        cdef double[:, :, ::1] points = np.zeros((self.shares.shape[0], 2, BLOCK))
        cdef double[:, :, ::1] values = np.zeros((self.stations.shape[0], 2, BLOCK))
        cdef int64_t first, count
        found = np.empty((self.stations.shape[0], waves.shape[0]))
        cdef unsigned mode = flush_subnormals()
        try:
            for first in range(0, waves.shape[0], BLOCK):
                count = min(BLOCK, waves.shape[0] - first)
                self.evaluate(&waves[first, 0], count, points, values, watch)
                found[:, first:first + count] = values.base[:, 0, :count]
        finally:
            restore_mode(mode)
        return found

    def terms(
        self, const double complex[:, ::1] waves, const int64_t[:, ::1] pairs,
        const double[::1] errors, double common, double complex[:, ::1] out, Watch watch,
    ):
        """`out` gets each pair's polynomials over those of their stations, and last Π φ.

        In a pair, 0 stands for none. Returns a bound on the rounding of Π φ with any two left out,
        if φ_i is off by `errors[i]`, and the rest by `common`.
        """
        cdef int64_t size = self.shares.shape[0], first, count, i, k, m, a, b
        cdef double[:, :, ::1] points = np.zeros((size, 2, BLOCK))
        cdef double[:, :, ::1] values = np.zeros((self.stations.shape[0], 2, BLOCK))
        cdef double complex[:, ::1] ratios = np.ones((self.stations.shape[0], BLOCK), complex)
        cdef double complex[:, ::1] inverses = np.ones((size + 1, BLOCK), complex)
        cdef double[:, ::1] sums = np.empty((3, BLOCK))
        cdef double[::1] noise = np.empty(waves.shape[0])
        cdef double real, imag, norm
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                first = 0
                while first < waves.shape[0]:
                    count = min(BLOCK, waves.shape[0] - first)
                    self.evaluate(&waves[first, 0], count, points, values, watch)
                    for m in range(count):
                        inverses[size, m], sums[0, m], sums[1, m], sums[2, m] = 1, 1, 1, common
                    for i in range(size):
                        for m in range(count):
                            real, imag = values[i, 0, m], values[i, 1, m]
                            inverses[size, m] = inverses[size, m] * (real + 1j * imag)
                            norm = 1 / squared(real, imag)
                            inverses[i, m] = real * norm - 1j * (imag * norm)
                            norm = min(sqrt(norm), 1 / self.floor)
                            sums[0, m], sums[1, m] = sums[0, m] * norm, max(sums[1, m], norm)
                            sums[2, m] += errors[i] * norm
                    for k in range(size, self.stations.shape[0]):
                        i = self.stations[k]
                        for m in range(count):
                            ratios[k, m] = (values[k, 0, m] + 1j * values[k, 1, m]) * inverses[i, m]
                    for k in range(pairs.shape[0]):
                        a, b = pairs[k, 0], pairs[k, 1]
                        for m in range(count):
                            out[k, first + m] = ratios[a, m] * ratios[b, m]
                    for m in range(count):
                        out[pairs.shape[0], first + m] = inverses[size, m]
                        noise[first + m] = sums[1, m] * sums[1, m] * sums[2, m] / sums[0, m]
                    first += count
                    watch.tick(8.0 * BLOCK * (size + pairs.shape[0]))
        finally:
            restore_mode(mode)
        return np.asarray(noise)

    cdef double reach(
        self, const double complex[::1] centres, double[:, ::1] bounds, double threshold
    ) noexcept nogil:
        """How far from 1 the first station's s can be, with a product above the `threshold`."""
        cdef int64_t i, _, size = centres.shape[0]
        cdef double near = 0, far = 2.5, middle, product
        cdef double complex gap
        for i in range(size):
            gap = centres[i] - centres[0]
            bounds[1, i] = on_chord(&self.chords[i, 1, 0], bounds[1, i])
            bounds[2, i] = sqrt(squared(gap.real, gap.imag))
        for _ in range(6):
            middle, product = (near + far) / 2, 1
            for i in range(size):
                product *= max(
                    self.floor, min(bounds[0, i], bounds[1, i] / max(middle - bounds[2, i], 1e-9))
                )
            if product < threshold:
                far = middle
            else:
                near = middle
        return far

    def search(
        self, const double complex[:, ::1] waves, const double complex[::1] turns,
        const double[::1] thinking, double threshold, double[:, ::1] kept, double most,
        Watch watch,
    ):
        """Where each of the `waves` times each of the `turns` has a product above the `threshold`.

        That is Π max(|φ_i|, floor), times the |φ| of a delay whose mean jobs are `thinking`. There
        `kept` gets a bound on it with any two stations left out. Returns the work, in nanoseconds.
        Where that would exceed `most`, it ends early, and `kept` is incomplete.
        """
        cdef int64_t size = self.shares.shape[0], classes = self.shares.shape[1]
        cdef int64_t line, i, k, count, alive
        cdef double complex[::1] centres = np.empty(size, complex)
        cdef double[:, ::1] bounds = np.empty((3, size))
        cdef double[:, ::1] points = np.zeros((6, turns.shape[0] + PADDING))
        cdef int64_t[::1] which = np.empty(turns.shape[0], np.int64)
        # The squares of each product, and of its least factor.
        cdef double* sizes = &points[4, 0]
        cdef double* least = &points[5, 0]
        cdef double complex delay, point
        cdef double bound, value, radius, thinkers = np.sum(thinking), work = 0, before, reach = 0
        cdef double floor = self.floor * self.floor, limit = threshold * threshold
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for line in range(waves.shape[0]):
                    before, delay = work, mixed(&thinking[0], &waves[line, 0], classes)
                    radius = sqrt(squared(delay.real, delay.imag))
                    bound, i, alive = exp(radius - thinkers), 0, 0
                    while i < size and bound >= threshold:
                        centres[i] = point = mixed(&self.shares[i, 0], &waves[line, 0], classes)
                        bounds[1, i] = value = sqrt(squared(point.real, point.imag))
                        bounds[0, i] = max(on_chord(&self.chords[i, 0, 0], value), self.floor)
                        bound *= bounds[0, i]
                        i += 1
                    work += 20 + i * (classes + 4)
                    if bound >= threshold:
                        reach = self.reach(centres, bounds, threshold * exp(thinkers - radius))
                        work += 15 * size + 3 * turns.shape[0]
                    for k in range(turns.shape[0] if bound >= threshold else 0):
                        point = turns[k] * centres[0]
                        if squared(point.real - 1, point.imag) > reach * reach:
                            continue
                        value = 2 * ((turns[k] * delay).real - radius)
                        sizes[alive] = bound * bound * (exp(value) if value else 1)
                        which[alive], least[alive] = k, 1
                        alive += sizes[alive] >= limit
                    i = 0
                    while i < size and alive:
                        for k in range(alive):
                            point = turns[which[k]] * centres[i]
                            points[0, k], points[1, k] = point.real, point.imag
                        count = self.starts[i + 1] - self.starts[i]
                        work += (alive + 4) * (count / 3.0 + 4)
                        if work > most:
                            with gil:
                                return work
                        self.horner(
                            &self.coefficients[self.starts[i]], count, &points[2, 0],
                            &points[3, 0], &points[0, 0], &points[1, 0], alive, watch,
                        )
                        count, alive, radius = alive, 0, 1 / (bounds[0, i] * bounds[0, i])
                        for k in range(count):
                            value = max(squared(points[2, k], points[3, k]), floor)
                            sizes[alive], which[alive] = sizes[k] * value * radius, which[k]
                            least[alive] = min(least[k], value)
                            alive += sizes[alive] >= limit
                        i += 1
                    for k in range(alive):
                        kept[line, which[k]] = sqrt(sizes[k]) / least[k]
                    watch.tick(work - before)
        finally:
            restore_mode(mode)
        return work
