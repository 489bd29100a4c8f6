"""One station with Poisson arrivals that serves by rank: the formulas of Cobham (1954).

With R the mean work that an arrival must wait out, and s and s' the loads of the ranks up to its
own and of those before it, the mean wait is R / ((1 - s)(1 - s')).
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.markov.embedded import second_moment
from pfqn.model.features import BASIC, NORMAL_AND_PARETO, PRIORITIES
from pfqn.model.mechanisms import Discipline
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.stability import overload
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SUPPORTS = BASIC | PRIORITIES | NORMAL_AND_PARETO
_MOST_SERVERS = 10**6
_BY_RANK = {
    Discipline.LCFS, Discipline.PRIORITY, Discipline.PRIORITY_PR, Discipline.SEPT, Discipline.LEPT,
}  # fmt: skip


def applies(view: View) -> bool:
    order, servers = view.orders[0], int(view.servers[0])
    if not (
        view.size == 1
        and view.is_within(SUPPORTS)
        and view.stations[0].discipline in _BY_RANK
        and view.stations[0].ties is not Discipline.LCFS_PR
        and view.most_at[0] >= UNLIMITED
        and not (view.regions or any(view.filters))
        and all(route.keys() == {view.pair_count} for route in view.routes)
        and not any(view.speed(p) or view.arrival_control(p) for p in view.pairs)
        and not any(map(view.departure_control, view.pairs))
        and all(p in view.arrivals and view.service(p).is_renewal() for p in view.pairs)
    ):
        return False
    is_alike = len(set(view.means)) == 1 and all(
        view.service(p).is_exponential(view.scope) for p in view.pairs
    )
    return servers == 1 or (servers <= _MOST_SERVERS and is_alike and not order.preempts)


def solve_by_rank(view: View) -> Result:
    number, ranks, servers = view.arithmetic.number, view.ranks, int(view.servers[0])
    rates = [view.scope.value(view.arrivals[p]) for p in view.pairs]
    loads = [rate * mean / servers for rate, mean in zip(rates, view.means, strict=True)]
    if (load := sum(loads)) >= 1:
        raise overload(view, 0, number(load))
    preempts, waits = view.orders[0].preempts, []
    left = [number(rates[p]) * second_moment(view, p) / 2 for p in view.pairs]
    if servers > 1:
        left = [_erlang_c(servers, number(load * servers)) * number(view.means[0] / servers)]
    for p in view.pairs:
        up_to = sum(own for own, rank in zip(loads, ranks, strict=True) if rank <= ranks[p])
        before = sum(
            (own for own, r in zip(loads, ranks, strict=True) if r < ranks[p]), Fraction(0)
        )
        work = sum(left[q] for q in view.pairs if ranks[q] <= ranks[p]) if preempts else sum(left)
        interruptions = number(view.means[p] * before / (1 - before)) if preempts else 0
        waits.append(work / number((1 - up_to) * (1 - before)) + interruptions)
    flows, busy = view.arithmetic.array(rates), view.arithmetic.array(loads) * servers
    totals = {"jobs": busy + flows * np.array(waits), "busy": busy, "useful": busy}
    totals |= {"wasted": 0 * busy, "lost": 0 * busy, "leaving": flows, "idle": 0 * busy}
    totals["idle"][0] = number((1 - load) * servers)
    return Result(
        method="cobham",
        exact=True,
        product_form=None,
        steps=("one station that serves by rank: the formulas of Cobham",),
        stations=stations_of(view, totals, _MeansOnly(), view.arithmetic),
    )


def _erlang_c(servers: int, work: Any) -> Any:
    """The chance that a job must wait."""
    with np.errstate(over="ignore"):
        below = np.cumprod(np.arange(servers, 0, -1, dtype=np.longdouble) / work).sum()
    return 1 / (1 + below * (servers - work) / servers) if below < math.inf else 0 * work


class _MeansOnly:
    def distribution(self, station: int, job_class: int | None = None) -> NoReturn:
        raise NotApplicableError("Cobham's formulas give means only.\n  Use the method markov.")

    def probability(self, counts: dict[int, int]) -> NoReturn:
        self.distribution(0)
