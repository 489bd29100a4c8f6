# A line under BAS by its recursion, with one replication in each vector lane. Each instruction set
# compiles its own copy.
#
# In step k every station takes in one part and lets one out. With single servers that is part k:
#     d_i(k) = max(max(d_i(k - 1), d_(i-1)(k)) + s_i(k), d_(i+1)(k - B_(i+1))).
# A station of c servers keeps c - 1 finishing times in a sorted pool, and lets the earliest out.
# Failures by working time only lengthen s_i(k). No draw depends on a buffer, so lines that differ
# in their buffers have common random numbers.

import numpy as np

from libc.string cimport memcpy, memset

from pfqn._kernels.common.runtime cimport Watch
from pfqn._kernels.simulation.bins cimport add_time
from pfqn._kernels.simulation.draws cimport EXPONENTIAL, Stream, service_time

include "line_draws.pxi"

cdef extern from "lanes.h" nogil:
    ctypedef struct vector "pfqn_vector":
        pass
    enum: WIDTH "PFQN_WIDTH"
    vector spread "pfqn_spread"(double)
    vector load "pfqn_load"(const double*)
    void store "pfqn_store"(double*, vector)
    vector plus "pfqn_plus"(vector, vector)
    vector minus "pfqn_minus"(vector, vector)
    vector later "pfqn_later"(vector, vector)
    vector earlier "pfqn_earlier"(vector, vector)

# The `stay` is the sum of the times from each step's part coming in to its part going out.
# The `span` is the sum of the servers' clocks; what the others leave of it is starvation.
cdef struct Tallies:
    double[LANES] span, blocked, stay, working, down

TALLIES = ("span", "blocked", "stay", "working", "down")
WIDE, LONG = LANES, STEPS

# Its size is a whole number of cache lines.
cdef struct Machine:
    Tallies tallies
    # The times for which the parts of this block hold a server, or one row if they are all alike.
    const double* times
    # The latest departures. It may let one out at `ahead[k - delay]`, which is 0 if nothing blocks.
    double* ring
    const double* ahead
    double* pool
    int32_t times_mask, mask, ahead_mask, delay
    int64_t pooled, padding

cdef struct Mode:
    int64_t up_kind, down_kind
    const double* up
    const double* down
    double[LANES] left

# Its size is a whole number of cache lines.
cdef struct Source:
    double[BLOCK] times
    double[LANES] fixed
    Generators generators
    Stream stream
    int64_t sampler, kind, mode_count
    const double* law
    Mode* modes
    int64_t[6] padding

# Exponential variates of mean 1 that were drawn ahead.
cdef struct Spare:
    double[BLOCK] draws
    int64_t left


cdef inline void add(double* total, vector value) noexcept nogil:
    store(total, plus(load(total), value))


cdef inline double* row(const double* ring, int64_t mask, int64_t step) noexcept nogil:
    return <double*>ring + (step & mask) * LANES


