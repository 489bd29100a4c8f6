"""The sizes and states at which a claim for every size is also checked exactly."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import applied, named, names_in, subtrees, sum_of
from pfqn.symbolic.families.exposition import Point
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.logic import Logic

_MOST_CONSTANT = 5000
_MOST_CONSTANTS = 12


def samples_of(
    family: Family, logic: Logic, trees: Iterable[Node], extra: Sequence[Sequence[Node]] = ()
) -> Iterator[Point]:
    """Small ones, and some on both sides of each constant that a count or a size is held against.

    Each of the `extra` lists of conditions asks for one more.
    """
    names = [*family.counts, *family.sizes]
    wishes = [[applied(">=", named(size), least) for size in family.sizes] for least in (1, 2, 3)]
    wishes += [[applied(">=", named(count), 1) for count in family.counts], *map(list, extra)]
    for variables, constant in sorted(_constants(family, trees), key=lambda own: own[::-1])[
        :_MOST_CONSTANTS
    ]:
        total = sum_of(map(named, variables))
        wishes += [[applied("==", total, constant + step)] for step in (-1, 0, 1)]
    for wish in wishes:
        if (point := logic.smallest([own for own, _ in family.facts(wish)], names)) is not None:
            yield point


def _constants(family: Family, trees: Iterable[Node]) -> set[tuple[tuple[str, ...], int]]:
    """The values of the parts that stand beside whole variables, in a sum or a comparison."""
    wholes, found = {*family.counts, *family.sizes}, set()
    for tree in (own for whole in trees for own in subtrees(whole)):
        variables = tuple(sorted(names_in(tree) & wholes))
        for arg in tree.args if variables and tree.op not in ("mul", "pow", "if") else ():
            if not names_in(arg) and (value := family.plain(arg, {})) and not value.powers:
                found.add((variables, math.ceil(abs(value.scale))))
    return {own for own in found if 1 < own[1] < _MOST_CONSTANT}


def in_order(family: Family, points: Iterable[Point]) -> list[Point]:
    """Each once, with the smallest sizes first."""

    def size(point: Point) -> tuple[float, float]:
        sizes, counts = (sum(map(point.__getitem__, own)) for own in (family.sizes, family.counts))
        return float(sizes), float(counts)

    return sorted({tuple(point.items()): point for point in points}.values(), key=size)
