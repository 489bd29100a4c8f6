"""The balance equations of a network of any size, with symbols for its job counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import sympy

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import Job, Line, State
from pfqn.model.expressions.curves import Curve
from pfqn.model.expressions.evaluation import EXACT, SymbolicConditionError
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.frozen import EMPTY as NOTHING
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import KEEPS_DESTINATION, Blocking, Discipline
from pfqn.model.schema import Limits
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.symbolic.algebra import vanishes
from pfqn.symbolic.candidates import Candidate, hole_weights
from pfqn.symbolic.setting import Setting

EMPTY, BETWEEN, FULL = "empty", "between", "full"
Function = Callable[[Any], Any]
# The jobs at each station of the one state in which the dynamics are asked.
_JOBS = 2


def has_floor(view: View) -> bool:
    return bool(view.limits and view.count(view.limits.min or 0))


def remembers_refusals(view: View, i: int) -> bool:
    """Whether a refusal of this station's jobs would add to a state of job counts."""
    mechanism = view.mechanisms[i]
    has_choice = view.destinations[i] > 1
    return mechanism in (Blocking.BAS, None) or (mechanism in KEEPS_DESTINATION and has_choice)


class _Unknown(NamedTuple):
    """The value of a model's `key` at a station, or for the total, at so many `more` jobs."""

    key: str
    station: int | None
    more: int


class _Moves(Quantities):
    """The rate of each move, as the dynamics give it when every curve has an unknown value.

    A full station is one whose acceptance is 0, and an open population at its least has d(n) = 0.
    So the moves of one state, in which every station is busy, serve for all states.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(
            _with_every_curve(setting.view), setting.algebra.number, setting.bound, EXACT
        )
        size = self.view.size
        self.unknowns: dict[_Unknown, Any] = {}
        self.rates: dict[tuple[int, int], Any] = {}
        lines = tuple(Line((Job(i),), (Job(i),) * (_JOBS - 1)) for i in range(size))
        for event in Dynamics(self).transitions(State((_JOBS,) * size, lines)):
            change = [n - _JOBS for n in event.state.counts]
            move = (*change, -1).index(-1), (*change, 1).index(1)
            if any(change):
                self.rates[move] = self.rates.get(move, 0) + event.rate.expr

    def factor(self, scalings: Iterable[Scaling], counts: Sequence[int]) -> Any:
        found = self.one
        for scaling in scalings:
            more = sum(counts[p] - _JOBS for p in scaling.members)
            unknown = _Unknown(scaling.key.rpartition(".")[2], scaling.station, more)
            found *= self.unknowns.setdefault(unknown, sympy.Dummy(positive=True))
        return found


def _with_every_curve(view: View) -> View:
    """The same topology, with single servers, no capacities, and a curve wherever one can be.

    A station that would remember a refusal repeats the service instead. A general proof takes such
    a station only where the two are the same chain.
    """
    curve = (0.5,)
    stations = {
        name: replace(
            station,
            servers=1,
            discipline=Discipline.FCFS,
            capacity=None,
            waiting_room=None,
            rate_factors=curve,
            acceptance=curve,
            blocking=Blocking.RS_RD if remembers_refusals(view, i) else view.mechanisms[i],
        )
        for i, (name, station) in enumerate(zip(view.names, view.stations, strict=True))
    }
    limits = Limits(arrival_factors=curve, departure_factors=curve)
    network = replace(
        view.network,
        stations=FrozenMap(stations),
        classes=NOTHING,
        regions=NOTHING,
        population=_JOBS * view.size if view.is_closed else None,
        population_limits=None if view.is_closed else limits,
    )
    return View(network, view.budget)


class Case(NamedTuple):
    """`total` is EMPTY at an open population's least value, and FULL at its greatest."""

    stations: tuple[str, ...]
    total: str


