"""Exponential tilting: turn each station's factor into a probability distribution.

Multiplying every g_i(n) by t ** n multiplies G(N) by t ** N and changes no probability. With t
such that the means of the normalized factors sum to N, G(N) becomes the probability that
independent counts sum to about their mean. Nothing can then overflow, and whatever underflows
was too unlikely to matter.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expl, expm1, fabs, floor, lgammal, log, logl, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from pfqn._kernels.common.extended cimport Extended, at_level, extended, logarithm, over, scaled
from pfqn._kernels.productform.rows cimport Row, knee_of, reward_at, ratio_at
from pfqn._kernels.common.runtime cimport Watch

# Entries of a factor below this, relative to its largest, are dropped.
cdef double CUTOFF = 1e-305


cdef long double power(long double base, int64_t exponent) noexcept nogil:
    cdef long double result = 1
    while exponent > 0:
        if exponent & 1:
            result *= base
        exponent >>= 1
        base *= base
    return result


cdef void fill_powers(
    double* out, int64_t count, int64_t step, long double start, long double decay
) noexcept nogil:
    """out[k * step] = start * decay ** k, with an error that does not grow with k."""
    cdef double[16] small
    cdef long double stride = 1
    cdef double base
    cdef int64_t k
    for k in range(min(count, 16)):
        small[k] = <double>stride
        stride *= decay
    while count > 0:
        base = <double>start
        for k in range(min(count, 16)):
            out[k * step] = base * small[k]
        start *= stride
        out += 16 * step
        count -= 16


cdef void write_values(
    double* out, const Piece* piece, const Row* reward, const long double* pool,
    int64_t first, int64_t last,
) noexcept nogil:
    """out[n - first] = w(n) p(n), for a range within both the piece and the reward."""
    cdef int64_t n, knee = max(first, piece.knee)
    for n in range(first, min(last + 1, knee)):
        out[n - first] = piece.head[n - piece.first]
    if knee <= last and piece.rising:
        fill_powers(
            out + last - first, last - knee + 1, -1,
            piece.anchor * power(piece.decay, piece.last - last), piece.decay,
        )
    elif knee <= last:
        fill_powers(
            out + knee - first, last - knee + 1, 1,
            piece.anchor * power(piece.decay, knee - piece.knee), piece.decay,
        )
    if reward != NULL and reward.length:
        for n in range(first, last + 1):
            out[n - first] *= <double>reward_at(reward, pool, n)
    elif reward != NULL and reward.servers:
        for n in range(first, last + 1):
            out[n - first] *= <double>min(n, reward.servers)


cdef struct Moments:
    double mass
    double mean
    double spread  # mass times variance


cdef inline void mix(Moments* into, double mass, double mean, double variance) noexcept nogil:
    cdef double gap = mean - into.mean, total = into.mass + mass
    if mass > 0:
        into.spread += mass * variance + gap * gap * into.mass * mass / total
        into.mean += gap * mass / total
        into.mass = total


cdef void mix_tail(
    Moments* into, double log_first, double slope, int64_t knee, int64_t last
) noexcept nogil:
    """Add exp(log_first + slope * (n - knee)) for n in knee + 1..last."""
    cdef double count = last - knee, rate = fabs(slope), mass, mean, variance, near, far
    if count * rate < 1e-3:
        mass, mean, variance = count, (count - 1) / 2, (count * count - 1) / 12
        mean -= rate * variance
    else:
        near, far = 1 / expm1(rate), 1 / expm1(count * rate)
        mass = (1 + near) / (1 + far)
        mean = near - count * far
        variance = max(0, near * (1 + near) - count * count * far * (1 + far))
    if slope > 0:
        mix(into, mass * exp(log_first + slope * count), last - mean, variance)
    else:
        mix(into, mass * exp(log_first + slope), knee + 1 + mean, variance)


cdef inline int64_t mode_of(const Row* factor, double load) noexcept nogil:
    """Where the head of a factor with no curve is largest."""
    return <int64_t>min(max(floor(load), <double>factor.first), <double>knee_of(factor))


cdef Moments moments(
    const Row* factor, const long double* pool, const double* logs, double log_load
) noexcept nogil:
    """Rough moments of a tilted factor. `logs` has the logarithms of the pool."""
    cdef Moments head = Moments(0, factor.first, 0)
    cdef int64_t n, knee = knee_of(factor), mode
    cdef double value = 0, peak = 0, slope = log_load, load, at_knee = 0, excess
    if factor.length:
        for n in range(factor.first + 1, knee + 1):
            value += log_load + log_ratio(factor, logs, n)
            peak = max(peak, value)
        value = -peak
        for n in range(factor.first, knee + 1):
            if n > factor.first:
                value += log_load + log_ratio(factor, logs, n)
            if value > -50:
                mix(&head, exp(value), n, 0)
        at_knee = value
    elif knee == factor.first:
        head.mass = 1
    else:
        load = exp(min(max(log_load, -700), 700))
        mode = mode_of(factor, load)
        n, value = mode, 1
        while n > factor.first and value > 1e-20:
            value *= n / load
            n -= 1
            mix(&head, value, n, 0)
        n, value = mode, 1
        mix(&head, 1, mode, 0)
        while n < knee and value > 1e-20:
            n += 1
            value *= load / n
            mix(&head, value, n, 0)
        at_knee = log(value) if n == knee else -INFINITY
    if knee < factor.last and at_knee > -INFINITY:
        slope += log_ratio(factor, logs, knee + 1)
        excess = at_knee + slope * (factor.last - knee)
        if excess > 0:
            value = exp(-excess)
            head.mass *= value
            head.spread *= value
            at_knee = -slope * (factor.last - knee)
        mix_tail(&head, at_knee, slope, knee, factor.last)
    return head


cdef inline double log_ratio(const Row* factor, const double* logs, int64_t n) noexcept nogil:
    cdef double total = 0
    if factor.length:
        total = logs[factor.start + min(max(n - factor.origin, 0), factor.length - 1)]
    return total - log(<double>min(n, factor.servers)) if factor.servers > 1 else total


cdef int find_tilt(
    double* found, const Row* factors, const double[::1] log_demands, const long double* pool,
    const double* logs, int64_t population, Watch watch,
) except -1 nogil:
    """log t, by Newton's method within a bracket, to half a standard deviation."""
    cdef double theta = 0, below = -INFINITY, above = INFINITY, reach = 1, previous = INFINITY
    cdef double gap, variance, step
    cdef Moments station
    cdef Py_ssize_t i
    cdef int _
    for _ in range(300):
        gap, variance = -population, 0
        for i in range(log_demands.shape[0]):
            station = moments(factors + i, pool, logs, log_demands[i] + theta)
            gap += station.mean
            variance += station.spread / station.mass
            watch.tick(200 + 30.0 * min(knee_of(factors + i) - factors[i].first, 1000000))
        found[0] = theta
        if fabs(gap) <= 0.5 * sqrt(variance) + 0.05:
            break
        if gap < 0:
            below = theta
        else:
            above = theta
        step = min(max(-gap / (variance + 1e-300), -reach), reach)
        reach *= 2
        theta += step
        if above - below < INFINITY and not (below < theta < above and fabs(step) < previous):
            theta = (below + above) / 2
            step = (above - below) / 2
        previous = fabs(step) * (4 if fabs(step) * 8 < above - below else 0.5)
    return 0


