"""Proofs for every population and all capacities on one topology.

Divided by π(n), the balance equation of a state depends on the sizes only through which stations
are empty or full, and whether an open population is at a limit. Each such case is proved as an
identity in the job counts, or is shown not to occur under the assumptions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import sympy

from pfqn.errors import ModelError, NotApplicableError
from pfqn.model.expressions.evaluation import SymbolicConditionError
from pfqn.model.mechanisms import Blocking
from pfqn.structure.stations import UNLIMITED
from pfqn.symbolic.assumptions import Row, is_impossible
from pfqn.symbolic.candidates import Candidate
from pfqn.symbolic.equations import EMPTY, FULL, Case, Equations, has_floor, remembers_refusals
from pfqn.symbolic.instances import Instances
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.verdict import Verdict

_MOST_STATIONS = 8
_MOST_INSTANCES = 12
_MOST_LISTED = 1000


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
        elif mechanism is Blocking.BBS_SNO or remembers_refusals(view, i):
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
    if limits := setting.view.limits:
        curves += ", a(n) and d(n)" if limits.min or limits.departure_factors else " and a(n)"
    remark += "; it is the distribution wherever its sum is finite" * (not setting.is_finite)
    scope = f"{candidate.name} meets global balance {claim}{curves * proof.is_free}{remark}"
    scope += f" ({proof.cases} cases, and checked on {checked} instances)"
    return Verdict(True, scope, proof.kind, general=True)


def _claim(setting: Setting) -> str:
    view, texts = setting.view, setting.assumptions.texts
    sizes, limits = "every population" if view.is_closed else "the open network", view.limits
    if limits and (ends := ["min"] * has_floor(view) + ["max"] * (limits.max is not None)):
        sizes = f"all limits on the population ({' and '.join(ends)})"
    claim = f"for {sizes} and all capacities of the finite stations, on this topology"
    return claim + f", given {' and '.join(texts)}" * bool(texts) + setting.generality


class _Proof(NamedTuple):
    """It is complete unless there is a `doubt`. `is_free` says that the curves may be any."""

    kind: str
    cases: int
    is_free: bool
    failing: list[tuple[Case, list[Row]]]
    doubt: str | None


def _attempt(setting: Setting, candidate: Candidate, options: list[list[Row]]) -> _Proof:
    view = setting.view
    is_standard = candidate.is_listed and not candidate.counts_holes
    # With any acceptances, any station's jobs can be refused.
    may_refuse = not any(remembers_refusals(view, i) for i in range(view.size))
    has_curves = is_standard and may_refuse and (view.room.min() < UNLIMITED or view.limits)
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
            counts = counts[view.is_closed or has_floor(view) :]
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
