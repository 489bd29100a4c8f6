# Servers that fail, as dynamics/failures.py defines them. It is part of simulator.pyx.

cdef int add_servers(Replication self, int64_t total) except -1:
    """Each starts as new."""
    cdef const Station* station
    cdef Server* server
    cdef int64_t i, k, m, modes
    cdef double* up
    self.servers = <Server*>self.taken(total * sizeof(Server) // 8)
    for i in range(self.size):
        station = self.stations + i
        modes = station.modes.end - station.modes.first
        up = <double*>self.taken(modes * station.servers) if modes else NULL
        for k in range(station.servers if modes else 0):
            server = self.servers + station.first_server + k
            server.holder, server.mode, server.up = IDLE, -1, up + k * modes
            for m in range(modes):
                server.up[m] = draw(self, self.modes[station.modes.first + m].up, NULL)
        if modes:
            touch(self, i)
    return 0


cdef int64_t idle_servers(Replication self, int64_t i) noexcept nogil:
    """Those that are also up."""
    cdef const Server* servers = self.servers + self.stations[i].first_server
    cdef int64_t k, count = 0
    for k in range(self.stations[i].servers):
        count += servers[k].holder == IDLE and servers[k].mode < 0
    return count


cdef int64_t take_server(Replication self, int64_t i) noexcept nogil:
    cdef Server* servers = self.servers + self.stations[i].first_server
    cdef int64_t k = -1, passed = <int64_t>(uniform(&self.stream) * idle_servers(self, i))
    while passed >= 0:
        k += 1
        passed -= servers[k].holder == IDLE and servers[k].mode < 0
    servers[k].holder = SERVING
    return k


cdef void stop_servers(Replication self, int64_t i) noexcept nogil:
    """Before `run_server` starts those that have work. An only server serves whatever job is in."""
    cdef Server* servers = self.servers + self.stations[i].first_server
    cdef int64_t k
    for k in range(self.stations[i].servers):
        servers[k].working = 0
    if self.stations[i].servers == 1 and servers.holder < 0:
        servers.holder = SERVING if self.lines[i].count else IDLE


cdef inline void run_server(
    Replication self, int64_t i, Job* job, double running, double passes
) noexcept nogil:
    cdef Server* server = self.servers + self.stations[i].first_server + job.server
    cdef int64_t reaction = self.stations[i].reaction
    job.down = 0
    if server.mode >= 0:
        job.down, job.share = job.share, 0
    server.working += job.share * running * (passes if reaction == BBS or reaction == BBS_O else 1)


cdef void age_servers(Replication self, int64_t i, double span) noexcept nogil:
    cdef const Station* station = self.stations + i
    cdef const Mode* modes = self.modes + station.modes.first
    cdef const Job* jobs = <Job*>self.lines[i].serving.data
    cdef Server* server
    cdef int64_t k, m
    for k in range(self.lines[i].count):
        self.totals[jobs[k].pair].down += span * jobs[k].down
        self.totals[jobs[k].pair].busy += span * jobs[k].down
    for k in range(station.servers):
        server = self.servers + station.first_server + k
        if server.mode < 0:
            for m in range(station.modes.end - station.modes.first):
                server.up[m] -= span if modes[m].by_calendar else span * server.working
            continue
        server.repair -= span
        if server.holder == IDLE:
            self.totals[station.pair].down += span
        elif server.holder >= 0:  # the whole hold is counted as wasted when it ends
            self.totals[server.holder].down += span
            self.totals[server.holder].busy += span
            self.totals[server.holder].wasted -= span


cdef double next_failure(Replication self, int64_t i, double soonest) noexcept nogil:
    """Or the next repair."""
    cdef const Station* station = self.stations + i
    cdef const Server* server
    cdef Line* line = self.lines + i
    cdef double speed
    cdef int64_t k, m
    for k in range(station.servers):
        server = self.servers + station.first_server + k
        if server.mode >= 0:
            if server.repair < soonest:
                soonest, line.event, line.which = max(server.repair, 0.0), REPAIR, k
            continue
        for m in range(station.modes.end - station.modes.first):
            speed = 1 if self.modes[station.modes.first + m].by_calendar else server.working
            if speed > 0 and server.up[m] / speed < soonest:
                soonest = max(server.up[m] / speed, 0.0)
                line.event, line.which, line.mode = FAILURE, k, m
    return soonest


cdef int fail_or_recover(Replication self, int64_t i) except -1 nogil:
    cdef Line* line = self.lines + i
    cdef Server* server = self.servers + self.stations[i].first_server + line.which
    cdef const Mode* mode = self.modes + self.stations[i].modes.first + line.mode
    server.mode = -1
    if line.event == FAILURE:
        server.mode, server.repair = line.mode, draw(self, mode.down, NULL)
        server.up[line.mode] = draw(self, mode.up, NULL)
    return 0
