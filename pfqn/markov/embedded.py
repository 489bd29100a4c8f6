"""One server with Poisson arrivals and any service time: M/G/1 and M/G/1/K.

The means of M/G/1 are those of Pollaczek and Khinchine. The rest comes from the chain that is
embedded at departures, in the form that subtracts nothing: across each level,

    π(n) P(A = 0) = π(0) P(A > n - 1) + Σ_{0 < j < n} π(j) P(A > n - j).
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from pfqn.errors import Fault, NotApplicableError, TooLargeError, UnstableError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.features import BASIC, NORMAL_AND_PARETO
from pfqn.model.mechanisms import Discipline
from pfqn.model.moments import scv_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.numerics.budget import timed
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.stability import overload
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.markov.arrival_counts import ArrivalCounts

_MOST_LEVELS = 100_000
# The distribution of an endless queue is listed until this much is left, or for this many counts.
_LEFT, _MOST_LISTED = 1e-12, 2**15
_GENERAL = ("deterministic", "uniform", "gamma", "erlang", "lognormal", "weibull")


def solve_single_server(view: View) -> Result:
    service, rate = _single_server(view)
    scope, room, number = view.network.scope, int(view.room[0]), Arithmetic().number
    load = rate * service.mean(scope)
    if room >= UNLIMITED:
        if load >= 1:
            raise overload(view, 0, number(load))
        jobs = number(load) + number(rate**2 / (2 * (1 - load))) * second_moment(view, 0)
        admitted, refused = number(1), number(0)
        law = _QueueLaw(service, scope, rate, None)
        method, step = "pollaczek-khinchine", "M/G/1: the formula of Pollaczek and Khinchine"
    else:
        if service.kind not in _GENERAL or room > _MOST_LEVELS:
            raise NotApplicableError("the chain is the better way for this M/G/1/K queue.")
        chances = _with_capacity(_counts(service, scope, rate, room), room)
        jobs, admitted, refused = chances @ np.arange(room + 1), chances[:-1].sum(), chances[-1]
        law = _QueueLaw(service, scope, rate, chances.astype(float))
        method, step = "embedded-chain", f"M/G/1/K: the chain of {room:,} states at departures"
    busy, flow = number(load) * admitted, number(rate)
    totals = {"jobs": jobs, "busy": busy, "useful": busy, "wasted": number(0)}
    totals |= {"leaving": flow * admitted, "lost": flow * refused}
    columns = {key: np.array([own]) for key, own in totals.items()}
    return Result(
        method=method,
        exact=True,
        product_form=None,
        steps=(step,),
        stations=stations_of(view, columns, law, Arithmetic()),
    )


def second_moment(view: View, p: int) -> Any:
    """That of a service time, which must be finite if the queue's mean is to be."""
    service, scope = view.service(p), view.network.scope
    if (scv := scv_of(service, scope)) == math.inf and service.kind == "pareto":
        cause = "with a shape of 2 or less, the mean queue is infinite."
        fault = Fault(f"{view.key(p, 'service')}.shape", cause, "Give a capacity, or choose PS.")
        raise UnstableError(fault, view.network.source)
    return Arithmetic().number(service.mean(scope) ** 2) * (1 + scv)


def _single_server(view: View) -> tuple[Service, Fraction]:
    station = view.stations[0]
    if not (
        not view.has_classes
        and view.is_within(BASIC | NORMAL_AND_PARETO)
        and view.size == 1
        and view.targets.tolist() == [1]
        and view.servers[0] == 1
        and station.discipline in (Discipline.FCFS, Discipline.RAND)
        and not (station.rate_factors or view.refuses_at_random[0])
        and not (view.limits or view.regions or view.adaptive[0])
        and station.service is not None
        and station.service.is_renewal()
        and station.arrival_rate is not None
    ):
        raise NotApplicableError("the model is no M/G/1 queue.")
    return station.service, view.network.scope.value(station.arrival_rate)


def _counts(service: Service, scope: Scope, rate: Fraction, size: int) -> ArrivalCounts:
    from pfqn.markov.arrival_counts import arrival_counts

    return arrival_counts(service, scope, float(rate), size)


def _at_departures(counts: ArrivalCounts, size: int) -> Array:
    """π(0), ..., π(size - 1), up to a factor."""
    more = np.trim_zeros(counts.more.astype(np.longdouble), "b")
    backwards, weights = more[:0:-1].copy(), np.zeros(size, np.longdouble)
    weights[0], live = 1, 0
    for n in timed(range(1, size)):
        span = min(n - 1, len(backwards))
        flow = weights[n - span : n] @ backwards[len(backwards) - span :]
        weights[n] = (flow + (weights[0] * more[n - 1] if n <= len(more) else 0)) / max(
            counts.none, 1e-300
        )
        if weights[n] > 1e300:
            weights[live : n + 1] /= weights[n]
            live += int(np.argmax(weights[live:] > 0))
    return weights


def _with_capacity(counts: ArrivalCounts, room: int) -> Array:
    """An arrival finds n < K as a departure leaves it, and K once for each job that is lost."""
    with np.errstate(under="ignore"):
        weights = _at_departures(counts, room)
        excess = np.cumsum(counts.more[::-1].astype(np.longdouble)) + counts.rest
        lost = weights[0] * excess[0] + weights[1:] @ excess[:-1]
        chances: Array = np.append(weights, lost) / (weights.sum() + lost)
    return chances


class _QueueLaw:
    """With no capacity, the `chances` are worked out as far as they are asked for."""

    def __init__(
        self, service: Service, scope: Scope, rate: Fraction, chances: Array | None
    ) -> None:
        self.queue, self.is_finite = (service, scope, rate), chances is not None
        self.chances = np.zeros(0) if chances is None else chances

    def _extend(self, size: int) -> None:
        service, scope, rate = self.queue
        if service.kind in ("normal", "pareto"):
            cause = f"With a {service.kind} service only the means are known."
            raise NotApplicableError(f"{cause}\n  Use the method simulation.")
        if size > _MOST_LEVELS:
            raise TooLargeError(f"The distribution is listed for up to {_MOST_LEVELS:,} jobs.")
        with np.errstate(under="ignore"):
            weights = _at_departures(_counts(service, scope, rate, size), size).astype(float)
            self.chances = weights * float(1 - rate * service.mean(scope))

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        while (
            not self.is_finite
            and 1 - self.chances.sum() > _LEFT
            and len(self.chances) < _MOST_LISTED
        ):
            self._extend(min(_MOST_LISTED, 32 + 2 * len(self.chances)))
        return self.chances

    def probability(self, counts: dict[int, int]) -> Any:
        if not counts:
            return 1.0
        if counts[0] >= len(self.chances) and not self.is_finite:
            self._extend(counts[0] + 1)
        return float(self.chances[counts[0] : counts[0] + 1].sum())
