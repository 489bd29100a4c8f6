# The table through which the kernels call the inner loops in loops.pxi.

from libc.stdint cimport int32_t, int64_t

cdef enum:
    BLOCK = 32  # outputs of one `accumulate`
    LANES = 8   # arrays with one entry for each station are padded to a multiple of this
    RUN = 64    # the most that one `scan` takes

ctypedef Py_ssize_t index

# The rows `bottom` to `top` - 1 of a plane. In each, the cells that count are those with
# first <= rise * row + run * column < end, where `run` is 0 or 1.
cdef struct Band:
    index bottom, top, width, out_stride, stride, first, end, rise, run

# Complex points x, and the linear forms base[r] + slope[r] * x. Each array of the points is padded
# to a multiple of LANES. `schedule` multiplies by a form, or for -1 squares what it has so far.
cdef struct Powers:
    index points, forms, steps
    const double* x_real
    const double* x_imag
    const double* base_real
    const double* base_imag
    const double* slope
    const index* schedule

# A matrix in slices of LANES rows. Slice s is the sum of the diagonals from starts[s] on. Each is
# two numbers: its first source, and where its LANES entries stand in `patterns`.
cdef struct Diagonals:
    const int64_t* starts
    const int32_t* diagonals
    const double* patterns

cdef struct Loops:
    void (*accumulate)(double*, const double*, index, const double*, index) noexcept nogil
    double (*reversed_dot)(const double*, const double*, index) noexcept nogil
    double (*scan)(double*, const double*, index, const double*, double) noexcept nogil
    void (*add_scaled)(double*, const double*, index, double, index) noexcept nogil
    double (*mva_step)(double*, const double*, index, double) noexcept nogil
    void (*marginal_step)(double*, double*, double*, const double*, index, double) noexcept nogil
    double (*add_up)(const double*, index) noexcept nogil
    void (*buzen_step)(double*, const double*, const double*, index) noexcept nogil
    void (*horner_step)(double*, const double*, index, double) noexcept nogil
    void (*combine)(double*, const double**, const double*, index, const Band*) noexcept nogil
    void (*chains_step)(
        double*, const double**, const double*, double*, index, index
    ) noexcept nogil
    double (*recal_step)(
        double*, const double*, const double*, const double**, const double*, index, index, double
    ) noexcept nogil
    void (*complex_horner)(
        double*, double*, const double*, const double*, index, const double*, index
    ) noexcept nogil
    void (*power_product)(double*, double*, const Powers*) noexcept nogil
    void (*over_forms)(double*, const double**, const Powers*) noexcept nogil
    void (*multiply_diagonals)(
        double*, const double*, const Diagonals*, index, index
    ) noexcept nogil
    void (*add_by_kind)(double*, const double*, const int32_t*, index, index) noexcept nogil
