# What the simulator is given, and what it keeps. It is part of simulator.pyx.

LAWS = {
    "exponential": EXPONENTIAL, "deterministic": DETERMINISTIC, "uniform": UNIFORM,
    "gamma": GAMMA, "lognormal": LOGNORMAL, "weibull": WEIBULL, "phases": PHASES,
    "normal": NORMAL, "pareto": PARETO, "modulated": MODULATED, "trace": TRACE,
}

# A distribution: its kind, or -1 for none, and where its numbers start.
cdef struct Time:
    int64_t kind, law

# The rows of simulation/plan.py, which explains each field and fills it by name.
cdef struct Station:
    int64_t servers, room, closes_with, reaction, recirculates, order, sharing, is_saturated
    int64_t queue, pair, is_read, is_plain
    Span senders
    int64_t key, preempts, is_impatient, max_forked, first_server
    Span pairs, modes

cdef struct Pair:
    int64_t station
    Time time
    int64_t clock, draws_arc
    Span arcs
    int64_t choice
    Span entries, speed, stop_factor, leaving, arriving, balking, loads, fit
    Time stream, patience
    int64_t rank, offer, gate, waits, priority, joins_at, quorum, is_watched

cdef struct Arc:
    int64_t sender, target, checked, program
    Span scalings, tasks

cdef struct Mode:
    Time up, down
    int64_t by_calendar

cdef struct Load:
    int64_t jobs
    Time time
    Span scale

cdef Station any_station
cdef Pair any_pair
cdef Arc any_arc
cdef Mode any_mode
cdef Load any_load
STRUCTS = {
    "Station": tuple(<dict>any_station), "Pair": tuple(<dict>any_pair), "Arc": tuple(<dict>any_arc),
    "Mode": tuple(<dict>any_mode), "Load": tuple(<dict>any_load),
}

# A job's time runs if the `count` of its starts is not 0. While the job is in line, the instant at
# which it got there has been taken off what it has `waited`.
cdef struct Stamp:
    double began, waited
    int64_t count

# A plain station sets the fields up to `arc` only. Instants count from the replication's start.
cdef struct Job:
    double work  # negative until its service time is drawn
    double speed, share, useful
    int64_t pair, arc
    double down  # its share of a server that is down
    double key  # in a RANKED line, it goes after the rank and before the `turn`
    int64_t turn
    double size, came, deadline
    int64_t family  # if it is a task
    int64_t server  # if they fail
    Stamp stamp

# What a station's timer is set for. `which` is then a job's position, or a server.
cdef enum:
    SERVICE, ABANDONMENT, FAILURE, REPAIR

cdef struct Line:
    Buffer serving, waiting, blocked
    int64_t head, count, held, jobs
    double since
    # Under RAND: the last `late` of those waiting joined at the time `joined`.
    int64_t late
    double joined
    bint is_touched
    int64_t event, which, mode
    int64_t parked  # tasks that wait at a join
    int64_t forked  # jobs whose tasks are under way

cdef struct Clock:  # of a MAP
    double work, speed
    int64_t phase

# What a pair remembers from one job to the next.
cdef struct Memory:
    int64_t turn, service_cursor, stream_cursor
    double last_response, last_service
    int64_t surplus  # jobs that are at no station, less the tasks here
    Buffer outside

cdef enum:
    IDLE = -1
    SERVING = -2

cdef struct Server:
    int64_t holder  # one of those, or the pair of a blocked job
    int64_t mode  # in which it is down, or -1
    double repair, working
    double* up  # what is left of each mode's time

# The tasks of one job. `live` ones have neither come to the join nor left the network.
cdef struct Family:
    int64_t outer, fork, live, arrived, needed
    bint is_done, exits
    Stamp stamp

cdef struct Total:
    double jobs, busy, useful, wasted, leaving, lost, moving, down, abandoned
    double exiting, admitted, offered, unserved, surplus, since

cdef Total any_total
TOTALS = tuple(<dict>any_total)
