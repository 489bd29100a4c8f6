# How jobs move, line up, block and are released in a packed state. It is part of events.pyx, so
# that it can be inlined.

cdef inline double admits(Events self, const uint64_t* state, int64_t a) except -1 nogil:
    """The probability that an arc's target takes a job."""
    cdef int64_t _, spare, station = self.arcs[a].checked
    for _ in range(self.size):
        if station < 0:
            break
        spare = self.nodes[station].room - get(state, self.fields + station)
        if spare <= 0:
            return 0
        station = self.nodes[station].closes_with if spare == 1 else -1
    return factor(self, state, self.arcs[a].scalings)


cdef inline double factor(Events self, const uint64_t* state, Span scalings) except -1 nogil:
    return 1 if scalings.first == scalings.end else self.formulas.product(state, scalings)


cdef inline int64_t held(Events self, const uint64_t* state, Span arcs) noexcept nogil:
    cdef int64_t a, count = 0
    for a in range(arcs.first, arcs.end if self.queue_count else 0):
        if self.arcs[a].held >= 0:
            count += get(state, self.fields + self.arcs[a].held)
    return count


cdef inline void shift(Events self, uint64_t* state, int64_t p, int64_t q) noexcept nogil:
    cdef int64_t i = self.pairs[p].station
    leave(self, state, p)
    join(self, state, q, p)
    if get(state, self.fields + i) < self.nodes[i].floor:
        join(self, state, self.nodes[i].pairs.first, self.outside)


cdef inline void leave(Events self, uint64_t* state, int64_t p) noexcept nogil:
    cdef const Pair* pair = self.pairs + p
    add(state, self.fields + pair.station, -1)
    if pair.count_field != pair.station:
        add(state, self.fields + pair.count_field, -1)
        if pair.marked and pair.station == self.goal:
            conclude(self, state, ARRIVED)


cdef inline void join(Events self, uint64_t* state, int64_t q, int64_t p) noexcept nogil:
    """The job has left p, which may be the outside."""
    cdef int64_t j = self.pairs[q].station
    if q == self.outside or get(state, self.fields + j) >= self.nodes[j].ceiling:
        if self.pairs[p].marked:
            conclude(self, state, ARRIVED if self.timed == SOJOURN and j == self.size else GONE)
        return
    if self.pairs[q].is_watched:
        q += starts_time(self, state, p)
    add(state, self.fields + j, 1)
    if self.pairs[q].count_field != j:
        add(state, self.fields + self.pairs[q].count_field, 1)
        line_up(self, state, q)
    elif self.nodes[j].order == LIFO:
        line_up(self, state, q)


cdef bint starts_time(Events self, uint64_t* state, int64_t p) noexcept nogil:
    """A job from p enters a watched pair. Gives whether it becomes the marked one."""
    if self.pairs[p].marked and self.timed == CYCLE:
        conclude(self, state, ARRIVED)
    if self.passed < 0 or (self.timed == SOJOURN and p != self.outside):
        return False
    if self.follows and get(state, self.fields + self.status):
        return False
    add(state, self.fields + self.entries, 1)
    if not self.follows or get(state, self.fields + self.entries) <= self.passed:
        return False
    put(state, self.fields + self.status, FOLLOWED)
    return True


cdef bint has_server(Events self, const uint64_t* state) noexcept nogil:
    """Whether the marked job, which is at its goal, has."""
    cdef const Node* node = self.nodes + self.goal
    cdef int64_t p
    for p in range(node.pairs.first, node.pairs.end):
        if self.pairs[p].marked and total(state, self.fields, self.pairs[p].counters):
            return True
    return node.order == UNORDERED


cdef inline void conclude(Events self, uint64_t* state, int64_t outcome) noexcept nogil:
    if get(state, self.fields + self.status) == FOLLOWED:
        put(state, self.fields + self.status, outcome)


cdef void line_up(Events self, uint64_t* state, int64_t q) noexcept nogil:
    """A job that is already counted at its pair takes its position among those that wait."""
    cdef int64_t p, k, i = self.pairs[q].station
    cdef const Node* node = self.nodes + i
    cdef const Pair* pair
    cdef int64_t code = q - node.pairs.first + 1
    if node.order == RANDOM:
        add(state, self.fields + node.line.first + code - 1, 1)
    elif node.order == FIFO:
        push_back(state, self.fields, node.line, code)
    elif node.order == RANKED:
        for k in range(node.line.first, node.line.end):
            p = node.pairs.first + get(state, self.fields + k) - 1
            if p < node.pairs.first or self.pairs[p].rank + (node.key == LAST) > self.pairs[q].rank:
                push_front(state, self.fields, Span(k, node.line.end), code)
                break
    elif node.order == BEHIND and self.pairs[q].marked:
        k = get(state, self.fields + i) - 1 - held(self, state, node.arcs)
        put(state, self.fields + node.line.first, k - total(state, self.fields, node.counters))
    elif node.order == LIFO:
        for p in range(node.pairs.first, node.pairs.end):
            pair = self.pairs + p
            for k in range(pair.counters.first, pair.counters.end):
                if get(state, self.fields + k):
                    add(state, self.fields + k, -1)
                    push_front(
                        state, self.fields, node.line,
                        p - node.pairs.first + 1 if k == pair.unbound and pair.job_phases == 1
                        else node.pairs.end - node.pairs.first + 1 + k - node.counters.first,
                    )
        push_front(state, self.fields, node.line, code)


