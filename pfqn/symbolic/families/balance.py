"""The balance equation of any state of a family, proved in groups of flows that cancel.

Let S be a set that holds the start and is never left, and let a weight be positive and balance on
S. If the flows have a finite sum, no state of S is transient. So S falls into closed classes, and
the weight is stationary on each. It need not be known which states of S are really reached.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

from pfqn.errors import listing
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import less, reads
from pfqn.symbolic.families.cases import Case, UndefinedError, as_condition, cases
from pfqn.symbolic.families.evaluation import Values, holds, value_of
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.identities import Outcome, vanishing
from pfqn.symbolic.families.logic import Logic
from pfqn.symbolic.families.sums import summed
from pfqn.symbolic.families.terms import Factor, Term, UndecidableError
from pfqn.symbolic.families.weights import Demand, Ratios, Weight

_MOST_FAILURES = 24
DETAILED, LOCAL, GLOBAL = "detailed", "station", "global"


class Flow(NamedTuple):
    """A rule's flow into the state, or out of it. `towards` leads to the other state."""

    rule: Rule
    is_inward: bool
    towards: tuple[tuple[str, int], ...]

    def part(self, sign: int) -> tuple[tuple[str, int], ...]:
        """The counts of which the other state has more, or with a `sign` of -1 fewer."""
        return tuple((count, abs(step)) for count, step in self.towards if step * sign > 0)


Flows = list[tuple[Flow, Term]]


class Group(NamedTuple):
    title: str
    cases: list[Outcome[Flows]]


class Attempt(NamedTuple):
    """The proof is complete unless there are `failures`."""

    states: list[Node]
    groups: list[Group]
    kind: str
    failures: list[Outcome[Flows]]
    logic: Logic


def _counted(part: Sequence[tuple[str, int]]) -> str:
    return listing([f"{step} of {count}" for count, step in part], 8)


def _exchanges(flow: Flow) -> str:
    moves = [f"{count} {'+-'[step < 0]} {abs(step)}" for count, step in flow.towards]
    return f"The flows between the state and the one with {', '.join(moves)}"


def _jobs(flow: Flow) -> str:
    if part := flow.part(-1):
        return f"The inflows that add {_counted(part)}, and the outflows that take the same"
    return "The inflows that add to no count, and the outflows that take from none"


def _holes(flow: Flow) -> str:
    if part := flow.part(1):
        return f"The inflows that take {_counted(part)}, and the outflows that add the same"
    return "The inflows that take from no count, and the outflows that add to none"


def _touched(flow: Flow) -> str:
    return f"The flows that change {listing([count for count, _ in flow.towards], 8)}"


# Ways to group the flows, from the finest on. Each gives the title of a flow's group.
_GROUPINGS: tuple[tuple[str, Callable[[Flow], str]], ...] = (
    (DETAILED, _exchanges),
    (LOCAL, _jobs),
    (GLOBAL, _holes),
    (GLOBAL, _touched),
)


class _InvalidError(Exception):
    """A rate has no value."""


