# How simulated jobs wait, move, block and are released. It is part of simulator.pyx.

cdef inline double factor(Replication self, Span scalings) except -1 nogil:
    if scalings.first == scalings.end:
        return 1
    return self.formulas.product(<uint64_t*>self.counts, scalings)


cdef inline double admits(Replication self, int64_t a) except -1 nogil:
    cdef int64_t _, spare, j = self.arcs[a].checked
    for _ in range(self.size):
        if j < 0:
            break
        spare = self.stations[j].room - self.lines[j].jobs
        if spare <= 0:
            return 0
        j = self.stations[j].closes_with if spare == 1 else -1
    return factor(self, self.arcs[a].scalings)


cdef inline void advance(Replication self, int64_t i) noexcept nogil:
    """Bring a station's work and its integrals up to now."""
    cdef Line* line = self.lines + i
    cdef double span = self.now - line.since
    line.since = self.now
    if self.stations[i].is_plain:
        self.totals[self.stations[i].pair].useful += span * line.count
    else:
        advance_jobs(self, i, span)


cdef void advance_jobs(Replication self, int64_t i, double span) noexcept nogil:
    cdef Line* line = self.lines + i
    cdef Job* job
    cdef int64_t k, clock
    self.time_at[i * self.counted + min(line.jobs, self.counted - 1)] += span
    for k in range(line.count):
        job = <Job*>line.serving.data + k
        clock = self.pairs[job.pair].clock
        if clock < 0:
            job.work = max(job.work - span * job.speed, 0.0)
        else:
            self.clocks[clock].work = max(self.clocks[clock].work - span * job.speed, 0.0)
        self.totals[job.pair].useful += span * job.useful
        self.totals[job.pair].wasted += span * (job.share - job.useful)
    if self.stations[i].modes.end:
        age_servers(self, i, span)
    if self.is_timed and self.stations[i].sharing:
        wait_for_shares(self, i, span)


cdef inline void touch(Replication self, int64_t i) noexcept nogil:
    if not self.lines[i].is_touched:
        advance(self, i)
        self.lines[i].is_touched, self.touched[self.touches] = True, i
        self.touches += 1


cdef inline double time_left(Replication self, const Job* job) noexcept nogil:
    cdef int64_t clock = self.pairs[job.pair].clock
    if job.speed == 0:
        return INFINITY
    return job.work / job.speed if clock < 0 else self.clocks[clock].work / self.clocks[clock].speed


cdef inline int64_t finishing(Replication self, int64_t i) noexcept nogil:
    """The position of the job that is done. Jobs that share a MAP are drawn by their speeds."""
    cdef const Job* jobs = <Job*>self.lines[i].serving.data
    cdef int64_t k, first = 0, clock, count = self.lines[i].count
    cdef double left
    for k in range(1, count):
        if time_left(self, jobs + k) < time_left(self, jobs + first):
            first = k
    clock = self.pairs[jobs[first].pair].clock
    if clock >= 0 and count > 1:
        left = uniform(&self.stream) * self.clocks[clock].speed
        for k in range(count):
            if left > 0 and self.pairs[jobs[k].pair].clock == clock and jobs[k].speed > 0:
                left, first = left - jobs[k].speed, k
    return first


cdef inline void dismiss(Line* line, int64_t k) noexcept nogil:
    cdef Job* job = <Job*>line.serving.data + k
    line.count -= 1
    line.serving.size -= sizeof(Job)
    if k < line.count:
        memmove(job, job + 1, sizeof(Job) * (line.count - k))


