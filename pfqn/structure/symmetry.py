"""The permutations of the stations that leave a network as it is (Onvural and Perros 1987, §4)."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.graph import reachable

# Each state is held against every image, so a larger group is cut down to a subgroup.
_MOST_IMAGES = 400
_MOST_STEPS = 200_000

Weighted = Sequence[dict[int, Any]]


class Symmetry(NamedTuple):
    """Twins can be permuted freely within their set. `images` permute whole sets, in order."""

    twins: list[list[int]]
    images: Integers

    @property
    def log_order(self) -> float:
        return math.log(len(self.images)) + sum(math.lgamma(len(own) + 1) for own in self.twins)

    @property
    def kinds(self) -> Integers:
        """For each station, the first of its twins."""
        kinds = np.arange(self.images.shape[1])
        for own in self.twins:
            kinds[own] = own[0]
        return kinds

    @property
    def orbits(self) -> Integers:
        """For each station, the first that it can be mapped to."""
        orbits: Integers = self.kinds[self.images].min(axis=0)
        return orbits

    def averaged(self, values: Array) -> Array:
        """A value for each station, made equal within each orbit."""
        orbits = self.orbits
        means: Array = np.bincount(orbits, values)[orbits] / np.bincount(orbits)[orbits]
        return means


def find_symmetry(colours: Sequence[Hashable], outgoing: Weighted) -> Symmetry | None:
    """`colours` are equal for like stations; `outgoing` has the arcs between stations."""
    if len(set(colours)) == len(colours):
        return None
    incoming: list[dict[int, Any]] = [{} for _ in outgoing]
    for i, row in enumerate(outgoing):
        for j, weight in row.items():
            incoming[j][i] = weight
    sets = _twin_sets(colours, outgoing, incoming)
    number = {i: k for k, own in enumerate(sets) for i in own}
    arcs = [{number[j]: w for j, w in outgoing[own[0]].items() if j != own[0]} for own in sets]
    shades = [(colours[own[0]], len(own), outgoing[own[0]].get(own[0])) for own in sets]
    images = np.empty((0, len(colours)), np.int64)
    for mapping in _group(shades, arcs):
        image = np.empty(len(colours), np.int64)
        image[np.concatenate(sets)] = np.concatenate([sets[k] for k in mapping])
        images = np.vstack([images, image])
    twins = [own for own in sets if len(own) > 1]
    return Symmetry(twins, images) if twins or len(images) > 1 else None


def _twin_sets(
    colours: Sequence[Hashable], outgoing: Weighted, incoming: Weighted
) -> list[list[int]]:
    """Twins have the same neighbours: not counting each other, or with one weight between them."""
    found: dict[Hashable, list[int]] = {}
    leaders = list(range(len(colours)))
    for i, colour in enumerate(colours):
        out, back = ({j: w for j, w in own[i].items() if j != i} for own in (outgoing, incoming))
        for link in (None, *islice({w for j, w in out.items() if colours[j] == colour}, 8)):
            own = {i: link} if link is not None else {}
            key = (
                colour,
                outgoing[i].get(i),
                frozenset((out | own).items()),
                frozenset((back | own).items()),
            )
            found.setdefault(key, []).append(i)
    for members in found.values():
        for i in members[1:]:
            leaders[i] = members[0]
    sets: dict[int, list[int]] = {}
    for i, leader in enumerate(leaders):
        sets.setdefault(leader, []).append(i)
    return list(sets.values())


def _group(colours: Sequence[Hashable], arcs: Weighted) -> list[list[int]]:
    """Every automorphism; or if they are too many, those that fix the first few nodes."""
    colours = list(colours)
    for _ in range(8):
        search = _Search(colours, arcs)
        found = list(islice(search.mappings(), _MOST_IMAGES + 1))
        if len(found) <= _MOST_IMAGES and search.steps < _MOST_STEPS:
            return sorted(found)
        sizes = Counter(search.shades)
        moved = next((k for k, shade in enumerate(search.shades) if sizes[shade] > 1), 0)
        colours[moved] = ("fixed", moved)
    return [list(range(len(colours)))]


class _Search:
    """Backtracking along a spanning tree, among nodes that their neighbourhoods leave alike."""

    def __init__(self, colours: Sequence[Hashable], arcs: Weighted) -> None:
        self.steps = 0
        self.links: list[dict[int, Any]] = [{} for _ in arcs]
        for i, row in enumerate(arcs):
            for j in row:
                self.links[i][j] = row[j], arcs[j].get(i)
                self.links[j][i] = arcs[j].get(i), row[j]
        self.shades = _numbered(colours)
        for _ in range(6):
            views = (Counter((w, self.shades[j]) for j, w in own.items()) for own in self.links)
            self.shades = _numbered(
                [(s, frozenset(v.items())) for s, v in zip(self.shades, views, strict=True)]
            )
        sizes = Counter(self.shades)
        self.parents: dict[int, int] = {}
        for root in sorted(range(len(arcs)), key=lambda k: sizes[self.shades[k]]):
            if root not in self.parents:
                self.parents |= reachable(self.links, [root])

    def mappings(self) -> Iterator[list[int]]:
        order = list(self.parents)
        image: dict[int, int] = {}
        used: set[int] = set()
        stack = [iter(self._candidates(order[0], image, used))]
        while stack and self.steps < _MOST_STEPS:
            node = order[len(stack) - 1]
            used.discard(image.pop(node, -1))
            if (choice := next(stack[-1], None)) is None:
                stack.pop()
                continue
            image[node] = choice
            used.add(choice)
            if len(stack) == len(order):
                yield [image[k] for k in range(len(order))]
            else:
                stack.append(iter(self._candidates(order[len(stack)], image, used)))

    def _candidates(self, node: int, image: dict[int, int], used: set[int]) -> list[int]:
        parent, links = self.parents[node], self.links
        near = range(len(links)) if parent < 0 else links[image[parent]]
        self.steps += len(near) + len(links[node])
        placed = [(image[j], weight) for j, weight in links[node].items() if j in image]
        return [
            other
            for other in near
            if other not in used
            and self.shades[other] == self.shades[node]
            and all(links[other].get(j) == weight for j, weight in placed)
        ]


def _numbered(keys: Sequence[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]