cdef void block(Events self, uint64_t* state, int64_t a) noexcept nogil:
    cdef const Queue* queue = self.queues + self.arcs[a].queue
    if not (self.swaps and swap(self, state, a)):
        add(state, self.fields + self.arcs[a].held, 1)
        push_back(state, self.fields, Span(queue.start, queue.start + queue.length), a + 1)


cdef bint swap(Events self, uint64_t* state, int64_t a) noexcept nogil:
    """If a job on this arc closes a cycle of held jobs, move them all."""
    cdef int64_t* waits_on = &self.search[0, 0]
    cdef int64_t* frontier = &self.search[1, 0]
    cdef int64_t done = 0, end = 1, b, i, j, k
    for i in range(self.size + 1):
        waits_on[i] = -1
    frontier[0] = self.pairs[self.arcs[a].sender].station
    waits_on[frontier[0]] = a
    while done < end:
        j, k = frontier[done], 0
        done += 1
        b = blocked_at(self, state, self.nodes[j].queue, 0) if self.nodes[j].queue >= 0 else -1
        while b >= 0:
            i = self.pairs[self.arcs[b].sender].station
            if self.pairs[self.arcs[b].target].station == j and waits_on[i] < 0:
                waits_on[i], frontier[end] = b, i
                end += 1
            k += 1
            b = blocked_at(self, state, self.nodes[j].queue, k)
    if waits_on[self.pairs[self.arcs[a].target].station] < 0:
        return False
    for k in range(2):
        b = a
        while True:
            if k == 1:
                join(self, state, self.arcs[b].target, self.arcs[b].sender)
            else:
                leave(self, state, self.arcs[b].sender)
                if b != a:
                    unblock(self, state, b)
            b = waits_on[self.pairs[self.arcs[b].target].station]
            if b == a:
                break
    return True


cdef void unblock(Events self, uint64_t* state, int64_t a) noexcept nogil:
    """Take the earliest job that is held on an arc off its queue."""
    cdef const Queue* queue = self.queues + self.arcs[a].queue
    cdef int64_t k, end = queue.start + queue.length
    add(state, self.fields + self.arcs[a].held, -1)
    for k in range(queue.start, end):
        if get(state, self.fields + k) == a + 1:
            remove(state, self.fields, Span(k, end))
            return


cdef int release(Events self, uint64_t* state, int64_t freed) except -1 nogil:
    """Let blocked jobs go while any fits. Usually only the station just left needs a look."""
    cdef int64_t a, q
    while True:
        a = -1
        if not self.cascades_locally:
            q = 0
            while a < 0 and q < self.queue_count:
                a = next_to_go(self, state, q)
                q += 1
        elif freed < self.size and self.nodes[freed].queue >= 0:
            a = next_to_go(self, state, self.nodes[freed].queue)
        if a < 0:
            return 0
        freed = self.pairs[self.arcs[a].sender].station
        unblock(self, state, a)
        shift(self, state, self.arcs[a].sender, self.arcs[a].target)


cdef inline int64_t blocked_at(
    Events self, const uint64_t* state, int64_t q, int64_t k
) noexcept nogil:
    """The arc of the k-th job in a queue, or -1. A queue of one arc shows only its first job."""
    cdef const Queue* queue = self.queues + q
    if queue.length:
        return get(state, self.fields + queue.start + k) - 1 if k < queue.length else -1
    if k == 0 and get(state, self.fields + self.arcs[queue.only_arc].held):
        return queue.only_arc
    return -1


cdef inline int64_t next_to_go(Events self, const uint64_t* state, int64_t q) except -2 nogil:
    cdef int64_t k = 0, a = blocked_at(self, state, q, 0)
    while a >= 0 and admits(self, state, a) == 0:
        k += 1
        a = blocked_at(self, state, q, k)
    return a


cdef int count_releases(Events self, const uint64_t* state) except -1 nogil:
    """Take off the flows what they add to the held jobs, which is 0 only in the long run."""
    cdef Tally* tallies = self.tallies
    cdef const uint64_t* event
    cdef const Field* field
    cdef int64_t p, a, k, before
    cdef double gain, least
    self.tallies, self.found.size = NULL, 0
    self.visit(state)
    self.tallies = tallies
    for p in range(self.outside):
        least = 1e-13 * tallies[p].leaving
        for a in range(self.pairs[p].arcs.first, self.pairs[p].arcs.end):
            if self.arcs[a].held < 0:
                continue
            field, event, gain = self.fields + self.arcs[a].held, <uint64_t*>self.found.data, 0
            before = get(state, field)
            for k in range(<int64_t>self.found.size // (8 * (self.words + 1))):
                gain += (<const double*>event)[0] * (get(event + 1, field) - before)
                event += self.words + 1
            tallies[p].leaving -= gain
            tallies[p].moving -= gain
            if self.arcs[a].target == self.outside:
                tallies[p].exiting -= gain
        tallies[p].leaving *= tallies[p].leaving > least
        tallies[p].moving *= tallies[p].moving > least
    self.found.size = 0
    return 0