class Equations:
    """With `free`, each rate factor and acceptance is a function about which nothing is known."""

    def __init__(self, setting: Setting, candidate: Candidate, free: bool) -> None:
        self.setting, self.view, self.size = setting, setting.view, setting.view.size
        view, limits = setting.view, setting.view.limits
        self.counts = [
            sympy.Symbol(f"n_{i}", integer=True, positive=True) for i in range(self.size)
        ]
        self.total = sympy.Symbol("n", integer=True, positive=True)
        self.speeds = [cache(self._speed(i, free)) for i in range(self.size)]
        self.accepts = [
            cache(self._curve(f"b_{i}", s.acceptance, free)) for i, s in enumerate(view.stations)
        ]
        self.has_floor = has_floor(view)
        self.has_ceiling = bool(limits and limits.max is not None)
        held = bool(limits and (limits.min or limits.departure_factors))
        self.arrive = self._curve(
            "a", limits.arrival_factors if limits else None, free and bool(limits)
        )
        self.depart = self._curve("d", limits.departure_factors if limits else None, free and held)
        moves = _Moves(setting)
        self.rates = moves.rates
        self.unknowns = {
            move: {own: s for own, s in moves.unknowns.items() if rate.has(s)}
            for move, rate in moves.rates.items()
        }
        self.rise = cache(self._rises(candidate))
        self._vanishes, self._filled = cache(vanishes), cache(self._with_values)

    def _curve(self, name: str, curve: Curve | None, free: bool) -> Function:
        scope = self.setting.quantities.scope
        if not free and curve is None:
            return lambda _: sympy.S.One
        if not free and curve is not None and len(curve) == 1:
            try:
                scope.value(curve[0], lambda _: sympy.Dummy(integer=True))
                return lambda n: sympy.S(scope.value(curve[0], lambda _: n))
            except (ExpressionError, SymbolicConditionError):
                pass  # it compares the count with something
        function: Function = sympy.Function(name, positive=True)
        return function

    def _speed(self, i: int, free: bool) -> Function:
        """The rate factor times the busy servers."""
        factor = self._curve(f"f_{i}", self.view.stations[i].rate_factors, free)
        servers = int(self.view.servers[i])
        busy: Function = (
            (lambda n: n) if servers == UNLIMITED else (lambda n: sympy.Min(n, servers))
        )
        return lambda n: factor(n) * (1 if free else busy(n))

    def _rises(self, candidate: Candidate) -> Callable[[int, Any], Any]:
        """g_i(n + 1) / g_i(n); for the outside, that of the total's factor."""
        setting, outside = self.setting, self.size
        if candidate.formulas is not None:
            formulas = candidate.formulas

            def ratio(i: int, n: Any) -> Any:
                g = formulas[None if i == outside else i]
                return sympy.simplify(sympy.powsimp(sympy.S(g(n + 1)) / g(n), force=False))

            return ratio
        if candidate.counts_holes:
            epsilon = hole_weights(setting)
            return lambda i, _: 1 / epsilon[i].expr
        return lambda i, n: (
            self.arrive(n) / self.depart(n + 1)
            if i == outside
            else (setting.visits[i] * setting.means[i]).expr
            * self.accepts[i](n)
            / self.speeds[i](n + 1)
        )

    def cases(self) -> Iterator[Case]:
        finite = self.view.room < UNLIMITED
        totals = [BETWEEN] + [EMPTY] * self.has_floor + [FULL] * self.has_ceiling
        for stations in product(*([EMPTY, BETWEEN] + [FULL] * int(own) for own in finite)):
            for total in totals if set(stations) != {EMPTY} else [BETWEEN] * (not self.has_floor):
                yield Case(stations, total)

    def _rate(
        self, i: int, j: int, counts: list[Any], total: Any, full: set[int], stopped: bool
    ) -> Any:
        """Of the move from i to j, either of which may be the outside."""

        def value(key: str, k: int | None, more: int) -> Any:
            if k is None and key == "arrival_factors":
                return self.arrive(total + more)
            if k is None:
                return 0 if stopped else self.depart(total + more)
            if key == "rate_factors":
                return self.speeds[k](counts[k] + more)
            return 0 if k in full and not more else self.accepts[k](counts[k] + more)

        return self._filled((i, j), tuple(value(*own) for own in self.unknowns[i, j]))

    def _with_values(self, move: tuple[int, int], values: tuple[Any, ...]) -> Any:
        known = zip(self.unknowns[move].values(), map(sympy.S, values), strict=True)
        return self.rates[move].xreplace(dict(known))

    def flows(self, case: Case) -> list[tuple[tuple[int, int], int, Any]]:
        """Each with the move that leads to the other state, and the station that it balances."""
        outside = self.size
        counts = [
            sympy.S.Zero if own == EMPTY else n
            for own, n in zip(case.stations, self.counts, strict=True)
        ]
        total = self.total if set(case.stations) != {EMPTY} else sympy.S.Zero
        status = (*case.stations, {EMPTY: FULL, FULL: EMPTY}.get(case.total, BETWEEN))
        full = {i for i, own in enumerate(case.stations) if own == FULL}
        flows = []
        for i, j in self.rates:
            if status[i] != EMPTY:
                flows.append(
                    ((i, j), i, -self._rate(i, j, counts, total, full, case.total == EMPTY))
                )
            if status[i] == FULL or status[j] == EMPTY:
                continue
            # The state from which this move leads here has a job more at i, and one fewer at j.
            before = [n + int(k == i) - int(k == j) for k, n in enumerate(counts)]
            change = (j == outside) - (i == outside)
            ratio = self.rise(i, counts[i]) if i < outside else 1 / self.rise(outside, total - 1)
            ratio *= 1 / self.rise(j, before[j]) if j < outside else self.rise(outside, total)
            rate = self._rate(
                i, j, before, total + change, full - {j}, case.total == EMPTY and not change
            )
            flows.append(((j, i), j, ratio * rate))
        return flows

    def balances(self, flows: list[Any], by: int | None) -> bool:
        groups: dict[Any, list[Any]] = {}
        for flow in flows:
            groups.setdefault(None if by is None else flow[by], []).append(flow[2])
        return all(self._vanishes(tuple(terms)) for terms in groups.values())
