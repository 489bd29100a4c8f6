"""The decomposition of an unreliable line into two-machine lines of continuous flow.

See approximate/unreliable.py. All times are for one part. A machine has a fixed time, and a time
down in each of a few modes, whose repairs are exponential with rates that all machines share.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin
from libc.stdint cimport int64_t

from pfqn._kernels.common.runtime cimport Watch
from pfqn._kernels.markov.sweeping cimport is_paced, station_at

cdef enum:
    MODES = 8
    ROOTS = 2 * MODES

MOST_MODES = MODES
cdef double LEAST_ROOM = 1e-3

cdef struct Times:
    double fixed
    double[MODES] down

cdef struct Machine:
    # Given: its own times; MTTR / MTBF of the modes that run by the calendar; the share of its
    # service time that is random; and the buffer before it, which is `idle_room` less `in_use`
    # times the flow.
    Times own, calendar
    double noise, idle_room, in_use
    # Found: its waits, by the mode of the failure behind them, or `fixed` for a slower neighbour;
    # the buffers before and after it; and the first one's mean level and time between parts.
    Times starved, blocked
    double room, room_after, level, period

cdef struct Poles:
    # Those of g(x) = offset + Σ weight / (x - place), rising. The first `upstream` are < 0.
    int count, upstream
    double offset
    double[ROOTS] place, weight
    int[ROOTS] mode


cdef inline double total(const Times* times) noexcept nogil:
    cdef double found = times.fixed
    cdef int k
    for k in range(MODES):
        found += times.down[k]
    return found


cdef void add_poles(
    Poles* poles, const Times* times, const double* rates, int modes, int sign
) noexcept nogil:
    """`rates` rise. Modes that hardly occur are left out, but for one."""
    cdef double least = 1e-10 * total(times)
    cdef int j, k, first = poles.count
    for j in range(modes):
        k = j if sign > 0 else modes - 1 - j
        if times.down[k] > least or (j == modes - 1 and poles.count == first):
            poles.place[poles.count], poles.mode[poles.count] = sign * rates[k], k
            poles.weight[poles.count] = fmax(times.down[k], least) * rates[k]
            poles.count += 1


cdef void root_after(const Poles* poles, int m, double* terms, double* root) noexcept nogil:
    """The zero of g beyond pole m, and each weight / (root - place).

    It is found as a distance from the nearer pole, since it can lie very near to one.
    """
    cdef double reach = 0, value = poles.offset, low, high, x, slope, step, term
    cdef int k, near = m, _
    if m + 1 < poles.count:
        reach = (poles.place[m + 1] - poles.place[m]) / 2
        for k in range(poles.count):
            value += poles.weight[k] / (poles.place[m] - poles.place[k] + reach)
        if value > 0:
            near, reach = m + 1, -reach
    else:
        for k in range(poles.count):
            reach -= poles.weight[k] / poles.offset
    low, high, x = 0, reach, reach / 2
    for _ in range(200):  # Newton's method on x g, within a bracket
        value, slope = poles.offset, 0
        for k in range(poles.count):
            if k != near:
                step = 1 / (poles.place[near] - poles.place[k] + x)
                term = poles.weight[k] * step
                value, slope = value + term, slope - term * step
        term = poles.weight[near] + x * value
        if term > 0:
            low = x
        else:
            high = x
        step = (x * x * slope - poles.weight[near]) / (value + x * slope)
        if fabs(step - x) <= 1e-9 * fabs(x):
            x = step
            break
        x = step if (step - low) * (step - high) < 0 else (low + high) / 2
    for k in range(poles.count):
        terms[k] = poles.weight[k] / (poles.place[near] - poles.place[k] + x)
    root[0] = poles.place[near] + x


cdef void eliminate(double[ROOTS + 1]* rows, int size, double* found) noexcept nogil:
    """Gauss's, with row pivots. Column `size` is the right side."""
    cdef double factor
    cdef int i, j, k, best
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if fabs(rows[i][k]) > fabs(rows[best][k]):
                best = i
        for j in range(k, size + 1):
            rows[k][j], rows[best][j] = rows[best][j], rows[k][j]
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            for j in range(k + 1, size + 1):
                rows[i][j] -= factor * rows[k][j]
    for k in range(size - 1, -1, -1):
        factor = rows[k][size]
        for j in range(k + 1, size):
            factor -= rows[k][j] * found[j]
        found[k] = factor / rows[k][k]


