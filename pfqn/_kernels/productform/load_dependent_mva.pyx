"""Load-dependent mean value analysis on truncated marginals (Reiser 1981), made stable.

A subnetwork is known by its throughput Y(m) with m jobs. When one more station joins it,

    p(k | n) = X(n) r(k) p(k - 1 | n - 1)        for k above the station's least count,
    p(k | n) = X(n) / Y(n - k) p(k | n - 1)      for its least count,

where r is the ratio of the station's weights and X(n) makes the p(k | n) sum to 1. The second
line takes the place of the usual 1 - sum, which cancels. Probabilities have an extended
exponent, since one that is negligible at some population can dominate at a later one.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from pfqn._kernels.common.extended cimport Extended, at_level, extended, over, plus, scaled, times
from pfqn._kernels.common.loops cimport Loops
from pfqn._kernels.productform.rows cimport (
    ABSORB, ENTER, Row, Step, knee_of, reward_at, ratio_at, steady_from,
)
from pfqn._kernels.common.runtime cimport Watch, selected

# A subnetwork with low..high jobs: its normalizing constant at low, and 1 / Y from low + 1 on.
cdef struct Subnetwork:
    long double* growth
    int64_t low
    int64_t high
    Extended constant


def bytes_needed(int64_t depth, int64_t width):
    return <double>width * ((depth + 3) * sizeof(long double) + 40 + sizeof(Extended))


cdef inline bint is_moderate(long double value) noexcept nogil:
    return 1e-30 < value < 1e30


cdef class Recursion:
    cdef Watch watch
    cdef const long double* pool
    cdef const long double* reward_pool
    cdef long double* spare
    cdef const Loops* loops
    cdef double* ratios  # of the head, from the knee down
    cdef double* weights
    cdef double* shares
    cdef double* mantissas
    cdef double* levels
    cdef long double* means
    cdef Extended* entries

    def __dealloc__(self):
        free(self.entries)

    cdef int join(
        self, Subnetwork* out, Subnetwork rest, const Row* factor, long double demand,
        const Row* reward, int64_t low, int64_t high,
    ) except -1 nogil:
        """Add a station, for the populations low..high. The result is in `spare`.

        With a reward, the station is cut to the reward's range, and `means` gets the reward's
        expectation at each population.

        An entry is kept under m = n - k, which a step leaves unchanged. Those of the head are
        doubles with a level each, advanced across SIMD lanes. In the geometric tail all
        entries grow alike, so they are stored divided by a common `scale`, and their sum is
        a queue made of two stacks: suffix sums up to `split`, and one running sum after it.
        """
        cdef int64_t first = factor.first, last = factor.last, knee = knee_of(factor)
        cdef int64_t n, m, k, stop, oldest, newest, split = rest.low - 1
        cdef Extended fresh = rest.constant, constant = extended(1, 0), scale = constant
        cdef Extended back = extended(0, 0), tail, entry
        cdef double* mantissas = self.mantissas - rest.low
        cdef double* levels = self.levels - rest.low
        cdef bint moderate = True
        cdef Extended* entries = self.entries - rest.low
        cdef long double total, mean, share, throughput = 1, tail_ratio = 1
        if reward != NULL:
            first, last = max(first, reward.first), min(last, reward.last)
            knee = max(knee, steady_from(reward))
        knee = min(max(knee, first), last)
        low, high = max(low, rest.low + first), min(high, rest.high + last)
        out[0] = Subnetwork(self.spare, low, high, constant)
        if low > high or first > last:
            out.high = low - 1
            return 0
        for k in range(factor.first + 1, first + 1):
            fresh = scaled(fresh, ratio_at(factor, self.pool, demand, k))
        for k in range(first, knee + 1):
            share = ratio_at(factor, self.pool, demand, k) if k > first else 1
            moderate = moderate and is_moderate(share)
            self.ratios[knee - k] = <double>share
            if reward != NULL:
                self.weights[k - first] = <double>reward_at(reward, self.reward_pool, k)
        if knee < last:
            tail_ratio = ratio_at(factor, self.pool, demand, knee + 1)
        constant, fresh = fresh, constant

        for n in range(rest.low + first, high + 1):
            total = mean = 0
            m, stop = max(rest.low, n - knee), min(rest.high + 1, n - first)
            if m < stop and moderate and is_moderate(throughput):
                self.loops.marginal_step(
                    self.shares, mantissas + m, levels + m, self.ratios + knee - n + m, stop - m,
                    <double>throughput,
                )
                k = m == n - knee  # that entry passes into the tail
                total = self.loops.add_up(self.shares + k, stop - m - k)
                if reward != NULL:
                    mean = self.loops.reversed_dot(
                        self.shares + k, self.weights + n - m - k - first, stop - m - k
                    )
            else:
                for k in range(n - m, n - stop, -1):
                    entry = extended(mantissas[n - k], <int64_t>levels[n - k])
                    entry = scaled(entry, throughput * ratio_at(factor, self.pool, demand, k))
                    mantissas[n - k], levels[n - k] = <double>entry.mantissa, entry.level
                    share = at_level(entry, 0) if k < knee else 0
                    total += share
                    if reward != NULL:
                        mean += share * reward_at(reward, self.reward_pool, k)
            m = n - first
            if m <= rest.high:
                if m > rest.low:
                    fresh = scaled(fresh, throughput * rest.growth[m - rest.low])
                if knee > first:
                    mantissas[m], levels[m] = <double>fresh.mantissa, fresh.level
                    share = at_level(fresh, 0)
                    total += share
                    if reward != NULL:
                        mean += share * reward_at(reward, self.reward_pool, first)

            oldest, newest = max(rest.low, n - last), min(rest.high, n - knee)
            if oldest <= newest:
                scale = scaled(scale, throughput * tail_ratio)
                if newest == n - knee:
                    entry = fresh
                    if knee > first:
                        entry = extended(mantissas[newest], <int64_t>levels[newest])
                    entries[newest] = over(entry, scale)
                    back = plus(back, entries[newest])
                if oldest > split:
                    for m in range(newest - 1, oldest - 1, -1):
                        entries[m] = plus(entries[m], entries[m + 1])
                    split, back = newest, extended(0, 0)
                tail = times(plus(entries[oldest], back), scale)
                share = at_level(tail, 0)
                total += share
                if reward != NULL:
                    mean += share * reward_at(reward, self.reward_pool, knee)

            throughput = 1 / total
            if n <= low:
                constant = scaled(constant, total)
            if n >= low:
                self.spare[n - low] = total
                if reward != NULL:
                    self.means[n - low] = mean * throughput
            m = max(0, stop - max(rest.low, n - knee))
            self.watch.tick(200 + (2.0 if moderate else 60.0) * m)
        out.constant = constant
        return 0

    cdef void marginal(
        self, Subnetwork rest, const Row* factor, long double demand, int64_t population
    ) noexcept nogil:
        """entries[m - rest.low] = g(population - m) G_rest(m), for a rest that fits the factor."""
        cdef Extended weight = rest.constant
        cdef int64_t k, m
        for k in range(factor.first + 1, population - rest.low + 1):
            weight = scaled(weight, ratio_at(factor, self.pool, demand, k))
        self.entries[0] = weight
        for m in range(rest.low + 1, rest.high + 1):
            weight = scaled(
                weight,
                rest.growth[m - rest.low] / ratio_at(factor, self.pool, demand, population - m + 1),
            )
            self.entries[m - rest.low] = weight

    cdef Extended weighted(
        self, Subnetwork rest, const Row* reward, bint with_means, int64_t population
    ) noexcept nogil:
        cdef Extended total = extended(0, 0)
        cdef long double weight
        cdef int64_t m
        for m in range(
            max(rest.low, population - reward.last), min(rest.high, population - reward.first) + 1
        ):
            weight = reward_at(reward, self.reward_pool, population - m)
            if with_means:
                weight *= self.means[m - rest.low]
            total = plus(total, scaled(self.entries[m - rest.low], weight))
        return total


def run(
    const int64_t[:, ::1] factor_rows, const long double[::1] demands, const long double[::1] pool,
    int64_t population, const int64_t[:, ::1] schedule, int64_t depth, int64_t width,
    const int64_t[:, ::1] reward_rows, const long double[::1] reward_pool,
    const int64_t[:, ::1] terms, const int64_t[::1] starts,
    long double[::1] mantissas, int64_t[::1] exponents, Watch watch,
):
    """As `convolution.run`, but each term's sum is given as mantissa * 2 ** exponent."""
    cdef long double[:, ::1] memory = np.empty((depth + 3, width), np.longdouble)
    cdef double[:, ::1] heads = np.empty((5, width))
    cdef Subnetwork[256] networks
    cdef long double* owned[256]
    cdef const Row* factors = <const Row*>&factor_rows[0, 0]
    cdef const Row* rewards = <const Row*>&reward_rows[0, 0]
    cdef const Row* outer
    cdef const Step* step
    cdef Subnetwork rest
    cdef Extended total
    cdef int64_t k, t, i, j
    cdef bint paired
    cdef Recursion self = Recursion()
    if depth >= 256:
        raise ValueError("The schedule is too deep.")
    self.entries = <Extended*>malloc(width * sizeof(Extended))
    if self.entries == NULL:
        raise MemoryError
    self.watch, self.pool, self.reward_pool = watch, &pool[0], &reward_pool[0]
    self.loops, self.spare, self.means = selected(), &memory[0, 0], &memory[1, 0]
    self.ratios, self.weights, self.shares = &heads[0, 0], &heads[1, 0], &heads[2, 0]
    self.mantissas, self.levels = &heads[3, 0], &heads[4, 0]
    for k in range(depth + 1):
        owned[k] = &memory[2 + k, 0]
    with nogil:
        for k in range(schedule.shape[0]):
            step = <const Step*>&schedule[k, 0]
            if step.kind == ENTER:
                networks[step.depth] = (
                    networks[step.depth - 1] if step.depth
                    else Subnetwork(NULL, 0, 0, extended(1, 0))
                )
                continue
            if step.kind == ABSORB:
                i = step.index
                self.join(
                    &networks[step.depth], networks[step.depth], factors + i, demands[i], NULL,
                    step.low, step.high,
                )
                owned[step.depth], self.spare = self.spare, owned[step.depth]
                continue
            for t in range(starts[step.index], starts[step.index + 1]):
                outer, rest = rewards + terms[t, 0], networks[step.depth]
                i, paired = outer.station, terms[t, 1] >= 0
                if paired:
                    j = rewards[terms[t, 1]].station
                    self.join(
                        &rest, rest, factors + j, demands[j], rewards + terms[t, 1],
                        population - factors[i].last, population - factors[i].first,
                    )
                if rest.low <= rest.high and (paired or t == starts[step.index]):
                    self.marginal(rest, factors + i, demands[i], population)
                total = self.weighted(rest, outer, paired, population)
                mantissas[t], exponents[t] = total.mantissa, 256 * total.level
                watch.tick(100 + 80.0 * min(outer.last - outer.first, rest.high - rest.low + 1))
