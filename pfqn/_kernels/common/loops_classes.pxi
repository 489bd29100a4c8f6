# The inner loops of the algorithms for many classes. loops.pxi includes them.

cdef enum:
    MOST_CHAINS = 64  # their lattice has at least 2 ** 64 cells

cdef struct Complex:
    vector real, imag


cdef inline double lanes_sum(vector values) noexcept nogil:
    cdef double[LANES] lanes
    cdef double total = 0
    cdef index lane
    store(lanes, values)
    for lane in range(WIDTH):
        total += lanes[lane]
    return total


cdef inline Complex complex_product(Complex a, Complex b) noexcept nogil:
    cdef Complex out
    out.real = add_product(times(a.real, b.real), times(spread(-1), a.imag), b.imag)
    out.imag = add_product(times(a.real, b.imag), a.imag, b.real)
    return out


cdef inline Complex complex_at(const double* real, const double* imag, index m) noexcept nogil:
    cdef Complex out
    out.real, out.imag = load(real + m), load(imag + m)
    return out


cdef inline void chains_step_of(
    index chains, double* out, const double** before, const double* demands, double* flows,
    index stations
) noexcept nogil:
    cdef vector[MOST_CHAINS] own
    cdef const double* seen[MOST_CHAINS]
    cdef vector total
    cdef index r, i, part, m, width = stations + 1
    for r in range(chains):
        seen[r] = before[r]
    for part in range(LANES // WIDTH):
        m = part * WIDTH
        for r in range(chains):
            own[r] = spread(demands[r * width + stations])
        for i in range(stations):
            for r in range(chains):
                total = load(seen[r] + i * LANES + m)
                own[r] = add_product(own[r], spread(demands[r * width + i]), total)
        for r in range(chains):
            own[r] = over(load(flows + r * LANES + m), own[r])
            store(flows + r * LANES + m, own[r])
        for i in range(stations):
            total = spread(1)
            for r in range(chains):
                total = add_product(
                    total, own[r],
                    times(spread(demands[r * width + i]), load(seen[r] + i * LANES + m)),
                )
            store(out + i * LANES + m, total)


cdef void chains_step(
    double* out, const double** before, const double* demands, double* flows, index chains,
    index stations
) noexcept nogil:
    """MVA at LANES populations. `before[r]` has 1 + each queue with a job of chain r fewer.

    A row of `demands` ends with the think time. `flows` turns from populations into throughputs.
    With a constant number of chains, the compiler keeps their sums in registers.
    """
    if chains == 2:
        chains_step_of(2, out, before, demands, flows, stations)
    elif chains == 3:
        chains_step_of(3, out, before, demands, flows, stations)
    elif chains == 4:
        chains_step_of(4, out, before, demands, flows, stations)
    elif chains == 5:
        chains_step_of(5, out, before, demands, flows, stations)
    elif chains == 6:
        chains_step_of(6, out, before, demands, flows, stations)
    else:
        chains_step_of(chains, out, before, demands, flows, stations)


cdef double recal_step(
    double* row, const double* stay, const double* along, const double** sources,
    const double* weights, index terms, index count, double floor
) noexcept nogil:
    """row[m] = floor + stay[m] row[m] + along[m] row[m - 1] + Σ weights[k] sources[k][m].

    It runs from the top down, so each entry is read before it is written. Returns the new sum.
    """
    cdef vector value, total = spread(0), one = spread(1)
    cdef double single, rest = 0
    cdef index k, m = count
    while m >= WIDTH:
        m -= WIDTH
        value = add_product(spread(floor), load(stay + m), load(row + m))
        value = add_product(value, load(along + m), load(row + m - 1))
        for k in range(terms):
            value = add_product(value, spread(weights[k]), load(sources[k] + m))
        store(row + m, value)
        total = add_product(total, one, value)
    while m > 0:
        m -= 1
        single = floor + stay[m] * row[m] + along[m] * row[m - 1]
        for k in range(terms):
            single += weights[k] * sources[k][m]
        row[m] = single
        rest += single
    return rest + lanes_sum(total)


cdef void complex_horner(
    double* real, double* imag, const double* x_real, const double* x_imag, index points,
    const double* coefficients, index count
) noexcept nogil:
    """A real polynomial at complex points, whose arrays are padded to a multiple of 2 LANES."""
    cdef Complex x, y, a, b
    cdef vector coefficient, turned, minus_x, minus_y
    cdef index k, m = 0
    while m < points:
        x, y = complex_at(x_real, x_imag, m), complex_at(x_real, x_imag, m + WIDTH)
        minus_x, minus_y = times(spread(-1), x.imag), times(spread(-1), y.imag)
        a.real = a.imag = b.real = b.imag = spread(0)
        for k in range(count - 1, -1, -1):
            coefficient = spread(coefficients[k])
            turned = add_product(times(a.real, x.imag), a.imag, x.real)
            a.real = add_product(add_product(coefficient, a.real, x.real), a.imag, minus_x)
            a.imag = turned
            turned = add_product(times(b.real, y.imag), b.imag, y.real)
            b.real = add_product(add_product(coefficient, b.real, y.real), b.imag, minus_y)
            b.imag = turned
        store(real + m, a.real)
        store(imag + m, a.imag)
        store(real + m + WIDTH, b.real)
        store(imag + m + WIDTH, b.imag)
        m += 2 * WIDTH


cdef inline Complex form_at(const Powers* powers, index r, index m) noexcept nogil:
    """A form is moved off an exact zero, since it is divided out of the product again."""
    cdef Complex out
    cdef vector slope = spread(powers.slope[r])
    out.real = add_product(spread(powers.base_real[r]), slope, load(powers.x_real + m))
    out.imag = add_product(spread(powers.base_imag[r]), slope, load(powers.x_imag + m))
    out.imag = add_product(out.imag, spread(1), spread(1e-60))
    return out


cdef void power_product(double* real, double* imag, const Powers* given) noexcept nogil:
    """Run the schedule on the value at each point."""
    cdef Powers powers = given[0]
    cdef Complex value
    cdef index step, r, m
    for step in range(powers.steps):
        r, m = powers.schedule[step], 0
        while m < powers.points:
            value = complex_at(real, imag, m)
            value = complex_product(value, value if r < 0 else form_at(&powers, r, m))
            store(real + m, value.real)
            store(imag + m, value.imag)
            m += WIDTH


cdef void over_forms(double* sums, const double** values, const Powers* given) noexcept nogil:
    """For each form, Σ a / form and Σ b / form over the points, as two complex numbers.

    `values` has the real and the imaginary parts of a, and those of b.
    """
    cdef Powers powers = given[0]
    cdef Complex form, term, a, b
    cdef vector scale, one = spread(1)
    cdef index r, m
    for r in range(powers.forms):
        a.real = a.imag = b.real = b.imag = spread(0)
        m = 0
        while m < powers.points:
            form = form_at(&powers, r, m)
            scale = over(one, add_product(times(form.real, form.real), form.imag, form.imag))
            form.imag = times(spread(-1), form.imag)
            term = complex_product(complex_at(values[0], values[1], m), form)
            a.real = add_product(a.real, term.real, scale)
            a.imag = add_product(a.imag, term.imag, scale)
            term = complex_product(complex_at(values[2], values[3], m), form)
            b.real = add_product(b.real, term.real, scale)
            b.imag = add_product(b.imag, term.imag, scale)
            m += WIDTH
        sums[4 * r], sums[4 * r + 1] = lanes_sum(a.real), lanes_sum(a.imag)
        sums[4 * r + 2], sums[4 * r + 3] = lanes_sum(b.real), lanes_sum(b.imag)
