"""Correlation on a lattice of populations, one row of its last axis at a time."""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from pfqn._kernels.loops cimport LANES, Loops
from pfqn._kernels.runtime cimport Watch, flush_subnormals, restore_mode, selected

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


def correlate(
    out, source, base, double scale, const int64_t[:, ::1] offsets, const double[::1] weights,
    const int64_t[::1] degrees, int64_t low, int64_t high, Watch watch
):
    """out(o) = scale · base(o) + Σ weights[k] · source(o + offsets[k]), if low ≤ o·degrees ≤ high.

    The arrays are views whose rows are followed by zeros, up to a multiple of PADDING plus any
    offset. `base` has the strides of `source`. `out` may be smaller; or it may be `source` itself,
    if no offset is more than 1, which solves the recursion from the top down.
    """
    cdef View to = view_of(out), given = view_of(source)
    cdef const double* start = view_of(base).data
    cdef int64_t last = degrees.shape[0], terms = offsets.shape[0], mid = last - 1
    cdef int64_t[MOST_AXES] at
    cdef int64_t d, k, row, used, usable, first, end, degree, read, written, shift
    cdef int64_t rise = degrees[mid - 1] if mid else 0, run = degrees[mid], width = to.shape[last]
    cdef bint recursive = to.data == given.data
    cdef double along = 0
    cdef const Loops* loops = selected()
    # For each term: its weight, its shift and its rows in this plane; and the same for one row.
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
                for row in range(to.shape[mid] - 1, -1, -1):
                    first, end = low - degree - rise * row, high - degree - rise * row + 1
                    if end <= 0 or first > (width - 1) * run:
                        continue
                    first = max(0, first) & -LANES
                    end = min(width, end) if run else width
                    shift = read + row * given.strides[mid] + first
                    rows[0], used = start + shift, 1
                    for k in range(usable):
                        rows[used], kept[used] = given.data + shift + shifts[k], factors[k]
                        used += row < limits[k]
                    shift = written + row * to.strides[mid]
                    loops.combine(to.data + shift + first, rows, kept, used, end - first)
                    for k in range(shift + end - 2 if along else -1, shift + first - 1, -1):
                        to.data[k] += along * to.data[k + 1]
                watch.tick(<double>(terms + 2) * to.shape[mid] * width)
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
