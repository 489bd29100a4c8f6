"""Proofs for every population and all capacities on one topology.

Divided by π(n), the balance equation of a state depends on the sizes only through which stations
are empty or full, and whether an open population is at a limit. Each such case is proved as an
identity in the job counts, or is shown not to occur under the assumptions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import sympy

from pfqn.errors import ModelError, NotApplicableError
from pfqn.model.expressions.curves import Curve
from pfqn.model.expressions.evaluation import SymbolicConditionError
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.mechanisms import Blocking
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.symbolic.algebra import vanishes
from pfqn.symbolic.assumptions import Row, is_impossible
from pfqn.symbolic.candidates import Candidate, hole_weights
from pfqn.symbolic.instances import Instances
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.verdict import Verdict

EMPTY, BETWEEN, FULL = "empty", "between", "full"
_MOST_STATIONS = 8
_MOST_INSTANCES = 12
_MOST_LISTED = 1000
Function = Callable[[Any], Any]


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
        self.speeds = [self._speed(i, free) for i in range(self.size)]
        self.accepts = [
            self._curve(f"b_{i}", s.acceptance, free) for i, s in enumerate(view.stations)
        ]
        self.has_floor = _has_floor(view)
        self.has_ceiling = bool(limits and limits.max is not None)
        held = bool(limits and (limits.min or limits.departure_factors))
        self.arrive = self._curve(
            "a", limits.arrival_factors if limits else None, free and bool(limits)
        )
        self.depart = self._curve("d", limits.departure_factors if limits else None, free and held)
        self.arrivals = {j: rate.expr for j, rate in setting.quantities.arrival_rates.items()}
        self.routes = [{j: p.expr for j, p in setting.chances(i).items()} for i in range(self.size)]
        self.rise = cache(self._rises(candidate))
        self._vanishes = cache(vanishes)

    def _curve(self, name: str, curve: Curve | None, free: bool) -> Function:
        scope = self.setting.quantities.scope
        if not free and curve is None:
            return lambda _: sympy.S.One
        if not free and curve is not None and len(curve) == 1:
            try:
                scope.value(curve[0], lambda _: sympy.Dummy(integer=True))
                return lambda n: sympy.S(scope.value(curve[0], lambda _: n))
            except (
                ExpressionError,
                SymbolicConditionError,
            ):  # it compares the count with something
                pass
        function: Function = sympy.Function(name, positive=True)
        return function

    def _speed(self, i: int, free: bool) -> Function:
        factor = self._curve(f"f_{i}", self.view.stations[i].rate_factors, free)
        servers, rate = int(self.view.servers[i]), 1 / self.setting.means[i].expr
        busy: Function = (
            (lambda n: n) if servers == UNLIMITED else (lambda n: sympy.Min(n, servers))
        )
        return lambda n: rate * factor(n) * (1 if free else busy(n))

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
            else setting.visits[i].expr * self.accepts[i](n) / self.speeds[i](n + 1)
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
        outside, mechanism = self.size, (*self.view.mechanisms, None)[i]
        admits = [0 if k in full else self.accepts[k](counts[k]) for k in range(outside)] + [1]
        if i == outside:
            return self.arrivals.get(j, 0) * self.arrive(total) * admits[j]
        route, held = self.routes[i], 0 if stopped else self.depart(total)
        speed = self.speeds[i](counts[i]) * (held if mechanism is Blocking.STOP else 1)
        if mechanism is Blocking.BBS_O:
            return speed * route.get(j, 0) * sympy.Mul(*(admits[k] for k in route if k != i))
        share, entries = route.get(j, 0) * admits[j], sum(self.arrivals.values())
        if mechanism is Blocking.RECIRCULATE and outside in route:
            again = {k: route[outside] * (1 - held) * x / entries for k, x in self.arrivals.items()}
            share = share * held if j == outside else share + again.get(j, 0) * admits[j]
        if mechanism is Blocking.LOSS and j == outside:
            share += sum(p * (1 - admits[k]) for k, p in route.items() if k != i)
        return speed * share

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
        nodes, flows = range(outside + (not self.view.is_closed)), []
        for i, j in ((i, j) for i in nodes for j in nodes if i != j):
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


def _systems(setting: Setting, case: Case, options: list[list[Row]]) -> list[list[Row]]:
    """The inequalities on the jobs and the holes under which a case can occur."""
    size, rows = len(case.stations), []
    for k, status in enumerate(case.stations * 2):
        unit = tuple(int(m == k) for m in range(2 * size))
        none = status == (EMPTY if k < size else FULL)
        rows += [(*unit, 0), (*(-x for x in unit), 0)] if none else [(*unit, -1)]
    return [rows + own for own in options if not (own and is_impossible(rows + own))]


def _require_counts_only(setting: Setting) -> str:
    """Gives a remark for the scope."""
    view, remark = setting.view, ""
    if view.has_classes or view.regions or view.adaptive.any():
        raise NotApplicableError("A general proof needs one class, fixed routing and no regions.")
    if view.size > _MOST_STATIONS or any(s.saturated for s in view.stations):
        raise NotApplicableError(
            f"A general proof takes up to {_MOST_STATIONS} stations, none saturated."
        )
    if any(service.size > 1 for service in setting.quantities.services):
        raise NotApplicableError("A general proof needs exponential service.")
    finite = view.any_arc(view.moves & (view.room < UNLIMITED)[view.targets % view.size])
    for i, mechanism in enumerate(view.mechanisms):
        station, alone = view.stations[i], view.destinations[i] == 1
        pair = view.size == 2 and view.is_closed and alone
        if not finite[i] and not any(s.acceptance for s in view.stations):
            continue
        if (
            mechanism is Blocking.BAS
            and pair
            and all(s.servers == 1 and not (s.rate_factors or s.acceptance) for s in view.stations)
        ):
            remark = "; under BAS a blocked job counts at its destination, as one more place there"
        elif mechanism is Blocking.BBS_SNO and pair and not station.acceptance:
            remark = "; under BBS-SNO, for N ≤ B1 + B2 - 2"
        elif mechanism in (Blocking.BAS, Blocking.BBS_SNO, None) or (
            mechanism in (Blocking.BBS_SO, Blocking.RS_FD) and not alone
        ):
            raise NotApplicableError(
                f"A general proof needs a state of job counts alone, "
                f"and {mechanism} at {view.names[i]} adds to it."
            )
        elif (
            mechanism is Blocking.RECIRCULATE
            and view.limits
            and (view.limits.min or view.limits.departure_factors)
        ):
            raise NotApplicableError("A general proof does not cover Recirculate with capacities.")
    return remark


def verify_general(instances: Instances) -> Verdict:
    """A proof counts only once the claim has also held on finite instances."""
    setting, candidate = instances.setting, instances.candidate
    remark = _require_counts_only(setting)
    if not candidate.is_listed and candidate.formulas is None:
        raise NotApplicableError(
            "A general proof needs the factors as expressions, not a function."
        )
    options, claim = setting.assumptions.alternatives(), _claim(setting)
    if not any(map(instances.smallest, options)):
        raise NotApplicableError("No sizes meet the assumptions.")
    # Where a blocked job takes a place elsewhere, the cases' capacities are not the user's.
    proof = _attempt(setting, candidate, setting.assumptions.alternatives(not remark))
    failing = [
        (solution, case)
        for case, rows in proof.failing
        for own in (options if remark else [[]])
        if (solution := instances.smallest(rows + own))
    ]
    suspects = [
        instances.sizes(solution, case.total == EMPTY, case.total == FULL)
        for solution, case in sorted(failing, key=lambda own: sum(own[0]))[:_MOST_INSTANCES]
    ]
    checked = 0
    for sizes in (*suspects, *instances.around_the_constants(options)):
        if (verdict := instances.verdict(sizes)) is not None and not verdict.holds:
            scope = f"{candidate.name} does not hold {claim}"
            return Verdict(False, scope, None, verdict.counterexample, True)
        checked += verdict is not None
    if doubt := proof.doubt or _doubt_of_weights(setting, candidate):
        raise NotApplicableError(f"undecided: {doubt}; it holds on {checked} finite instances.")
    if not checked:
        raise NotApplicableError("undecided: no instance that runs is small enough to check.")
    curves = ", with any rate factors f and acceptances b"
    curves += ", a(n) and d(n)" * bool(setting.view.limits)
    remark += "; it is the distribution wherever its sum is finite" * (not setting.is_finite)
    scope = f"{candidate.name} meets global balance {claim}{curves * proof.is_free}{remark}"
    scope += f" ({proof.cases} cases, and checked on {checked} instances)"
    return Verdict(True, scope, proof.kind, general=True)


def _claim(setting: Setting) -> str:
    view, texts = setting.view, setting.assumptions.texts
    sizes, limits = "every population" if view.is_closed else "the open network", view.limits
    if limits and (ends := ["min"] * _has_floor(view) + ["max"] * (limits.max is not None)):
        sizes = f"all limits on the population ({' and '.join(ends)})"
    claim = f"for {sizes} and all capacities of the finite stations, on this topology"
    return claim + f", given {' and '.join(texts)}" * bool(texts) + setting.generality


def _has_floor(view: View) -> bool:
    return bool(view.limits and view.count(view.limits.min or 0))


class _Proof(NamedTuple):
    """It is complete unless there is a `doubt`. `is_free` says that the curves may be any."""

    kind: str
    cases: int
    is_free: bool
    failing: list[tuple[Case, list[Row]]]
    doubt: str | None


def _attempt(setting: Setting, candidate: Candidate, options: list[list[Row]]) -> _Proof:
    view = setting.view
    is_standard = (
        candidate.is_listed and not candidate.counts_holes and Blocking.BAS not in view.mechanisms
    )
    has_curves = is_standard and (view.room.min() < UNLIMITED or view.limits)
    for free in [True] * bool(has_curves) + [False]:
        try:
            kind, failing, count = _prove(Equations(setting, candidate, free), options, free)
        except (ModelError, SymbolicConditionError, TypeError) as error:
            cause = str(error).partition("\n")[0].removeprefix("undecided: ").rstrip(".")
            return _Proof("", 0, False, [], f"a factor has no value at a symbolic n: {cause}")
        if not failing:
            return _Proof(kind, count, free, [], None)
    doubt = f"{len(failing)} cases could be neither proved nor refuted"
    return _Proof(kind, count, False, failing, doubt)


def _doubt_of_weights(setting: Setting, candidate: Candidate) -> str | None:
    """The cases hold ratios of weights, which say nothing where a factor is 0 or has no value."""
    view, domain = setting.view, setting.domain
    for i, formula in (candidate.formulas or {}).items():
        counts: list[Any] = [0, sympy.Symbol("n", integer=True, positive=True)]
        if i is None:
            counts = counts[view.is_closed or _has_floor(view) :]
        elif (end := _last_count(setting, i)) is not None:
            counts = list(range(end + 1))
        candidate.scopes[i].applied.clear()
        try:
            is_positive = all(domain.sign(formula(n)) == 1 for n in counts)
        except (ModelError, SymbolicConditionError):
            is_positive = False
        if not (is_positive and all(domain.has_value(*own) for own in candidate.scopes[i].applied)):
            name = "the total's factor" if i is None else f"the factor of {view.names[i]}"
            return f"{name} could not be shown to be positive and defined at every count"
    return None


def _last_count(setting: Setting, i: int) -> int | None:
    """That at which a station's acceptance is 0, whatever its capacity."""
    curve, room = setting.view.stations[i].acceptance, int(setting.view.room[i])
    if not curve or room > _MOST_LISTED:
        return None
    value = setting.quantities.scope.value(curve[min(room, len(curve) - 1)], lambda _: room)
    return room if value == 0 else None


def _prove(
    equations: Equations, options: list[list[Row]], hasty: bool
) -> tuple[str, list[tuple[Case, list[Row]]], int]:
    kinds: dict[str, int | None] = {"detailed": 0, "station": 1, "global": None}
    failing, count = [], 0
    for case in equations.cases():
        equations.setting.tick(f"proving case {count + 1}")
        if not (systems := _systems(equations.setting, case, options)):
            continue
        count, flows = count + 1, equations.flows(case)
        while not equations.balances(flows, next(iter(kinds.values()))):
            if len(kinds) == 1:
                failing += [(case, rows) for rows in systems]
                break
            kinds.pop(next(iter(kinds)))
        if failing and hasty:
            break
    return next(iter(kinds)), failing, count
