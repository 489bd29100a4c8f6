# Times, ranked lines, weighted shares and patience. It is part of simulator.pyx.

cdef inline double draw(Replication self, Time time, int64_t* cursor) noexcept nogil:
    """A trace keeps its position in the `cursor`, and a MAP its phase."""
    cdef const double* law = &self.laws[time.law]
    if time.kind == TRACE:
        cursor[0] = (cursor[0] + 1) % <int64_t>law[0]
        return law[1 + cursor[0]]
    if time.kind == MODULATED:
        return through_phases(&self.stream, law, cursor)
    return service_time(&self.stream, time.kind, law)


cdef inline int draw_service(Replication self, Job* job) except -1 nogil:
    cdef const Pair* pair = self.pairs + job.pair
    cdef int64_t k = pair.loads.end - 1
    if pair.clock >= 0:
        job.work, job.size = 0, self.clocks[pair.clock].work
        return 0
    while k >= pair.loads.first and self.loads[k].jobs > self.lines[pair.station].jobs:
        k -= 1
    if k < pair.loads.first:
        job.work = draw(self, pair.time, &self.memories[job.pair].service_cursor)
    else:
        job.work = draw(self, self.loads[k].time, NULL) * factor(self, self.loads[k].scale)
    job.size = job.work
    return 0


cdef inline int new_job(Replication self, int64_t p, Job* job) except -1 nogil:
    """The moving job, as it joins a line."""
    cdef int64_t key = self.stations[self.pairs[p].station].key
    self.turns += 1
    job.work, job.pair, job.arc, job.family, job.server = -1, p, -1, self.moving.family, 0
    job.turn, job.came, job.key = self.turns, self.epoch + self.now, 0
    if self.is_timed:
        job.stamp = self.moving.stamp
    start_waiting(self, job)
    if key == LAST:
        job.key = -self.turns
    elif key >= SHORTEST:
        draw_service(self, job)
        job.key = -job.work if key == LONGEST else job.work
    return 0


cdef inline void start_waiting(Replication self, Job* job) noexcept nogil:
    cdef Time patience = self.pairs[job.pair].patience
    job.deadline = INFINITY
    if self.is_timed:
        job.stamp.waited -= instant(self)
    if patience.kind >= 0:
        job.deadline = self.epoch + self.now + draw(self, patience, NULL)


cdef inline bint precedes(Replication self, const Job* a, const Job* b) noexcept nogil:
    if self.pairs[a.pair].rank != self.pairs[b.pair].rank:
        return self.pairs[a.pair].rank < self.pairs[b.pair].rank
    return a.key < b.key if a.key != b.key else a.turn < b.turn


# A RANKED line is a binary heap.

