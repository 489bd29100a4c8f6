cimport cython
from libc.stdint cimport int64_t, uint64_t

from pfqn._kernels.common.packing cimport Field, Span

# `offset` plus some fields, each with its number and its factor in `terms`.
cdef struct Sum:
    Span terms
    int64_t offset

# 0 unless least ≤ sum ≤ most; else from a table that starts at `origin`, and then from a program.
cdef struct Scaling:
    int64_t sum
    int64_t least
    int64_t most
    int64_t origin
    Span table
    int64_t program
    int64_t allowed

cdef struct Step:
    int64_t operation
    int64_t argument


@cython.final
cdef class Formulas:
    cdef object source
    cdef const Field* fields
    cdef const Sum* sums
    cdef const Scaling* scalings
    cdef const Step* steps
    cdef const int64_t[:, ::1] terms
    cdef const double[::1] tables
    cdef const long double[::1] numbers
    cdef long double[::1] stack

    cdef double product(self, const uint64_t* state, Span scalings) except -1 nogil
    cdef int shares(
        self, const uint64_t* state, int64_t pair, const int64_t* programs, int64_t stride,
        int64_t count, double* out
    ) except -1 nogil
    cdef int64_t count(self, const uint64_t* state, int64_t which) noexcept nogil
    cdef long double run(self, const uint64_t* state, int64_t program) noexcept nogil
    cdef object counts(self, const uint64_t* state)
