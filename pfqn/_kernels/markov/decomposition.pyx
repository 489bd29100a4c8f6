"""Sweeps of the two-station decomposition of a feed-forward network; see approximate/lines.py."""

from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log
from libc.stdint cimport int64_t

from pfqn._kernels.common.runtime cimport Watch
from pfqn._kernels.common.views cimport start_of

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

cdef struct Link:
    double sender, target, chance, is_lossy

FIELDS = (
    "mean", "scv", "servers", "room", "arrivals", "extra", "flow", "admitted", "idle",
    "delay", "delay_square", "jobs", "wait", "offers", "offers_scv",
    "service", "service_scv",
)


cdef inline double residual_square(double mean, double scv) noexcept nogil:
    """E[R²] / E[R] for the residual of a gamma time."""
    return 2 * mean * (1 + 2 * scv) / 3


cdef void solve(
    Buffer* own, double blocking, double lossy, double senders, double steadiness
) noexcept nogil:
    """A birth-death chain: jobs at the station, and then senders that are blocked for it."""
    cdef double rate = blocking + lossy, death = own.servers / own.service, ratio = rate / death
    cdef double weight = 1, total = 1, jobs = 0, idle = own.servers, full, held = 0
    cdef double steps = own.room - own.servers, stretch, extra, span, tail, position, scale, k
    cdef double slope = log(ratio)
    stretch = 1 + steadiness * (2 / fmax(own.offers_scv + own.service_scv, 0.02) - 1)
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
        extra = 0.67 * own.extra * blocking / rate
        span = fmax(steps + (stretch - 1) * (steps + extra), -0.6 * extra)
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
    double damping,
) noexcept nogil:
    """Move the station's service, with its blocking, this far towards what its targets say."""
    cdef double delay = 0, square = 0, time
    cdef const Buffer* other
    cdef int64_t a
    for a in range(count):
        other = buffers + <int64_t>arcs[order[a]].target
        time = arcs[order[a]].chance * other.wait * (not arcs[order[a]].is_lossy)
        delay += time
        square += time * residual_square(other.service / other.servers, other.service_scv)
    own.delay += damping * (delay - own.delay)
    own.delay_square += damping * (square - own.delay_square)
    own.service = own.mean + own.delay
    square = own.scv * own.mean * own.mean + fmax(own.delay_square - own.delay * own.delay, 0)
    own.service_scv = 1 + (square / (own.service * own.service) - 1) / own.servers


cdef void look_back(
    Buffer* own, const Buffer* buffers, const Link* arcs, int64_t count, double steadiness
) noexcept nogil:
    """Solve the station under the offers of its senders."""
    cdef double blocking = 0, lossy = own.arrivals, squares = 0, spread = own.arrivals
    cdef double time, rate, square, starved
    cdef const Buffer* other
    cdef int64_t a
    for a in range(count):
        other = buffers + <int64_t>arcs[a].sender
        time = other.service + other.idle - arcs[a].chance * own.wait * (not arcs[a].is_lossy)
        time = fmax(time, other.mean)
        rate = arcs[a].chance * other.servers / time
        square = other.scv * other.mean * other.mean
        if other.idle > 0:
            starved = residual_square(other.servers / other.offers, other.offers_scv)
            square += other.idle * fmax(starved - other.idle, 0)
        square += (time - other.mean - other.idle) * other.delay_square / fmax(other.delay, 1e-300)
        spread += rate * (1 + arcs[a].chance * (square / (time * time) - 1) / other.servers)
        if arcs[a].is_lossy:
            lossy += rate
        else:
            blocking, squares = blocking + rate, squares + rate * rate / other.servers
    if own.room == 0:
        own.flow, own.jobs = own.servers / own.service, own.servers
    else:
        own.offers, own.offers_scv = blocking + lossy, spread / (blocking + lossy)
        solve(own, blocking, lossy, blocking * blocking / squares if squares else 0, steadiness)


def sweep(double[:, ::1] table, const double[:, ::1] links, const int64_t[::1] order,
          const int64_t[::1] into, const int64_t[::1] out_of, double steadiness, double tolerance,
          int64_t most):
    """`links` are sorted by target, from `into`; `order` sorts them by sender, from `out_of`.

    Stations are in the order of the flow. Gives the sweeps made, and the last relative change.
    """
    cdef Buffer* buffers = <Buffer*>&table[0, 0]
    cdef const Link* arcs = <const Link*>&links[0, 0] if links.shape[0] else NULL
    cdef const int64_t* leaving = start_of(order)
    cdef int64_t size = table.shape[0], sweeps = 0, step, j
    cdef double change = INFINITY, before, damping
    cdef Buffer* own
    cdef Watch watch = Watch()
    with nogil:
        while sweeps < most and not change < tolerance:
            sweeps, change = sweeps + 1, 0
            # Half steps end an oscillation, which takes many sweeps to tell from slow progress.
            damping = 0.5 if sweeps > 200 + 20 * size else 1
            for step in range(2 * size):
                j = step if step < size else 2 * size - 1 - step
                own, before = buffers + j, buffers[j].flow
                look_ahead(
                    own, buffers, arcs, leaving + out_of[j], out_of[j + 1] - out_of[j], damping
                )
                look_back(own, buffers, arcs + into[j], into[j + 1] - into[j], steadiness)
                change = fmax(change, fabs(own.flow - before) / own.flow)
            watch.tick(1000.0 * size)
    return sweeps, change
