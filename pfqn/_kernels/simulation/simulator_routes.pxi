# Choices by the state, skipping, balking, and waiting outside a region. Part of simulator.pyx.

from libc.math cimport frexp, ldexp, round


cdef const double* chosen(Replication self, int64_t p, double* shares) noexcept nogil:
    """The chance of each arc. The job that chooses does not count itself."""
    cdef const Pair* pair = self.pairs + p
    cdef int64_t a, q, j, jobs
    cdef int exponent
    for a in range(pair.arcs.first, pair.arcs.end):
        q = self.arcs[a].target
        j = self.pairs[q].station
        jobs = self.lines[j].jobs - (j == pair.station)
        if pair.choice == ROUND_ROBIN:
            shares[a] = a - pair.arcs.first != self.memories[p].turn
        elif pair.choice == SHORTEST_QUEUE:
            shares[a] = jobs - self.lines[j].held
        elif pair.choice == LEAST_UTILIZATION:
            shares[a] = 0
            if q != self.outside:
                shares[a] = utilization(jobs, self.stations[j].servers, self.stations[j].sharing)
        else:
            shares[a] = self.memories[q].last_service
            if pair.choice == SHORTEST_RESPONSE:
                shares[a] = self.memories[q].last_response
            # Times that differ by rounding are tied. Empty stations come first, in the same order.
            shares[a] = round(ldexp(frexp(shares[a], &exponent), 24))
            shares[a] = ldexp(shares[a], exponent - 24)
            if jobs == self.lines[j].held:
                shares[a] = -1 / (shares[a] + 1e-300)
    keep_the_least(shares, pair.arcs)
    return shares


cdef int skip(Replication self, int64_t p, int64_t q) except -1 nogil:
    """The job has left p, which may be the outside, before any station is asked."""
    cdef int64_t last = q, steps = 0, leaves = p != self.outside
    cdef double passes
    self.counts[p] -= leaves
    self.lines[self.pairs[p].station].jobs -= leaves
    while q != self.outside:
        passes = admits(self, self.pairs[q].offer)
        if passes == 1 or (passes > 0 and uniform(&self.stream) < passes):
            break
        last, q, steps = q, self.arcs[self.drawn(q)].target, steps + 1
        if steps > 10_000_000:
            with gil:
                raise self.plan.quantities.endless_skipping(last)
    self.counts[p] += leaves
    self.lines[self.pairs[p].station].jobs += leaves
    if leaves:
        shift(self, p, q)
    elif q != self.outside and not receive(self, p, q):
        return 0
    if q == self.outside:
        depart(self, last, True)
    return 1


cdef int receive(Replication self, int64_t p, int64_t q) except -1 nogil:
    """The moving job has left p for q, which has room. Gives whether it stays in the network."""
    cdef const Pair* pair = self.pairs + q
    cdef int64_t waiting = self.lines[pair.station].jobs - self.stations[pair.station].servers
    cdef double lost = 0
    if pair.gate != self.pairs[p].gate and factor(self, pair.fit) == 0:
        if pair.waits:
            return wait_outside(self, q)
        lost = 1
    elif pair.station != self.pairs[p].station:
        lost = balks(&self.numbers[0], pair.balking, waiting)
    if lost > 0 and uniform(&self.stream) < lost:
        self.totals[q].lost += 1
        depart(self, q, False)
        return 0
    return take_in(self, q)


cdef inline int take_in(Replication self, int64_t q) except -1 nogil:
    if self.pairs[q].quorum and self.moving.family >= 0:
        gather(self, q)
    else:
        join(self, q)
    return 1


cdef inline void set_apart(Replication self, int64_t p, int64_t change) noexcept nogil:
    """Count the moving job as one that is at no station, unless it is a task."""
    if self.moving.family < 0:
        tally_all(self, p)
        self.memories[p].surplus += change


cdef int wait_outside(Replication self, int64_t q) except -1 nogil:
    cdef Job job
    self.turns += 1
    job.pair, job.key, job.turn, job.family = q, 0, self.turns, self.moving.family
    job.stamp = self.moving.stamp
    put_in_rank(self, &self.memories[q].outside, &job)
    set_apart(self, q, 1)
    return 1


cdef int let_in(Replication self, int64_t gate) except -1 nogil:
    """For each job that leaves a region, the first of those outside that fits enters."""
    cdef const Job* first = NULL
    cdef const Job* other
    cdef const Pair* pair
    cdef Job job
    cdef Stamp stamp = self.moving.stamp
    cdef int64_t q, family = self.moving.family
    for q in range(self.outside if gate >= 0 else 0):
        pair, other = self.pairs + q, <Job*>self.memories[q].outside.data
        if pair.gate != gate or not self.memories[q].outside.size:
            continue
        if first == NULL or pair.priority > self.pairs[first.pair].priority or (
            pair.priority == self.pairs[first.pair].priority and other.turn < first.turn
        ):
            if factor(self, pair.fit) > 0 and admits(self, pair.offer) > 0:
                first = other
    if first == NULL:
        return 0
    take(self, &self.memories[first.pair].outside, 0, &job)
    self.moving.family, self.moving.stamp = job.family, job.stamp
    set_apart(self, job.pair, -1)
    take_in(self, job.pair)
    self.moving.family, self.moving.stamp = family, stamp
    return 0
