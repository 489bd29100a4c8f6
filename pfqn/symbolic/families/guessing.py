"""Guesses at a product form, from the shape of the rates. The prover decides whether one is right.

A count's factor has the ratio y b(n - 1) / f(n), where f and b are how the rates that take from it
and add to it depend on it. The constants y come from the traffic equations between the complexes:
the sets of counts that a transition takes, or gives.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from pfqn.model.expressions.parser import ONE, Node
from pfqn.model.expressions.trees import (
    ZERO,
    factors_of,
    named,
    names_in,
    over,
    product_of,
    substituted,
    sum_of,
)
from pfqn.numerics.graph import closed_components
from pfqn.numerics.stationary import eliminate
from pfqn.symbolic.families.cases import Case, UndefinedError, cases
from pfqn.symbolic.families.evaluation import power, value_of
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.terms import Term, UndecidableError
from pfqn.symbolic.families.weights import Ratios

Change = dict[str, int]
Complex = tuple[tuple[str, int], ...]
# The counts of the other states at which the rates are looked at, until none is 0.
_LEVELS = (0, 1, 2, 5)
_MOST_STEP = 20


def parts_of(rate: Node) -> list[Node]:
    """The factors of a rate, where it is not 0."""
    parts = []
    for part in factors_of(rate):
        is_switch = part.op == "if" and part.args[2] == ZERO
        parts += parts_of(part.args[1]) if is_switch else [part]
    return parts


class _Reaction(NamedTuple):
    """A rule that takes so many of some counts, and gives so many of others."""

    rule: Rule
    taken: Change
    given: Change


def guesses(family: Family) -> Iterator[Ratios]:
    reactions = []
    for rule in family.rules:
        steps = {} if rule.index else family.steps(rule, family.ring.variables)
        if rule.index or any(abs(step.scale) > _MOST_STEP for step in steps.values()):
            return
        if steps and rule.rate != ZERO:
            taken, given = (
                {count: abs(int(own.scale)) for count, own in steps.items() if own.scale * sign > 0}
                for sign in (-1, 1)
            )
            reactions.append(_Reaction(rule, taken, given))
    shapes = {count: _shape(family, reactions, count) for count in family.counts}
    mass_action = {count: (ONE, named(count)) for count in family.counts}
    catalysed = [_with_catalysts(family, own) for own in reactions]
    seen = set()
    for way in (
        (reactions, shapes, False),
        (reactions, shapes, True),
        (catalysed, mass_action, False),
    ):
        with suppress(UndecidableError):
            _, found = next(cases(family.logic, partial(_guess, *way)))
            if isinstance(found, dict) and (key := tuple(found.values())) not in seen:
                seen.add(key)
                yield Ratios(found)


def _reading(family: Family, rule: Rule, count: str) -> list[Node]:
    """The factors of a rate that read this count and no other."""
    return [own for own in parts_of(rule.rate) if names_in(own) & {*family.counts} == {count}]


def _shape(family: Family, reactions: Sequence[_Reaction], count: str) -> tuple[Node, Node]:
    """b and f, from the first rules that add one and take one."""
    rising = (_reading(family, own.rule, count) for own in reactions if own.given.get(count) == 1)
    falling = (_reading(family, own.rule, count) for own in reactions if own.taken.get(count) == 1)
    return product_of(next(rising, [])), product_of(next(falling, [named(count)]))


def _with_catalysts(family: Family, reaction: _Reaction) -> _Reaction:
    """Under mass action, a rate has one factor for each unit that it takes, and may give back."""
    rule, taken, given = reaction.rule, dict(reaction.taken), dict(reaction.given)
    for count in names_in(rule.rate) & {*family.counts}:
        if (more := len(_reading(family, rule, count)) - taken.get(count, 0)) > 0:
            taken[count], given[count] = taken.get(count, 0) + more, given.get(count, 0) + more
    return _Reaction(rule, taken, given)


def _guess(
    reactions: Sequence[_Reaction],
    shapes: Mapping[str, tuple[Node, Node]],
    of_holes: bool,
    case: Case,
) -> dict[str, Node] | None:
    """With `of_holes`, it is the free places that obey the traffic equations."""
    ring, numbers = case.ring, dict[Complex, int]()
    rows: list[dict[int, Term]] = []
    for reaction in reactions:
        ends = [tuple(sorted(own.items())) for own in (reaction.taken, reaction.given)]
        source, target = (
            numbers.setdefault(k, len(numbers)) for k in ends[:: -1 if of_holes else 1]
        )
        rows += [{} for _ in range(len(numbers) - len(rows))]
        if (constant := _constant(case, reaction, shapes)) is None:
            return None
        rows[source][target] = rows[source].get(target, ring.zero) + constant
    components = closed_components(rows)
    if sum(map(len, components)) < len(rows):
        return None
    complexes, equations = list(numbers), []
    for members in components:
        own = [{members.index(j): rate for j, rate in rows[i].items()} for i in members]
        weights = eliminate(own, ring.one)
        for member, weight in zip(members[1:], weights[1:], strict=True):
            change = {count: Fraction(step) for count, step in complexes[member]}
            for count, step in complexes[members[0]]:
                change[count] = change.get(count, Fraction(0)) - step
            equations.append((change, (weight / weights[0]) ** (-1 if of_holes else 1)))
    constants, found = _solved(case, equations), {}
    for count, (rising, falling) in shapes.items():
        before = substituted(rising, {count: sum_of([named(count), -1])})
        found[count] = over(product_of([constants.get(count, ring.one).tree, before]), falling)
    return found


def _constant(
    case: Case, reaction: _Reaction, shapes: Mapping[str, tuple[Node, Node]]
) -> Term | None:
    """A rule's rate, without what the shapes account for."""
    ring, (rule, taken, given) = case.ring, reaction

    def shape(count: str, which: int, n: int) -> Term:
        return value_of(case, shapes[count][which], ring.variables | {count: ring.number(n)})

    for level in _LEVELS:
        counts = {count: ring.number(level + taken.get(count, 0)) for count in shapes}
        with suppress(UndefinedError):
            found = value_of(case, product_of(parts_of(rule.rate)), ring.variables | counts)
            for which, steps in enumerate((given, taken)):
                for count, step in steps.items():
                    for n in range(level + which, level + which + step):
                        found *= case.inverse(shape(count, which, n))
            if found:
                return found
    return None


def _solved(case: Case, equations: list[tuple[dict[str, Fraction], Term]]) -> dict[str, Term]:
    """Each equation gives a product of powers of the constants. One that is left free is 1.

    An equation that contradicts the others is passed over: it is a condition for the proof to find.
    """

    def raised(base: Term, exponent: Fraction) -> Term:
        return power(case, base, case.ring.number(exponent))

    pivots: list[tuple[str, dict[str, Fraction], Term]] = []
    for powers, value in equations:
        for count, row, known in pivots:
            if times := powers.get(count):
                powers = {k: powers.get(k, 0) - times * row.get(k, 0) for k in {**powers, **row}}
                value /= raised(known, times)
        if powers := {count: own for count, own in powers.items() if own}:
            count = min(powers, key=lambda own: (abs(powers[own]) != 1, powers[own] < 0))
            row = {k: own / powers[count] for k, own in powers.items()}
            pivots.append((count, row, raised(value, 1 / powers[count])))
    found: dict[str, Term] = {}
    for count, row, known in reversed(pivots):
        others = (raised(found[k], own) for k, own in row.items() if k in found)
        found[count] = known / math.prod(others, start=case.ring.one)
    return found