cdef void head_range(Piece* piece, const Row* factor, long double load) noexcept nogil:
    """Set first and knee to the part of the head that is worth a table."""
    cdef long double value = 1
    piece.first, piece.knee = factor.first, knee_of(factor)
    if factor.length or piece.first == piece.knee:
        return
    piece.first = piece.knee = mode_of(factor, <double>min(load, 1e300))
    while piece.first > factor.first and value > CUTOFF:
        value *= piece.first / load
        piece.first -= 1
    value = 1
    while piece.knee < knee_of(factor) and value > CUTOFF:
        piece.knee += 1
        value *= load / piece.knee


cdef long double shape(
    Piece* piece, double* head, const Row* factor, const long double* pool, long double load
) noexcept nogil:
    """Fill in a piece, scaled to sum to 1. Returns the logarithm of what it was divided by."""
    cdef int64_t n, count, first = piece.first, knee = piece.knee
    cdef Extended value = extended(1, 0), peak = value
    cdef long double log_scale = 0, ratio = 0, slope = 0, excess = 0, shrink = 1, mass = 0
    cdef long double entry = 1
    cdef double room
    if first > factor.first:
        log_scale = (first - factor.first) * logl(load)
        log_scale -= lgammal(first + 1) - lgammal(factor.first + 1)
    for n in range(first + 1, knee + 1):
        value = scaled(value, ratio_at(factor, pool, load, n))
        if at_level(value, peak.level) > peak.mantissa:
            peak = value
    piece.last = factor.last if knee == knee_of(factor) else knee
    if piece.last > knee:
        ratio = ratio_at(factor, pool, load, knee + 1)
        slope = logl(ratio)
    piece.rising = ratio > 1
    piece.decay = 1 / ratio if piece.rising else ratio
    value = over(value, peak)
    piece.anchor = at_level(value, 0)
    if piece.rising:
        excess = logarithm(value) + (piece.last - knee) * slope
        piece.anchor = expl(min(excess, 0))
        if excess > 0:
            shrink = expl(-excess)
            log_scale += excess

    value = over(extended(1, 0), peak)
    for n in range(first, knee):
        entry = at_level(value, 0) * shrink
        head[n - first] = <double>entry
        mass += entry
        value = scaled(value, ratio_at(factor, pool, load, n + 1))
    count = piece.last - knee + 1
    if slope == 0:
        mass += piece.anchor * count
    else:
        mass += piece.anchor * expm1(-count * fabs(<double>slope)) / expm1(-fabs(<double>slope))
    for n in range(knee - first):
        head[n] = <double>(head[n] / mass)
    piece.anchor /= mass

    piece.head = head
    while piece.first < knee and piece.head[0] < CUTOFF:
        piece.first += 1
        piece.head += 1
    if piece.anchor < CUTOFF:
        piece.last = knee - 1
        while piece.last > piece.first and piece.head[piece.last - piece.first] < CUTOFF:
            piece.last -= 1
        piece.knee = piece.last + 1
    elif slope != 0:
        room = log(<double>piece.anchor / CUTOFF) / fabs(<double>slope)
        if room < count - 1 and not piece.rising:
            piece.last = knee + <int64_t>room
        elif room < count - 1 and piece.first == knee:
            piece.first = piece.knee = piece.last - <int64_t>room
    return log_scale + logarithm(peak) + logl(mass)