cdef double two_machines(
    const Times* fast, const Times* slow, double room, const double* rates, int modes,
    Times* fast_waits, Times* slow_waits,
) noexcept nogil:
    """The mean level of the buffer from a `fast` machine to a `slow` one; and their waits.

    The density of the level x is a sum of terms e^(λx), one for each zero κ of g, with
    λ = -κ (fast.fixed + Σ upstream terms). At x = 0 the slow machine cannot be down; at the top,
    the fast one fails from a mass of 1 in which it is slowed down.
    """
    cdef Poles poles
    cdef double[ROOTS][ROOTS] terms
    cdef double[ROOTS][ROOTS + 1] rows
    cdef double[ROOTS] slopes, times, bottom, top, amounts
    cdef double quick = fmin(fast.fixed, slow.fixed * (1 - 1e-7)), steady = slow.fixed
    cdef double root, span, area, moment, flow = 1 / steady, level = 0, full = 1, wait
    cdef double middle = 0
    cdef int m, k
    poles.count, poles.offset = 0, quick - steady
    add_poles(&poles, fast, rates, modes, -1)
    poles.upstream = poles.count
    add_poles(&poles, slow, rates, modes, 1)
    for m in range(poles.count):
        root_after(&poles, m, terms[m], &root)
        times[m] = quick
        for k in range(poles.upstream):
            times[m] += terms[m][k]
        slopes[m] = -root * times[m]
        middle = slopes[m] if m < poles.upstream else middle
    # Beyond this length the level never reaches the buffer's far end.
    span = fmin(room, 200 / fmax(fabs(middle), 1e-300))
    for m in range(poles.count):
        bottom[m], top[m] = exp(fmin(-slopes[m] * span, 0)), exp(fmin(slopes[m] * span, 0))
        for k in range(poles.count):
            if k < poles.upstream:
                rows[k][m] = top[m] * terms[m][k] / (quick * poles.weight[k])
            else:
                rows[k][m] = bottom[m] * terms[m][k] / poles.weight[k]
        rows[m][poles.count] = m < poles.upstream
    eliminate(rows, poles.count, amounts)
    for m in range(poles.count):
        root = fabs(slopes[m]) * span
        area = span * (1 - root / 2) if root < 1e-5 else -expm1(-root) / fabs(slopes[m])
        moment = span * (0.5 - root / 12 if root < 1e-4 else 1 / root - 1 / expm1(fmin(root, 700)))
        area *= amounts[m] * times[m] / (quick * steady)
        flow += area
        level += area * times[m] * (span - moment if slopes[m] > 0 else moment)
    for k in range(MODES):
        fast_waits.down[k] = slow_waits.down[k] = 0
    for k in range(poles.count):
        wait = 0 if k < poles.upstream else poles.weight[k] / steady
        for m in range(poles.count):
            wait += amounts[m] * terms[m][k] * (bottom[m] if k < poles.upstream else -top[m]) / (
                quick * steady
            )
        wait = fmax(wait, 0) / fabs(poles.place[k])
        if k < poles.upstream:
            slow_waits.down[poles.mode[k]] = wait / flow
        else:
            fast_waits.down[poles.mode[k]], full = wait / flow, full + wait
    fast_waits.fixed, slow_waits.fixed = (1 - fast.fixed / steady) / flow, 0
    level = (level + span * full) / (flow * (total(slow) + total(slow_waits)))
    return level + (room - span) * (middle > 0)


