"""The states of one size as linear limits, and a proof that all of them are reached."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from pfqn.model.expressions.parser import COMPARISONS, Node
from pfqn.model.expressions.trees import all_of, applied, conjuncts, less, subtrees
from pfqn.model.expressions.writing import written
from pfqn.numerics.graph import reachable
from pfqn.symbolic.families.cases import as_condition
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.invariants import vectors_of
from pfqn.symbolic.families.logic import WHOLE, Logic
from pfqn.symbolic.families.terms import UndecidableError

Vector = tuple[int, ...]
_MOST_CHOICES = 4
_MOST_PAIRED = 40


class Range(NamedTuple):
    """least ≤ weights · counts ≤ most, where an end that is None is open."""

    weights: Vector
    least: int | None
    most: int | None

    @property
    def members(self) -> list[int]:
        return [i for i, weight in enumerate(self.weights) if weight]


def ranges_of(family: Family, tree: Node, logic: Logic) -> list[Range]:
    """Linear conditions that say the same as this one, where the `logic` holds."""
    if (plain := _range(family, tree)) is not None:
        return [plain]
    truth, found = family.formula(tree, family.ring.variables), {}
    within = logic.with_facts([(truth, WHOLE)])
    for part in (own for own in subtrees(tree) if own.op in COMPARISONS):
        for choice in _choices(part) if len([*_extremes(part)]) <= _MOST_CHOICES else ():
            if (own := _range(family, choice)) is not None and family.implies(choice, within):
                found[choice] = own
    if not family.implies(tree, logic.with_facts(family.facts([all_of(found)]))):
        raise UndecidableError(f"the condition {written(tree)} is not linear")
    return list(found.values())


def _extremes(tree: Node) -> Iterator[Node]:
    return (own for own in subtrees(tree) if own.op in ("min", "max"))


def _choices(tree: Node) -> Iterator[Node]:
    """With each min and max replaced by one of its arguments."""
    if tree.op in ("min", "max"):
        return (own for arg in tree.args for own in _choices(arg))
    return (Node(tree.op, args, tree.value) for args in product(*map(_choices, tree.args)))


def _range(family: Family, tree: Node) -> Range | None:
    if tree.op not in COMPARISONS or (gap := family.plain(less(*tree.args))) is None:
        return None
    if not isinstance(simple := as_condition(gap, tree.op), tuple):
        return None
    (factor, op, _, _), holds = simple
    if not factor.linear or (op == "==" and not holds):
        return None
    weights, edge = (
        tuple(factor.linear.get(own, 0) for own in family.counts),
        -factor.linear.get("", 0),
    )
    if op == "==":
        return Range(weights, edge, edge)
    edge += op == ">"
    return Range(weights, edge, None) if holds else Range(weights, None, edge - 1)


def ranges_in(family: Family, trees: Sequence[Node], logic: Logic) -> list[Range]:
    return [
        own for tree in trees for part in conjuncts(tree) for own in ranges_of(family, part, logic)
    ]


class Connection:
    """Every state is recurrent, so two that a rule links reach each other, either way."""

    def __init__(self, family: Family, states: Sequence[Node], logic: Logic) -> None:
        self.family, self.logic, self.translator = family, logic, logic.translator
        variables = family.ring.variables
        self.counts = [self.translator.variable(count) for count in family.counts]
        self.inside = self.translator.all(
            [family.formula(all_of(states), variables), *(own >= 0 for own in self.counts)]
        )
        ways: dict[Vector, list[Any]] = {}
        for rule, vector in zip(family.rules, vectors_of(family), strict=True):
            happens = family.formula(all_of([rule.when, applied("!=", rule.rate, 0)]), variables)
            back = tuple(-step for step in vector)
            ways.setdefault(tuple(vector), []).append(happens)
            came = self.translator.all([self.inside, happens])
            ways.setdefault(back, []).append(self._shifted(came, back))
        self.links = {step: self.translator.any(own) for step, own in ways.items() if any(step)}

    def _shifted(self, formula: Any, step: Vector) -> Any:
        pairs = [(own, own + k) for own, k in zip(self.counts, step, strict=True) if k]
        return self.translator.z3.substitute(formula, *pairs)

    def is_proved(self, ranges: Sequence[Range], movable: Sequence[int]) -> bool:
        """`movable` are the counts that have more than one value."""
        if len(self.translator.variables) > len(self.family.ring.names):
            return False  # a guard reads an atom, which a shift would not move
        if self._jobs_slide(ranges, movable):
            return True
        links = list(self.links.items())
        if any(self._has_one_least(links, order) for order in (1, -1)):
            return True
        for (first, here), (second, there) in (
            product(links[:], repeat=2) if len(links) <= _MOST_PAIRED else ()
        ):
            both = self.translator.all([here, self._shifted(there, first)])
            links.append((tuple(map(int.__add__, first, second)), both))
        return any(self._has_one_least(links, order) for order in (1, -1))

    def _jobs_slide(self, ranges: Sequence[Range], movable: Sequence[int]) -> bool:
        """With limits on single counts and on their sum alone, it is enough that single jobs can
        move between any neighbours of a connected graph, whenever the limits allow.
        """
        size, z3 = len(self.counts), self.translator.z3
        sums = {own.weights for own in ranges if len(own.members) > 1}
        if sums - {(1,) * size}:
            return False
        is_closed = any(own.least == own.most and own.weights == (1,) * size for own in ranges)
        nodes = [*movable, *[size] * (not is_closed)]
        neighbours: list[list[int]] = [[] for _ in range(size + 1)]
        for step, link in self.links.items():
            i, j = ((*step, k).index(k) for k in (-1, 1))
            is_single = sum(map(abs, step)) == (i < size) + (j < size) and {i, j} <= {*nodes}
            fits = self._shifted(self.inside, step)
            if is_single and self.logic.check([fits, z3.Not(link)], WHOLE) is False:
                neighbours[i].append(j)
        return len(reachable(neighbours, nodes[:1])) == len(nodes)

    def _has_one_least(self, links: Sequence[tuple[Vector, Any]], order: int) -> bool:
        """Whether all states but one are linked to one that comes earlier in a dictionary."""
        translator = self.translator
        down = (link for step, link in links if step[::order] < (0,) * len(step))
        is_least = translator.all([self.inside, translator.z3.Not(translator.any(down))])
        pairs = [
            (own, translator.z3.Int(f"other {own}", translator.context)) for own in self.counts
        ]
        differ = translator.any(own != other for own, other in pairs)
        second = translator.z3.substitute(is_least, *pairs)
        return self.logic.check([is_least, second, differ], WHOLE) is False