cdef class Tilted:
    """The stations' factors as distributions.

    G(N) is exp(log_scale) times the probability that the counts sum to the population.
    `support` has the first count, the knee and the last count of each distribution.
    """

    def __cinit__(
        self, const int64_t[:, ::1] rows, const long double[::1] demands,
        const long double[::1] pool, int64_t population,
    ):
        cdef const Row* factors = <const Row*>&rows[0, 0]
        cdef Py_ssize_t i, size = rows.shape[0]
        cdef double[::1] log_demands = np.empty(size), logs = np.empty(pool.shape[0]), heads
        cdef int64_t[:, ::1] support = np.empty((size, 3), np.int64)
        cdef long double[::1] log_scale = np.zeros(2, np.longdouble)
        cdef long double largest = 0, t, total = 0, lost = 0, term, before
        cdef double theta = 0
        cdef int64_t entries = 1, free_jobs = population
        cdef Watch watch = Watch()
        self.pieces = <Piece*>calloc(size, sizeof(Piece))
        if self.pieces == NULL:
            raise MemoryError
        with nogil:
            for i in range(size):
                largest = max(largest, demands[i] / min(factors[i].servers, population + 1))
                free_jobs -= factors[i].first
            for i in range(size):
                log_demands[i] = log_of(demands[i] / largest)
            for i in range(pool.shape[0]):
                logs[i] = log_of(pool[i])
            find_tilt(&theta, factors, log_demands, &pool[0], &logs[0], population, watch)
            t = expl(theta) / largest
            for i in range(size):
                head_range(self.pieces + i, factors + i, demands[i] * t)
                entries += self.pieces[i].knee - self.pieces[i].first
                watch.tick(30.0 * (self.pieces[i].knee - self.pieces[i].first))
        log_scale[1] = t
        self.heads, self.tilt = np.empty(entries), np.asarray(log_scale)[1]
        heads = self.heads
        with nogil:
            entries = 0
            for i in range(size):
                before = self.pieces[i].knee - self.pieces[i].first
                term = shape(
                    self.pieces + i, &heads[entries], factors + i, &pool[0], demands[i] * t
                )
                entries += <int64_t>before
                watch.tick(500 + 100.0 * <double>before)
                # Kahan's sum: joint probabilities rest on the last digits of a large logarithm.
                term -= lost
                before = total
                total += term
                lost = (total - before) - term
                support[i, 0] = self.pieces[i].first
                support[i, 1] = self.pieces[i].knee
                support[i, 2] = self.pieces[i].last
            log_scale[0] = total - free_jobs * logl(t)
        self.population = population
        self.support = np.asarray(support)
        self.log_scale = np.asarray(log_scale)[0]

    def __dealloc__(self):
        free(self.pieces)


cdef inline double log_of(long double value) noexcept nogil:
    return log(<double>value) if 1e-300 < value < 1e300 else <double>logl(value)


def log_weights(
    const int64_t[:, ::1] rows, const long double[::1] demands, const long double[::1] pool,
    const int64_t[::1] stations, const int64_t[::1] counts,
):
    """log g_i(n) for each station i and count n."""
    cdef long double[::1] out = np.zeros(stations.shape[0], np.longdouble)
    cdef const Row* factor
    cdef Extended head
    cdef int64_t n, knee
    cdef Py_ssize_t k, i
    cdef Watch watch = Watch()
    with nogil:
        for k in range(stations.shape[0]):
            i = stations[k]
            factor = <const Row*>&rows[i, 0]
            knee = min(knee_of(factor), counts[k])
            if factor.length:
                head = extended(1, 0)
                for n in range(factor.first + 1, knee + 1):
                    head = scaled(head, ratio_at(factor, &pool[0], demands[i], n))
                out[k] = logarithm(head)
                watch.tick(30.0 * (knee - factor.first))
            elif knee > factor.first:
                out[k] = (knee - factor.first) * logl(demands[i])
                out[k] -= lgammal(knee + 1) - lgammal(factor.first + 1)
            if counts[k] > knee:
                out[k] += (counts[k] - knee) * logl(
                    ratio_at(factor, &pool[0], demands[i], knee + 1)
                )
    return np.asarray(out)
