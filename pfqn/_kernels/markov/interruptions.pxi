# Failures, abandonment, arrivals in phases, and choices by the state. It is part of events.pyx.

cdef int visit_failing(Events self, int64_t i, int64_t jobs) except -1 nogil:
    """One server in any condition; or several that are down only while they hold a job."""
    cdef const Node* node = self.nodes + i
    cdef const Jump* jump
    cdef uint64_t* changed = &self.scratch[DONE, 0]
    cdef int64_t k, count, down = 0, first = node.servers
    for k in range(node.conditions.first, node.conditions.end):
        count = get(self.state, self.fields + k)
        first, down = first - count, down + count * self.is_down[k]
    self.working = 0
    if jobs:
        self.visit_station(i, jobs, down)
    if self.tallies != NULL:
        if jobs == 0 and down:
            self.tallies[node.pairs.first].down += self.chance
        elif jobs < node.servers:
            self.tallies[node.pairs.first].idle += self.chance * (node.servers - jobs)
        return 0
    for k in range(node.jumps.first, node.jumps.end):
        jump = self.jumps + k
        count = first if jump.source < 0 else get(self.state, self.fields + jump.source)
        if count and (self.working > 0 or not jump.flag):
            copy(changed, self.state, self.words)
            if jump.source >= 0:
                add(changed, self.fields + jump.source, -1)
            if jump.target >= 0:
                add(changed, self.fields + jump.target, 1)
            self.emit(changed, self.jump_rates[k] * (self.working if jump.flag else count))
    return 0


cdef int abandon(Events self, int64_t p, int64_t waiting) except -1 nogil:
    cdef const Node* node = self.nodes + self.pairs[p].station
    cdef uint64_t* left = &self.scratch[DONE, 0]
    cdef double rate = self.numbers[self.pairs[p].patience]
    cdef int64_t k
    if self.tallies != NULL:
        self.tallies[p].abandoned += self.chance * waiting * rate
        return 0
    if node.order == UNORDERED:
        return self.move(self.state, p, self.outside, waiting * rate)
    if node.order == BEHIND:
        k = get(self.state, self.fields + node.line.first)
        copy(left, self.state, self.words)
        if self.pairs[p].marked:
            return give_up(self, left, p, rate)
        if waiting > k:
            give_up(self, left, p, (waiting - k) * rate)
        add(left, self.fields + node.line.first, -(k > 0))
        return give_up(self, left, p, k * rate) if k else 0
    for k in range(node.line.first, node.line.end):
        if get(self.state, self.fields + k) == p - node.pairs.first + 1:
            copy(left, self.state, self.words)
            remove(left, self.fields, Span(k, node.line.end))
            give_up(self, left, p, rate)
    return 0


cdef int give_up(Events self, uint64_t* left, int64_t p, double rate) except -1 nogil:
    if self.pairs[p].marked and (self.timed == SOJOURN or self.pairs[p].station == self.goal):
        conclude(self, left, QUIT)
    return self.move(left, p, self.outside, rate)


cdef int stream(Events self, int64_t a, double control) except -1 nogil:
    """The phases go on while a `max` keeps the jobs out, and the `control` is 0."""
    cdef const Pair* pair = self.pairs + self.arcs[a].target
    cdef uint64_t* changed = &self.scratch[DONE, 0]
    cdef int64_t k, phase = get(self.state, self.fields + pair.stream)
    for k in range(pair.jumps.first, pair.jumps.end):
        if self.jumps[k].source != phase:
            continue
        copy(changed, self.state, self.words)
        put(changed, self.fields + pair.stream, self.jumps[k].target)
        if self.jumps[k].flag and control > 0:
            self.enter(changed, a, self.jump_rates[k], self.outside)
            if self.tallies == NULL and self.jumps[k].target != phase:
                refuse(self, changed, a, self.jump_rates[k])
        elif self.tallies == NULL:
            self.emit(changed, self.jump_rates[k])
    return 0


cdef inline int refuse(Events self, uint64_t* changed, int64_t a, double rate) except -1 nogil:
    """An arrival that is lost has still changed the phase."""
    cdef double admitted = takes(self, changed, a)
    return self.emit(changed, rate * (1 - admitted)) if admitted < 1 else 0


cdef inline double takes(Events self, const uint64_t* state, int64_t a) except -1 nogil:
    """The chance that a job from outside is admitted, and does not balk."""
    cdef const Pair* pair = self.pairs + self.arcs[a].target
    cdef int64_t waiting
    if not pair.balking.end:
        return admits(self, state, a)
    waiting = get(state, self.fields + pair.station) - self.nodes[pair.station].servers
    return admits(self, state, a) * (1 - balks(&self.numbers[0], pair.balking, waiting))


cdef double level_of(Events self, int64_t i, int64_t free) noexcept nogil:
    """Under DPS or GPS. It leaves the weight of one job of each pair in `sharers`."""
    cdef const Node* node = self.nodes + i
    cdef int64_t p, jobs
    cdef double twins
    for p in range(node.pairs.first, node.pairs.end):
        jobs = get(self.state, self.fields + self.pairs[p].count_field)
        jobs -= held(self, self.state, self.pairs[p].arcs)
        self.sharers[0, p], self.sharers[1, p] = self.weights[p], jobs
    for p in range(node.pairs.first, node.pairs.end if node.sharing == BY_CLASS else 0):
        twins = self.sharers[1, p ^ 1] if self.follows else 0
        self.sharers[0, p] /= max(self.sharers[1, p] + twins, 1.0)
    return water_level(&self.sharers[0, 0], &self.sharers[1, 0], node.pairs, free)


cdef const double* chosen(
    Events self, const uint64_t* state, int64_t p, double* shares
) noexcept nogil:
    """The chance of each arc. The job that chooses does not count itself."""
    cdef const Pair* pair = self.pairs + p
    cdef int64_t a, j, jobs
    for a in range(pair.arcs.first, pair.arcs.end):
        j = self.pairs[self.arcs[a].target].station
        if pair.choice == ROUND_ROBIN:
            shares[a] = a - pair.arcs.first != get(state, self.fields + pair.turn)
        elif j == self.size:
            shares[a] = 0
        else:
            jobs = get(state, self.fields + j) - (j == pair.station)
            if pair.choice == SHORTEST_QUEUE:
                shares[a] = jobs - held(self, state, self.nodes[j].arcs)
            else:
                shares[a] = utilization(jobs, self.nodes[j].servers, self.nodes[j].sharing)
    keep_the_least(shares, pair.arcs)
    return shares
