"""Sweeps of the two-station decomposition of a feed-forward network; see approximate/lines.py."""

from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log
from libc.stdint cimport int64_t

from pfqn._kernels.common.runtime cimport Watch
from pfqn._kernels.common.views cimport start_of
from pfqn._kernels.markov.sweeping cimport is_paced, station_at

cdef struct Buffer:
    # Given. A saturated station has a `room` of 0, and one with no capacity of -1.
    double mean, scv, servers, room, arrivals, extra
    # Found: the flow through it, and the part from outside.
    double flow, admitted
    # For each job: the time that its server has waited for it, and the time that it is blocked.
    double idle, delay, delay_square
    # Of the subsystem: its mean jobs, what an entering job waits, and the moments
    # of the times between offers and of a service with its blocking.
    double jobs, wait, offers, offers_scv, service, service_scv
    # The share of the times between offers that the senders wait.
    double offers_wait

cdef struct Link:
    double sender, target, chance, is_lossy

FIELDS = (
    "mean", "scv", "servers", "room", "arrivals", "extra", "flow", "admitted", "idle",
    "delay", "delay_square", "jobs", "wait", "offers", "offers_scv",
    "service", "service_scv", "offers_wait",
)


cdef enum:
    CAUSES = 10
    TRAITS = 6

# See approximate/line_constants.py.
cdef struct Fit:
    double[3] stretch, residual, pooling
    double[4] servers
    double[CAUSES][TRAITS] places


cdef inline double residual_square(
    double mean, double scv, const Buffer* own, const Fit* fit
) noexcept nogil:
    """E[R²] / E[R] for a wait at this buffer: about the residual of a gamma time, and more where
    the buffer is long, since waits then come in bursts.
    """
    cdef double places = own.room - own.servers if own.room > 0 else 0
    cdef double bursts = 1 + fit.residual[2] * places / (places + 9.67)
    return mean * (fit.residual[0] + fit.residual[1] * scv) * bursts


cdef inline double pooled(
    const Buffer* own, double scv, double waiting, const Fit* fit
) noexcept nogil:
    """The `scv` of one server's time, of which a share is `waiting`, for all of them together."""
    return scv + (1 - 1 / own.servers) * (
        fit.pooling[0] * (1 - own.scv) + fit.pooling[1] * (scv - own.scv) + fit.pooling[2] * waiting
    )


cdef double gained_places(
    const Buffer* own, double stretch, double slope, double senders, double holding,
    const Fit* fit,
) noexcept nogil:
    """Beyond the `stretch`. It is 0 if all times are exponential, and neither end has waits."""
    cdef double steps = own.room - own.servers, load = slope / (1 + fabs(slope))
    cdef double steady = fmin(stretch - 1, 8), before = own.offers_wait
    cdef double after = own.delay / own.service, waits = before + after, found = 0, term
    cdef double skew = (own.offers_scv - own.service_scv) / (
        own.offers_scv + own.service_scv + 0.02
    )
    cdef double product = own.servers * fmax(senders, 1)
    cdef double[CAUSES] causes = [
        fmax(steady, 0), fmin(steady, 0), skew * skew, skew * load, waits, before * after,
        (before - after) * load, (before - after) * skew, waits * steady,
        before * before + after * after,
    ]
    cdef double[TRAITS] traits = [
        1, 1 / (1 + steps), fmin(steps, 20) / 10, log(fmin(product, 25)) if product > 1 else 0,
        fabs(load), 1 - holding,
    ]
    cdef int i, j
    for i in range(CAUSES):
        term = 0
        for j in range(TRAITS):
            term += fit.places[i][j] * traits[j]
        found += causes[i] * term
    if product > 1:
        term = fit.servers[0] * skew + fit.servers[1] * (before - after)
        term += (fit.servers[2] * waits + fit.servers[3] * steady) * load
        found += term * log(fmin(fmax(own.servers / fmax(senders, 1), 0.2), 5))
    return found


