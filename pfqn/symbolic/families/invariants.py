"""Conditions that hold in every state that a family can reach, whatever its sizes.

Candidates come from the guards and the conserved sums. Those that fail at the start, or that some
rule can break while all the others hold, are dropped until none is left to drop (Houdini).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import Any

import flint

from pfqn.model.expressions.parser import COMPARISONS, Node
from pfqn.model.expressions.trees import (
    ZERO,
    applied,
    conjuncts,
    factors_of,
    less,
    named,
    names_in,
    product_of,
    reads,
    substituted,
    subtrees,
    sum_of,
)
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.logic import MIXED, WHOLE, Logic
from pfqn.symbolic.families.terms import UndecidableError

_MOST_PAIRED = 16
_HUGE = 10**30


def invariants_of(family: Family, in_pairs: bool = False) -> list[Node]:
    """None of them follows from the others. `in_pairs` also tries "this or that"."""
    candidates = [*family.hints]
    if family.start is not None:
        candidates = [*_conserved(family), *candidates, *_from_rules(family)]
        candidates += _remainders(family)
    if in_pairs:
        tests = (own for rule in family.rules if not rule.index for own in conjuncts(rule.when))
        simple = list(dict.fromkeys(map(family.tidied, tests)))[:_MOST_PAIRED]
        candidates += [applied("or", *pair) for pair in combinations(simple, 2)]
    formulas = {}
    for tree in dict.fromkeys(map(family.tidied, candidates)):
        with suppress(UndecidableError):
            if reads(tree, family.counts):
                formulas[tree] = family.formula(tree, family.ring.variables)
    return _independent(family, _inductive(family, formulas))


def vectors_of(family: Family) -> list[list[int]]:
    """The changes, which for a rule with an index are those at 0 and at 1."""
    vectors = []
    for rule in family.rules:
        for k in (0, 1) if rule.index else (0,):
            index = {rule.index.name: family.ring.number(k)} if rule.index else {}
            steps = family.steps(rule, family.ring.variables | index)
            vectors.append([int(steps[c].scale) if c in steps else 0 for c in family.counts])
    return vectors


def _moved(family: Family, weights: Sequence[int]) -> Node:
    """How far a weighted sum of the counts is from its value at the start."""
    assert family.start is not None
    pairs = [(w, count) for w, count in zip(weights, family.counts, strict=True) if w]
    now = sum_of(product_of([w, named(count)]) for w, count in pairs)
    return less(now, substituted(now, family.start))


def _conserved_weights(family: Family) -> Iterator[list[int]]:
    size = len(family.counts)
    basis, nullity = flint.fmpz_mat(vectors_of(family) or [[0] * size]).nullspace()
    for k in range(nullity):
        weights = [int(basis[i, k]) for i in range(size)]
        divisor = math.gcd(*weights) * (1 if sum(weights) >= 0 else -1)
        yield [w // divisor for w in weights]


def _conserved(family: Family) -> Iterator[Node]:
    for weights in _conserved_weights(family):
        now, start = _moved(family, weights).args
        yield applied("==", now, start.args[0])


def in_single_counts(family: Family) -> Family:
    """The same process, with each factor of a rate in one count where a conserved sum allows it.

    If a + b + c is always N, then a + b becomes N - c.
    """
    counts = {*family.counts}

    @cache
    def solutions() -> list[dict[str, Node]]:
        return [
            {count: family.tidied(less(named(count), product_of([w, _moved(family, weights)])))}
            for weights in _conserved_weights(family)
            for w, count in zip(weights, family.counts, strict=True)
            if abs(w) == 1
        ]

    def single(part: Node) -> Node:
        if len(read := names_in(part) & counts) < 2:
            return part
        ways = (family.tidied(substituted(part, own)) for own in solutions() if own.keys() <= read)
        return next((own for own in ways if len(names_in(own) & counts) < 2), part)

    rules = list(family.rules)
    for k, rule in enumerate(rules):
        if (found := [*map(single, parts := factors_of(rule.rate))]) != parts:
            rules[k] = replace(rule, rate=product_of(found))
    return family if rules == list(family.rules) else replace(family, rules=rules)


def _remainders(family: Family) -> Iterator[Node]:
    size, vectors = len(family.counts), vectors_of(family)
    for weights in [*([int(i == k) for i in range(size)] for k in range(size)), [1] * size]:
        step = math.gcd(*(sum(map(int.__mul__, weights, vector)) for vector in vectors))
        if step > 1:
            yield applied("==", applied("%", _moved(family, weights), step), 0)


def _from_rules(family: Family) -> Iterator[Node]:
    """What a rule needed before its change, said of the state after it."""
    assert family.start is not None
    for rule in family.rules:
        before = {count: less(named(count), step) for count, step in rule.change.items()}
        index = {rule.index.name: rule.index.first} if rule.index else {}
        tests = (own for tree in (rule.when, rule.rate) for own in subtrees(tree))
        gaps = [less(*own.args) for own in tests if own.op in COMPARISONS]
        gaps += [own for own in factors_of(rule.rate) + conjuncts(rule.when) if own.op == "add"]
        gaps += [own for part in factors_of(rule.rate) if part.op == "min" for own in part.args]
        found = [applied(op, gap, ZERO) for gap in gaps for op in ("<=", ">=", "<", ">")]
        for tree in (*found, *conjuncts(rule.when)):
            if reads(tree, rule.change):
                yield substituted(substituted(tree, before), index)
    for count, start in family.start.items():
        if start != ZERO:
            yield applied(">=", named(count), start)


def enabling(family: Family, rule: Rule) -> list[Any]:
    """Formulas that hold wherever the rule can happen."""
    parts = factors_of(rule.rate)
    for part in parts:
        parts += factors_of(part.args[0]) if part.op == "neg" else ()
    tests = [rule.when, *(own for own in parts if own.op not in ("inv", "neg"))]
    if rule.index:
        name, first, last = rule.index
        tests += [applied("<=", first, named(name)), applied("<=", named(name), last)]
    # A factor that reads a symbol is taken to be other than 0, which keeps the questions linear.
    chosen = [tests[0], *(own for own in tests[1:] if names_in(own) <= family.ring.wholes)]
    return [family.formula(tree, family.ring.variables, undefined=True) for tree in chosen]


def _inductive(family: Family, alive: dict[Node, Any]) -> dict[Node, Any]:
    logic, variables = family.logic, family.ring.variables
    translator = logic.translator

    def broken(known: list[Any], wanted: dict[Node, Any]) -> list[Node]:
        """Some of the wanted conditions that do not follow."""
        failing = translator.z3.Not(translator.all(wanted.values()))
        if not wanted or (answer := logic.check([*known, failing])) is False:
            return []
        if answer:
            model, is_true = logic.solver(MIXED).model(), translator.z3.is_true
            if found := [t for t, own in wanted.items() if not is_true(model.eval(own, True))]:
                return found
        negated = ((tree, translator.z3.Not(own)) for tree, own in wanted.items())
        return [tree for tree, own in negated if logic.check([*known, own]) is not False]

    def keep(before: list[Any], after: dict[Node, Any], is_step: bool) -> bool:
        count = len(alive)
        while lost := broken(
            [translator.all(alive.values()), *before] if is_step else before,
            {tree: own for tree, own in after.items() if tree in alive},
        ):
            for tree in lost:
                del alive[tree]
        return len(alive) == count

    if family.start is not None:
        keep(
            [],
            {tree: family.formula(substituted(tree, family.start), variables) for tree in alive},
            False,
        )
    steps = []
    for rule in family.rules:
        following = family.shifted(rule, variables)
        after = {t: family.formula(t, following) for t in alive if reads(t, rule.change)}
        steps.append((enabling(family, rule), after))
    while not all([keep(*step, True) for step in steps]):  # noqa: C419 (each round tries all)
        pass
    return alive


def _independent(family: Family, alive: dict[Node, Any]) -> list[Node]:
    """Alternatives are the first to go, and equations the last."""
    logic, translator = family.logic, family.logic.translator
    latest_first = list(reversed(alive))
    for tree in sorted(latest_first, key=lambda own: (own.op == "==", own.op != "or")):
        others = translator.all(own for other, own in alive.items() if other != tree)
        if logic.check([others, translator.z3.Not(alive[tree])]) is False:
            del alive[tree]
    return list(alive)


def are_bounded(family: Family, logic: Logic) -> bool:
    """Whether the states of each size are shown to be finitely many.

    They are if no count can exceed some multiple of the sizes. The one that is tried is huge.
    """
    translator = logic.translator
    counts, sizes = ([*map(translator.variable, own)] for own in (family.counts, family.sizes))
    most = _HUGE * translator.z3.Sum([1, *sizes])
    return logic.check([translator.any(count > most for count in counts)], WHOLE) is False
