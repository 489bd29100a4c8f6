"""Holding a candidate against the balance equations of one finite chain."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import islice
from typing import Any

import sympy

from pfqn.dynamics.state import UNDRAWN, Counts, Job, State
from pfqn.errors import Fault, ModelError, NotApplicableError, TooLargeError
from pfqn.model.mechanisms import Discipline
from pfqn.symbolic.algebra import Exact, polynomial_weights, rational_weights, vanishes
from pfqn.symbolic.candidates import Candidate
from pfqn.symbolic.setting import Setting, Values
from pfqn.symbolic.verdict import Counterexample, Verdict

Counting = Callable[[State], Counts]
_MOST_SOLVED = 1500
_POINTS = 8
_MOST_WEIGHED = 60


def real_counts(state: State) -> Counts:
    return state.counts


def moved_on(state: State) -> Counts:
    """With each blocked job at its destination."""
    counts = [*state.counts, 0]
    for p, q in state.blocked:
        counts[p] -= 1
        counts[q] += 1
    return tuple(counts[:-1])


def nonzero_at(setting: Values, terms: Sequence[Any]) -> tuple[dict[Any, Any], Any] | None:
    """Valid values of the symbols at which a sum is certainly not zero."""
    for point in islice(setting.points(terms), _POINTS):
        value = sympy.Add(*(term.xreplace(point) for term in terms))
        if value.is_zero is False and value.is_finite:
            return point, value
    return None


def refuted_at(setting: Values, terms: Sequence[Any]) -> tuple[dict[Any, Any], Any] | None:
    """The same, but None only if the sum is proved zero."""
    if (shown := nonzero_at(setting, terms)) is None and sympy.simplify(sympy.Add(*terms)) != 0:
        raise NotApplicableError(
            "undecided: a residual could be shown neither zero nor other than zero."
        )
    return shown


def aggregated(setting: Setting, counts_of: Counting, weights: Sequence[Any]) -> dict[Counts, Any]:
    """The total weight of each set of counts, the simplest first."""
    totals: dict[Counts, Any] = {}
    for state, weight in zip(setting.chain.recurrent, weights, strict=True):
        totals[counts_of(state)] = totals.get(counts_of(state), 0) + weight
    return dict(sorted(totals.items(), key=lambda item: _complexity(item[0])))


def weights_at(setting: Values, point: dict[Any, Any]) -> list[Any] | None:
    """The stationary weights at some values of the symbols, if the rates are then rational."""
    if len(setting.rates) > _MOST_SOLVED:
        raise TooLargeError(
            f"undecided: {len(setting.rates):,} states are too many to solve exactly."
        )
    value = cache(lambda rate: rate.expr.xreplace(point))
    rows = [{j: value(rate) for j, rate in row.items()} for row in setting.rates]
    return (
        rational_weights(rows) if all(r.is_Rational for row in rows for r in row.values()) else None
    )


def symbolic_weights(setting: Values) -> tuple[Callable[[Any], Any], list[Any]]:
    return polynomial_weights(
        [{j: r.expr for j, r in row.items()} for row in setting.rates], setting.tick
    )


def _complexity(counts: Counts) -> tuple[int, int, Counts]:
    return sum(counts), sum(map(bool, counts)), tuple(-n for n in counts)


class Balance:
    """The candidate is for what `counts_of` gives. If a state holds more, the weight of the
    counts is shared out among their states in the way that the known theorems do.

    States with `edge` jobs or more are not checked: the chain was cut off there.
    """

    def __init__(
        self,
        setting: Setting,
        candidate: Candidate,
        counts_of: Counting = real_counts,
        edge: float = math.inf,
    ) -> None:
        self.edge = edge
        self.setting, self.candidate, self.counts_of = setting, candidate, counts_of
        self.chain, self.one = setting.chain, setting.algebra.one
        self.states = sorted(self.chain.recurrent, key=lambda state: _complexity(state.counts))
        self.is_extended = len({counts_of(state) for state in self.states}) < len(self.states)
        self._vanishes = cache(lambda terms: vanishes(n * term.expr for term, n in terms))
        self._phases = cache(self._phase_law)

    @cached_property
    def parts(self) -> dict[State, tuple[Exact, ...]]:
        parts = {state: self.candidate.parts(self.counts_of(state)) for state in self.states}
        if all(0 in own for own in parts.values()):
            raise ModelError(Fault("factors", "the candidate is 0 in every state.", "Check it."))
        if not self.is_extended:
            return parts
        shares, totals = {state: self._share(state) for state in self.states}, dict[Counts, Any]()
        for state, share in shares.items():
            totals[self.counts_of(state)] = share + totals.get(self.counts_of(state), 0)
        return {s: (*own, shares[s] / totals[self.counts_of(s)]) for s, own in parts.items()}

    def _share(self, state: State) -> Exact:
        setting, share = self.setting, self.one
        for station, (serving, waiting) in zip(setting.view.stations, state.lines, strict=True):
            unordered = [serving] * (
                station.discipline is not Discipline.LCFS_PR or station.servers != 1
            )
            for jobs in unordered + [waiting] * (station.discipline is Discipline.RAND):
                orders = math.factorial(len(jobs))
                share = share * (orders // math.prod(map(math.factorial, Counter(jobs).values())))
            for job in (*serving, *waiting):
                share = share * self._chance(job)
        for p, q in state.blocked:
            share = share * setting.visits[p] * self._chance(Job(p, target=q))
        return share

    def _chance(self, job: Job) -> Exact:
        chance = self.one if job.phase == UNDRAWN else self._phases(job.pair)[job.phase]
        if job.target == UNDRAWN or self.setting.view.is_adaptive(job.pair):
            return chance
        return chance * self.setting.chances(job.pair)[job.target]

    def _phase_law(self, p: int) -> list[Exact]:
        """The share of a service that is spent in each phase."""
        service = self.setting.quantities.services[p]
        rows = [
            {
                k: rate
                for k, (h, s) in enumerate(zip(hidden, service.start, strict=True))
                if (rate := h + ending[0] * s) != 0
            }
            for hidden, ending in zip(service.hidden, service.ending, strict=True)
        ]
        weights = self.setting.stationary(rows)
        return [weight / sum(weights) for weight in weights]

    def _ratio(self, other: tuple[Exact, ...], mine: tuple[Exact, ...]) -> Exact:
        """The quotient of two weights, from their parts."""
        ratio = self.one
        for theirs, own in zip(other, mine, strict=True):
            if theirs is not own:
                ratio = ratio * (theirs / own)
        return ratio

    def _flows(self) -> Iterator[tuple[State, list[tuple[int, int, Exact, int]]]]:
        """Each state's flows: the other state, the station, the flow, and +1 for in or -1."""
        chain, station = self.chain, self.setting.view.station_of
        arcs: dict[int, list[tuple[int, int, Exact, int]]] = {
            chain.index[s]: [] for s in self.states
        }
        for k in arcs:
            state = chain.states[k]
            for (rate, other, moves, _), to in zip(
                chain.transitions[k], chain.targets[k], strict=True
            ):
                if to != k:
                    changed = (
                        i
                        for i, (a, b) in enumerate(zip(state.lines, other.lines, strict=True))
                        if a != b
                    )
                    ends = (
                        (station[moves[0][0]], station[moves[0][1]])
                        if moves
                        else (next(changed, -1),) * 2
                    )
                    arcs[k].append((to, ends[0], rate, -1))
                    arcs[to].append((k, ends[1], rate, 1))
        parts = {k: self.parts[chain.states[k]] for k in arcs}
        for done, (k, own) in enumerate(arcs.items()):
            self.setting.tick(f"checking state {done:,} of {len(arcs):,}")
            state = chain.states[k]
            if sum(state.counts) >= self.edge:
                continue
            # Flows are per unit of the state's weight, unless that is 0.
            unit = (self.one,) * len(parts[k]) if 0 in parts[k] else parts[k]
            ratios = {j: self._ratio(parts[j], unit) for j in {k, *(a[0] for a in own)}}
            yield (
                state,
                [(j, i, rate * ratios[j if sign > 0 else k], sign) for j, i, rate, sign in own],
            )

    def _cancels(self, flows: Sequence[tuple[int, int, Exact, int]], by: int | None) -> bool:
        groups: dict[Any, dict[Exact, int]] = {}
        for flow in flows:
            own = groups.setdefault(None if by is None else flow[by], {})
            own[flow[2]] = own.get(flow[2], 0) + flow[3]
        sums = (frozenset(item for item in own.items() if item[1]) for own in groups.values())
        return all(not terms or self._vanishes(terms) for terms in sums)

    def check(self) -> str | Counterexample:
        """The kind of balance that holds, or a state where none does."""
        kinds: dict[str, int | None] = {"detailed": 0, "station": 1, "global": None}
        for state, flows in self._flows():
            while kinds and not self._cancels(flows, next(iter(kinds.values()))):
                if len(kinds) > 1:
                    kinds.pop(next(iter(kinds)))
                    continue
                inflow, outflow = ([f[2].expr for f in flows if f[3] == sign] for sign in (1, -1))
                if found := _failure(self.setting, state.counts, inflow, outflow):
                    return found
                break
        return next(iter(kinds))

    def check_weights(self) -> Counterexample | None:
        """A state in which the candidate is not positive, for some valid values of the symbols.

        One that balances is a multiple of the stationary law, so one state speaks for them all.
        """
        setting, domain = self.setting, self.setting.domain
        if self.candidate.is_listed:
            return None
        weights = {
            counts: sympy.Mul(*(part.expr for part in self.candidate.parts(counts)))
            for counts in map(
                self.counts_of, self.states[: _MOST_WEIGHED if self.edge == math.inf else None]
            )
        }
        applied = {own for scope in self.candidate.scopes.values() for own in scope.applied}
        doubtful = [own for own in applied if not domain.has_value(*own)]
        signs = (domain.sign(weight) == 1 for weight in weights.values())
        if (any if self.edge == math.inf else all)(signs) and not doubtful:
            return None
        for point in islice(setting.points(weights.values()), _MOST_WEIGHED):
            at_point = ((op, [sympy.S(a).xreplace(point) for a in args]) for op, args in doubtful)
            is_defined = all(domain.has_value(*own) for own in at_point)
            for counts, weight in weights.items():
                value = weight.xreplace(point) if is_defined else sympy.nan
                if value is sympy.nan or value.is_positive is False:
                    values = {name: own.subs(point) for name, own in setting.symbols.items()}
                    state = {setting.view.pair_name(p): n for p, n in enumerate(counts)}
                    return Counterexample(state, None, None, None, values, value, weight=weight)
        raise NotApplicableError(
            "undecided: the candidate balances, but could not be shown to be positive and defined "
            "for all values.\n  Add what makes it so to `assume`."
        )

    def check_aggregated(self) -> Counterexample | None:
        """Solve the chain: first at one rational point, which refutes quickly."""
        setting = self.setting
        claimed = {
            c: sympy.Mul(*(p.expr for p in self.candidate.parts(c)))
            for c in map(self.counts_of, self.states)
        }
        for point in islice(setting.points(claimed.values()), 1):
            if weights := weights_at(setting, point):
                at_point = {counts: value.xreplace(point) for counts, value in claimed.items()}
                if found := self._compared(
                    aggregated(setting, self.counts_of, weights), at_point, point
                ):
                    return found
                if not point:
                    return None
        expression, weights = symbolic_weights(setting)
        true = {c: expression(w) for c, w in aggregated(setting, self.counts_of, weights).items()}
        return self._compared(true, claimed, {})

    def _compared(
        self, true: dict[Counts, Any], claimed: dict[Counts, Any], point: dict[Any, Any]
    ) -> Counterexample | None:
        first = next((counts for counts in true if claimed[counts] != 0), next(iter(true)))
        for counts, weight in true.items():
            sides = [weight / true[first]], [claimed[counts] / (claimed[first] or 1)]
            if not vanishes([sides[0][0], -sides[1][0]]) and (
                found := _failure(self.setting, counts, *sides, point)
            ):
                return found
        return None


