"""Buzen's convolution over a truncated state space, on tilted factors, with no subtraction."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from pfqn._kernels.common.loops cimport BLOCK, RUN, Loops
from pfqn._kernels.productform.rows cimport ABSORB, ENTER, Row, Step, reward_at, steady_from
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected
from pfqn._kernels.productform.tilt cimport Piece, Tilted, fill_powers, power, write_values

cdef double NEGLIGIBLE = 1e-305

cdef enum:
    CHUNK = 512
    SHORT_TAIL = 24
    SCRATCH_VECTORS = 8

# Entries low..high of a distribution, with a block of zeros on either side. Empty if low > high.
cdef struct Vector:
    double* values
    int64_t low
    int64_t high


def bytes_needed(int64_t depth, int64_t width):
    return 8.0 * (depth + 1 + SCRATCH_VECTORS) * (width + 4 * BLOCK)


cdef class Convolver:
    cdef const Loops* loops
    cdef Watch watch
    cdef const long double* pool
    cdef double* spare
    cdef double* taps
    cdef double* powers
    cdef double* line    # twice as long as the others
    cdef double* summed  # likewise

    cdef int absorb(
        self, Vector* out, Vector source, const Piece* piece, const Row* reward,
        int64_t first, int64_t last, int64_t low, int64_t high,
    ) except -1 nogil:
        """Entries low..high of source * (w p), with w p cut to first..last, in `spare`."""
        cdef int64_t knee = piece.knee, m, k, stop, count
        cdef double* values = self.spare + BLOCK
        cdef long double level = 1
        first, last = max(first, low - source.high), min(last, high - source.low)
        low, high = max(low, source.low + first), min(high, source.high + last)
        out[0] = Vector(values, 0, -1)
        if low > high or first > last or source.low > source.high:
            return 0
        if reward != NULL:
            knee = max(knee, steady_from(reward))
            level = reward_at(reward, self.pool, knee)
        knee = max(knee, first)
        if last - knee < SHORT_TAIL:
            knee = last + 1
        memset(values, 0, (high - low + 1 + BLOCK) * sizeof(double))
        if knee > first:
            write_values(self.taps, piece, reward, self.pool, first, knee - 1)
            m = low
            while m <= high:
                k, stop = max(first, m - source.high), min(knee, m + BLOCK - source.low)
                if k < stop:
                    self.loops.accumulate(
                        values + m - low, self.taps + k - first, stop - k,
                        source.values + m - k - source.low, -1,
                    )
                    if stop - k > 256:
                        self.watch.tick(6.0 * (stop - k))
                m += BLOCK
        if knee <= last:
            count = piece.last - last if piece.rising else knee - piece.knee
            level *= piece.anchor * power(piece.decay, count)
            self.add_tail(Vector(values, low, high), source, piece, <double>level, knee, last)
        while low <= high and values[0] < NEGLIGIBLE:
            values += 1
            low += 1
        while low <= high and values[high - low] < NEGLIGIBLE:
            high -= 1
        memset(values - BLOCK, 0, BLOCK * sizeof(double))
        memset(values + high - low + 1, 0, BLOCK * sizeof(double))
        out[0] = Vector(values, low, high)
        return self.watch.tick(100 + (high - low) * (5 + min(knee - first, 256) / 4.0))

    cdef void add_tail(
        self, Vector out, Vector source, const Piece* piece, double level,
        int64_t knee, int64_t last,
    ) noexcept nogil:
        """Add source * tail. A rising tail is a falling one read from the other end."""
        cdef int64_t span = last - knee + 1, size = source.high - source.low + 1, step, k
        cdef int64_t corner, begin, end, skip, have
        cdef const double* line
        if piece.rising:
            step, corner = -1, source.high + last
            begin, end = corner - out.high, corner - out.low
        else:
            step, corner = 1, source.low + knee
            begin, end = out.low - corner, out.high - corner
        # Position u of the line is the total corner + step * u; begin..end are wanted.
        begin, end = max(begin, 0), min(end, size + span - 2)
        if begin > end:
            return
        skip = max(0, begin - span + 1)
        have = min(size, end + 1) - skip
        line = source.values + skip
        if piece.rising or end >= size:
            if piece.rising:
                for k in range(have):
                    self.line[k] = source.values[size - 1 - skip - k]
            else:
                memcpy(self.line, line, have * sizeof(double))
            memset(self.line + have, 0, (end + 1 - skip - have) * sizeof(double))
            line = self.line
        if level * power(piece.decay, span) < NEGLIGIBLE:
            span = end + 1  # where the tail ends makes no difference
        self.window_sums(line, end + 1 - skip, span, piece.decay)
        self.loops.add_scaled(
            out.values + corner + step * begin - out.low, self.summed + begin - skip,
            end - begin + 1, level, step,
        )

    cdef void window_sums(
        self, const double* line, int64_t size, int64_t span, long double decay
    ) noexcept nogil:
        """summed[u] = the sum over k < span of decay ** k * line[u - k], in O(size).

        Cut into blocks of `span`, each window is a prefix of one block and a suffix of the
        block before, so nothing that has entered a sum has to be taken out again.
        """
        cdef double[RUN + 1] small
        cdef long double carry, stride = power(decay, RUN), suffix
        cdef int64_t block = 0, u, count, q, stop
        if span < size:
            fill_powers(self.powers, span, 1, 1, decay)
        fill_powers(small, RUN + 1, 1, 1, decay)
        while block < size:
            stop = min(size, block + span)
            u, carry = block, 0
            while u < stop:
                count = min(<int64_t>RUN, stop - u)
                carry = stride * carry + self.loops.scan(
                    self.summed + u, line + u, count, small, <double>carry
                )
                u += count
            suffix = 0
            for q in range(span - 1 if block else 0, 0, -1):
                suffix += self.powers[span - 1 - q] * line[block - span + q]
                if block + q <= stop:
                    self.summed[block + q - 1] += self.powers[q] * <double>suffix
            block = stop

    cdef long double inner_product(
        self, Vector rest, const Piece* piece, const Row* reward, int64_t population
    ) noexcept nogil:
        """The sum of w(n) p(n) rest(population - n)."""
        cdef int64_t first = max(piece.first, reward.first, population - rest.high)
        cdef int64_t last = min(piece.last, reward.last, population - rest.low), stop
        cdef long double total = 0
        cdef double[CHUNK] values
        while first <= last:
            stop = min(last, first + CHUNK - 1)
            write_values(values, piece, reward, self.pool, first, stop)
            total += self.loops.reversed_dot(
                values, rest.values + population - first - rest.low, stop - first + 1
            )
            first = stop + 1
        return total


def run(
    Tilted tilted, const int64_t[::1] low, const int64_t[::1] high, const int64_t[:, ::1] schedule,
    int64_t depth, int64_t width, const int64_t[:, ::1] reward_rows, const long double[::1] pool,
    const int64_t[:, ::1] terms, const int64_t[::1] starts, long double[::1] out, Watch watch,
):
    """Follow a schedule, and write each term's sum over the states into `out`.

    A term is two rewards, or a reward and -1. Query q has the terms starts[q]..starts[q + 1].
    """
    cdef int64_t stride = width + 4 * BLOCK, population = tilted.population, k, t, i, j
    cdef double[:, ::1] memory = np.empty((depth + 1 + SCRATCH_VECTORS, stride))
    cdef Vector[256] vectors
    cdef double* owned[256]
    cdef const Row* rewards = <const Row*>&reward_rows[0, 0]
    cdef const Row* outer
    cdef const Row* inner
    cdef const Step* step
    cdef Vector rest
    cdef Convolver self = Convolver()
    if depth >= 256:
        raise ValueError("The schedule is too deep.")
    self.loops, self.watch, self.pool = selected(), watch, &pool[0]
    self.spare, self.taps, self.powers = &memory[0, 0], &memory[1, 0], &memory[2, 0]
    self.line, self.summed = &memory[3, 0], &memory[5, 0]
    for k in range(depth + 1):
        owned[k] = &memory[SCRATCH_VECTORS + k, 0]
    memset(&memory[7, 0], 0, (2 * BLOCK + 1) * sizeof(double))
    memory[7, BLOCK] = 1
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for k in range(schedule.shape[0]):
                step = <const Step*>&schedule[k, 0]
                if step.kind == ENTER:
                    vectors[step.depth] = (
                        vectors[step.depth - 1] if step.depth else Vector(&memory[7, BLOCK], 0, 0)
                    )
                    continue
                if step.kind == ABSORB:
                    i = step.index
                    self.absorb(
                        &vectors[step.depth], vectors[step.depth], tilted.pieces + i, NULL,
                        low[i], high[i], step.low, step.high,
                    )
                    owned[step.depth], self.spare = self.spare, owned[step.depth]
                    continue
                for t in range(starts[step.index], starts[step.index + 1]):
                    outer, rest = rewards + terms[t, 0], vectors[step.depth]
                    i = outer.station
                    if terms[t, 1] >= 0:
                        inner = rewards + terms[t, 1]
                        j = inner.station
                        self.absorb(
                            &rest, rest, tilted.pieces + j, inner,
                            max(low[j], inner.first), min(high[j], inner.last),
                            population - min(high[i], outer.last),
                            population - max(low[i], outer.first),
                        )
                    out[t] = self.inner_product(rest, tilted.pieces + i, outer, population)
                    watch.tick(100 + 4.0 * min(outer.last - outer.first, rest.high - rest.low + 1))
    finally:
        restore_mode(mode)
