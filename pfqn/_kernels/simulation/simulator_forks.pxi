# Forks and joins. It is part of simulator.pyx.
#
# A fork turns a job into tasks, which go to the head of its line, and leave it as any job would.

cdef inline Family* family_of(Replication self, int64_t f) noexcept nogil:
    return <Family*>self.families.data + f


cdef inline bint would_fork(Replication self, const Job* job) noexcept nogil:
    return self.pairs[job.pair].choice == FORK and job.arc < 0


cdef int64_t count_tasks(Replication self, int64_t a) noexcept nogil:
    """An arc's numbers are the chance of each count, and then the counts."""
    cdef Span tasks = self.arcs[a].tasks
    cdef int64_t ways = (tasks.end - tasks.first) // 2
    cdef int64_t k = pick(&self.stream, &self.numbers[tasks.first], ways, 1) if ways > 1 else 0
    return <int64_t>self.numbers[tasks.first + ways + k]


cdef int fork(Replication self, int64_t p) except -1 nogil:
    cdef const Pair* pair = self.pairs + p
    cdef int64_t a, f = self.free_family, _
    cdef Job task
    count(self, p, -1)
    set_apart(self, p, 1)
    self.lines[pair.station].forked += 1
    if f < 0:
        f = self.families.size // sizeof(Family)
        append(&self.families, sizeof(Family))
    else:
        self.free_family = family_of(self, f).outer
    cdef Family* family = family_of(self, f)
    family[0] = Family(self.moving.family, p, 0, 0, 0, False, False, self.moving.stamp)
    self.moving.family, self.moving.stamp.count = f, 0
    for a in range(pair.arcs.first, pair.arcs.end):
        for _ in range(count_tasks(self, a)):
            count(self, p, 1)
            new_job(self, p, &task)
            task.work, task.arc, task.key = 0, a, -1
            put_in_rank(self, &self.lines[pair.station].waiting, &task)
            family.live += 1
    if pair.joins_at >= 0:
        family.needed = min(self.pairs[pair.joins_at].quorum, family.live)
    if family.live == 0:
        self.totals[p].lost += 1
        close(self, f)
        depart(self, p, False)
    return 0


cdef void close(Replication self, int64_t f) noexcept nogil:
    """The job is whole again, or gone. It becomes the moving one."""
    cdef Family* family = family_of(self, f)
    cdef int64_t i = self.pairs[family.fork].station
    if self.lines[i].forked == self.stations[i].max_forked:
        touch(self, i)
    self.lines[i].forked -= 1
    self.moving.family, family.is_done = family.outer, True
    self.moving.stamp = family.stamp
    set_apart(self, family.fork, -1)
    forget(self, f)


cdef inline void forget(Replication self, int64_t f) noexcept nogil:
    """Once no task refers to it. Those that are free are linked by `outer`."""
    if family_of(self, f).live == 0:
        family_of(self, f).outer, self.free_family = self.free_family, f


cdef void clear_join(Replication self, Family* family, int64_t going_on) noexcept nogil:
    cdef int64_t q = self.pairs[family.fork].joins_at
    count(self, q, -family.arrived)
    self.lines[self.pairs[q].station].parked -= family.arrived
    self.totals[q].leaving += family.arrived - going_on
    self.totals[q].moving += family.arrived - going_on


cdef int gather(Replication self, int64_t at) except -1 nogil:
    """A task comes to its join, and is counted there in the class of its job."""
    cdef int64_t f = self.moving.family
    cdef Family* family = family_of(self, f)
    cdef int64_t q = self.pairs[family.fork].joins_at
    if q < 0 or self.pairs[q].station != self.pairs[at].station:  # it started out in between
        return join(self, at)
    family.live -= 1
    if family.is_done:
        self.totals[q].leaving += 1
        self.totals[q].moving += 1
        forget(self, f)
        return let_in(self, self.pairs[q].gate)
    count(self, q, 1)
    self.lines[self.pairs[q].station].parked += 1
    family.arrived += 1
    if family.arrived < family.needed:
        return 0
    clear_join(self, family, 1)
    close(self, f)
    return join(self, q)


cdef int retire(Replication self, bint exits) except -1 nogil:
    """A task has left the network. With no join its job leaves with the last; else, it is lost
    once its quorum is out of reach.
    """
    cdef int64_t f = self.moving.family
    cdef Family* family = family_of(self, f)
    cdef int64_t p = family.fork
    cdef bint has_join = self.pairs[p].joins_at >= 0
    family.live -= 1
    family.exits |= exits and not has_join
    if family.is_done:
        forget(self, f)
    elif family.arrived + family.live < family.needed if has_join else family.live == 0:
        if has_join:
            clear_join(self, family, 0)
        exits = family.exits
        close(self, f)
        depart(self, p, exits)
    return 0
