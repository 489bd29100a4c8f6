# distutils: define_macros=CYTHON_CCOMPLEX=0
"""∫ Π_r L_r^jobs_r e^(-Σ costs_j v_j) dv over a simplex, with L_r = base_r + Σ_j slopes[j, r] v_j.

The integrand is log-concave. So for each value of the outer variables, the next one matters on one
interval: where the peak over the inner ones is within a `depth` of the highest. That interval gets
a Gauss-Legendre rule, and what a node lies below the highest is taken from its inner depth.

A variable with c `servers` also has complex nodes, on the circle of radius c about -c.
"""

import numpy as np

from libc.math cimport exp, ldexp, log, pow, sqrt
from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport LANES, Loops, Powers, index
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected
from pfqn._kernels.productform.peak cimport MOST_VARIABLES, Peak

cdef enum:
    MOST_NODES = 2048  # of one rule
    SEARCH_STEPS = 60

# The ends of the simplex are tried this far inside, since the integrand may be zero on them.
cdef double INSIDE = 1e-14


class TooManyNodesError(Exception):
    """A rule would need more than MOST_NODES."""


# One variable, given the outer ones: its mass, its peak, and how far down it is followed.
cdef struct Slice:
    int64_t level
    double mass, centre, height, depth

# An end of its interval, and how far the height has dropped there.
cdef struct Edge:
    double at, drop


