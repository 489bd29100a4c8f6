from libc.stdint cimport int64_t

cdef enum:
    MOST_VARIABLES = 12


cdef class Peak:
    cdef const double[:, ::1] slopes
    cdef const double[::1] costs, jobs
    cdef double[::1] forms, change
    cdef int64_t last, classes
    cdef void evaluate(self, int64_t first, const double* base, const double* v) noexcept nogil
    cdef double newton(self, int64_t first, const double* v, double* step) noexcept nogil
    cdef double slope_at(
        self, int64_t first, const double* v, const double* step, double length
    ) noexcept nogil
    cdef double climb(
        self, int64_t first, const double* base, double mass, double* v
    ) noexcept nogil