cdef void equivalent(
    const Machine* machine, const Times* waits, double room, const double* rates, int modes,
    Times* found,
) noexcept nogil:
    """The machine as a buffer sees it, with its `waits` for the buffer of this `room` as failures.

    The failures that get past a long buffer come in bursts. So a fitted share of each mode's
    waits counts in the next longer mode, and a share of the slowing down counts as failures.
    """
    cdef double alone = total(&machine.own), cover, brief, longer, moved, stops
    cdef int k
    found[0] = machine.own
    stops = total(waits) - waits.fixed + alone - machine.own.fixed
    moved = 0.095 * waits.fixed * (stops > 0)
    found.fixed += waits.fixed - moved
    for k in range(modes):
        found.down[k] += waits.down[k] + overlap(machine, rates, modes, k)
        if moved > 0:
            found.down[k] += moved * ((waits.down[k] + machine.own.down[k]) / stops)
        if k:
            cover = room * alone * rates[k]
            brief = machine.noise * (1 - 1 / (1 + alone * rates[k]))
            longer = (1.05 + 1.04 * machine.noise - 2.4 * brief) * cover / (cover + 1.6)
            longer = fmin(fmax((longer + 0.3 * brief) / (rates[k] / rates[k - 1] - 1), 0), 1)
            found.down[k] -= longer * waits.down[k]
            found.down[k - 1] += longer * waits.down[k]


cdef inline double overlap(
    const Machine* machine, const double* rates, int modes, int k
) noexcept nogil:
    """The time lost since a machine that fails by the calendar may be down when a wait ends."""
    cdef double ratio = machine.calendar.down[k], waits
    cdef int j
    if ratio == 0:
        return 0
    waits = machine.starved.fixed + machine.blocked.fixed
    for j in range(modes):
        waits += (machine.starved.down[j] + machine.blocked.down[j]) / (
            1 + (1 + ratio) * rates[k] / rates[j]
        )
    return ratio * waits


cdef void solve_buffer(Machine* own, const double* rates, int modes) noexcept nogil:
    """The one before this machine. A line and its mirror image have the same flow."""
    cdef Machine* sender = own - 1
    cdef Times up, down
    equivalent(sender, &sender.starved, sender.room, rates, modes, &up)
    equivalent(own, &own.blocked, own.room_after, rates, modes, &down)
    own.room = sender.room_after = fmax(
        own.idle_room - own.in_use / fmax(own.period, fmax(total(&up), total(&down))), LEAST_ROOM
    )
    if up.fixed <= down.fixed:
        own.level = two_machines(&up, &down, own.room, rates, modes, &sender.blocked, &own.starved)
    else:
        own.level = two_machines(&down, &up, own.room, rates, modes, &own.starved, &sender.blocked)
        own.level = own.room - own.level
    own.period = total(&down) + total(&own.starved)


cdef inline void lengthen(Times* waits, double more) noexcept nogil:
    cdef double whole = total(waits)
    cdef int k
    if whole > 0 and more > 0:
        for k in range(MODES):
            waits.down[k] += more * (waits.down[k] / whole)
        waits.fixed += more * (waits.fixed / whole)


def sweep(double[:, ::1] table, const double[::1] rates, bint is_long, double tolerance,
          int64_t most):
    """Each row is a Machine. Gives the sweeps made, and by what share the flows still differ.

    A line that `is_long` is swept as sweeping.pxd says.
    """
    cdef Machine* line = <Machine*>&table[0, 0]
    cdef int64_t buffers = table.shape[0] - 1, sweeps = 0, slowest = 1, step, i
    cdef double gap = INFINITY, longest, shortest
    cdef bint paces = False
    cdef Watch watch = Watch()
    with nogil:
        while sweeps < most and (paces or not gap < tolerance):
            paces, sweeps = is_long and is_paced(sweeps, most), sweeps + 1
            longest = shortest = line[slowest].period
            for step in range(buffers if is_long else 2 * buffers):
                i = 1 + station_at(step, buffers, is_long)
                solve_buffer(line + i, &rates[0], <int>rates.shape[0])
                if paces:
                    lengthen(
                        &line[i].starved if i > slowest else &line[i - 1].blocked,
                        line[slowest].period - line[i].period,
                    )
                watch.tick(2e4)
            for i in range(1, buffers + 1):
                longest, shortest = fmax(longest, line[i].period), fmin(shortest, line[i].period)
                if not paces and line[i].period > line[slowest].period:
                    slowest = i
            gap = longest / shortest - 1
    return sweeps, gap