cdef void solve(
    Buffer* own, double blocking, double lossy, double senders, const Fit* fit
) noexcept nogil:
    """A birth-death chain: jobs at the station, and then senders that are blocked for it."""
    cdef double rate = blocking + lossy, death = own.servers / own.service, ratio = rate / death
    cdef double weight = 1, total = 1, jobs = 0, idle = own.servers, full, held = 0
    cdef double steps = own.room - own.servers, stretch, extra, span, tail, position, scale, k
    cdef double slope = log(ratio)
    stretch = 2 / fmax(own.offers_scv + own.service_scv, 0.02)
    k = 1
    while k <= own.servers:
        weight *= rate * own.service / k
        total, jobs, idle = total + weight, jobs + k * weight, idle + (own.servers - k) * weight
        if weight > 1e100:
            total, jobs, idle, weight = total / weight, jobs / weight, idle / weight, 1
        k += 1
    if own.room < 0:
        tail = weight * ratio / (1 - ratio) if ratio < 1 else 1e12 * total
        position, weight = 1 / (fmax(1 - ratio, 1e-12) * stretch), 0
    else:
        # Steadier times act as a longer buffer.
        scale = fit.stretch[0] / (1 + fit.stretch[1] * (stretch - 1))
        stretch = 1 + (stretch - 1) * (scale if stretch > 1 else fit.stretch[2])
        extra = own.extra * blocking / rate
        span = steps * stretch + gained_places(own, stretch, slope, senders, extra, fit)
        span = fmax(span, -0.9 * extra) if steps + extra > 0 else 0
        scale = exp(-fmax(slope * span, 0))
        total, jobs, idle = total * scale, jobs * scale, idle * scale
        tail, position = weight * span, (span + 1) / 2
        if fabs(slope * span) > 1e-7:
            tail = -expm1(-slope * span) if slope * span > 0 else expm1(slope * span)
            tail *= weight / -expm1(-slope)
            position = span / -expm1(-slope * span) - 1 / expm1(slope)
        position = fmin(fmax(position * (steps + 1) / (span + 1), 0), steps)
        weight *= exp(fmin(slope * span, 0))
    total, jobs, full, k = total + tail, jobs + tail * (own.servers + position), weight, 0
    while own.extra and k < senders and weight > 1e-18 * total:
        weight *= blocking * (1 - k / senders) / death
        k += 1
        total, jobs = total + weight, jobs + own.room * weight
        full, held = full + weight, held + k * weight
    if not own.extra:  # service stands still while the station is full
        held = senders * full
    own.flow = fmax((own.servers - idle / total) / own.service, 1e-300)
    own.admitted = fmax(1 - full / total, 0)
    own.jobs, own.idle = jobs / total, idle / total / own.flow
    blocking = fmax(own.flow - lossy * own.admitted, 1e-300)
    own.wait = held / total / blocking


cdef void look_ahead(
    Buffer* own, const Buffer* buffers, const Link* arcs, const int64_t* order, int64_t count,
    double damping, double pace, const Fit* fit,
) noexcept nogil:
    """Move the station's service, with its blocking, this far towards what its targets say.

    It is blocked at least so long that it passes on a job in each `pace`.
    """
    cdef double delay = 0, square = 0, time
    cdef const Buffer* other
    cdef int64_t a
    for a in range(count):
        other = buffers + <int64_t>arcs[order[a]].target
        time = arcs[order[a]].chance * other.wait * (not arcs[order[a]].is_lossy)
        delay += time
        square += time * residual_square(
            other.service / other.servers, other.service_scv, other, fit
        )
    time = pace * own.servers - own.mean - own.idle
    if time > delay > 0:
        delay, square = time, time * (square / delay)
    own.delay += damping * (delay - own.delay)
    own.delay_square += damping * (square - own.delay_square)
    own.service = own.mean + own.delay
    square = own.scv * own.mean * own.mean + fmax(own.delay_square - own.delay * own.delay, 0)
    own.service_scv = pooled(
        own, square / (own.service * own.service), own.delay / own.service, fit
    )


