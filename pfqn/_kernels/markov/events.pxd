cimport cython
from libc.stdint cimport int64_t, uint64_t

from pfqn._kernels.common.formulas cimport Formulas
from pfqn._kernels.common.keys cimport Buffer
from pfqn._kernels.markov.orbits cimport Orbits
from pfqn._kernels.common.packing cimport Arc, Field, Jump, Node, Pair, Queue, Span

# What a pair is doing in one state, or on average.
cdef struct Tally:
    double jobs
    double busy
    double useful
    double wasted
    double leaving
    double moving   # of those that leave, the ones that go elsewhere
    double entering
    double attempted  # to enter, from anywhere
    double refused
    double lost
    double down
    double idle
    double abandoned
    double exiting
    double admitted   # from outside, as is the next
    double offered


@cython.final
cdef class Events:
    cdef object encoding
    cdef Formulas formulas
    cdef const Field* fields
    cdef const Node* nodes
    cdef const Pair* pairs
    cdef const Arc* arcs
    cdef const Queue* queues
    cdef const Jump* jumps
    cdef const double[::1] pool, probabilities, jump_rates, numbers, weights
    cdef const int64_t[::1] drawing, is_down
    cdef const uint64_t[::1] lasting  # the bits that outlive an event
    cdef Span arrivals
    cdef int64_t size, outside, words, queue_count
    cdef bint swaps, cascades_locally, follows, first_only, one_job, ends_at_service
    cdef int64_t timed, goal, status, entries
    cdef public int64_t passed  # the entries of an event that go by before a job is marked
    cdef public double repeat_mark  # a factor of the rate of each service that must be repeated
    cdef uint64_t[:, ::1] scratch
    cdef int64_t[:, ::1] search
    cdef double[:, ::1] shares, sharers

    cdef const uint64_t* state
    cdef Buffer found
    cdef Tally* tallies
    cdef double chance
    cdef double working  # the servers at work, at the station that is being visited

    cdef int visit(self, const uint64_t* state) except -1 nogil
    cdef int visit_station(self, int64_t i, int64_t jobs, int64_t down) except -1 nogil
    cdef int list(
        self, const uint64_t* states, int64_t count, int64_t* ends, Orbits orbits
    ) except -1 nogil
    cdef int serve_plainly(self, int64_t p, int64_t serving) except -1 nogil
    cdef void count_work(self, int64_t p, double servers, double passes) noexcept nogil
    cdef void count_flow(self, int64_t a, double rate, double passes) noexcept nogil
    cdef int serve(self, int64_t p, int64_t serving, double share) except -1 nogil
    cdef const double* routing(self, const uint64_t* state, int64_t p, int row) except NULL nogil
    cdef int attempt(
        self, int64_t a, int64_t counter, int64_t phase, double servers, double speed
    ) except -1 nogil
    cdef int finish(self, uint64_t* done, int64_t a, double rate, double passes) except -1 nogil
    cdef int recirculate(self, const uint64_t* done, int64_t p, double rate) except -1 nogil
    cdef int enter(self, const uint64_t* state, int64_t a, double rate, int64_t p) except -1 nogil
    cdef int move(self, const uint64_t* state, int64_t p, int64_t q, double rate) except -1 nogil
    cdef int settle(self, uint64_t* state, int64_t first, double rate) except -1 nogil
    cdef int call_up(self, uint64_t* state, int64_t k, int64_t waiting, double rate) except -1 nogil
    cdef int begin(self, uint64_t* state, int64_t k, int64_t p, double rate) except -1 nogil
    cdef int64_t unstarted(self, const uint64_t* state, int64_t p) noexcept nogil
    cdef int emit(self, const uint64_t* state, double rate) except -1 nogil
