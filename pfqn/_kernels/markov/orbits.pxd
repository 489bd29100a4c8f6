from libc.stdint cimport int64_t, uint64_t

from pfqn._kernels.common.packing cimport Arc, Field, Node, Pair, Queue

cdef class Orbits:
    cdef object encoding
    cdef const Field* fields
    cdef const Node* nodes
    cdef const Pair* pairs
    cdef const Arc* arcs
    cdef const Queue* queues
    cdef int64_t size, words, arc_count
    cdef bint counts_only
    cdef const int64_t[:, ::1] images, arc_between
    cdef const int64_t[::1] twins, twin_starts, kind
    cdef int64_t[:, ::1] orders
    cdef uint64_t[:, ::1] scratch
    cdef uint64_t[::1] marks

    cdef double reduce(self, uint64_t* state) noexcept nogil
    cdef double sort_twins(self, const uint64_t* state, int64_t* order) noexcept nogil
    cdef void mark(self, const uint64_t* state) noexcept nogil
    cdef void permute(self, uint64_t* out, const uint64_t* state, const int64_t* to) noexcept nogil
