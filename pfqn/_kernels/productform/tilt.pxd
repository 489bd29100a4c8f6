from libc.stdint cimport int64_t

from pfqn._kernels.productform.rows cimport Row

# A distribution on first..last: a table before `knee`, and geometric from there. The tail has
# the value `anchor` at its higher end, and falls from there by `decay` <= 1 at each step.
cdef struct Piece:
    int64_t first
    int64_t knee
    int64_t last
    const double* head
    long double anchor
    long double decay
    bint rising

cdef class Tilted:
    cdef Piece* pieces
    cdef object heads
    cdef readonly object support
    cdef readonly object log_scale, tilt
    cdef readonly int64_t population

cdef long double power(long double base, int64_t exponent) noexcept nogil
cdef void fill_powers(
    double* out, int64_t count, int64_t step, long double start, long double decay
) noexcept nogil
cdef void write_values(
    double* out, const Piece* piece, const Row* reward, const long double* pool,
    int64_t first, int64_t last,
) noexcept nogil