def _failure(
    setting: Setting,
    counts: Counts,
    inflow: list[Any],
    outflow: list[Any],
    fixed: dict[Any, Any] | None = None,
) -> Counterexample | None:
    """None if the sum is zero after all, through an identity of roots or exponentials."""
    terms = [*inflow, *(-term for term in outflow)]
    if (shown := refuted_at(setting, terms)) is None:
        return None
    values = setting.values_at(fixed or shown[0])
    state = {setting.view.pair_name(p): n for p, n in enumerate(counts)}
    gain, loss, residual = (sympy.factor(sympy.Add(*own)) for own in (inflow, outflow, terms))
    return Counterexample(state, gain, loss, residual, values, shown[1])


def _balanced(balance: Balance, scope: str, kind: str) -> Verdict:
    name = balance.candidate.name
    if wrong := balance.check_weights():
        scope = scope.replace("for all", "for some")
        return Verdict(False, f"{name} is no distribution {scope}", counterexample=wrong)
    return Verdict(True, f"{name} holds {scope}", kind)


def verify_finite(setting: Setting, candidate: Candidate, edge: float = math.inf) -> Verdict:
    states, view = setting.chain.recurrent, setting.view
    size = f"the population {view.jobs} and " if view.is_closed else ""
    assumed = (
        f" with {' and '.join(setting.assumptions.texts)}" if setting.assumptions.texts else ""
    )
    scope = f"on this chain alone: {len(states):,} states, "
    scope += f"with {size}the capacities as given{setting.generality}{assumed}"
    countings = {real_counts: ""}
    if any(state.blocked for state in states):
        countings = {moved_on: ", a blocked job counting at its destination"}
        countings |= (
            {} if candidate.is_listed else {real_counts: ", a blocked job counting at its sender"}
        )
    failures: list[Any] = []
    undecided: list[Any] = []
    for counts_of, counting in countings.items():
        try:
            balance = Balance(setting, candidate, counts_of, edge)
            found = balance.check()
        except ModelError:  # a factor may have no value at a count that only this counting has
            if counts_of is moved_on and len(countings) > 1:
                continue
            raise
        how = (
            f"; extended from the job counts to the full state{counting}"
            if balance.is_extended
            else counting
        )
        if isinstance(found, str):
            return _balanced(balance, f"{scope}{how}", found)
        (undecided if balance.is_extended else failures).append((balance, found, counting))
    for balance, _, counting in undecided:
        how = f"; the chain was aggregated to the job counts{counting}"
        if (wrong := balance.check_aggregated()) is None:
            return _balanced(balance, f"{scope}{how}", "global")
        failures.append((balance, wrong, how))
    _, wrong, how = failures[0]
    return Verdict(
        False,
        f"{candidate.name} fails {scope.replace('for all', 'for some')}{how}",
        counterexample=wrong,
    )
