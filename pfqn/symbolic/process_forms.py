"""Finding and proving a product form of a process, in the shape that a solver needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.parser import ONE, Node
from pfqn.model.expressions.trees import (
    all_of,
    applied,
    conjuncts,
    factors_of,
    named,
    names_in,
    product_of,
    substituted,
    subtrees,
    sum_of,
    tree_of,
)
from pfqn.model.expressions.writing import written
from pfqn.model.process import Process
from pfqn.symbolic.families.balance import Attempt, Prover
from pfqn.symbolic.families.exposition import count_of
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.guessing import guesses
from pfqn.symbolic.families.invariants import are_bounded, in_single_counts, invariants_of
from pfqn.symbolic.families.polytope import Connection, Range, ranges_in, ranges_of
from pfqn.symbolic.families.processes import family_of
from pfqn.symbolic.families.products import N, Products
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Ratios

_MOST_SHOWN = 12


class SeparableRate(NamedTuple):
    """A constant, times a function of `n` for some counts, within some ranges."""

    constant: Node
    factors: dict[int, Node]
    ranges: list[Range]


class ProvedForm:
    """The stationary law is the product of the counts' factors, on the states within `ranges`."""

    def __init__(self, family: Family, weight: Ratios, attempt: Attempt) -> None:
        self.family, self.attempt = family, attempt
        self.ratios = [substituted(weight.trees[count], {count: N}) for count in family.counts]
        self.ranges = ranges_in(family, attempt.states, family.logic)
        self.rates = {rule.name: self._separated(rule) for rule in family.rules}

    def _separated(self, rule: Rule) -> SeparableRate:
        counts, ranges = list(self.family.counts), []
        parts: dict[int, list[tuple[Node, bool]]] = {}
        for tree, is_guard in _switched(rule):
            if len(read := names_in(tree)) <= 1:
                k = counts.index(read.pop()) if read else -1
                parts.setdefault(k, []).append((substituted(tree, {counts[k]: N}), is_guard))
            elif is_guard:
                ranges += ranges_of(self.family, tree, self.attempt.logic)
            else:
                raise UndecidableError(f"the rate of {rule.name} is no product over the counts")
        factors = {}
        for k, trees in parts.items():
            # A rate need not have a value where a guard of its count fails.
            tests = all_of(tree for tree, is_guard in trees if is_guard)
            value = product_of(tree for tree, is_guard in trees if not is_guard)
            factors[k] = value if tests == ONE else applied("if", tests, value, 0)
        return SeparableRate(factors.pop(-1, ONE), factors, ranges)

    def require_connected(self, movable: Sequence[int]) -> None:
        connection = Connection(self.family, self.attempt.states, self.attempt.logic)
        if not connection.is_proved(self.ranges, movable):
            raise NotApplicableError(
                "a product form was proved, but not that every state within its limits is reached."
            )

    def shrinks(self, i: int, first: int, factors: Sequence[Node], ratio: Fraction) -> bool:
        """Whether, above `first`, a count's weight times each factor falls by this ratio a step."""
        terms = (
            applied(
                "<=", product_of([self.ratios[i], own]), product_of([tree_of(ratio), _before(own)])
            )
            for own in factors
        )
        return self._holds_above(i, first, all_of(terms))

    def steady_ratio(self, i: int, first: int, factors: Sequence[Node]) -> Fraction | None:
        """A count's ratio above `first`, if neither that nor any of the factors changes there."""
        term = self.family.plain(substituted(self.ratios[i], {"n": tree_of(first + 1)}))
        if term is None or term.powers:
            return None
        same = (applied("==", own, _before(own)) for own in factors)
        claim = all_of([applied("==", self.ratios[i], tree_of(term.scale)), *same])
        return term.scale if self._holds_above(i, first, claim) else None

    def grows(self, i: int, first: int) -> bool:
        """Whether a count's weight never falls above `first`."""
        return self._holds_above(i, first, applied(">=", self.ratios[i], 1))

    def _holds_above(self, i: int, first: int, tree: Node) -> bool:
        count = named(self.family.counts[i])
        claim = applied("or", applied("<=", count, first), substituted(tree, {"n": count}))
        try:
            return self.family.implies(claim)
        except UndecidableError:
            return False

    def __str__(self) -> str:
        products, parts = Products(self.family), []
        for count, ratio in list(zip(self.family.counts, self.ratios, strict=True))[:_MOST_SHOWN]:
            closed = products.of(ratio)
            if closed is None:
                parts.append(f"prod({written(ratio)} for n = 1..{count})")
            elif closed != ONE:
                parts.append(written(product_of([substituted(closed, {"n": named(count)})])))
        parts += ["..."] * (len(self.ratios) > _MOST_SHOWN)
        states = written(all_of(map(_inclusive, self.attempt.states[:_MOST_SHOWN])))
        return (" * ".join(parts) or "1") + f", where {states}" * bool(self.attempt.states)

    @property
    def effort(self) -> str:
        return f"{self.attempt.kind} balance was proved in {count_of(self.attempt)} cases"


def _inclusive(state: Node) -> Node:
    """A sum of counts is at most 4000, rather than below 4001."""
    left, right = state.args if state.op == "<" else (ONE, N)
    is_whole = all(
        own.op in ("name", "add", "mul") or (own.op == "number" and own.value % 1 == 0)
        for own in (*subtrees(left), right)
    )
    return applied("<=", left, right.value - 1) if is_whole and right.op == "number" else state


def _before(tree: Node) -> Node:
    return substituted(tree, {"n": sum_of([N, -1])})


def _switched(rule: Rule) -> Iterator[tuple[Node, bool]]:
    """The conditions and the factors of a rule, each with whether it is a condition."""
    yield from ((own, True) for own in conjuncts(rule.when))
    parts = factors_of(rule.rate)
    for part in parts:
        if part.op == "if" and part.args[2] == tree_of(0):
            yield from ((own, True) for own in conjuncts(part.args[0]))
            parts += factors_of(part.args[1])
        else:
            yield part, False


def proved_form(process: Process) -> ProvedForm:
    """For a process all of whose parameters have values."""
    if process.function:
        raise NotApplicableError("a process from a function has no expressions to prove a form by.")
    try:
        family, prover = in_single_counts(family_of(process, {}, {})[0]), None
        for weight in guesses(family):
            prover = prover or Prover(family, invariants_of(family))
            if not (attempt := prover.attempt(weight, is_hasty=True)).failures:
                return ProvedForm(family, weight, attempt)
    except UndecidableError as error:
        raise NotApplicableError(f"no product form could be used: {error}.") from None
    raise NotApplicableError("no product form was found and proved.")


def is_finite(process: Process) -> bool:
    """True only if it is proved that the process has finitely many states."""
    try:
        family = family_of(process, {}, {})[0]
        return are_bounded(family, Prover(family, invariants_of(family)).logic)
    except UndecidableError:
        return False
