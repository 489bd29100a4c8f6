"""The coarsest lumping of a labelled chain, and whether two of them are the same chain."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pfqn._kernels.markov.quotient import quotient
from pfqn._kernels.markov.refinement import coarsest
from pfqn.dynamics.labelled import HIDDEN, Arcs, arrival_at, service_at, station_of
from pfqn.equivalence.matching import Colours, Matching, matchings, numbered
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import Rates, Residues

# Arrays over the arcs are made for so many states at a time.
_CHUNK = 50_000


class Lumping(NamedTuple):
    """The block of each state, and the chain of the blocks."""

    blocks: Array
    arcs: Arcs


class Isomorphism(NamedTuple):
    """For each station and each state of one chain, its partner in the other."""

    stations: Matching
    states: Array


def lumped(arcs: Arcs, rates: Rates, initial: Array | None = None) -> Lumping:
    """States share a block if, for each label, they have the same rate into every block.

    Hidden arcs within a block do not count. The blocks refine the `initial` ones.
    """
    labels = np.arange(arcs.labels.max(initial=HIDDEN) + 1)
    for residues in timed(rates.residues()):
        blocks = refined(arcs, labels, residues, initial)
        if merged := quotient(arcs, blocks, rates.add):
            break
    assert merged
    return Lumping(blocks, Arcs(*merged))


def refined(arcs: Arcs, kinds: Array, residues: Residues, initial: Array | None = None) -> Array:
    """The blocks modulo a prime, which are never too fine. Labels of one kind count as one."""
    chance = np.random.default_rng(residues.prime)
    factors = chance.integers(1, residues.prime, kinds.max() + 1)[kinds]
    initial = np.zeros(arcs.size, np.int32) if initial is None else initial
    return coarsest(arcs, factors, residues.of_rates, residues.prime, initial)


def labels_under(stations: Sequence[int] | Array) -> Array:
    """What each label becomes, if station i becomes `stations[i]`."""
    new = np.asarray(stations)
    return np.append(HIDDEN, np.column_stack([service_at(new), arrival_at(new)]))


def isomorphism(
    first: Arcs, second: Arcs, names: tuple[Sequence[str], Sequence[str]], rates: Rates
) -> Isomorphism | None:
    """Of two irreducible chains that cannot be lumped further, under any matching of stations."""
    if (first.size, len(first.targets)) != (second.size, len(second.targets)):
        return None
    size, alike = len(names[0]), np.zeros(first.size, np.int32)
    colours = numbered([*_traits(first, alike, size), *_traits(second, alike, size)])
    for stations in matchings(names, colours, partial(_recoloured, first, second, rates)):
        blocks = lumped(first.relabelled(labels_under(stations)).beside(second), rates).blocks
        if blocks.max() < first.size:
            return Isomorphism(stations, np.argsort(blocks[first.size :]))
    return None


def _recoloured(first: Arcs, second: Arcs, rates: Rates, colours: Colours) -> Colours | None:
    """The colours split the states, and the states then split the colours."""
    size = len(colours) // 2
    both = first.relabelled(labels_under(colours[:size])).beside(
        second.relabelled(labels_under(colours[size:]))
    )
    blocks = refined(both, np.arange(arrival_at(max(colours)) + 1), next(rates.residues()))
    ours, theirs = blocks[: first.size], blocks[first.size :]
    if not np.array_equal(np.bincount(ours), np.bincount(theirs)):
        return None
    traits = [*_traits(first, ours, size), *_traits(second, theirs, size)]
    return numbered(zip(colours, traits, strict=True))


def _traits(arcs: Arcs, blocks: Array, stations: int) -> list[int]:
    """For each station, a hash of its arcs: their rates, their kinds, and the blocks they join."""
    sums = np.zeros(stations + 1, np.uint64)
    for first in timed(range(0, arcs.size, _CHUNK)):
        starts = arcs.starts[first : first + _CHUNK + 1]
        own = slice(starts[0], starts[-1])
        sources = np.repeat(blocks[first : first + _CHUNK], np.diff(starts))
        parts = sources, blocks[arcs.targets[own]], arcs.rates[own], arcs.labels[own] % 2
        np.add.at(sums, station_of(arcs.labels[own]), hashed(*parts))
    traits: list[int] = sums[:-1].tolist()
    return traits


def hashed(*columns: Array) -> Array:
    """A word for each row of whole numbers."""
    words = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        words = (words + column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        words ^= words >> np.uint64(29)
    return words * np.uint64(0xD6E8FEB86659FD93)
