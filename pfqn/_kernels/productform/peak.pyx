"""The peak of the integrand of `quadrature.pyx`, in the logarithms of its variables.

With L_r = base_r + Σ_j slopes[j, r] v_j, it maximizes Σ jobs_r log L_r - Σ costs_j v_j + Σ log v_j
over positive v with a given sum. That is concave and self-concordant, so damped Newton steps
converge from anywhere.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

cdef enum:
    MOST_STEPS = 200

# The square of the Newton decrement, which is about twice what is left to gain.
cdef double NEAR = 0.02


cdef class Peak:
    def __cinit__(self, slopes, costs, jobs):
        self.slopes, self.costs, self.jobs = slopes, costs, jobs
        self.last, self.classes = len(costs) - 1, len(jobs)
        self.forms, self.change = np.empty(self.classes), np.empty(self.classes)
        if self.last >= MOST_VARIABLES:
            raise ValueError("There are too many variables.")

    def place(self, const double[::1] base, double mass):
        found = np.ones(self.last + 1)
        cdef double[::1] v = found
        self.climb(0, &base[0], mass, &v[0])
        return found

    cdef void evaluate(self, int64_t first, const double* base, const double* v) noexcept nogil:
        cdef int64_t r, j
        cdef double form
        for r in range(self.classes):
            form = base[r]
            for j in range(first, self.last + 1):
                form += self.slopes[j, r] * v[j]
            self.forms[r] = form

    cdef double newton(self, int64_t first, const double* v, double* step) noexcept nogil:
        """The step, in which the last variable makes up for the others; returns the decrement²."""
        cdef double[MOST_VARIABLES][MOST_VARIABLES] hessian
        cdef double[MOST_VARIABLES] gradient, row
        cdef int64_t last = self.last, r, j, k, m
        cdef double inverse, share, decrement = 0
        for j in range(first, last):
            gradient[j] = self.costs[last] - self.costs[j] + 1 / v[j] - 1 / v[last]
            for k in range(first, j + 1):
                hessian[j][k] = 1 / (v[last] * v[last])
            hessian[j][j] += 1 / (v[j] * v[j])
        for r in range(self.classes):
            inverse = 1 / self.forms[r]
            for j in range(first, last):
                row[j] = (self.slopes[j, r] - self.slopes[last, r]) * inverse
                share = self.jobs[r] * row[j]
                gradient[j] += share
                for k in range(first, j + 1):
                    hessian[j][k] += share * row[k]
        for j in range(first, last):
            for k in range(j + 1, last):
                share = hessian[k][j] / hessian[j][j]
                gradient[k] -= share * gradient[j]
                for m in range(j + 1, k + 1):
                    hessian[k][m] -= share * hessian[m][j]
        step[last] = 0
        for j in range(last - 1, first - 1, -1):
            step[j] = gradient[j]
            for k in range(j + 1, last):
                step[j] -= hessian[k][j] * step[k]
            step[j] /= hessian[j][j]
            step[last] -= step[j]
            decrement += gradient[j] * gradient[j] / hessian[j][j]
        return decrement

    cdef double slope_at(
        self, int64_t first, const double* v, const double* step, double length
    ) noexcept nogil:
        cdef double slope = 0
        cdef int64_t r, j
        for r in range(self.classes):
            slope += self.jobs[r] * self.change[r] / (self.forms[r] + length * self.change[r])
        for j in range(first, self.last + 1):
            slope += step[j] * (1 / (v[j] + length * step[j]) - self.costs[j])
        return slope

    cdef double climb(
        self, int64_t first, const double* base, double mass, double* v
    ) noexcept nogil:
        """Move v[first:] to the peak, and leave its L in `forms`.

        Returns the height, less log(mass): the log of the integral over those variables, but for
        a factor that changes slowly.
        """
        cdef double[MOST_VARIABLES] step
        cdef double total = 0, volume = 1 / mass, decrement, length, height = 0
        cdef int64_t r, j, _
        for j in range(first, self.last + 1):
            total += v[j]
        for j in range(first, self.last + 1):
            v[j] *= mass / total
        self.evaluate(first, base, v)
        for _ in range(MOST_STEPS if first < self.last else 0):
            decrement, length = self.newton(first, v, step), 1
            if not decrement > NEAR:
                break
            for j in range(first, self.last + 1):
                if step[j] < 0:
                    length = min(length, -0.9 * v[j] / step[j])
            for r in range(self.classes):
                self.change[r] = 0
                for j in range(first, self.last + 1):
                    self.change[r] += self.slopes[j, r] * step[j]
            while (
                length * (1 + sqrt(decrement)) > 1
                and self.slope_at(first, v, step, length) < -0.5 * decrement
            ):
                length *= 0.6
            for j in range(first, self.last + 1):
                v[j] += length * step[j]
            self.evaluate(first, base, v)
        for r in range(self.classes):
            height += self.jobs[r] * log(self.forms[r])
        for j in range(first, self.last + 1):
            height -= self.costs[j] * v[j]
            volume *= v[j]
        return height + log(volume) if first < self.last else height
