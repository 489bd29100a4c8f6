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

from pfqn._kernels.simulation.draws cimport (
    DETERMINISTIC, EXPONENTIAL, GAMMA, LOGNORMAL, PHASES, UNIFORM, WEIBULL, Stream, exponential,
    pick, service_time, through_phases, uniform,
)
from pfqn._kernels.common.formulas cimport Formulas
from pfqn._kernels.common.keys cimport Buffer, append
from pfqn._kernels.common.packing cimport (
    LOSS, FIFO, BAS, RS_FD, LIFO, RANDOM, BBS, BBS_O, UNORDERED, Span, rows_of,
)
from pfqn._kernels.common.runtime cimport Watch

LAWS = {
    "exponential": EXPONENTIAL, "deterministic": DETERMINISTIC, "uniform": UNIFORM,
    "gamma": GAMMA, "lognormal": LOGNORMAL, "weibull": WEIBULL, "phases": PHASES,
}

# The rows of simulation/plan.py, which explains each field and fills it by name.
cdef struct Station:
    int64_t servers, room, closes_with, reaction, recirculates, order, shares, is_saturated
    int64_t queue, pair, is_read, is_plain
    Span senders

cdef struct Pair:
    int64_t station, kind, law, clock, draws_arc
    Span arcs, entries, speed, stop_factor, leaving, arriving

cdef struct Arc:
    int64_t sender, target, checked, program
    Span scalings

cdef Station any_station
cdef Pair any_pair
cdef Arc any_arc
STRUCTS = {
    "Station": tuple(<dict>any_station), "Pair": tuple(<dict>any_pair), "Arc": tuple(<dict>any_arc),
}

cdef struct Job:
    double work  # negative until its service starts
    double speed, share, useful
    int64_t pair, arc

cdef struct Line:
    Buffer serving, waiting, blocked
    int64_t head, count, held, jobs
    double since
    # Under RAND: the last `late` of those waiting joined at the time `joined`.
    int64_t late
    double joined
    bint is_touched

cdef struct Clock:  # of a MAP
    double work, speed
    int64_t phase

cdef struct Total:
    double jobs, busy, useful, wasted, leaving, lost, moving, since