cdef int put_in_rank(Replication self, Buffer* heap, const Job* job) except -1 nogil:
    append(heap, sizeof(Job))
    sift(self, heap, heap.size // sizeof(Job) - 1, job)
    return 0


cdef void take(Replication self, Buffer* heap, int64_t k, Job* job) noexcept nogil:
    job[0] = (<Job*>heap.data)[k]
    heap.size -= sizeof(Job)
    if k * sizeof(Job) < heap.size:
        sift(self, heap, k, <Job*>(heap.data + heap.size))


cdef void sift(Replication self, Buffer* heap, int64_t k, const Job* job) noexcept nogil:
    """Put a job in the gap at k, or wherever it belongs from there."""
    cdef Job* jobs = <Job*>heap.data
    cdef int64_t child, end = heap.size // sizeof(Job)
    while k and precedes(self, job, jobs + (k - 1) // 2):
        jobs[k] = jobs[(k - 1) // 2]
        k = (k - 1) // 2
    while 2 * k + 1 < end:
        child = 2 * k + 1
        child += child + 1 < end and precedes(self, jobs + child + 1, jobs + child)
        if not precedes(self, jobs + child, job):
            break
        jobs[k] = jobs[child]
        k = child
    jobs[k] = job[0]


cdef inline int64_t next_in_rank(Replication self, int64_t i) noexcept nogil:
    cdef const Job* jobs = <Job*>self.lines[i].waiting.data
    cdef int64_t k, end = self.lines[i].waiting.size // sizeof(Job)
    while self.stations[i].key == ANY:
        k = <int64_t>(uniform(&self.stream) * end)
        if self.pairs[jobs[k].pair].rank == self.pairs[jobs[0].pair].rank:
            return k
    return 0


cdef int preempt(Replication self, int64_t i) except -1 nogil:
    """While a waiting job goes before one in service, they change places."""
    cdef Line* line = self.lines + i
    cdef Job* jobs
    cdef Job last
    cdef int64_t k, worst
    while line.count and line.waiting.size:
        jobs, worst = <Job*>line.serving.data, 0
        for k in range(line.count):
            if self.stations[i].key == REMAINING:
                jobs[k].key = jobs[k].work
            if precedes(self, jobs + worst, jobs + k):
                worst = k
        if not precedes(self, <Job*>line.waiting.data, jobs + worst):
            break
        last = jobs[worst]
        dismiss(line, worst)
        start_waiting(self, &last)
        put_in_rank(self, &line.waiting, &last)
        call_up(self, i)
    return 0


cdef double level_of(Replication self, int64_t i) noexcept nogil:
    """Under DPS or GPS. It leaves the weight of one job of each pair in `sharers`."""
    cdef const Station* station = self.stations + i
    cdef Line* line = self.lines + i
    cdef int64_t k, p
    for p in range(station.pairs.first, station.pairs.end):
        self.sharers[0, p], self.sharers[1, p] = self.weights[p], 0
    for k in range(line.count):
        self.sharers[1, (<Job*>line.serving.data)[k].pair] += 1
    for p in range(station.pairs.first, station.pairs.end if station.sharing == BY_CLASS else 0):
        self.sharers[0, p] /= max(self.sharers[1, p], 1.0)
    return water_level(
        &self.sharers[0, 0], &self.sharers[1, 0], station.pairs, station.servers - line.held
    )


cdef inline Buffer* impatient(Replication self, int64_t i) noexcept nogil:
    """Where all share the servers no job waits, so any can abandon."""
    return &self.lines[i].serving if self.stations[i].sharing else &self.lines[i].waiting


cdef double next_abandonment(Replication self, int64_t i, double soonest) noexcept nogil:
    cdef Buffer* jobs = impatient(self, i)
    cdef double left
    cdef size_t k
    for k in range(jobs.size // sizeof(Job)):
        left = max((<Job*>jobs.data)[k].deadline - self.epoch - self.now, 0.0)
        if left < soonest:
            soonest, self.lines[i].event, self.lines[i].which = left, ABANDONMENT, k
    return soonest


cdef int abandon(Replication self, int64_t i) except -1 nogil:
    cdef Line* line = self.lines + i
    cdef Job* jobs = <Job*>impatient(self, i).data
    self.moving = jobs[line.which]
    cdef int64_t p = self.moving.pair
    if self.stations[i].sharing:
        dismiss(line, line.which)
    elif self.stations[i].order == RANKED:
        take(self, &line.waiting, line.which, &self.moving)
    else:
        line.waiting.size -= sizeof(Job)
        jobs[line.which] = jobs[line.waiting.size // sizeof(Job)]
    self.totals[p].abandoned += 1
    if self.is_timed and i == self.goal:
        self.moving.stamp.waited += 0 if self.stations[i].sharing else instant(self)
        end_time(self, QUIT)
    count(self, p, -1)
    depart(self, p, False)
    let_in(self, self.pairs[p].gate)
    return release(self, i)


cdef int interrupt(Replication self, int64_t i) except -1 nogil:
    """A station's timer was set for something other than the end of a service."""
    touch(self, i)
    return abandon(self, i) if self.lines[i].event == ABANDONMENT else fail_or_recover(self, i)
