"""What can happen next in a packed state. dynamics/rules.py is the definition that this follows."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from pfqn._kernels.common.formulas cimport Formulas
from pfqn._kernels.common.keys cimport KeyTable, append, copy, hand_over, hashed
from pfqn._kernels.markov.orbits cimport Orbits
from pfqn._kernels.common.packing cimport (
    ANY, BAS, BBS, BBS_O, BEHIND, BY_CLASS, BY_JOB, EQUALLY, FASTEST_SERVICE, FIFO, FIRST, FORK,
    LAST, LEAST_UTILIZATION, LIFO, LONGEST, LOSS, RANDOM, RANKED, REMAINING, ROUND_ROBIN, RS_FD,
    RS_RD, SHORTEST, SHORTEST_QUEUE, SHORTEST_RESPONSE, SKIP, UNORDERED, Arc, Field, Jump, Node,
    Pair, Queue, Span, add, get, push_back, push_front, put, remove, rows_of, total,
    ARRIVED, CYCLE, FOLLOWED, GONE, PASSAGE, QUIT, SOJOURN, WAITING,
)
from pfqn._kernels.common.policies cimport balks, keep_the_least, utilization, water_level
from pfqn._kernels.common.runtime cimport Watch

REACTIONS = (RS_RD, RS_FD, BBS, BBS_O, BAS, LOSS, SKIP)
ORDERS = (UNORDERED, RANDOM, BEHIND, FIFO, LIFO, RANKED)
KEYS = (FIRST, LAST, ANY, SHORTEST, LONGEST, REMAINING)
SHARINGS = {"PS": EQUALLY, "DPS": BY_JOB, "GPS": BY_CLASS}
CHOICES = {
    "round-robin": ROUND_ROBIN, "shortest-queue": SHORTEST_QUEUE,
    "least-utilization": LEAST_UTILIZATION, "shortest-response-time": SHORTEST_RESPONSE,
    "fastest-service": FASTEST_SERVICE, "fork": FORK,
}
TIMES = (CYCLE, PASSAGE, WAITING, SOJOURN)
OUTCOMES = (FOLLOWED, ARRIVED, QUIT, GONE)
TALLIES = (
    "jobs", "busy", "useful", "wasted", "leaving", "moving", "entering", "attempted", "refused",
    "lost", "down", "idle", "abandoned", "exiting", "admitted", "offered",
)

# The names of each struct's fields, in order.
cdef Node any_node
cdef Pair any_pair
cdef Arc any_arc
STRUCTS = {
    "Node": tuple(<dict>any_node), "Pair": tuple(<dict>any_pair), "Arc": tuple(<dict>any_arc),
}

# The rows of `scratch`. Each step of an event works on its own copy of the state.
cdef enum:
    DONE, LEFT, MOVED, ROWS

include "moves.pxi"
include "interruptions.pxi"


@cython.final
cdef class Events:
    """Visiting a state either lists its events in `found`, or adds to `tallies`.

    An event is a rate followed by a state. The field `entries` counts the jobs that start the
    encoding's timer in it. If the encoding has marked pairs, one of those jobs is followed until
    its time ends, and the field `status` has one of the OUTCOMES. No time starts until `passed` is
    set.
    """

    def __cinit__(self, encoding):
        self.encoding, self.words = encoding, encoding.words
        self.fields = <const Field*>rows_of(encoding.fields, sizeof(Field))
        self.nodes = <const Node*>rows_of(encoding.nodes, sizeof(Node))
        self.pairs = <const Pair*>rows_of(encoding.pairs, sizeof(Pair))
        self.arcs = <const Arc*>rows_of(encoding.arcs, sizeof(Arc))
        self.queues = <const Queue*>rows_of(encoding.queues, sizeof(Queue))
        self.formulas = Formulas(encoding.programs, encoding.fields)
        self.size, self.outside = len(encoding.nodes), len(encoding.pairs) - 1
        self.queue_count = len(encoding.queues) - 1
        self.pool, self.probabilities = encoding.pool, encoding.probabilities
        self.jumps = <const Jump*>rows_of(encoding.jumps, sizeof(Jump))
        self.jump_rates, self.is_down = encoding.jump_rates, encoding.is_down
        self.numbers, self.weights = encoding.numbers, encoding.weights
        self.sharers = np.zeros((2, len(encoding.pairs)))
        self.arrivals.first, self.arrivals.end = encoding.arrivals
        self.drawing, self.lasting = encoding.drawing, encoding.lasting
        self.swaps, self.cascades_locally = encoding.swaps, encoding.cascades_locally
        self.timed, self.goal, self.passed, self.repeat_mark = -1, -1, -1, 1
        if encoding.timer:
            self.timed, self.goal = encoding.timer.kind, encoding.timer.goal
            self.entries = encoding.entries
            self.ends_at_service = encoding.timer.ends_at_service(encoding.view)
        self.status, self.follows = encoding.status, encoding.follows
        self.scratch = np.zeros((ROWS + 2, self.words + 8), np.uint64)
        self.search = np.zeros((2, self.size + 1), np.int64)
        self.shares = np.zeros((2, len(encoding.arcs)))

    def __dealloc__(self):
        free(self.found.data)

    def settled(self, uint64_t[::1] state):
        """One of the states in which the jobs that wait for a free server have started."""
        self.found.size, self.first_only = 0, True
        try:
            while self.found.size == 0:
                self.settle(&state[0], 0, 1)
        finally:
            self.first_only = False
        return np.array(state)

    def started(self, uint64_t[::1] state):
        """As events, the ways in which one more job can start. If none can, the state itself."""
        self.found.size, self.one_job = 0, True
        try:
            self.settle(&state[0], 0, 1)
        finally:
            self.one_job = False
        return hand_over(&self.found, np.uint64)

    def labelled(self, const uint64_t[:, ::1] states, stations, const int64_t[::1] wanted):
        """For each of the stations: a label for each state, and for each label the `wanted`
        TALLIES of the station's pairs, which are the same in all states that have it.

        A job that is blocked after service is `leaving` when it moves, not when its service ends.
        """
        cdef double[:, ::1] sums = np.zeros((self.outside + 1, len(TALLIES)))
        cdef int32_t[:, ::1] labels = np.empty((len(stations), states.shape[0]), np.int32)
        cdef double[::1] row = np.zeros(self.outside * wanted.shape[0] + 1)
        cdef const int64_t[::1] chosen = np.array(stations, np.int64)
        cdef Watch watch = Watch()
        cdef int64_t k, s, p, w, n, i
        cdef uint64_t mixed
        cdef Span own
        cdef list tables = [
            KeyTable(max(1, (self.nodes[i].pairs.end - self.nodes[i].pairs.first) * len(wanted)))
            for i in stations
        ]
        self.tallies, self.chance = <Tally*>&sums[0, 0], 1
        try:
            for k in range(states.shape[0]):
                memset(self.tallies, 0, (self.outside + 1) * sizeof(Tally))
                self.visit(&states[k, 0])
                if self.queue_count:
                    count_releases(self, &states[k, 0])
                for s in range(chosen.shape[0]):
                    own, n, mixed, row[0] = self.nodes[chosen[s]].pairs, 0, 0, 0
                    for p in range(own.first, own.end):
                        for w in range(wanted.shape[0]):
                            row[n] = sums[p, wanted[w]]
                            mixed = (mixed << 7 | mixed >> 57) + (<uint64_t*>&row[0])[n]
                            n += 1
                    labels[s, k] = (<KeyTable>tables[s]).number(
                        <uint64_t*>&row[0], hashed(&mixed, 1)
                    )
                watch.tick(100.0 * self.outside)
        finally:
            self.tallies = NULL
        return np.asarray(labels), [
            hand_over(&(<KeyTable>table).keys, np.float64).reshape(table.count, -1)
            for table in tables
        ]

    def listed(self, const uint64_t[:, ::1] states, Orbits orbits):
        """The events of some states, and where those of each state end."""
        cdef int64_t[::1] ends = np.zeros(states.shape[0] + 1, np.int64)
        self.found.size = 0
        with nogil:
            self.list(&states[0, 0], states.shape[0], &ends[0], orbits)
        return hand_over(&self.found, np.uint64), np.asarray(ends)

    cdef int list(
        self, const uint64_t* states, int64_t count, int64_t* ends, Orbits orbits
    ) except -1 nogil:
        cdef int64_t k, stride = self.words + 1
        self.found.size = ends[0] = 0
        for k in range(count):
            self.visit(states + k * self.words)
            ends[k + 1] = self.found.size // (8 * stride)
        for k in range(ends[count] if orbits is not None else 0):
            orbits.reduce(<uint64_t*>self.found.data + k * stride + 1)
        return 0

    def tally(self, const uint64_t[:, ::1] states, const double[::1] chances, Watch watch):
        """The sums over the states, weighted by their chances: a row of TALLIES for each pair."""
        cdef double[:, ::1] sums = np.zeros((self.outside + 1, len(TALLIES)))
        cdef Py_ssize_t k
        self.tallies = <Tally*>&sums[0, 0]
        try:
            with nogil:
                for k in range(states.shape[0]):
                    self.chance = chances[k]
                    self.visit(&states[k, 0])
                    watch.tick(50.0 * self.outside)
        finally:
            self.tallies = NULL
        return np.asarray(sums)[:self.outside]

    cdef int visit(self, const uint64_t* state) except -1 nogil:
        cdef const Node* node
        cdef int64_t i, a, jobs
        cdef double share
        self.state = state
        if self.follows and get(state, self.fields + self.status) > FOLLOWED:
            return 0
        for a in range(self.arrivals.first, self.arrivals.end):
            share = factor(self, state, self.pairs[self.arcs[a].target].arriving)
            if self.pairs[self.arcs[a].target].stream >= 0:
                stream(self, a, share)
            elif share > 0:
                self.enter(state, a, share * self.probabilities[a], self.outside)
        for i in range(self.size):
            node, jobs = self.nodes + i, get(state, self.fields + i)
            if node.jumps.end:
                visit_failing(self, i, jobs)
                continue
            if self.tallies != NULL and jobs < node.servers:
                self.tallies[node.pairs.first].idle += self.chance * (node.servers - jobs)
            if jobs:
                self.visit_station(i, jobs, 0)
        return 0

    cdef inline int visit_station(self, int64_t i, int64_t jobs, int64_t down) except -1 nogil:
        """Of the servers that hold a job, so many are `down`."""
        cdef const uint64_t* state = self.state
        cdef const Node* node = self.nodes + i
        cdef const Pair* pair
        cdef int64_t p, serving, blocked = held(self, state, node.arcs)
        cdef double share = 1, level = -1, lost = 0
        if down:
            lost = <double>down / max(min(jobs, node.servers) - blocked, down)
        if node.shares and jobs > node.servers:
            share = <double>(node.servers - blocked) / (jobs - blocked)
            if node.sharing > EQUALLY:
                level = level_of(self, i, node.servers - blocked)
        for p in range(node.pairs.first, node.pairs.end):
            pair = self.pairs + p
            if pair.count_field != i:
                jobs = get(state, self.fields + pair.count_field)
                blocked = held(self, state, pair.arcs)
            if node.order != UNORDERED:
                serving = total(state, self.fields, pair.counters)
            else:
                serving = (jobs if node.shares else min(jobs, node.servers)) - blocked
            if level >= 0:
                share = min(level * self.sharers[0, p], 1.0)
            if self.tallies != NULL:
                self.tallies[p].jobs += self.chance * jobs
                self.tallies[p].busy += self.chance * (blocked + serving * share)
                self.tallies[p].down += self.chance * serving * share * lost
                if down and node.servers == 1:
                    self.tallies[p].down += self.chance * blocked
                else:
                    self.tallies[p].wasted += self.chance * blocked
            if serving and pair.is_plain:
                self.serve_plainly(p, serving)
            elif serving and share > 0 and lost < 1:
                self.serve(p, serving, share * (1 - lost))
            if pair.patience >= 0 and jobs > blocked + serving:
                abandon(self, p, jobs - blocked - serving)
        return 0

    cdef inline int serve_plainly(self, int64_t p, int64_t serving) except -1 nogil:
        """The common case, in which a service has no state and a refusal changes none."""
        cdef double rate = serving * self.pool[self.pairs[p].matrices + 1], passes
        cdef int64_t a
        for a in range(self.pairs[p].arcs.first, self.pairs[p].arcs.end):
            passes = admits(self, self.state, a)
            if self.tallies != NULL:
                self.count_work(p, serving * self.probabilities[a], passes)
                self.count_flow(a, rate * self.probabilities[a], passes)
            elif passes > 0:
                self.move(self.state, p, self.arcs[a].target, rate * self.probabilities[a] * passes)
            elif self.arcs[a].held >= 0:
                copy(&self.scratch[DONE, 0], self.state, self.words)
                self.finish(&self.scratch[DONE, 0], a, rate * self.probabilities[a], 0)
        return 0

    cdef inline void count_work(self, int64_t p, double servers, double passes) noexcept nogil:
        if BAS <= self.nodes[self.pairs[p].station].reaction <= LOSS:
            passes = 1
        self.tallies[p].useful += self.chance * servers * passes
        self.tallies[p].wasted += self.chance * servers * (1 - passes)

    cdef inline void count_flow(self, int64_t a, double rate, double passes) noexcept nogil:
        cdef int64_t p = self.arcs[a].sender, q = self.arcs[a].target, reaction = LOSS
        cdef double flow = self.chance * rate
        if p != self.outside:
            reaction = self.nodes[self.pairs[p].station].reaction
        self.tallies[p].leaving += flow if reaction >= BAS else flow * passes
        self.tallies[p].moving += (flow if reaction >= BAS else flow * passes) * (p != q)
        self.tallies[q].entering += flow if reaction == BAS else flow * passes
        self.tallies[q].attempted += flow
        self.tallies[q].refused += flow * (1 - passes)
        self.tallies[q].lost += flow * (1 - passes) * (reaction == LOSS)
        if q == self.outside and not self.pairs[p].leaving.end:
            self.tallies[p].exiting += flow if reaction >= BAS else flow * passes

    cdef inline int serve(self, int64_t p, int64_t serving, double share) except -1 nogil:
        cdef const Pair* pair = self.pairs + p
        cdef const double* routing = NULL
        cdef int64_t a, k, count, counter
        cdef double stop_factor = factor(self, self.state, pair.stop_factor), speed
        if stop_factor < 1:
            if self.tallies != NULL:
                self.tallies[p].wasted += self.chance * serving * share * (1 - stop_factor)
            share, stop_factor = share * stop_factor, 1
            if share == 0:
                return 0
        speed = stop_factor * factor(self, self.state, pair.speed)
        for a in range(pair.arcs.first, pair.arcs.end if pair.counters.end else 0):
            counter = self.arcs[a].bound
            for k in range(pair.job_phases if counter >= 0 else 0):
                count = get(self.state, self.fields + counter + k)
                if count:
                    serving -= count
                    self.attempt(a, counter + k, k, count * share, speed)
        if serving == 0:
            return 0
        routing = self.routing(self.state, p, 0)
        for k in range(pair.job_phases):
            counter = pair.unbound + k if pair.unbound >= 0 else -1
            count = get(self.state, self.fields + counter) if counter >= 0 else serving
            for a in range(pair.arcs.first, pair.arcs.end if count else 0):
                if routing[a] > 0:
                    self.attempt(a, counter, k, count * share * routing[a], speed)
        return 0

    cdef inline const double* routing(
        self, const uint64_t* state, int64_t p, int row
    ) except NULL nogil:
        """The probabilities by arc. If they read the state, they last until that row's next use."""
        cdef Span arcs = self.pairs[p].arcs
        if self.pairs[p].choice:
            return chosen(self, state, p, &self.shares[row, 0])
        if self.arcs[arcs.first].program < 0:
            return &self.probabilities[0]
        self.formulas.shares(
            state, p >> self.follows, &self.arcs[arcs.first].program, sizeof(Arc) // 8,
            arcs.end - arcs.first, &self.shares[row, arcs.first],
        )
        return &self.shares[row, 0]

    cdef inline int attempt(
        self, int64_t a, int64_t counter, int64_t phase, double servers, double speed
    ) except -1 nogil:
        """`servers` work towards an arc, on jobs that are in the field `counter`, or in none."""
        cdef int64_t p = self.arcs[a].sender, other, following
        cdef const Pair* pair = self.pairs + p
        cdef int64_t reaction = self.nodes[pair.station].reaction
        cdef uint64_t* done = &self.scratch[DONE, 0]
        cdef double passes = 1, rate = servers * speed, goes
        cdef const double* rates
        if reaction != BBS_O:
            passes = admits(self, self.state, a)
        else:
            rates = self.routing(self.state, p, 1)
            for other in range(pair.arcs.first, pair.arcs.end):
                if rates[other] > 0:
                    passes *= admits(self, self.state, other)
        self.working += servers * passes if reaction == BBS or reaction == BBS_O else servers
        if self.tallies != NULL:
            self.count_work(p, servers, passes)
        elif reaction == BBS or reaction == BBS_O:
            rate, passes = rate * passes, 1
        if pair.own_phase >= 0:
            phase = get(self.state, self.fields + pair.own_phase)
        rates = &self.pool[pair.matrices + phase * pair.phases]
        for following in range(pair.phases if rate > 0 else 0):
            if rates[following] > 0 and self.tallies == NULL:
                copy(done, self.state, self.words)
                if pair.own_phase >= 0:
                    put(done, self.fields + pair.own_phase, following)
                else:
                    add(done, self.fields + counter, -1)
                    add(done, self.fields + counter - phase + following, 1)
                self.emit(done, rate * rates[following])
            goes = rate * rates[pair.phases * pair.phases + following]
            if goes > 0:
                copy(done, self.state, self.words)
                if counter >= 0:
                    add(done, self.fields + counter, -1)
                if pair.own_phase >= 0:
                    put(done, self.fields + pair.own_phase, following)
                if pair.turn >= 0:
                    other = a + 1 - pair.arcs.first
                    put(done, self.fields + pair.turn, other if a + 1 < pair.arcs.end else 0)
                self.finish(done, a, goes, passes)
        return 0

    cdef inline int finish(
        self, uint64_t* done, int64_t a, double rate, double passes
    ) except -1 nogil:
        """A service ends, and its job goes along the arc or is refused."""
        cdef int64_t p = self.arcs[a].sender, q = self.arcs[a].target, k, counter
        cdef const Pair* pair = self.pairs + p
        cdef const Node* node = self.nodes + pair.station
        cdef double refused = rate * (1 - passes), flow
        if self.tallies != NULL:
            self.count_flow(a, rate, passes)
        if passes > 0 and node.recirculates and q == self.outside:
            self.recirculate(done, p, rate * passes)
        elif passes > 0 and self.tallies == NULL:
            self.move(done, p, q, rate * passes)
        if refused == 0 or self.tallies != NULL:
            return 0
        if node.reaction == RS_RD or node.reaction == RS_FD:
            refused *= self.repeat_mark
        if node.reaction == BAS:
            if passes > 0:
                with gil:
                    raise self.encoding.quantities.random_refusal(
                        p >> self.follows, q >> self.follows
                    )
            block(self, done, a)
            self.settle(done, 0, refused)
        elif node.reaction == LOSS:
            if pair.marked and self.timed == SOJOURN and q != self.outside:
                conclude(self, done, QUIT)
            self.move(done, p, self.outside, refused)
        elif node.reaction == RS_FD:
            counter = self.arcs[a].bound if self.arcs[a].bound >= 0 else pair.unbound
            for k in range(pair.job_phases if counter >= 0 else 0):
                flow = refused * self.pool[pair.matrices + 2 * pair.phases * pair.phases + k]
                if flow > 0:
                    add(done, self.fields + counter + k, 1)
                    self.emit(done, flow)
                    add(done, self.fields + counter + k, -1)
            if counter < 0 and pair.own_phase >= 0:
                self.emit(done, refused)
        elif pair.phases > 1 or node.order != UNORDERED or pair.turn >= 0:
            line_up(self, done, p)
            self.settle(done, 0, refused)
        return 0

    cdef int recirculate(self, const uint64_t* done, int64_t p, double rate) except -1 nogil:
        cdef Span entries = self.pairs[p].entries
        cdef uint64_t* left = &self.scratch[LEFT, 0]
        cdef double leaves = factor(self, self.state, self.pairs[p].leaving), whole = 0
        cdef int64_t a
        if leaves > 0 and self.tallies == NULL:
            self.move(done, p, self.outside, rate * leaves)
        elif self.tallies != NULL and self.pairs[p].leaving.end:
            self.tallies[p].exiting += self.chance * rate * leaves
        if leaves < 1:
            copy(left, done, self.words)
            leave(self, left, p)
            for a in range(entries.first, entries.end):
                whole += self.probabilities[a]
            for a in range(entries.first, entries.end):
                self.enter(left, a, rate * (1 - leaves) * self.probabilities[a] / whole, p)
        return 0

    cdef int enter(self, const uint64_t* state, int64_t a, double rate, int64_t p) except -1 nogil:
        """A job comes from outside, just after leaving p if that is a pair."""
        cdef double admitted = takes(self, state, a)
        cdef uint64_t* moved = &self.scratch[MOVED, 0]
        cdef int64_t q = self.arcs[a].target, lost
        if self.tallies != NULL:
            self.count_flow(a, rate, admitted)
            if p == self.outside:
                self.tallies[q].offered += self.chance * rate
                self.tallies[q].admitted += self.chance * rate * admitted
            return 0
        for lost in range(admitted == 0, 1 if p == self.outside or admitted == 1 else 2):
            copy(moved, state, self.words)
            if lost and self.pairs[p].marked and self.timed == SOJOURN:
                conclude(self, moved, QUIT)
            join(self, moved, self.outside if lost else q, p)
            if self.queue_count:
                release(self, moved, self.pairs[p].station)
            self.settle(moved, 0, rate * (1 - admitted if lost else admitted))
        return 0

    cdef inline int move(
        self, const uint64_t* state, int64_t p, int64_t q, double rate
    ) except -1 nogil:
        cdef uint64_t* moved = &self.scratch[MOVED, 0]
        copy(moved, state, self.words)
        shift(self, moved, p, q)
        if self.queue_count:
            release(self, moved, self.pairs[p].station)
        return self.settle(moved, 0, rate) if self.drawing.shape[0] else self.emit(moved, rate)

    cdef int settle(self, uint64_t* state, int64_t first, double rate) except -1 nogil:
        """Emit the state in each way that jobs can start service, and then restore it.

        With `first_only`, one job starts and stays started, and 1 is returned.
        """
        cdef int64_t k, p, jobs, taken
        cdef const Node* node
        for k in range(first, self.drawing.shape[0]):
            node, jobs = self.nodes + self.drawing[k], get(state, self.fields + self.drawing[k])
            taken = held(self, state, node.arcs) + total(state, self.fields, node.counters)
            if taken == jobs or (taken >= node.servers and not node.shares):
                continue
            if node.order != UNORDERED:
                return self.call_up(state, k, jobs - taken, rate)
            for p in range(node.pairs.first, node.pairs.end):
                if (self.pairs[p].unbound >= 0 or self.pairs[p].draws_arc):
                    if self.unstarted(state, p):
                        return self.begin(state, k, p, rate)
        return self.emit(state, rate)

    cdef inline int64_t unstarted(self, const uint64_t* state, int64_t p) noexcept nogil:
        cdef const Pair* pair = self.pairs + p
        cdef int64_t started = total(state, self.fields, pair.counters)
        return get(state, self.fields + pair.count_field) - held(self, state, pair.arcs) - started

    cdef int call_up(
        self, uint64_t* state, int64_t k, int64_t waiting, double rate
    ) except -1 nogil:
        """The discipline picks the job that gets a free server."""
        cdef const Node* node = self.nodes + self.drawing[k]
        cdef const Field* head = self.fields + node.line.first
        cdef int64_t p, code, earlier = 0, count = node.pairs.end - node.pairs.first
        if node.order == RANDOM:  # among those that were here before this instant, if any
            for p in range(count):
                code = self.unstarted(state, node.pairs.first + p)
                earlier += max(0, code - get(state, head + p))
            for p in range(count):
                code = self.unstarted(state, node.pairs.first + p)
                code = max(0, code - get(state, head + p)) if earlier else code
                if code and self.begin(
                    state, k, node.pairs.first + p, rate * code / (earlier or waiting)
                ):
                    return 1
            return 0
        code, p = get(state, head), node.pairs.first
        if node.order == BEHIND:
            if code == 0:
                return self.begin(state, k, p + self.unstarted(state, p + 1), rate)
            add(state, head, -1)
            self.begin(state, k, p, rate)
            add(state, head, 1)
            return 0
        remove(state, self.fields, node.line)
        if code > count:
            add(state, self.fields + node.counters.first + code - count - 1, 1)
            self.settle(state, k, rate)
            add(state, self.fields + node.counters.first + code - count - 1, -1)
        elif self.begin(state, k, p + code - 1, rate):
            return 1
        push_front(state, self.fields, node.line, code)
        return 0

    cdef int begin(self, uint64_t* state, int64_t k, int64_t p, double rate) except -1 nogil:
        """A job draws its phase, and under BBS its destination."""
        cdef const Pair* pair = self.pairs + p
        cdef Span arcs = pair.arcs
        cdef int64_t a, phase, counter = pair.unbound
        cdef double chance = 1, start
        for a in range(arcs.first, arcs.end if pair.draws_arc else arcs.first + 1):
            if pair.draws_arc:
                chance, counter = self.routing(state, p, 1)[a], self.arcs[a].bound
            for phase in range(pair.job_phases if chance > 0 else 0):
                start = self.pool[pair.matrices + 2 * pair.phases * pair.phases + phase]
                if start > 0:
                    add(state, self.fields + counter + phase, 1)
                    if self.first_only:
                        return 1
                    if self.one_job:
                        self.emit(state, rate * chance * start)
                    else:
                        self.settle(state, k, rate * chance * start)
                    add(state, self.fields + counter + phase, -1)
        return 0

    cdef inline int emit(self, const uint64_t* state, double rate) except -1 nogil:
        cdef double* event = <double*>append(&self.found, 8 * (self.words + 1))
        cdef int64_t w, outcome = get(state, self.fields + self.status) if self.follows else 0
        event[0] = rate
        if outcome == FOLLOWED and self.ends_at_service and has_server(self, state):
            outcome = ARRIVED
        if outcome > FOLLOWED:  # nothing else matters any more
            memset(event + 1, 0, 8 * self.words)
            put(<uint64_t*>(event + 1), self.fields + self.status, outcome)
        else:
            for w in range(self.words):
                (<uint64_t*>event)[w + 1] = state[w] & self.lasting[w]
        return 0