cdef inline int64_t early(Replication self, Line* line) noexcept nogil:
    """Under RAND, how many of the waiting jobs joined before this instant."""
    if line.joined != self.now:
        line.late, line.joined = 0, self.now
    return <int64_t>(line.waiting.size // sizeof(Job)) - line.late


cdef inline bint has_server(Replication self, int64_t i) noexcept nogil:
    """Whether the next job can start."""
    cdef const Station* station = self.stations + i
    cdef Line* line = self.lines + i
    if station.sharing:
        return True
    if line.held + line.count >= station.servers:
        return False
    if line.forked >= station.max_forked:
        return not would_fork(self, <Job*>line.waiting.data)
    return idle_servers(self, i) if station.modes.end and station.servers > 1 else True


cdef inline int call_up(Replication self, int64_t i) except -1 nogil:
    """The next job takes a server. A stack has its newest job last, and a queue first."""
    cdef Line* line = self.lines + i
    cdef Job* job = <Job*>append(&line.serving, sizeof(Job))
    cdef Job* waiting = <Job*>line.waiting.data
    cdef int64_t order = self.stations[i].order, end = line.waiting.size // sizeof(Job), k
    cdef int64_t among
    line.count += 1
    if order == UNORDERED:
        job.work, job.pair, job.arc = -1, self.stations[i].pair, -1
        job.family, job.server, job.stamp.count = -1, 0, 0
    elif order == RANKED:
        take(self, &line.waiting, next_in_rank(self, i), job)
    elif order == FIFO:
        job[0] = waiting[line.head]
        line.head += 1
        if 2 * line.head >= end:
            memmove(waiting, waiting + line.head, sizeof(Job) * (end - line.head))
            line.waiting.size, line.head = sizeof(Job) * (end - line.head), 0
    else:
        among, k = end, end - 1
        if order == RANDOM:
            if early(self, line):
                among -= line.late
            else:
                line.late -= 1
            k = <int64_t>(uniform(&self.stream) * among)
        job[0] = waiting[k]
        waiting[k] = waiting[among - 1]
        waiting[among - 1] = waiting[end - 1]
        line.waiting.size -= sizeof(Job)
    if self.is_timed:
        job.stamp.waited += instant(self)
    if self.stations[i].modes.end and self.stations[i].servers > 1:
        job.server = take_server(self, i)
    return 0


cdef inline int free_server(Replication self, int64_t i) except -1 nogil:
    """Under RAND a server chooses before any job of this instant has joined."""
    if self.stations[i].order == RANDOM and early(self, self.lines + i):
        if has_server(self, i):
            call_up(self, i)
    return 0


cdef inline int line_up(Replication self, int64_t p) except -1 nogil:
    cdef int64_t order = self.stations[self.pairs[p].station].order
    cdef Line* line = self.lines + self.pairs[p].station
    if order == UNORDERED:
        return 0
    if order == RANDOM:
        early(self, line)
        line.late += 1
    while order == LIFO and line.count:
        (<Job*>line.serving.data)[line.count - 1].stamp.waited -= instant(self)
        (<Job*>append(&line.waiting, sizeof(Job)))[0] = (<Job*>line.serving.data)[line.count - 1]
        dismiss(line, line.count - 1)
    cdef Job job
    new_job(self, p, &job)
    if order == RANKED:
        return put_in_rank(self, &line.waiting, &job)
    (<Job*>append(&line.waiting, sizeof(Job)))[0] = job
    return 0


cdef inline void tally(Replication self, int64_t p, int64_t i, bint is_plain) noexcept nogil:
    """Bring a pair's jobs up to now; and the distribution of its station i, if that is plain."""
    cdef Total* total = self.totals + p
    cdef int64_t jobs = self.counts[p]
    cdef double now = self.now, span = now - total.since
    total.jobs += jobs * span
    total.since = now
    if is_plain:
        self.time_at[i * self.counted + min(jobs, self.counted - 1)] += span


cdef inline void count(Replication self, int64_t p, int64_t change) noexcept nogil:
    cdef int64_t i = self.pairs[p].station
    cdef const Station* station = self.stations + i
    cdef Line* line = self.lines + i
    if not (station.is_plain & (line.count + line.held)):
        touch(self, i)
    if station.senders.first < station.senders.end or self.checks_entry:
        count_for_others(self, p, change)
    tally(self, p, i, station.is_plain)
    self.counts[p] += change
    line.jobs += change


cdef void count_for_others(Replication self, int64_t p, int64_t change) noexcept nogil:
    """Before a count changes: the senders that read it, and the jobs that are at no station."""
    cdef int64_t k, i = self.pairs[p].station
    cdef const Station* station = self.stations + i
    if station.is_read or self.lines[i].jobs + (change > 0) == station.room:
        for k in range(station.senders.first, station.senders.end):
            touch(self, self.senders[k])
    if self.checks_entry:
        tally_surplus(self, p)
    if self.has_forks and self.moving.family >= 0:
        self.memories[p].surplus -= change


cdef inline void tally_surplus(Replication self, int64_t p) noexcept nogil:
    """This goes before `tally`."""
    self.totals[p].surplus += self.memories[p].surplus * (self.now - self.totals[p].since)


cdef inline void tally_all(Replication self, int64_t p) noexcept nogil:
    tally_surplus(self, p)
    tally(self, p, self.pairs[p].station, self.stations[self.pairs[p].station].is_plain)


cdef inline int join(Replication self, int64_t q) except -1 nogil:
    count(self, q, 1)
    if self.is_timed:
        time_entry(self, q)
    return 0 if self.stations[self.pairs[q].station].order == UNORDERED else line_up(self, q)


cdef inline int shift(Replication self, int64_t p, int64_t q) except -1 nogil:
    self.totals[p].leaving += 1
    self.totals[p].moving += p != q
    count(self, p, -1)
    if self.is_timed and self.pairs[p].station == self.goal:
        end_time(self, ARRIVED)
    if self.checks_entry:
        if q != self.outside:
            receive(self, p, q)
    elif q != self.outside:
        join(self, q)
    if p != q and self.stations[self.pairs[p].station].is_saturated:
        refill(self, p)
    if self.checks_entry and self.pairs[p].gate != self.pairs[q].gate:
        let_in(self, self.pairs[p].gate)
    return 0


cdef inline int refill(Replication self, int64_t p) except -1 nogil:
    """A new job takes the place of the moving one, at a saturated station."""
    cdef Stamp stamp = self.moving.stamp
    self.totals[p].offered += 1
    self.totals[p].admitted += 1
    self.moving.family = -1
    if self.is_timed:
        time_newcomer(self, p)
    join(self, p)
    self.moving.stamp = stamp
    return 0


cdef inline int move(Replication self, int64_t p, int64_t q) except -1 nogil:
    """Along an arc, which may be the exit."""
    shift(self, p, q)
    return depart(self, p, True) if q == self.outside else 0


cdef inline int depart(Replication self, int64_t p, bint exits) except -1 nogil:
    """The moving job has left the network."""
    if self.has_forks and self.moving.family >= 0:
        return retire(self, exits)
    if self.is_timed:
        time_departure(self, exits)
    if exits:
        self.totals[p].exiting += 1
    else:
        self.totals[p].unserved += 1
    return 0


# A blocked job is kept as a Job whose `work` is the time since which its hold was counted. The
# hold goes into `wasted` when it ends, and at the end of each run.

cdef inline Buffer* queue_for(Replication self, int64_t j) noexcept nogil:
    return &self.lines[self.stations[j].queue if j < self.size else 0].blocked


cdef int block(Replication self, int64_t a) except -1 nogil:
    cdef int64_t p = self.arcs[a].sender
    if self.swaps and swap(self, a):
        return 0
    self.lines[self.pairs[p].station].held += 1
    cdef Buffer* queue = queue_for(self, self.pairs[self.arcs[a].target].station)
    cdef Job* job = <Job*>append(queue, sizeof(Job))
    cdef const Station* station = self.stations + self.pairs[p].station
    job.work, job.pair, job.arc, job.family = self.now, p, a, self.moving.family
    if self.is_timed:
        job.stamp = self.moving.stamp
    elif self.awaits_deadlock and is_knotted(self, self.pairs[p].station):
        self.deadlocked = instant(self)
    if station.modes.end:
        job.server = self.moving.server
        self.servers[station.first_server + job.server].holder = p
    return 0


cdef inline int unblock(Replication self, Buffer* queue, int64_t k) except -1 nogil:
    cdef Job* job = <Job*>queue.data + k
    cdef int64_t i = self.pairs[job.pair].station
    touch(self, i)
    self.totals[job.pair].wasted += self.now - job.work
    self.lines[i].held -= 1
    self.moving.family = job.family
    if self.is_timed:
        self.moving.stamp = job.stamp
    if self.stations[i].modes.end:
        self.servers[self.stations[i].first_server + job.server].holder = IDLE
    queue.size -= sizeof(Job)
    if queue.size > k * sizeof(Job):
        memmove(job, job + 1, queue.size - k * sizeof(Job))
    return free_server(self, i)


cdef void count_holds(Replication self, Buffer* queue) noexcept nogil:
    cdef size_t k
    cdef Job* jobs = <Job*>queue.data
    for k in range(queue.size // sizeof(Job)):
        self.totals[jobs[k].pair].wasted += self.now - jobs[k].work
        jobs[k].work = 0


cdef inline int release(Replication self, int64_t freed) except -1 nogil:
    """Let blocked jobs go while any fits. Usually only the station just left needs a look."""
    cdef int64_t j = freed if self.is_local else 0, k = 0, a
    cdef Buffer* queue
    while 0 <= j < self.size:
        queue = &self.lines[j].blocked
        if k * sizeof(Job) == queue.size:
            j, k = -1 if self.is_local else j + 1, 0
            continue
        a = (<Job*>queue.data)[k].arc
        if admits(self, a) == 0:
            k += 1
            continue
        unblock(self, queue, k)
        move(self, self.arcs[a].sender, self.arcs[a].target)
        j, k = self.pairs[self.arcs[a].sender].station if self.is_local else 0, 0
    return 0


cdef int swap(Replication self, int64_t a) except -1 nogil:
    """If a job on this arc closes a cycle of held jobs, move them all."""
    cdef int64_t* waits_on = self.search
    cdef int64_t* frontier = self.search + self.size + 1
    cdef int64_t* families = self.search + 2 * self.size + 2
    cdef int64_t done = 0, end = 1, family = self.moving.family, b, i, j, k
    cdef Stamp stamp = self.moving.stamp
    cdef Buffer* queue
    memset(waits_on, -1, 8 * (self.size + 1))
    frontier[0] = self.pairs[self.arcs[a].sender].station
    waits_on[frontier[0]] = a
    while done < end:
        j, queue = frontier[done], queue_for(self, frontier[done])
        done += 1
        for k in range(<int64_t>(queue.size // sizeof(Job))):
            b = (<Job*>queue.data)[k].arc
            i = self.pairs[self.arcs[b].sender].station
            if self.pairs[self.arcs[b].target].station == j and waits_on[i] < 0:
                waits_on[i], frontier[end] = b, i
                end += 1
    b, end = waits_on[self.pairs[self.arcs[a].target].station], 0
    if b < 0:
        return 0
    free_server(self, frontier[0])
    while b != a:
        j, k, frontier[end] = self.pairs[self.arcs[b].target].station, 0, b
        while (<Job*>queue_for(self, j).data)[k].arc != b:
            k += 1
        unblock(self, queue_for(self, j), k)
        families[end], self.stamps[end] = self.moving.family, self.moving.stamp
        b, end = waits_on[j], end + 1
    frontier[end], families[end], self.stamps[end] = a, family, stamp
    for k in range(end + 1):
        self.moving.family, self.moving.stamp = families[k], self.stamps[k]
        shift(self, self.arcs[frontier[k]].sender, self.arcs[frontier[k]].target)
    return 1