cdef void look_back(
    Buffer* own, const Buffer* buffers, const Link* arcs, int64_t count, const Fit* fit
) noexcept nogil:
    """Solve the station under the offers of its senders."""
    cdef double blocking = 0, lossy = own.arrivals, squares = 0, spread = own.arrivals
    cdef double time, rate, square, starved, waiting = 0
    cdef const Buffer* other
    cdef int64_t a
    for a in range(count):
        other = buffers + <int64_t>arcs[a].sender
        time = other.mean + other.idle
        if arcs[a].chance < 1:  # it is also blocked by its other targets
            time += other.delay - arcs[a].chance * own.wait * (not arcs[a].is_lossy)
            time = fmax(time, other.mean)
        rate = arcs[a].chance * other.servers / time
        square = other.scv * other.mean * other.mean
        if other.idle > 0:
            starved = residual_square(other.servers / other.offers, other.offers_scv, other, fit)
            square += other.idle * fmax(starved - other.idle, 0)
        square += (time - other.mean - other.idle) * other.delay_square / fmax(other.delay, 1e-300)
        square = pooled(other, square / (time * time), 1 - other.mean / time, fit)
        spread += rate * (1 + arcs[a].chance * (square - 1))
        waiting += rate * (1 - other.mean / time) * arcs[a].chance
        if arcs[a].is_lossy:
            lossy += rate
        else:
            blocking, squares = blocking + rate, squares + rate * rate / other.servers
    if own.room == 0:
        own.flow, own.jobs = own.servers / own.service, own.servers
    else:
        own.offers, own.offers_scv = blocking + lossy, spread / (blocking + lossy)
        own.offers_wait = waiting / own.offers
        solve(own, blocking, lossy, blocking * blocking / squares if squares else 0, fit)


def sweep(double[:, ::1] table, const double[:, ::1] links, const int64_t[::1] order,
          const int64_t[::1] into, const int64_t[::1] out_of, const double[::1] constants,
          bint is_long, double tolerance, int64_t most):
    """`links` are sorted by target, from `into`; `order` sorts them by sender, from `out_of`.

    Stations are in the order of the flow. Gives the sweeps made, and the last relative change.
    A line that `is_long` is swept as sweeping.pxd says.
    """
    cdef Buffer* buffers = <Buffer*>&table[0, 0]
    cdef const Link* arcs = <const Link*>&links[0, 0] if links.shape[0] else NULL
    cdef const Fit* fit = <const Fit*>&constants[0]
    cdef const int64_t* leaving = start_of(order)
    cdef int64_t size = table.shape[0], sweeps = 0, step, j, slowest = 0
    cdef double change = INFINITY, before, damping, pace
    cdef bint paces = False
    cdef Buffer* own
    cdef Watch watch = Watch()
    with nogil:
        while sweeps < most and (paces or not change < tolerance):
            for j in range(size if is_long and not paces else 0):
                slowest = j if buffers[j].flow < buffers[slowest].flow else slowest
            paces, sweeps, change = is_long and is_paced(sweeps, most), sweeps + 1, 0
            # Half steps end an oscillation, which takes many sweeps to tell from slow progress.
            damping = 0.5 if sweeps > 200 + 20 * size else 1
            for step in range(size if is_long else 2 * size):
                j = station_at(step, size, is_long)
                own, before = buffers + j, buffers[j].flow
                pace = 1 / buffers[slowest].flow if paces else 0
                look_ahead(
                    own, buffers, arcs, leaving + out_of[j], out_of[j + 1] - out_of[j], damping,
                    pace * (j < slowest), fit,
                )
                look_back(own, buffers, arcs + into[j], into[j + 1] - into[j], fit)
                if j > slowest:
                    own.idle = fmax(own.idle, pace * own.servers - own.service)
                change = fmax(change, fabs(own.flow - before) / own.flow)
            watch.tick(1000.0 * size)
    return sweeps, change
