"""Correlation on a lattice of populations, one plane of its last two axes at a time."""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from pfqn._kernels.common.loops cimport LANES, Band, Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

PADDING = LANES

cdef enum:
    MOST_AXES = 65

# An array, with a leading axis of length 1 put before its own.
cdef struct View:
    double* data
    int64_t[MOST_AXES] shape
    int64_t[MOST_AXES] strides


cdef View view_of(array) except *:
    cdef Py_buffer buffer
    cdef View view
    cdef int d
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES)
    view.data, view.shape[0], view.strides[0] = <double*>buffer.buf, 1, 0
    for d in range(buffer.ndim):
        view.shape[d + 1], view.strides[d + 1] = buffer.shape[d], buffer.strides[d] // 8
    PyBuffer_Release(&buffer)
    return view


cdef void recur(double* row, double weight, const Band* band) noexcept nogil:
    """The part of a recursion that runs along the band's one row."""
    cdef int64_t k, end = band.end - band.rise * band.bottom
    if end > 0:
        for k in range((min(band.width, end) if band.run else band.width) - 2, -1, -1):
            row[k] += weight * row[k + 1]


def correlate(
    out, source, base, double scale, const int64_t[:, ::1] offsets, const double[::1] weights,
    const int64_t[::1] degrees, int64_t low, int64_t high, Watch watch
):
    """out(o) = scale · base(o) + Σ weights[k] · source(o + offsets[k]), if low ≤ o·degrees ≤ high.

    The arrays are views whose rows are followed by zeros, up to a multiple of PADDING plus any
    offset. `base` has the strides of `source`. `out` may be smaller; or it may be `source` itself,
    if `low` is 0 and no offset is more than 1, which solves the recursion from the top down.
    """
    cdef View to = view_of(out), given = view_of(source)
    cdef const double* start = view_of(base).data
    cdef int64_t last = degrees.shape[0], terms = offsets.shape[0], mid = last - 1
    cdef int64_t[MOST_AXES] at
    cdef int64_t d, k, used, usable, degree, read, written, shift
    cdef Band band
    band.rise, band.run, band.width = degrees[mid - 1] if mid else 0, degrees[mid], to.shape[last]
    band.out_stride, band.stride = to.strides[mid], given.strides[mid]
    cdef bint recursive = to.data == given.data
    cdef double along = 0
    cdef const Loops* loops = selected()
    # For each term: its weight, its shift and its rows in this plane; and the same for one band.
    cdef double* factors = <double*>malloc(40 * (terms + 1))
    if factors == NULL:
        raise MemoryError
    cdef int64_t* shifts = <int64_t*>factors + terms + 1
    cdef int64_t* limits = shifts + terms + 1
    cdef double* kept = <double*>limits + terms + 1
    cdef const double** rows = <const double**>kept + terms + 1
    for d in range(mid):
        at[d] = to.shape[d] - 1
    kept[0] = scale
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            while True:
                degree = read = written = usable = 0
                for d in range(1, mid):
                    degree += degrees[d - 1] * at[d]
                    written += at[d] * to.strides[d]
                    read += at[d] * given.strides[d]
                along = 0
                for k in range(terms):
                    shift, limits[usable] = offsets[k, mid], given.shape[mid]
                    for d in range(1, last):
                        shift += offsets[k, d - 1] * given.strides[d]
                        if d == mid:
                            limits[usable] = min(limits[usable], given.shape[d] - offsets[k, d - 1])
                        elif at[d] + offsets[k, d - 1] >= given.shape[d]:
                            limits[usable] = 0
                    if recursive and shift == 1:
                        along += weights[k]
                    elif limits[usable] > 0:
                        factors[usable], shifts[usable] = weights[k], shift
                        usable += 1
                band.first, band.end, band.top = low - degree, high - degree + 1, to.shape[mid]
                while band.top > 0 and band.end > 0:  # the rows of one band have the same terms
                    rows[0], used, band.bottom = start + read, 1, band.top - 1 if along else 0
                    for k in range(usable):
                        if limits[k] < band.top:
                            band.bottom = max(band.bottom, limits[k])
                        else:
                            rows[used], kept[used] = given.data + read + shifts[k], factors[k]
                            used += 1
                    loops.combine(to.data + written, rows, kept, used, &band)
                    if along:
                        recur(to.data + written + band.bottom * band.out_stride, along, &band)
                    band.top = band.bottom
                watch.tick(<double>(terms + 2) * to.shape[mid] * band.width)
                d = mid - 1
                while d >= 1 and at[d] == 0:
                    at[d] = to.shape[d] - 1
                    d -= 1
                if d < 1:
                    break
                at[d] -= 1
    finally:
        restore_mode(mode)
        free(factors)


def paired(
    const double[::1] values, const int64_t[::1] first, const int64_t[::1] second,
    const double[::1] weights, double[::1] out
):
    """out[i] = Σ weights[j] · values[first[i] + second[j]]."""
    cdef Py_ssize_t i, j, k, count = first.shape[0]
    cdef double[8] sums
    cdef const double* at
    cdef double weight
    cdef unsigned mode = flush_subnormals()
    with nogil:
        for i in range(0, count - 7, 8):  # eight sums side by side hide the latency of each
            for k in range(8):
                sums[k] = 0
            for j in range(second.shape[0]):
                at, weight = &values[second[j]], weights[j]
                if weight != 0:
                    for k in range(8):
                        sums[k] += weight * at[first[i + k]]
            for k in range(8):
                out[i + k] = sums[k]
        for i in range(count - count % 8, count):
            out[i] = 0
            for j in range(second.shape[0]):
                out[i] += weights[j] * values[first[i] + second[j]]
    restore_mode(mode)