class Prover:
    """`states` are conditions that hold at the start, and that no rule breaks."""

    def __init__(self, family: Family, states: list[Node]) -> None:
        self.family, self.states, self.ring = family, states, family.ring
        self.logic = family.logic.with_facts(family.facts(states))

    @cached_property
    def _equations(self) -> list[Factor]:
        gaps = (self.family.plain(less(*own.args)) for own in self.states if own.op == "==")
        simple = (as_condition(gap, "==") for gap in gaps if gap is not None)
        return [own[0].factor for own in simple if isinstance(own, tuple)]

    @cached_property
    def flows(self) -> list[Flow]:
        flows = []
        for rule in self.family.rules:
            index = {rule.index.name: self.ring.one} if rule.index else {}
            steps = self.family.steps(rule, self.ring.variables | index)
            for sign in (-1, 1) if steps or rule.index else ():
                moves = ((c, sign * int(steps[c].scale)) for c in self.family.counts if c in steps)
                flows.append(Flow(rule, sign < 0, tuple(moves)))
        return flows

    def attempt(self, weight: Weight, is_hasty: bool = False) -> Attempt:
        """With `is_hasty`, it stops at the first case that fails."""
        most = 1 if is_hasty else _MOST_FAILURES
        if failures := list(islice(self._preliminaries(weight), most)):
            return Attempt(self.states, [], GLOBAL, failures, self.logic)
        left, groups, kind = self.flows, [], DETAILED
        tried: set[Hashable] = set()
        for own_kind, title_of in _GROUPINGS:
            kind = own_kind if left else kind
            members: dict[str, list[Flow]] = {}
            for flow in left:
                members.setdefault(title_of(flow), []).append(flow)
            for title, flows in members.items():
                if (key := tuple(map(id, flows))) not in tried and (
                    outcomes := self._cancelling(weight, flows)
                ):
                    groups.append(Group(title, outcomes))
                    left = [flow for flow in left if id(flow) not in key]
                tried.add(key)
        outcomes, failures = [], []
        for outcome in self._outcomes(weight, left) if left else ():
            (outcomes if outcome.is_proved else failures).append(outcome)
            if len(failures) == most:
                break
        if left:
            groups.append(Group("All other flows" if groups else "All flows", outcomes))
        return Attempt(self.states, groups, kind, failures, self.logic)

    def sides_at(self, weight: Weight, point: Mapping[str, Fraction]) -> tuple[Term, Term] | None:
        """The flows into one state and out of it, in the symbols if those need no cases."""
        ring = self.ring

        def sides(values: Values, case: Case) -> tuple[Term, Term]:
            terms = [(own.is_inward, self._flow(case, values, weight, own)) for own in self.flows]
            inflow, outflow = (ring.sum(t for own, t in terms if own == s) for s in (True, False))
            return inflow, outflow

        for names in (ring.wholes, ring.names):
            values = ring.variables | {name: ring.number(point[name]) for name in names}
            with suppress(UndecidableError, _InvalidError):
                case, found = next(cases(self.logic, partial(sides, values)))
                if not (case.path or isinstance(found, UndefinedError)):
                    return found
        return None

    def _cancelling(self, weight: Weight, flows: list[Flow]) -> list[Outcome[Flows]] | None:
        outcomes = []
        try:
            for outcome in self._outcomes(weight, flows):
                if not outcome.is_proved:
                    return None
                outcomes.append(outcome)
        except UndecidableError:  # it is raised again, if no other grouping avoids it
            return None
        return outcomes

    def _outcomes(self, weight: Weight, flows: list[Flow]) -> Iterator[Outcome[Flows]]:
        def work(case: Case, values: Values) -> tuple[Term, Flows]:
            try:
                found = [(flow, self._flow(case, values, weight, flow)) for flow in flows]
            except _InvalidError:
                return self.ring.zero, []
            residual = self.ring.sum(term if flow.is_inward else -term for flow, term in found)
            return residual, [own for own in found if own[1]]

        return vanishing(self.logic, work, self._equations)

    def _flow(self, case: Case, values: Values, weight: Weight, flow: Flow) -> Term:
        """Per unit of the state's weight."""
        rule, family = flow.rule, self.family

        def single(values: Values) -> Term:
            if not flow.is_inward:
                return self._rate(case, rule, values)
            before = family.shifted(rule, values, -1)
            is_state = all(case.compares(before[count], ">=") for count in rule.change) and all(
                holds(case, own, before) for own in self.states if reads(own, rule.change)
            )
            if not is_state or not (rate := self._rate(case, rule, before)):
                return self.ring.zero
            steps = {count: -step for count, step in family.steps(rule, values).items()}
            return rate * weight.ratio(case, values, steps)

        if not rule.index:
            return single(values)
        name, *ends = rule.index
        first, last = (value_of(case, end, values) for end in ends)
        return summed(case, name, first, last, lambda k: single({**values, name: k}))

    def _rate(self, case: Case, rule: Rule, values: Values) -> Term:
        try:
            is_enabled = holds(case, rule.when, values)
            return value_of(case, rule.rate, values) if is_enabled else self.ring.zero
        except UndefinedError as error:
            if self.family.start is None:
                raise _InvalidError from None
            raise UndefinedError(f"the rate of {rule.name} may have no value: {error}") from None

    def _preliminaries(self, weight: Weight) -> Iterator[Outcome[Flows]]:
        """The cases in which a rate is negative, or the weight is not positive or has no value."""
        for rule in self.family.rules if self.family.start is not None else ():
            for case, found in cases(self.logic, partial(self._require_valid, rule)):
                if found and self.logic.check(self.logic.literals(case.path)) is not False:
                    yield Outcome(case.path, None, None, str(found))
        failures: list[Outcome[Flows]] = []
        for way in weight.demands():
            failures = list(islice(self._unmet(self.logic, way), _MOST_FAILURES))
            if not failures:
                break
        yield from failures
        if isinstance(weight, Ratios) and (squares := list(weight.squares())):
            below = self.family.logic.with_facts(self.family.facts(weight.below))
            yield from self._unmet(below, squares)

    def _unmet(self, logic: Logic, demands: Sequence[Demand]) -> Iterator[Outcome[Flows]]:
        def work(demand: Demand, case: Case, values: Values) -> tuple[Term, Flows]:
            return demand(case, values), []

        for demand in demands:
            outcomes = vanishing(logic, partial(work, demand), [])
            yield from (own for own in outcomes if not own.is_proved)

    def _require_valid(self, rule: Rule, case: Case) -> None:
        values = self.ring.variables
        if rule.index:
            name, first, last = rule.index
            if case.compares(values[name] - value_of(case, first, values), "<") or case.compares(
                values[name] - value_of(case, last, values), ">"
            ):
                return
        if case.compares(self._rate(case, rule, values), "<"):
            raise UndefinedError(f"the rate of {rule.name} may be negative")
