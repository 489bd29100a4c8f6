"""One step of tree convolution (Lam and Lien 1983)."""

from libc.stdint cimport int64_t

from pfqn._kernels.common.loops cimport Loops
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

cdef enum:
    MOST_AXES = 64


cdef inline bint advance(int64_t* digits, const int64_t* ends, int64_t count) noexcept nogil:
    """Count on to the next digits, and say whether there are any."""
    cdef int64_t d
    for d in range(count - 1, -1, -1):
        digits[d] += 1
        if digits[d] < ends[d]:
            return True
        digits[d] = 0
    return False


def convolve(
    double[:, :, ::1] out, const double[:, :, ::1] left, const double[:, :, ::1] right,
    const int64_t[::1] shape, Watch watch
):
    """out[a, s + t, b] += left[a, e, s] · right[e, t, b], where s and t are cells of `shape`."""
    cdef const Loops* loops = selected()
    cdef int64_t[MOST_AXES] s, t, ends, strides
    cdef int64_t last = shape.shape[0] - 1, a, e, d, cell, other, run
    cdef double weight
    strides[last] = 1
    for d in range(last, 0, -1):
        strides[d - 1] = strides[d] * shape[d]
    for d in range(last + 1):
        s[d] = t[d] = 0
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for a in range(left.shape[0]):
                for e in range(left.shape[1]):
                    for cell in range(left.shape[2]):
                        weight = left[a, e, cell]
                        for d in range(last + 1):
                            ends[d] = shape[d] - s[d]
                        run = ends[last] * right.shape[2]
                        while weight:
                            other = 0
                            for d in range(last):
                                other += t[d] * strides[d]
                            loops.add_scaled(
                                &out[a, cell + other, 0], &right[e, other, 0], run, weight, 1
                            )
                            watch.tick(run + 10)
                            if not advance(t, ends, last):
                                break
                        advance(s, &shape[0], last + 1)
    finally:
        restore_mode(mode)
