"""One replication of a discrete-event simulation. dynamics/rules.py is the definition it follows.

A job in service has work left, and a speed that lasts until its station is touched again. An event
touches the stations that it changes, and only those are then given a new time of their own.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memmove, memset

from pfqn._kernels.simulation.bins cimport BINS, OCTAVE_BITS, add_time
from pfqn._kernels.simulation.draws cimport (
    DETERMINISTIC, EXPONENTIAL, GAMMA, LOGNORMAL, MODULATED, NORMAL, PARETO, PHASES, TRACE, UNIFORM,
    WEIBULL, Stream, exponential, pick, service_time, through_phases, uniform,
)
from pfqn._kernels.common.formulas cimport Formulas
from pfqn._kernels.common.keys cimport Buffer, append
from pfqn._kernels.common.packing cimport (
    ANY, BAS, BBS, BBS_O, BY_CLASS, EQUALLY, FIFO, FORK, LAST, LEAST_UTILIZATION, LIFO, LONGEST,
    LOSS, RANDOM, RANKED, REMAINING, ROUND_ROBIN, RS_FD, SHORTEST, SHORTEST_QUEUE,
    SHORTEST_RESPONSE, SKIP, UNORDERED, Span, rows_of,
    ARRIVED, CYCLE, GONE, QUIT, SOJOURN, WAITING,
)
from pfqn._kernels.common.policies cimport balks, keep_the_least, utilization, water_level
from pfqn._kernels.common.runtime cimport Watch

include "rows.pxi"

TIME_BINS, BINS_PER_OCTAVE = BINS, 1 << OCTAVE_BITS


@cython.final
cdef class Replication:
    cdef object plan, memory
    cdef Formulas formulas
    cdef const Station* stations
    cdef const Pair* pairs
    cdef const Arc* arcs
    cdef const Mode* modes
    cdef const Load* loads
    cdef const double[::1] laws, chances, numbers, weights
    cdef const int64_t[::1] senders
    cdef double[:, ::1] shares, sharers, histogram
    cdef double* time_at  # the histogram's numbers, `counted` in each row
    cdef int64_t counted
    cdef double* times
    cdef int64_t* tree
    cdef int64_t* touched
    cdef int64_t* counts
    cdef int64_t* search
    cdef Line* lines
    cdef Clock* clocks
    cdef Total* totals
    cdef Memory* memories
    cdef Server* servers
    cdef Buffer families
    cdef Job moving  # the job that is on its way from one station to the next
    cdef Stream stream
    cdef Span arrivals
    cdef int64_t size, outside, leaves, touches, turns, free_family
    cdef bint swaps, is_local, is_coupled, has_forks
    cdef bint checks_entry  # whether a job that is let in can still balk, wait outside, or join
    cdef double now, epoch  # the latter is the length of the runs before this one
    cdef readonly int64_t services
    cdef bint is_timed, only_served, is_arriving
    cdef int64_t timed, goal  # the kind of the timer, and its goal
    cdef double per_unit, left_out
    cdef double[:, ::1] bins
    cdef Stamp* stamps  # those of the jobs in a swap
    cdef public bint awaits_deadlock
    cdef readonly double deadlocked  # the instant, or -1

    def __cinit__(self, plan, const uint64_t[::1] seed, counts):
        cdef int64_t p, cursor, _
        self.plan, self.size, self.outside = plan, len(plan.stations), len(counts)
        self.lines = <Line*>calloc(self.size + 1, sizeof(Line))
        self.memories = <Memory*>calloc(self.outside + 1, sizeof(Memory))
        if self.lines == NULL or self.memories == NULL:
            raise MemoryError
        self.stations = <const Station*>rows_of(plan.stations, sizeof(Station))
        self.pairs = <const Pair*>rows_of(plan.pairs, sizeof(Pair))
        self.arcs = <const Arc*>rows_of(plan.arcs, sizeof(Arc))
        self.modes = <const Mode*>rows_of(plan.modes, sizeof(Mode))
        self.loads = <const Load*>rows_of(plan.loads, sizeof(Load))
        self.numbers, self.weights = plan.numbers, plan.weights
        self.has_forks, self.checks_entry = plan.has_forks, plan.checks_entry
        self.moving.family = self.free_family = -1
        self.sharers = np.zeros((2, self.outside + 1))
        self.formulas = Formulas(plan.programs, plan.fields)
        self.laws, self.chances, self.senders = plan.laws, plan.chances, plan.senders
        self.arrivals.first, self.arrivals.end = plan.arrivals
        self.swaps, self.is_local, self.is_coupled = plan.swaps, plan.is_local, plan.is_coupled
        self.shares = np.zeros((2, len(plan.arcs)))
        self.histogram = np.zeros((self.size, plan.bins))
        self.time_at, self.counted = &self.histogram[0, 0], plan.bins
        self.leaves = 1 << int(self.size + self.arrivals.end - self.arrivals.first - 1).bit_length()
        self.memory = []
        self.times, self.tree = <double*>self.taken(self.leaves), self.taken(2 * self.leaves)
        self.touched, self.search = self.taken(self.size), self.taken(3 * self.size + 3)
        self.counts, self.clocks = self.taken(self.outside), <Clock*>self.taken(3 * self.outside)
        self.totals = <Total*>self.taken(len(TOTALS) * (self.outside + 1))
        self.deadlocked, self.stamps = -1, <Stamp*>self.taken(3 * self.size + 3)
        if plan.timer:
            self.is_timed, self.timed, self.goal = True, plan.timer.kind, plan.timer.goal
            self.only_served, self.per_unit = plan.timer.served, 1 / plan.time_unit
            self.bins = np.zeros((BINS, 2))
        for p in range(4):
            self.stream.words[p] = seed[p]
        for p in range(self.leaves):
            self.times[p], self.tree[self.leaves + p] = INFINITY, p
        for p in range(self.leaves - 1, 0, -1):
            self.tree[p] = self.tree[2 * p]
        # Traces of one length stay in step with each other.
        cursor = <int64_t>(uniform(&self.stream) * 2**52) if plan.has_traces else 0
        for p in range(self.outside):
            self.clocks[p].work = -1
            self.memories[p].service_cursor = cursor
            self.memories[p].stream_cursor = cursor if self.pairs[p].stream.kind == TRACE else -1
        add_servers(self, plan.failing_servers)
        for p in plan.joining:
            for _ in range(counts[p]):
                self.moving.stamp.count = 0
                join(self, p)
        for p in range(self.arrivals.first, self.arrivals.end):
            self.time_arrival(p)
        self.settle()

    cdef int64_t* taken(self, int64_t count) except NULL:
        self.memory.append(np.zeros(count + 16, np.int64))
        return <int64_t*><size_t>self.memory[len(self.memory) - 1].ctypes.data

    def __dealloc__(self):
        for i in range(self.size + 1 if self.lines != NULL else 0):
            free(self.lines[i].serving.data)
            free(self.lines[i].waiting.data)
            free(self.lines[i].blocked.data)
        for i in range(self.outside if self.memories != NULL else 0):
            free(self.memories[i].outside.data)
        free(self.families.data)
        free(self.memories)
        free(self.lines)

    def run(self, double duration, int64_t most_services, Watch watch):
        """Go on for so long, or so many services. Gives the time, each pair's TOTALS, each
        station's time at each count, and the jobs at the end.
        """
        cdef int64_t i
        cdef double end
        self.histogram[:, :] = 0
        with nogil:
            end = self.go_on(duration, self.services + most_services, watch)
        totals = np.array(<double[:self.outside, :len(TOTALS)]><double*>self.totals)
        return end, totals, np.array(self.histogram), [self.counts[i] for i in range(self.outside)]

    def run_through(
        self, const double[::1] durations, double[:, :, ::1] sums, int64_t[:, ::1] jobs, Watch watch
    ):
        """Go on for each of the durations. Add the TOTALS of each to `sums`, and note the `jobs`
        at each pair at its end.
        """
        cdef int64_t k, n, size = self.outside * sums.shape[2]
        with nogil:
            for k in range(durations.shape[0]):
                self.go_on(durations[k], -1, watch)
                for n in range(size):
                    (&sums[k, 0, 0])[n] += (<double*>self.totals)[n]
                memcpy(&jobs[k, 0], self.counts, 8 * self.outside)
                watch.tick(20.0 * size)

    def take_times(self):
        """The bins of the times that have ended since the last call, and the jobs left out."""
        found = np.asarray(self.bins), self.left_out
        self.bins, self.left_out = np.zeros((BINS, 2)), 0
        return found

    cdef double go_on(self, double end, int64_t last, Watch watch) except -1 nogil:
        cdef int64_t i, work = 0
        memset(self.totals, 0, sizeof(Total) * self.outside)
        while self.times[self.tree[1]] < end:
            i = self.tree[1]
            self.now = self.times[i]
            if i < self.size:
                self.complete(i)
            else:
                self.arrive(self.arrivals.first + i - self.size)
            self.services += 1
            work += 1 + self.settle()
            if work > 10000:  # the threads share the watch
                watch.tick(300.0 * work)
                work = 0
            if self.services == last or self.deadlocked >= 0:
                end = self.now
        # The clock starts anew, so that it never loses its last digits.
        self.now = end
        for i in range(self.size):
            advance(self, i)
            self.lines[i].since = 0
            count_holds(self, &self.lines[i].blocked)
        for i in range(self.outside):
            tally_all(self, i)
        for i in range(self.leaves):
            self.times[i] -= end
        self.now, self.epoch = 0, self.epoch + end
        return end

    cdef inline void schedule(self, int64_t k, double time) noexcept nogil:
        """A tournament. Times that are not negative order as their bits do, with no branch."""
        cdef int64_t other, wins, node = self.leaves + k, bits = 0, rival = 0
        self.times[k] = time
        memcpy(&bits, &time, 8)
        while node > 1:
            other = self.tree[node ^ 1]
            memcpy(&rival, self.times + other, 8)
            wins = -<int64_t>(rival < bits)
            k, bits, node = k ^ (k ^ other) & wins, bits ^ (bits ^ rival) & wins, node >> 1
            self.tree[node] = k

    cdef int time_arrival(self, int64_t a) except -1 nogil:
        cdef int64_t q = self.arcs[a].target
        cdef const Pair* pair = self.pairs + q
        cdef double time
        if pair.stream.kind < 0:
            time = exponential(&self.stream) / (self.chances[a] * factor(self, pair.arriving))
            time += self.now
        else:  # in a tie, a service ends first
            time = self.now + draw(self, pair.stream, &self.memories[q].stream_cursor)
            time *= 1 + 1e-15
        self.schedule(self.size + a - self.arrivals.first, time)
        return 0

    cdef int refresh_arrivals(self) except -1 nogil:
        cdef int64_t a
        for a in range(self.arrivals.first, self.arrivals.end):
            if self.pairs[self.arcs[a].target].stream.kind < 0:
                self.time_arrival(a)
        return 0

    cdef int arrive(self, int64_t a) except -1 nogil:
        cdef int64_t q = self.arcs[a].target
        if self.pairs[q].stream.kind < 0 or factor(self, self.pairs[q].arriving) > 0:
            self.moving.family = -1
            self.totals[q].offered += 1
            if self.is_timed:
                time_newcomer(self, q)
            self.is_arriving = True
            self.totals[q].admitted += self.enter(a)
            self.is_arriving = False
        return self.time_arrival(a)

    cdef inline int64_t settle(self) except -1 nogil:
        """Gives a measure of its work."""
        cdef int64_t i, k, work
        if self.is_coupled:
            self.refresh_arrivals()
            for i in range(self.size):
                touch(self, i)
        work = self.touches
        for k in range(self.touches):
            i = self.touched[k]
            if self.stations[i].is_plain:
                self.resume(i)
            else:
                self.retime(i)
                work += self.lines[i].jobs if self.stations[i].is_impatient else self.lines[i].count
        self.touches = 0
        return work

    cdef inline int resume(self, int64_t i) except -1 nogil:
        """A plain station's time stands while it serves, so only an idle server needs a look."""
        cdef Line* line = self.lines + i
        cdef int64_t p = self.stations[i].pair
        cdef const Pair* pair = self.pairs + p
        cdef double work = INFINITY
        cdef Job* job
        line.is_touched = False
        if line.count:
            return 0
        if line.jobs and not line.held:
            if pair.time.kind == EXPONENTIAL:
                work = exponential(&self.stream) * self.laws[pair.time.law]
            else:
                work = service_time(&self.stream, pair.time.kind, &self.laws[pair.time.law])
            job = <Job*>append(&line.serving, sizeof(Job))
            job.pair, job.arc, line.count = p, -1, 1
        self.schedule(i, self.now + work)
        return 0

    cdef int retime(self, int64_t i) except -1 nogil:
        """Start the jobs that can, work out their speeds, and find the next to finish."""
        cdef const Station* station = self.stations + i
        cdef Line* line = self.lines + i
        cdef const Pair* pair
        cdef Job* job
        cdef Clock* clock
        cdef double share = 1, level = -1, stop_factor, passes, soonest = INFINITY
        cdef int64_t k
        line.is_touched = False
        while line.jobs > line.held + line.count + line.parked and has_server(self, i):
            call_up(self, i)
        if station.preempts and station.order == RANKED:
            preempt(self, i)
        if line.held + line.count > station.servers:
            share = <double>(station.servers - line.held) / line.count
            if station.sharing > EQUALLY:
                level = level_of(self, i)
        for k in range(line.count):
            pair = self.pairs + (<Job*>line.serving.data)[k].pair
            if pair.clock >= 0:
                clock = self.clocks + pair.clock
                clock.speed = 0
                if clock.work < 0:
                    clock.work = through_phases(
                        &self.stream, &self.laws[pair.time.law], &clock.phase
                    )
        if station.modes.end:
            stop_servers(self, i)
        for k in range(line.count):
            job = <Job*>line.serving.data + k
            pair = self.pairs + job.pair
            if job.work < 0:
                draw_service(self, job)
            if pair.draws_arc and job.arc < 0:
                job.arc = self.drawn(job.pair)
            stop_factor, passes = factor(self, pair.stop_factor), 1
            if station.reaction < BAS and stop_factor > 0:
                passes = self.passing(job)
            job.share = share if level < 0 else min(level * self.sharers[0, job.pair], 1.0)
            if station.modes.end:
                run_server(self, i, job, min(stop_factor, 1.0), passes)
            job.useful = job.share * passes * min(stop_factor, 1.0)
            job.speed = job.share * stop_factor * factor(self, pair.speed)
            if station.reaction == BBS or station.reaction == BBS_O:
                job.speed *= passes
            if pair.clock >= 0:
                self.clocks[pair.clock].speed += job.speed
            soonest = min(soonest, time_left(self, job))
        line.event = SERVICE
        if station.is_impatient:
            soonest = next_abandonment(self, i, soonest)
        if station.modes.end:
            soonest = next_failure(self, i, soonest)
        self.schedule(i, self.now + soonest)
        return 0

    cdef inline const double* routing(self, int64_t p, int row) except NULL nogil:
        cdef Span arcs = self.pairs[p].arcs
        if self.pairs[p].choice:
            return chosen(self, p, &self.shares[row, 0])
        if self.arcs[arcs.first].program < 0:
            return &self.chances[0]
        self.formulas.shares(
            <uint64_t*>self.counts, p, &self.arcs[arcs.first].program, sizeof(Arc) // 8,
            arcs.end - arcs.first, &self.shares[row, arcs.first],
        )
        return &self.shares[row, 0]

    cdef inline int64_t drawn(self, int64_t p) except -1 nogil:
        cdef Span arcs = self.pairs[p].arcs
        if arcs.end - arcs.first == 1:
            return arcs.first
        cdef const double* chances = self.routing(p, 0) + arcs.first
        if self.pairs[p].choice == ROUND_ROBIN:
            self.memories[p].turn = (self.memories[p].turn + 1) % (arcs.end - arcs.first)
        return arcs.first + pick(&self.stream, chances, arcs.end - arcs.first, 1)

    cdef double passing(self, const Job* job) except -1 nogil:
        """The share of a job's service that would end in a move now."""
        cdef const Pair* pair = self.pairs + job.pair
        cdef bint overall = self.stations[pair.station].reaction == BBS_O
        cdef double total = overall
        cdef int64_t a
        if job.arc >= 0:
            return admits(self, job.arc)
        cdef const double* chances = self.routing(job.pair, 1)
        for a in range(pair.arcs.first, pair.arcs.end):
            if chances[a] > 0:
                total = total * admits(self, a) if overall else total + chances[a] * admits(self, a)
        return total

    cdef inline int complete(self, int64_t i) except -1 nogil:
        cdef const Station* station = self.stations + i
        if self.lines[i].event != SERVICE:
            return interrupt(self, i)
        cdef int64_t k = 0 if station.is_plain else finishing(self, i)
        touch(self, i)
        cdef Job* job = <Job*>self.lines[i].serving.data + k
        cdef int64_t p = job.pair
        if not station.is_plain:
            self.moving = job[0]
            self.memories[p].last_response = self.epoch + self.now - job.came
            self.memories[p].last_service = job.size
            if self.pairs[p].choice == FORK and job.arc < 0:
                dismiss(self.lines + i, k)
                return fork(self, p)
        elif self.is_timed:
            self.moving.stamp.count = 0
        cdef int64_t a = job.arc if job.arc >= 0 else self.drawn(p), q = self.arcs[a].target
        cdef double passes = 1
        if self.pairs[p].clock >= 0:
            self.clocks[self.pairs[p].clock].work = -1
        if station.reaction != BBS and station.reaction != BBS_O and station.reaction != SKIP:
            passes = admits(self, a)
        if 0 < passes < 1 and station.reaction == BAS:
            with gil:
                raise self.plan.quantities.random_refusal(p, q)
        cdef bint goes = passes == 1 or (passes > 0 and uniform(&self.stream) < passes)
        if not goes and station.reaction == RS_FD:
            job.work, job.arc = -1, a
            return 0
        dismiss(self.lines + i, k)
        if station.modes.end:
            self.servers[station.first_server + self.moving.server].holder = IDLE
        if not goes and station.reaction == BAS:
            return block(self, a)
        free_server(self, i)
        if goes and q == self.outside and station.recirculates:
            return self.recirculate(p)
        if station.reaction == SKIP and q != self.outside:
            skip(self, p, q)
        elif goes:
            move(self, p, q)
        elif station.reaction == LOSS:
            self.totals[q].lost += 1
            shift(self, p, self.outside)
            depart(self, p if q == self.outside else q, q == self.outside)
        else:
            return line_up(self, p)
        return release(self, i)

    cdef int recirculate(self, int64_t p) except -1 nogil:
        cdef Span entries = self.pairs[p].entries
        cdef bint stays = uniform(&self.stream) > factor(self, self.pairs[p].leaving)
        cdef double whole = 0
        cdef int64_t a
        shift(self, p, self.outside)
        if stays:
            for a in range(entries.first, entries.end):
                whole += self.chances[a]
            a = pick(&self.stream, &self.chances[entries.first], entries.end - entries.first, whole)
            self.enter(entries.first + a)
        else:
            depart(self, p, True)
        return release(self, self.pairs[p].station)

    cdef int enter(self, int64_t a) except -1 nogil:
        """The moving job comes from outside. Gives whether it is admitted."""
        cdef int64_t q = self.arcs[a].target
        cdef int admitted = 1
        if self.stations[self.pairs[q].station].reaction == SKIP:
            admitted = skip(self, self.outside, q)
            release(self, -1)
            return admitted
        cdef double passes = admits(self, a)
        if not (passes == 1 or (passes > 0 and uniform(&self.stream) < passes)):
            self.totals[q].lost += 1
            return depart(self, q, False)
        if self.checks_entry:
            admitted = receive(self, self.outside, q)
        else:
            join(self, q)
        release(self, -1)
        return admitted


include "simulator_lines.pxi"
include "simulator_orders.pxi"
include "simulator_routes.pxi"
include "simulator_failures.pxi"
include "simulator_forks.pxi"
include "simulator_times.pxi"