cdef inline void pass_parts(
    Machine* own, const Machine* end, bint has_arrivals, bint has_pools, int64_t step
) noexcept nogil:
    """One step of every station. Afterwards `moment` is when a part leaves the line."""
    cdef vector[LANES] moment
    cdef vector free, start, done, other
    cdef const double* before
    cdef const double* ahead
    cdef const double* times
    cdef double* now
    cdef int64_t k, pooled
    cdef int v
    for v in range(LANES // WIDTH):
        moment[v] = spread(0)
    if has_arrivals:  # Poisson arrivals start afresh when the first station has room again
        before, now = row(own.ring, own.mask, step - 1), row(own.ring, own.mask, step)
        ahead = row(own.ahead, own.ahead_mask, step - own.delay)
        times = row(own.times, own.times_mask, step)
        for v in range(LANES // WIDTH):
            free = load(before + v * WIDTH)
            start = later(free, load(ahead + v * WIDTH))
            add(own.tallies.blocked + v * WIDTH, minus(start, free))
            moment[v] = plus(start, load(times + v * WIDTH))
            store(now + v * WIDTH, moment[v])
        own += 1
    while own != end:
        before, now = row(own.ring, own.mask, step - 1), row(own.ring, own.mask, step)
        ahead = row(own.ahead, own.ahead_mask, step - own.delay)
        times, pooled = row(own.times, own.times_mask, step), own.pooled if has_pools else 0
        for v in range(LANES // WIDTH):
            free = load(before + v * WIDTH)
            start = later(free, moment[v])
            done = plus(start, load(times + v * WIDTH))
            for k in range(pooled):  # the pool has the latest first
                other = load(own.pool + k * LANES + v * WIDTH)
                store(own.pool + k * LANES + v * WIDTH, later(other, done))
                done = earlier(other, done)
            other = later(done, load(ahead + v * WIDTH))
            add(own.tallies.blocked + v * WIDTH, minus(other, done))
            add(own.tallies.stay + v * WIDTH, minus(other, moment[v]))
            store(now + v * WIDTH, other)
            moment[v] = other
        own += 1


cdef void count_jobs(
    const Machine* own, int64_t step, double* at_least, int64_t most
) noexcept nogil:
    """Add, for each n, the time between two arrivals in which the station held n jobs or more."""
    cdef const Machine* sender = own - 1
    cdef const double* first = row(sender.ring, sender.mask, step - own.pooled - 1)
    cdef const double* second = row(sender.ring, sender.mask, step - own.pooled)
    cdef const double* leaving
    cdef double[WIDTH] parts
    cdef vector total, span
    cdef double time = 1
    cdef int64_t n = 0
    cdef int v
    while time > 0 and n <= most:
        total, leaving = spread(0), second
        if n:
            leaving = row(own.ring, own.mask, step - n)
        for v in range(LANES // WIDTH):
            span = earlier(load(second + v * WIDTH), load(leaving + v * WIDTH))
            total = plus(total, later(minus(span, load(first + v * WIDTH)), spread(0)))
        store(parts, total)
        time = 0
        for v in range(WIDTH):
            time += parts[v]
        at_least[n] += time
        n += 1


cdef inline double time_of(
    Source* source, Spare* spare, int64_t kind, const double* law
) noexcept nogil:
    """One time up or down."""
    cdef double[3] unit
    if kind != EXPONENTIAL:
        return service_time(&source.stream, kind, law)
    if not spare.left:
        unit[0], unit[1], unit[2], spare.left = 1, 0, 0, BLOCK
        draw_block(&source.generators, EXPONENTIALS, unit, spare.draws)
    spare.left -= 1
    return law[0] * spare.draws[spare.left]


cdef int break_down(
    Machine* own, Source* source, Mode* mode, const double* worked, Spare* spare, Watch watch
) except -1 nogil:
    """Add the repairs that fall into a block. `worked` has the working time up to each part's end.

    Branches that go either way would cost more than all else, so there are few.
    """
    cdef const double* total = worked + BLOCK - LANES
    cdef int64_t[LANES + 1] failing
    cdef double left, repair
    cdef int64_t lane, k, count = 0, seen = 0
    for lane in range(LANES):
        mode.left[lane] -= total[lane]
        failing[count] = lane
        count += mode.left[lane] < 0
    while count:
        k = lane = failing[count - 1]
        left = mode.left[lane] + total[lane]
        k += 8 * LANES * (worked[k + 7 * LANES] <= left)
        k += 4 * LANES * (worked[k + 3 * LANES] <= left)
        k += 2 * LANES * (worked[k + LANES] <= left)
        k += LANES * (worked[k] <= left)
        repair = time_of(source, spare, mode.down_kind, mode.down)
        source.times[k] += repair
        own.tallies.down[lane] += repair
        mode.left[lane] += time_of(source, spare, mode.up_kind, mode.up)
        count -= mode.left[lane] >= 0
        seen += 1
        if seen % 64 == 0:
            watch.tick(1e4)
    return 0


cdef inline bint stays_up(Source* source, double work) noexcept nogil:
    """Whether no lane fails within so much work, which is then taken off the clocks."""
    cdef double[WIDTH] parts
    cdef vector least = spread(work)
    cdef int64_t m
    cdef int v
    for m in range(source.mode_count):
        for v in range(LANES // WIDTH):
            least = earlier(least, load(source.modes[m].left + v * WIDTH))
    store(parts, least)
    for v in range(WIDTH):
        if parts[v] < work:
            return False
    for m in range(source.mode_count):
        for v in range(LANES // WIDTH):
            add(source.modes[m].left + v * WIDTH, spread(-work))
    return True


cdef int refill(Machine* own, Source* source, Spare* spare, Watch watch) except -1 nogil:
    """The next block of the times for which the parts hold a server."""
    cdef double[BLOCK] worked
    cdef vector[LANES] part
    cdef int64_t k, v
    if source.sampler == FIXED and stays_up(source, STEPS * source.fixed[0]):
        own.times, own.times_mask = source.fixed, 0
        for v in range(LANES // WIDTH):
            add(own.tallies.working + v * WIDTH, spread(STEPS * source.fixed[0]))
        return 0
    own.times, own.times_mask = source.times, STEPS - 1
    if source.sampler == ONE_BY_ONE:
        for k in range(BLOCK):
            source.times[k] = service_time(&source.stream, source.kind, source.law)
        watch.tick(1e5)
    else:
        draw_block(&source.generators, source.sampler, source.law, source.times)
    for v in range(LANES // WIDTH):
        part[v] = spread(0)
    for k in range(STEPS):
        for v in range(LANES // WIDTH):
            part[v] = plus(part[v], load(source.times + k * LANES + v * WIDTH))
            store(worked + k * LANES + v * WIDTH, part[v])
    for v in range(LANES // WIDTH):
        add(own.tallies.working + v * WIDTH, part[v])
    for k in range(source.mode_count):
        break_down(own, source, source.modes + k, worked, spare, watch)
    return 0


cdef class Lanes:
    """WIDE replications of the line of a `LinePlan`. `stops` are the times, by lane, until which
    the last station stands still, so that the line can start full.
    """

    cdef Machine* machines
    cdef Source* sources
    cdef Spare spare
    cdef int64_t size, step
    cdef bint has_arrivals, has_pools
    cdef list memory
    cdef int64_t begin, begin_lag, end, end_lag
    cdef double per_unit

    def __init__(self, plan, seeds, const double[::1] stops):
        cdef int64_t i, lane
        cdef Machine* own
        cdef Machine* sender
        self.size, self.has_arrivals, self.memory = len(plan.stages), plan.has_arrivals, []
        if plan.stopwatch:
            self.begin, self.begin_lag, self.end, self.end_lag, unit = plan.stopwatch
            self.per_unit = 1 / unit
        self.machines = <Machine*>self.zeros(self.size * sizeof(Machine))
        self.sources = <Source*>self.zeros(self.size * sizeof(Source))
        cdef double* times = <double*>self.zeros(
            (1 + sum(stage.ring + stage.servers - 1 for stage in plan.stages)) * LANES * 8
        )
        cdef const double* never = times
        times += LANES
        for i, stage in enumerate(plan.stages):
            own = self.machines + i
            own.mask, own.pooled, own.ahead = stage.ring - 1, stage.servers - 1, never
            self.has_pools |= own.pooled > 0
            own.ring, own.pool = times, times + (own.mask + 1) * LANES
            times = own.pool + own.pooled * LANES
            if i and stage.waiting_room is not None:
                sender = own - 1
                sender.ahead, sender.ahead_mask = own.ring, own.mask
                sender.delay = stage.waiting_room + 1
            self.set_source(self.sources + i, stage, seeds[i])
        own = self.machines + self.size - 1
        for lane in range(LANES):
            row(own.ring, own.mask, -1)[lane] = stops[lane]
            for i in range(own.pooled):
                own.pool[i * LANES + lane] = stops[lane]

    cdef void* zeros(self, size) except NULL:
        """Memory that starts at a cache line, and lives as long as this object."""
        cdef unsigned char[::1] data = np.zeros(size + 64, np.uint8)
        self.memory.append(data)
        return &data[(64 - <size_t>&data[0] % 64) % 64]

    cdef const double* kept(self, const double[::1] numbers):
        self.memory.append(numbers)
        return &numbers[0]

    cdef set_source(self, Source* own, stage, const uint32_t[::1] seeds):
        cdef Mode* mode
        cdef int64_t m, lane
        memcpy(&own.generators, &seeds[0], sizeof(Generators))
        memcpy(own.stream.words, &seeds[4 * STREAMS], 32)
        own.sampler, own.kind, own.law = stage.sampler, stage.kind, self.kept(stage.law)
        for lane in range(LANES):
            own.fixed[lane] = own.law[0]
        own.mode_count = len(stage.modes)
        if own.mode_count:
            own.modes = <Mode*>self.zeros(own.mode_count * sizeof(Mode))
        for m, ((up_kind, up), (down_kind, down)) in enumerate(stage.modes):
            mode = own.modes + m
            mode.up_kind, mode.up = up_kind, self.kept(up)
            mode.down_kind, mode.down = down_kind, self.kept(down)
            for lane in range(LANES):
                mode.left[lane] = service_time(&own.stream, mode.up_kind, mode.up)

    def run(
        self, int64_t blocks, Watch watch, double[:, ::1] at_least=None, double[:, :, ::1] bins=None
    ):
        """So many blocks of LONG steps. Gives their TALLIES, by stage, tally and lane.

        With `at_least`, it adds the times with at least 0, 1, ... jobs at each stage but the first.
        With `bins`, it adds the times of the plan's stopwatch; the lanes take the rows in turn.
        """
        cdef double[:, :, ::1] found = np.empty((self.size, len(TALLIES), LANES))
        cdef const Machine* end = self.machines + self.size
        cdef bint observes = at_least is not None, is_timed = bins is not None
        cdef int64_t _, i, step
        self.add_clocks(-1)
        with nogil:
            for _ in range(blocks):
                for i in range(self.size):
                    refill(self.machines + i, self.sources + i, &self.spare, watch)
                for step in range(self.step, self.step + STEPS):
                    if self.has_pools:  # each call is compiled for its own case
                        pass_parts(self.machines, end, self.has_arrivals, True, step)
                    else:
                        pass_parts(self.machines, end, self.has_arrivals, False, step)
                    if observes:
                        self.observe(step, at_least, watch)
                    if is_timed:
                        self.time_parts(step, &bins[0, 0, 0], bins.shape[0], 2 * bins.shape[1])
                self.step += STEPS
                watch.tick(4.0 * BLOCK * self.size)
        self.add_clocks(1)
        for i in range(self.size):
            memcpy(&found[i, 0, 0], &self.machines[i].tallies, sizeof(Tallies))
            memset(&self.machines[i].tallies, 0, sizeof(Tallies))
        return np.asarray(found)

    cdef void add_clocks(self, double sign) noexcept:
        cdef Machine* own
        cdef int64_t i, k, lane
        for i in range(self.size):
            own = self.machines + i
            for lane in range(LANES):
                own.tallies.span[lane] += sign * row(own.ring, own.mask, self.step - 1)[lane]
                for k in range(own.pooled):
                    own.tallies.span[lane] += sign * own.pool[k * LANES + lane]

    cdef int observe(self, int64_t step, double[:, ::1] at_least, Watch watch) except -1 nogil:
        """The rings hold this step's times, from entry to exit."""
        cdef int64_t i, most
        for i in range(1, self.size):
            most = min(self.machines[i].mask, at_least.shape[1] - 1)
            count_jobs(self.machines + i, step, &at_least[i, 0], most)
            watch.tick(4.0 * most)
        return 0

    cdef void time_parts(
        self, int64_t step, double* bins, int64_t rows, int64_t stride
    ) noexcept nogil:
        cdef const Machine* first = self.machines + self.begin
        cdef const Machine* last = self.machines + self.end
        cdef const double* began = row(first.ring, first.mask, step - self.begin_lag)
        cdef const double* ended = row(last.ring, last.mask, step - self.end_lag)
        cdef int64_t lane, k = 0
        for lane in range(LANES):
            add_time(bins + k * stride, ended[lane] - began[lane], self.per_unit, 1)
            k = k + 1 if k + 1 < rows else 0
