"""The steps of BiCGSTAB on one thread's block of states, in single or in double precision.

The system is (I - F - B - R) u = r, where F has the arcs to later states of the block, B those to
earlier ones, and R those that come from other blocks. It is preconditioned by (I - F)^-1 on the
left and (I - B)^-1 on the right. With t = (I - B)^-1 v, the product with v is then
t + (I - F)^-1 (v - t - R t), which costs no more than the preconditioner (Eisenstat 1981).

All blocks must finish one step before any starts the next. Each returns its part of the inner
products. The steps are bound by memory traffic, which is why single precision pays.
"""

from libc.stdint cimport int32_t

from pfqn._kernels.common.runtime cimport flush_subnormals, restore_mode
from pfqn._kernels.common.views cimport start_of

ctypedef fused real:
    float
    double

# The rows of the matrix of vectors.
cdef enum:
    RESIDUAL, SHADOW, DIRECTION, IMAGE, SECOND, SOLUTION, SWEPT

cdef enum:
    SCALE, START, TURN, FIRST_PRODUCT, HALF_STEP, SECOND_PRODUCT, FULL_STEP, FINISH

VECTORS = SWEPT + 1
ROWS = (RESIDUAL, SOLUTION)
STEPS = (SCALE, START, TURN, FIRST_PRODUCT, HALF_STEP, SECOND_PRODUCT, FULL_STEP, FINISH)

cdef struct Arcs:
    const int32_t* sources
    const int32_t* targets
    const double* chances
    void* scaled
    Py_ssize_t count

cdef struct Work:
    Arcs[3] arcs  # F, B and R
    void* vectors
    const double* scales
    Py_ssize_t size, begin, end
    double first, second


cdef class Block:
    """`lists` has F, B and R, each as sources, targets, chances and room for the scaled chances."""

    cdef object arrays
    cdef Work work
    cdef bint is_single

    def __cinit__(self, lists, vectors, const double[::1] scales, begin, end):
        cdef const int32_t[::1] sources, targets
        cdef const double[::1] chances
        self.arrays, self.is_single = (lists, vectors, scales), vectors.itemsize == 4
        for k, (sources, targets, chances, scaled) in enumerate(lists):
            self.work.arcs[k] = Arcs(
                start_of(sources), start_of(targets), start_of(chances), address(scaled),
                sources.shape[0],
            )
        self.work.vectors, self.work.scales = address(vectors), &scales[0]
        self.work.size, self.work.begin, self.work.end = scales.shape[0], begin, end

    def run(self, int step, double a=0, double b=0):
        cdef unsigned mode = flush_subnormals()
        with nogil:
            if self.is_single:
                run[float](&self.work, step, <float>a, <float>b)
            else:
                run[double](&self.work, step, a, b)
        restore_mode(mode)
        return self.work.first, self.work.second


cdef void* address(array) except? NULL:
    return <void*><size_t>array.__array_interface__["data"][0]


cdef inline void push(Arcs arcs, real* to, const real* values, real sign) noexcept nogil:
    cdef const real* scaled = <real*>arcs.scaled
    cdef Py_ssize_t e
    for e in range(arcs.count):
        to[arcs.targets[e]] += sign * scaled[e] * values[arcs.sources[e]]


cdef inline void push_in_reverse(Arcs arcs, real* values) noexcept nogil:
    cdef const real* scaled = <real*>arcs.scaled
    cdef Py_ssize_t e
    for e in range(arcs.count - 1, -1, -1):
        values[arcs.targets[e]] += scaled[e] * values[arcs.sources[e]]


cdef inline double dot(const real* x, const real* y, Py_ssize_t count) noexcept nogil:
    """In lanes, so that it is vectorized, and in runs, so that rounding does not pile up."""
    cdef real[16] lanes
    cdef double total = 0
    cdef Py_ssize_t i = 0, k, end
    while i + 16 <= count:
        end = min(i + 1024, count - 15)
        for k in range(16):
            lanes[k] = 0
        while i < end:
            for k in range(16):
                lanes[k] += x[i + k] * y[i + k]
            i += 16
        for k in range(16):
            total += lanes[k]
    for k in range(i, count):
        total += x[k] * y[k]
    return total


cdef void run(Work* work, int step, real a, real b) noexcept nogil:
    cdef real* base = <real*>work.vectors
    cdef real* r = base + RESIDUAL * work.size
    cdef real* shadow = base + SHADOW * work.size
    cdef real* p = base + DIRECTION * work.size
    cdef real* v = base + IMAGE * work.size
    cdef real* u = base + SOLUTION * work.size
    cdef real* t = base + SWEPT * work.size
    cdef real* x = p if step == FIRST_PRODUCT else r
    cdef real* y = v if step == FIRST_PRODUCT else base + SECOND * work.size
    cdef Py_ssize_t i, k, low, high, begin = work.begin, end = work.end
    cdef Arcs arcs
    work.first = work.second = 0
    if step == SCALE:  # the unknowns are corrections relative to `scales`
        for k in range(3):
            arcs = work.arcs[k]
            for i in range(arcs.count):
                (<real*>arcs.scaled)[i] = <real>(
                    arcs.chances[i] * work.scales[arcs.sources[i]] / work.scales[arcs.targets[i]]
                )
    elif step == START:
        push(work.arcs[0], r, r, <real>1)
        for i in range(begin, end):
            shadow[i], p[i], v[i], u[i] = r[i], 0, 0, 0
        work.first = dot(r + begin, r + begin, end - begin)
    elif step == TURN:  # a is beta, and b is omega
        for i in range(begin, end):
            t[i] = p[i] = r[i] + a * (p[i] - b * v[i])
        push_in_reverse(work.arcs[1], t)
    elif step == HALF_STEP:  # a is alpha
        for i in range(begin, end):
            t[i] = r[i] = r[i] - a * v[i]
        push_in_reverse(work.arcs[1], t)
    elif step == FINISH:
        push_in_reverse(work.arcs[1], u)
    elif step != FULL_STEP:
        for i in range(begin, end):
            y[i] = x[i] - t[i]
        push(work.arcs[2], y, t, <real>-1)
        push(work.arcs[0], y, y, <real>1)
    # The inner products take each piece while it is still in the cache.
    low = begin if step == FIRST_PRODUCT or step == SECOND_PRODUCT or step == FULL_STEP else end
    while low < end:
        high = min(low + 2048, end)
        if step == FULL_STEP:  # a is alpha, and b is omega
            for i in range(low, high):
                u[i] += a * p[i] + b * r[i]
            for i in range(low, high):
                r[i] -= b * y[i]
            work.first += dot(shadow + low, r + low, high - low)
            work.second += dot(r + low, r + low, high - low)
        else:
            for i in range(low, high):
                y[i] += t[i]
            work.first += dot((shadow if step == FIRST_PRODUCT else x) + low, y + low, high - low)
            work.second += dot(y + low, y + low, high - low)
        low = high