cdef class Quadrature:
    """`rule(servers, n)` gives rows of nodes and of weights: Gauss-Legendre's for 0 servers.

    `sums[j, r]` gets the integral times (v_j + servers_j) / L_r. The last row leaves out the first
    factor, and the last column the second.
    """

    cdef Peak peak
    cdef Watch watch
    cdef const Loops* loops
    cdef object rule
    cdef list rules
    cdef size_t[:, ::1] addresses
    cdef const int64_t[::1] servers
    cdef const index[::1] schedule
    cdef double[:, ::1] bases, places, line, scaled, found
    cdef double complex[:, ::1] complex_bases
    cdef double complex[MOST_VARIABLES] values
    cdef double[MOST_VARIABLES][2] reaches
    cdef int64_t[MOST_VARIABLES] strides, skipped
    cdef int64_t last, classes, squarings, points
    cdef double resolution
    cdef readonly object sums
    cdef readonly int64_t nodes, lines

    def __cinit__(self, slopes, costs, jobs, servers, schedule, rule, resolution, Watch watch):
        self.peak, self.watch, self.loops = Peak(slopes, costs, jobs), watch, selected()
        self.last, self.classes = len(costs) - 1, len(jobs)
        self.servers, self.schedule, self.resolution = servers, schedule, resolution
        self.rule, self.rules, self.squarings = rule, [], np.count_nonzero(schedule < 0)
        self.addresses = np.zeros((self.last + 1, MOST_NODES + 1), np.uintp)
        self.bases = np.zeros((self.last + 1, self.classes))
        self.complex_bases = np.zeros((self.last + 1, self.classes), complex)
        self.places = np.zeros((self.last + 1, self.last + 1))
        self.line = np.zeros((8, 2 * MOST_NODES + LANES))
        self.scaled = np.zeros((4, 4 * (self.classes + 1)))
        self.sums = np.zeros((self.last + 2, self.classes + 1))

    def run(self, base, place, double mass, double depth, double log_scale, part, strides):
        """`place` is the peak. The integrand is multiplied by exp(`log_scale`).

        Of each variable it takes every so many nodes, by its `strides`, from number `part` on.
        """
        cdef int64_t j
        self.found = self.sums
        self.bases.base[0], self.complex_bases.base[0], self.places.base[0] = base, base, place
        for j in range(self.last):
            self.reaches[j][0] = self.reaches[j][1] = sqrt(place[j])
            self.strides[j], self.skipped[j] = strides[j], strides[j] - 1 - part % strides[j]
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                self.visit(0, mass, depth, 1, log_scale, True)
        finally:
            restore_mode(mode)

    cdef inline bint takes(self, int64_t j) noexcept nogil:
        self.skipped[j] += 1
        if self.skipped[j] == self.strides[j]:
            self.skipped[j] = 0
        return self.skipped[j] == 0

    cdef double height_at(self, const Slice* own, double t) noexcept nogil:
        """It leaves the base and the peak of the next variable in place."""
        cdef int64_t r, j = own.level
        for r in range(self.classes):
            self.bases[j + 1, r] = self.bases[j, r] + self.peak.slopes[j, r] * t
        return -self.peak.costs[j] * t + self.peak.climb(
            j + 1, &self.bases[j + 1, 0], own.mass - t, &self.places[j + 1, 0]
        )

    cdef double ceiling_at(self, const Slice* own, double complex value) noexcept nogil:
        """As `height_at`, for a real base under which no |L_r| is larger, on any inner circle.

        The base keeps a tenth of itself, since the integrand over L_r is wanted too.
        """
        cdef int64_t r, k, j = own.level
        cdef double complex outer
        cdef double radii, size
        for r in range(self.classes):
            radii = 0
            for k in range(j + 1, self.last):
                radii += self.peak.slopes[k, r] * self.servers[k]
            outer = self.complex_bases[j, r] + self.peak.slopes[j, r] * value - radii
            size = radii + sqrt(outer.real * outer.real + outer.imag * outer.imag)
            self.bases[j + 1, r] = max(size, self.bases[j, r] / 10)
        return self.peak.climb(j + 1, &self.bases[j + 1, 0], own.mass, &self.places[j + 1, 0])

    cdef Edge edge(self, const Slice* own, int side) noexcept nogil:
        """A secant search, in the logs of the distance and of the drop, from the last such edge."""
        cdef double sign = 2 * side - 1, end = own.mass - own.centre if side else own.centre
        cdef double aim = own.depth + 0.7, near = 0, far = end, power = 1.5, before = 0, earlier = 0
        cdef double distance = min(end, self.reaches[own.level][side] * sqrt(aim)), drop
        cdef Edge found = Edge(own.centre + sign * end, own.depth)
        cdef bint is_bracketed = False
        for _ in range(SEARCH_STEPS):
            drop = own.height - self.height_at(own, own.centre + sign * distance * (1 - INSIDE))
            if drop < own.depth and distance < end:
                near = distance
            else:
                far, is_bracketed = distance, True
                found = Edge(own.centre + sign * far, max(0, min(drop, aim)))
            if is_bracketed and (far - near < 0.02 * far or (far == distance and drop < aim + 1)):
                break
            if earlier > 0 and drop > 0:
                power = max(1, log(drop / earlier) / log(distance / before))
            before, earlier = distance, drop
            distance *= min(8, pow(aim / drop, 1 / power)) if drop > 0 else 4
            if not is_bracketed:
                distance = min(end, max(distance, 1.01 * near))
            elif not near + 0.01 * far < distance < 0.99 * far:
                distance = (near + far) / 2
        self.reaches[own.level][side] = (2 if far == end else 1) * far / sqrt(aim)
        return found

    cdef const double complex* rule_of(self, int64_t row, int64_t* count) except NULL nogil:
        """It has at least `count` nodes, and an even number. The last row is Gauss-Legendre's."""
        cdef int64_t stride = 2
        while 24 * stride < count[0]:
            stride *= 2
        count[0] = (count[0] + stride - 1) // stride * stride
        if count[0] > MOST_NODES or not self.addresses[row, count[0]]:
            with gil:
                if count[0] > MOST_NODES:
                    raise TooManyNodesError
                self.rules.append(self.rule(self.servers[row], count[0]))
                self.addresses[row, count[0]] = self.rules[len(self.rules) - 1].ctypes.data
        return <const double complex*>self.addresses[row, count[0]]

    cdef int visit(
        self, int64_t j, double mass, double depth, double complex weight, double log_scale,
        bint is_real,
    ) except -1 nogil:
        cdef Slice own = Slice(j, mass, self.places[j, j], 0, max(depth, 1))
        cdef int64_t k
        for k in range(j + 1, self.last + 1):
            self.places[j + 1, k] = self.places[j, k]
        own.height = self.height_at(&own, own.centre)
        cdef Edge low = self.edge(&own, 0), high = self.edge(&own, 1)
        cdef double half = (high.at - low.at) / 2, t, inner
        cdef double bend = sqrt(own.depth) * (sqrt(low.drop + 0.5) + sqrt(high.drop + 0.5))
        if not (half > 0 and bend < MOST_NODES):
            with gil:
                raise FloatingPointError
        cdef int64_t count = <int64_t>(self.resolution * (2 + 0.45 * bend))
        cdef const double complex* rule = self.rule_of(self.last, &count)
        self.points = 0
        for k in range(count):
            if self.takes(j):
                t, inner = low.at + half * (1 + rule[k].real), depth
                if j + 1 < self.last:
                    inner -= max(0, own.height - self.height_at(&own, t))
                self.node(&own, t, t, inner, weight * half * rule[count + k], log_scale, is_real)
        if self.servers[j]:
            self.circle(&own, weight, log_scale, is_real)
        if j + 1 == self.last:
            self.sum_line(&own, log_scale)
        return 0

    cdef int circle(
        self, const Slice* own, double complex weight, double log_scale, bint is_real
    ) except -1 nogil:
        """Along it the integrand is like e^(load z), so a Poisson tail gives the number of nodes.

        While the outer variables are real, the lower half is the conjugate of the upper one.
        """
        cdef int64_t r, k, j = own.level, servers = self.servers[j]
        cdef double drop = own.height - self.height_at(own, INSIDE * own.centre), load = 1e-300
        cdef double spare = 1 + log(servers) / 2  # the circle outweighs the line by so much
        cdef double depth = own.depth + spare - max(0, drop), inner
        if not depth > 0:
            return 0
        for r in range(self.classes):
            load += servers * self.peak.jobs[r] * self.peak.slopes[j, r] / self.peak.forms[r]
        cdef int64_t count = <int64_t>load + 1
        while count * (log(count / load) - 1) + load < depth:
            count += 1 + count // 32
        count = <int64_t>(self.resolution * (count + 2))
        cdef const double complex* rule = self.rule_of(j, &count)
        for k in range(count // 2 if is_real else count):
            if self.takes(j):
                inner = depth
                if j + 1 < self.last:
                    inner = own.depth + spare - max(0, own.height - self.ceiling_at(own, rule[k]))
                self.node(
                    own, rule[k], 0, inner, weight * (1 + is_real) * rule[count + k], log_scale,
                    False,
                )
        return 0

    cdef int node(
        self, const Slice* own, double complex value, double t, double depth,
        double complex weight, double log_scale, bint is_real,
    ) except -1 nogil:
        """A node that takes `t` of the mass. Those of the innermost variable are only listed."""
        cdef int64_t r, j = own.level, m = self.points
        cdef double cost = self.peak.costs[j]
        if not depth > 0:
            return 0
        if j + 1 == self.last:
            self.line[0, m], self.line[1, m] = value.real, value.imag
            self.line[2, m] = exp(ldexp(cost * (own.centre - t), -self.squarings)) if cost else 1
            self.line[3, m], self.line[4, m], self.line[5, m] = 0, weight.real, weight.imag
            self.points += 1
            return 0
        self.values[j] = value + <double>self.servers[j]
        for r in range(self.classes):
            self.complex_bases[j + 1, r] = self.complex_bases[j, r] + self.peak.slopes[j, r] * value
        return self.visit(j + 1, own.mass - t, depth, weight, log_scale - cost * t, is_real)

    cdef int sum_line(self, const Slice* own, double log_scale) except -1 nogil:
        """The forms are divided by their values at the peak, so that their powers stay in range."""
        cdef int64_t r, k, m, j = own.level, last = self.last, classes = self.classes
        cdef double complex value, plain, moment
        cdef double inverse, rest, factor = exp(log_scale + own.height)
        cdef double* sums = &self.scaled[3, 0]
        cdef const double* values[4]
        if not self.points:
            return 0
        for m in range(self.points, self.points + LANES):  # copies of a node, with no weight
            for k in range(6):
                self.line[k, m] = self.line[k, 0] if k < 4 else 0
        for r in range(classes):
            rest = self.peak.slopes[last, r]
            inverse = self.bases[j, r] + self.peak.slopes[j, r] * own.centre
            self.peak.forms[r] = inverse = 1 / (inverse + rest * (own.mass - own.centre))
            self.scaled[0, r] = (self.complex_bases[j, r].real + rest * own.mass) * inverse
            self.scaled[1, r] = self.complex_bases[j, r].imag * inverse
            self.scaled[2, r] = (self.peak.slopes[j, r] - rest) * inverse
        self.scaled[0, classes] = 1
        cdef Powers powers = Powers(
            self.points, classes + 1, self.schedule.shape[0], &self.line[0, 0], &self.line[1, 0],
            &self.scaled[0, 0], &self.scaled[1, 0], &self.scaled[2, 0], &self.schedule[0],
        )
        self.loops.power_product(&self.line[2, 0], &self.line[3, 0], &powers)
        for m in range(self.points + LANES):
            value = (self.line[2, m] + 1j * self.line[3, m]) * (
                self.line[4, m] + 1j * self.line[5, m]
            )
            moment = value * (self.line[0, m] + self.servers[j] + 1j * self.line[1, m])
            self.line[4, m], self.line[5, m] = value.real, value.imag
            self.line[6, m], self.line[7, m] = moment.real, moment.imag
        for k in range(4):
            values[k] = &self.line[4 + k, 0]
        self.loops.over_forms(sums, values, &powers)
        for r in range(classes + 1):
            inverse = factor * (self.peak.forms[r] if r < classes else 1)
            plain = inverse * (sums[4 * r] + 1j * sums[4 * r + 1])
            moment = inverse * (sums[4 * r + 2] + 1j * sums[4 * r + 3])
            for k in range(j):
                self.found[k, r] += (plain * self.values[k]).real
            self.found[j, r] += moment.real
            self.found[last, r] += plain.real * own.mass - moment.real
            self.found[last + 1, r] += plain.real
        self.nodes, self.lines = self.nodes + self.points, self.lines + 1
        return self.watch.tick((500 + 10.0 * self.points) * (classes + 8))