@cython.final
cdef class Replication:
    cdef object plan, memory
    cdef Formulas formulas
    cdef const Station* stations
    cdef const Pair* pairs
    cdef const Arc* arcs
    cdef const double[::1] laws, chances
    cdef const int64_t[::1] senders
    cdef double[:, ::1] shares, histogram
    cdef double* times
    cdef int64_t* tree
    cdef int64_t* touched
    cdef int64_t* counts
    cdef int64_t* search
    cdef Line* lines
    cdef Clock* clocks
    cdef Total* totals
    cdef Stream stream
    cdef Span arrivals
    cdef int64_t size, outside, leaves, touches
    cdef bint swaps, is_local, is_coupled
    cdef double now
    cdef readonly int64_t services

    def __cinit__(self, plan, const uint64_t[::1] seed, counts):
        cdef int64_t p, _
        self.plan, self.size, self.outside = plan, len(plan.stations), len(counts)
        self.lines = <Line*>calloc(self.size + 1, sizeof(Line))
        if self.lines == NULL:
            raise MemoryError
        self.stations = <const Station*>rows_of(plan.stations, sizeof(Station))
        self.pairs = <const Pair*>rows_of(plan.pairs, sizeof(Pair))
        self.arcs = <const Arc*>rows_of(plan.arcs, sizeof(Arc))
        self.formulas = Formulas(plan.programs, plan.fields)
        self.laws, self.chances, self.senders = plan.laws, plan.chances, plan.senders
        self.arrivals.first, self.arrivals.end = plan.arrivals
        self.swaps, self.is_local, self.is_coupled = plan.swaps, plan.is_local, plan.is_coupled
        self.shares = np.zeros((2, len(plan.arcs)))
        self.histogram = np.zeros((self.size, plan.bins))
        self.leaves = 1 << int(self.size + self.arrivals.end - self.arrivals.first - 1).bit_length()
        self.memory = []
        self.times, self.tree = <double*>self.taken(self.leaves), self.taken(2 * self.leaves)
        self.touched, self.search = self.taken(self.size), self.taken(2 * self.size + 2)
        self.counts, self.clocks = self.taken(self.outside), <Clock*>self.taken(3 * self.outside)
        self.totals = <Total*>self.taken(8 * self.outside + 8)
        for p in range(4):
            self.stream.words[p] = seed[p]
        for p in range(self.leaves):
            self.times[p], self.tree[self.leaves + p] = INFINITY, p
        for p in range(self.leaves - 1, 0, -1):
            self.tree[p] = self.tree[2 * p]
        for p in range(self.outside):
            self.clocks[p].work = -1
        for p in plan.joining:
            for _ in range(counts[p]):
                join(self, p)
        self.refresh_arrivals()
        self.settle()

    cdef int64_t* taken(self, int64_t count) except NULL:
        self.memory.append(np.zeros(count + 16, np.int64))
        return <int64_t*><size_t>self.memory[len(self.memory) - 1].ctypes.data

    def __dealloc__(self):
        for i in range(self.size + 1 if self.lines != NULL else 0):
            free(self.lines[i].serving.data)
            free(self.lines[i].waiting.data)
            free(self.lines[i].blocked.data)
        free(self.lines)

    def run(self, double duration, int64_t most_services, Watch watch):
        """Go on for so long, or so many services. Gives the time, each pair's integrals, each
        station's time at each count, and the jobs at the end.
        """
        cdef int64_t i, work = 0, last = self.services + most_services
        cdef double end = duration
        memset(self.totals, 0, sizeof(Total) * self.outside)
        self.histogram[:, :] = 0
        with nogil:
            while self.times[self.tree[1]] < end:
                i = self.tree[1]
                self.now = self.times[i]
                if i < self.size:
                    self.complete(i)
                else:
                    self.enter(self.arrivals.first + i - self.size)
                    self.time_arrival(self.arrivals.first + i - self.size)
                self.services += 1
                work += 1
                for i in range(self.touches):
                    work += 1 + self.lines[self.touched[i]].count
                if self.is_coupled:
                    work += self.size
                if work > 10000:  # the threads share the watch
                    watch.tick(300.0 * work)
                    work = 0
                self.settle()
                if self.services == last:
                    end = self.now
            # The clock starts anew, so that it never loses its last digits.
            self.now = end
            for i in range(self.size):
                advance(self, i)
                self.lines[i].since = 0
                count_holds(self, &self.lines[i].blocked)
            for i in range(self.outside):
                tally(self, i)
            for i in range(self.leaves):
                self.times[i] -= end
            self.now = 0
        totals = np.array(<double[:self.outside, :8]><double*>self.totals)
        return end, totals, np.array(self.histogram), [self.counts[i] for i in range(self.outside)]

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
        cdef double rate = self.chances[a] * factor(self, self.pairs[self.arcs[a].target].arriving)
        cdef double wait = exponential(&self.stream) / rate
        self.schedule(self.size + a - self.arrivals.first, self.now + wait)
        return 0

    cdef int refresh_arrivals(self) except -1 nogil:
        cdef int64_t a
        for a in range(self.arrivals.first, self.arrivals.end):
            self.time_arrival(a)
        return 0

    cdef inline int settle(self) except -1 nogil:
        cdef int64_t i
        if self.is_coupled:
            self.refresh_arrivals()
            for i in range(self.size):
                touch(self, i)
        for i in range(self.touches):
            if self.stations[self.touched[i]].is_plain:
                self.resume(self.touched[i])
            else:
                self.retime(self.touched[i])
        self.touches = 0
        return 0

    cdef inline int resume(self, int64_t i) except -1 nogil:
        """A plain station's time stands while it serves, so only an idle server needs a look."""
        cdef Line* line = self.lines + i
        cdef int64_t p = self.stations[i].pair
        cdef const Pair* pair = self.pairs + p
        cdef double work = INFINITY
        line.is_touched = False
        if line.count:
            return 0
        if line.jobs and not line.held:
            work = service_time(&self.stream, pair.kind, &self.laws[pair.law])
            (<Job*>append(&line.serving, sizeof(Job)))[0] = Job(work, 1, 1, 1, p, -1)
            line.count = 1
        self.schedule(i, self.now + work)
        return 0

    cdef int retime(self, int64_t i) except -1 nogil:
        """Start the jobs that can, work out their speeds, and find the next to finish."""
        cdef const Station* station = self.stations + i
        cdef Line* line = self.lines + i
        cdef const Pair* pair
        cdef Job* job
        cdef Clock* clock
        cdef double share = 1, stop_factor, passes, soonest = INFINITY
        cdef int64_t k
        line.is_touched = False
        while line.jobs > line.held + line.count and (
            station.shares or line.held + line.count < station.servers
        ):
            call_up(self, i)
        if line.held + line.count > station.servers:
            share = <double>(station.servers - line.held) / line.count
        for k in range(line.count):
            pair = self.pairs + (<Job*>line.serving.data)[k].pair
            if pair.clock >= 0:
                clock = self.clocks + pair.clock
                clock.speed = 0
                if clock.work < 0:
                    clock.work = through_phases(&self.stream, &self.laws[pair.law], &clock.phase)
        for k in range(line.count):
            job = <Job*>line.serving.data + k
            pair = self.pairs + job.pair
            if job.work < 0:
                self.start(job)
            stop_factor, passes = factor(self, pair.stop_factor), 1
            if station.reaction < BAS and stop_factor > 0:
                passes = self.passing(job)
            job.share, job.useful = share, share * passes * min(stop_factor, 1.0)
            job.speed = share * stop_factor * factor(self, pair.speed)
            if station.reaction == BBS or station.reaction == BBS_O:
                job.speed *= passes
            if pair.clock >= 0:
                self.clocks[pair.clock].speed += job.speed
            soonest = min(soonest, time_left(self, job))
        self.schedule(i, self.now + soonest)
        return 0

    cdef inline int start(self, Job* job) except -1 nogil:
        cdef const Pair* pair = self.pairs + job.pair
        job.work = 0
        if pair.clock < 0:
            job.work = service_time(&self.stream, pair.kind, &self.laws[pair.law])
        if pair.draws_arc:
            job.arc = self.drawn(job.pair)
        return 0

    cdef inline const double* routing(self, int64_t p, int row) except NULL nogil:
        cdef Span arcs = self.pairs[p].arcs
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
        cdef int64_t k = 0 if station.is_plain else finishing(self, i)
        touch(self, i)
        cdef Job* job = <Job*>self.lines[i].serving.data + k
        cdef int64_t p = job.pair, a = job.arc if job.arc >= 0 else self.drawn(p)
        cdef int64_t q = self.arcs[a].target
        cdef double passes = 1
        if self.pairs[p].clock >= 0:
            self.clocks[self.pairs[p].clock].work = -1
        if station.reaction != BBS and station.reaction != BBS_O:
            passes = admits(self, a)
        if 0 < passes < 1 and station.reaction == BAS:
            with gil:
                raise self.plan.quantities.random_refusal(p, q)
        cdef bint goes = passes == 1 or (passes > 0 and uniform(&self.stream) < passes)
        if not goes and station.reaction == RS_FD:
            job.work, job.arc = -1, a
            return 0
        dismiss(self.lines + i, k)
        if not goes and station.reaction == BAS:
            return block(self, a)
        free_server(self, i)
        if goes and q == self.outside and station.recirculates:
            return self.recirculate(p)
        if goes:
            shift(self, p, q)
        elif station.reaction == LOSS:
            self.totals[q].lost += 1
            shift(self, p, self.outside)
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
        return release(self, self.pairs[p].station)

    cdef int enter(self, int64_t a) except -1 nogil:
        cdef double passes = admits(self, a)
        if passes == 1 or (passes > 0 and uniform(&self.stream) < passes):
            join(self, self.arcs[a].target)
            return release(self, -1)
        self.totals[self.arcs[a].target].lost += 1
        return 0


include "simulator_lines.pxi"
