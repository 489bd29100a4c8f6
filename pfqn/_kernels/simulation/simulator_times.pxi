# The times of the jobs, as dynamics/timer.py defines them. It is part of simulator.pyx.
#
# Every job carries its own Stamp. None of this is called unless the replication `is_timed`.

cdef inline double instant(Replication self) noexcept nogil:
    return self.epoch + self.now


cdef void start_time(Replication self) noexcept nogil:
    """A job can start a passage again before the first has ended. It then keeps one of its starts,
    drawn at random, which stands for them all.
    """
    cdef Stamp* stamp = &self.moving.stamp
    stamp.count += 1
    if stamp.count == 1 or uniform(&self.stream) * stamp.count < 1:
        stamp.began, stamp.waited = instant(self), 0


cdef void end_time(Replication self, int64_t outcome) noexcept nogil:
    cdef Stamp* stamp = &self.moving.stamp
    cdef double time = stamp.waited if self.timed == WAITING else instant(self) - stamp.began
    if outcome == GONE or (outcome == QUIT and self.only_served):
        self.left_out += stamp.count
    elif stamp.count:
        add_time(&self.bins[0, 0], time, self.per_unit, stamp.count)
    stamp.count = 0


cdef void time_entry(Replication self, int64_t q) noexcept nogil:
    """The moving job joins a pair."""
    if self.timed != SOJOURN and self.pairs[q].is_watched:
        if self.timed == CYCLE:
            end_time(self, ARRIVED)
        start_time(self)


cdef void time_newcomer(Replication self, int64_t q) noexcept nogil:
    """The moving job is a new one, from outside."""
    self.moving.stamp.count = 0
    if self.timed == SOJOURN and self.pairs[q].is_watched:
        start_time(self)


cdef void time_departure(Replication self, bint exits) noexcept nogil:
    """A job that was turned away at the door has never entered."""
    if self.timed != SOJOURN:
        end_time(self, GONE)
    elif exits or not (self.is_arriving and self.moving.stamp.began == instant(self)):
        end_time(self, ARRIVED if exits else QUIT)


cdef void wait_for_shares(Replication self, int64_t i, double span) noexcept nogil:
    cdef Job* jobs = <Job*>self.lines[i].serving.data
    cdef int64_t k
    cdef double down
    for k in range(self.lines[i].count):
        down = jobs[k].down if self.stations[i].modes.end else 0
        jobs[k].stamp.waited += span * (1 - jobs[k].share - down)


cdef bint is_knotted(Replication self, int64_t first) noexcept nogil:
    """Under BAS: whether all servers are held here, and wherever their jobs wait to go."""
    cdef int64_t* seen = self.search
    cdef int64_t* frontier = self.search + self.size + 1
    cdef int64_t done = 0, end = 1, i, j, k
    cdef const Job* jobs
    memset(seen, 0, 8 * (self.size + 1))
    frontier[0], seen[first] = first, True
    while done < end:
        i, done = frontier[done], done + 1
        if self.lines[i].held < min(self.stations[i].servers, self.lines[i].jobs):
            return False
        for j in range(self.size):
            jobs = <Job*>self.lines[j].blocked.data
            for k in range(<int64_t>(self.lines[j].blocked.size // sizeof(Job))):
                if self.pairs[jobs[k].pair].station == i and not seen[j]:
                    frontier[end], seen[j] = j, True
                    end += 1
    return True
