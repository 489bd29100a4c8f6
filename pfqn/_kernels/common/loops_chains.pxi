# The inner loops of uniformization.


cdef void multiply_diagonals(
    double* after, const double* before, const Diagonals* matrix, index first, index end
) noexcept nogil:
    """For the slices from `first` to `end`. Two sums hide the latency of an addition."""
    cdef const int32_t* own = matrix.diagonals + 2 * matrix.starts[first]
    cdef const int32_t* last
    cdef const double* patterns = matrix.patterns
    cdef vector[LANES] even, odd
    cdef index s, k
    for s in range(first, end):
        last = matrix.diagonals + 2 * matrix.starts[s + 1]
        for k in range(LANES // WIDTH):
            even[k] = odd[k] = spread(0)
        while own + 2 < last:
            for k in range(LANES // WIDTH):
                even[k] = add_product(
                    even[k], load(patterns + own[1] + k * WIDTH), load(before + own[0] + k * WIDTH)
                )
                odd[k] = add_product(
                    odd[k], load(patterns + own[3] + k * WIDTH), load(before + own[2] + k * WIDTH)
                )
            own += 4
        if own < last:
            for k in range(LANES // WIDTH):
                even[k] = add_product(
                    even[k], load(patterns + own[1] + k * WIDTH), load(before + own[0] + k * WIDTH)
                )
            own += 2
        for k in range(LANES // WIDTH):
            store(after + s * LANES + k * WIDTH, plus(even[k], odd[k]))


cdef void add_by_kind(
    double* sums, const double* mass, const int32_t* kinds, index groups, index slices
) noexcept nogil:
    """Each slice of `mass` is added to one slice of `sums` for each of its kinds."""
    cdef double* total
    cdef index s, g, k
    for s in range(slices):
        for g in range(groups):
            total = sums + kinds[s * groups + g] * LANES
            for k in range(LANES // WIDTH):
                store(
                    total + k * WIDTH,
                    plus(load(total + k * WIDTH), load(mass + s * LANES + k * WIDTH)),
                )
