# The rows of pfqn/markov/encoding.py, which fills them by name, and states as bit fields.

from libc.stdint cimport int64_t, uint64_t

cdef struct Field:
    int64_t word
    int64_t shift
    uint64_t mask

# Some rows of a table.
cdef struct Span:
    int64_t first
    int64_t end

# Fields are given by number, and -1 is none. Station i's job count is field i.
cdef struct Node:
    int64_t servers
    int64_t ceiling        # a job that would exceed this count vanishes: a truncation
    int64_t floor          # and one that would go below this is replaced: a saturation
    int64_t reaction       # to a refusal
    int64_t shares         # whether every job is in service
    int64_t order          # of the waiting jobs
    int64_t recirculates
    int64_t room
    int64_t closes_with    # under BBS-SNO, the destination
    int64_t queue          # of the jobs that are blocked on the way here
    Span pairs
    Span arcs
    Span counters          # the fields that count jobs in service, by phase and destination
    Span line              # the fields that hold the order
    int64_t key            # that orders the jobs of one rank
    int64_t sharing        # how the jobs divide the servers
    Span conditions        # the fields that count the failing servers in each but the first
    Span jumps             # between those conditions

cdef struct Pair:
    int64_t station
    int64_t count_field
    int64_t phases
    int64_t own_phase      # the field of a MAP's phase
    int64_t unbound        # the first counter of jobs with no destination
    int64_t job_phases     # how many counters there are for each destination
    int64_t draws_arc      # whether a job draws its destination when its service starts
    int64_t matrices       # in the pool: hidden rates, finishing rates, starting probabilities
    int64_t marked         # whether this is the pair of the job that is being followed
    int64_t is_watched     # whether a time starts when a job enters it
    int64_t is_plain       # whether Events.serve_plainly does for it
    Span arcs
    Span counters
    Span entries           # the arcs by which a recirculated job comes back
    Span speed             # scalings, as are the next three
    Span stop_factor
    Span leaving
    Span arriving
    int64_t rank
    int64_t choice
    int64_t turn           # the field of round robin's next arc
    int64_t patience       # among the numbers: the rate at which a waiting job abandons
    int64_t stream         # the field of the phase of arrivals that are not Poisson
    Span jumps             # between those phases
    Span balking

# Between the conditions of a server, by their fields; `flag` says that it must be working.
# Or between the phases of arrivals; `flag` says that a job comes.
cdef struct Jump:
    int64_t source
    int64_t target
    int64_t flag

cdef struct Arc:
    int64_t sender         # a pair, as is the target
    int64_t target
    int64_t checked        # the station that must have room, if there is one
    int64_t bound          # the first counter of the jobs in service that are bound here
    int64_t held           # the field that counts jobs blocked on this arc
    int64_t queue
    int64_t program        # of a probability that reads the state
    Span scalings

# Blocked jobs in order: `length` fields that each hold an arc's number plus 1, or 0.
# A queue of one arc needs no order, and has length 0.
cdef struct Queue:
    int64_t only_arc
    int64_t start
    int64_t length

cdef enum:
    RS_RD = 0
    RS_FD = 1
    BBS = 2
    BBS_O = 3
    BAS = 4
    LOSS = 5
    SKIP = 6

# A line holds 1 + a pair's position at its station, and from there on, a preempted job's counter.
# BEHIND is a line of one field: the jobs ahead of the marked one. Under RANDOM, a line counts each
# pair's jobs that joined in this instant.
cdef enum:
    UNORDERED = 0
    RANDOM = 1
    BEHIND = 2
    FIFO = 3
    LIFO = 4
    RANKED = 5

cdef enum:
    FIRST, LAST, ANY, SHORTEST, LONGEST, REMAINING

cdef enum:
    NOT_SHARED, EQUALLY, BY_JOB, BY_CLASS

cdef enum:
    BY_CHANCE, ROUND_ROBIN, SHORTEST_QUEUE, LEAST_UTILIZATION, SHORTEST_RESPONSE, FASTEST_SERVICE
    FORK

# The kinds of time, and what has become of one; see dynamics/timer.py.
cdef enum:
    CYCLE, PASSAGE, WAITING, SOJOURN

cdef enum:
    FOLLOWED = 1
    ARRIVED = 2
    QUIT = 3
    GONE = 4


cdef inline int64_t get(const uint64_t* state, const Field* field) noexcept nogil:
    return (state[field.word] >> field.shift) & field.mask


cdef inline void add(uint64_t* state, const Field* field, int64_t change) noexcept nogil:
    state[field.word] += <uint64_t>change << field.shift


cdef inline void put(uint64_t* state, const Field* field, int64_t value) noexcept nogil:
    add(state, field, value - get(state, field))


cdef inline int64_t total(const uint64_t* state, const Field* fields, Span span) noexcept nogil:
    cdef int64_t k, found = 0
    for k in range(span.first, span.end):
        found += get(state, fields + k)
    return found


cdef inline void push_back(
    uint64_t* state, const Field* fields, Span line, int64_t code
) noexcept nogil:
    cdef int64_t k
    for k in range(line.first, line.end):
        if get(state, fields + k) == 0:
            add(state, fields + k, code)
            return


cdef inline void push_front(
    uint64_t* state, const Field* fields, Span line, int64_t code
) noexcept nogil:
    cdef int64_t k = line.first, moved
    while code and k < line.end:
        moved = get(state, fields + k)
        add(state, fields + k, code - moved)
        code, k = moved, k + 1


cdef inline void remove(uint64_t* state, const Field* fields, Span line) noexcept nogil:
    """Take out the first entry, and move the others up."""
    cdef int64_t k, following
    for k in range(line.first, line.end):
        following = get(state, fields + k + 1) if k + 1 < line.end else 0
        put(state, fields + k, following)
        if following == 0:
            return


cdef inline const void* rows_of(array, size_t size) except NULL:
    """The rows of a matrix of 64-bit integers, as structures of that size."""
    cdef const int64_t[:, ::1] view = array
    if <size_t>(8 * view.shape[1]) != size:
        raise TypeError("The rows do not match their structure.")
    return &view[0, 0]
