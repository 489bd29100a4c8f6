"""The density of the cycle time of two exponential stations, in closed form.

No job overtakes, so a cycle ends with the N-th entry after the job's own. The count at the station
is a birth-death chain, and no state returns without an entry, so the density is a finite sum of
terms c · t^k / k! · exp(-r t), with r one of μ1, μ2 and μ1 + μ2.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import sympy
from sympy.polys.fields import sfield

from pfqn.equivalence.conditions import are_plain, has_no_classes, is_cycle
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.expressions.evaluation import EXACT, bind
from pfqn.model.features import BASIC, require_support
from pfqn.model.mechanisms import REDRAWS, Blocking, Discipline
from pfqn.model.network import Network, require_network
from pfqn.structure.view import View

SUPPORTS = BASIC
# The coefficient c for each (r, k).
Density = dict[tuple[Any, int], Any]
_MOST_JOBS = 60


def cycle_time_density(network: Network, station: str) -> Any:
    """The density of the cycle time of two exponential FCFS stations, as a formula.

    Args:
        network: The model. A parameter with no value is a positive symbol. It may have up to 60
            jobs.
        station: The one at which a cycle begins.

    Returns:
        A sympy expression in `t`.

    Example:
        >>> pfqn.cycle_time_density(pfqn.cyclic([1, 2], population=1), "s1")
        2*exp(-t) - 2*exp(-2*t)

    Source:
        Balsamo's survey of queueing networks with finite capacities, on cycle times; see
        docs/times.md.
    """
    require_network(network)
    require_support(network, SUPPORTS, "the closed form")
    view = View(network)
    i = view.number(station)
    _require_pair(view)
    names = {name for _, value in network.expressions() for name in value.names}
    scope = bind(
        network.parameters,
        EXACT,
        {n: sympy.Symbol(n, positive=True) for n in names - {*network.parameters}},
    )
    means = [sympy.S(view.service(k).mean(scope)) for k in (i, 1 - i)]
    _, (down, up, _) = sfield([1 / means[0], 1 / means[1], sympy.Dummy()], domain=sympy.QQ)
    # A job that is blocked after service counts at its destination.
    holds, jobs, room = view.uses(Blocking.BAS), view.jobs, int(view.room[i])
    low, high = (
        max(0, jobs - int(view.room[1 - i]) - int(holds[i])),
        min(jobs, room + int(holds[1 - i])),
    )

    def moves(n: int) -> list[tuple[Any, int, bool]]:
        """Each with its rate, its end, and whether a job enters in it."""
        return [(up, n + 1, n < room)] * (n < high) + [(down, n - 1, n > room)] * (n > low)

    later: dict[int, Density] | None = None
    for _ in range(jobs):
        now: dict[int, Density] = {}
        for n in sorted(range(low, high + 1), key=lambda n: (n <= room, n)):
            total, now[n] = sum(rate for rate, _, _ in moves(n)), defaultdict(int)
            for rate, end, enters in moves(n):
                _add_delayed(
                    now[n], (later[end] if later else None) if enters else now[end], rate, total
                )
        later = now
    assert later
    starts = [
        ((up / down) ** n * rate, end) for n in later for rate, end, enters in moves(n) if enters
    ]
    density: Density = defaultdict(int)
    for flow, end in starts:
        for key, coefficient in later[end].items():
            density[key] += coefficient * flow / sum(own for own, _ in starts)
    t = sympy.Symbol("t", positive=True)
    terms = ((sympy.factor(c.as_expr()), r.as_expr(), k) for (r, k), c in density.items())
    return sympy.Add(*(c * t**k / sympy.factorial(k) * sympy.exp(-r * t) for c, r, k in terms))


def _add_delayed(to: Density, density: Density | None, scale: Any, rate: Any) -> None:
    """Add `scale` times the convolution of exp(-rate t) with a density; None is no time at all."""
    if density is None:
        to[rate, 0] += scale
    for (own, k), coefficient in (density or {}).items():
        term = scale * coefficient
        if own == rate:
            to[own, k + 1] += term
            continue
        for power in range(k, -1, -1):
            to[own, power] += (term := term / (rate - own))
            term = -term
        to[rate, 0] += term


def _require_pair(view: View) -> None:
    for check in (condition.check(view) for condition in (has_no_classes, is_cycle, are_plain)):
        if not check.met:
            raise NotApplicableError(f"The closed form needs {check.condition} ({check.reason}).")
    if view.deadlock:
        raise view.deadlock.error(view)
    in_order = all(station.discipline is Discipline.FCFS for station in view.stations)
    rejoins = (view.refusable & view.uses(*REDRAWS)).any() or view.server_not_occupied.any()
    if (
        view.size != 2
        or not in_order
        or rejoins
        or view.regions
        or not 0 < view.jobs < view.room.sum()
    ):
        raise NotApplicableError("The closed form needs two FCFS stations under BAS, BBS or RS-FD.")
    if view.jobs > _MOST_JOBS:
        raise TooLargeError(f"The closed form is for up to {_MOST_JOBS} jobs.\n  Use `cycle_time`.")
