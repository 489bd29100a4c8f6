"""The job counts from which a network is started."""

from __future__ import annotations

import numpy as np

from pfqn.dynamics.state import Counts
from pfqn.errors import Fault, ModelError
from pfqn.model.deadlock import guards
from pfqn.model.integers import cheapest
from pfqn.model.layout import UNLIMITED
from pfqn.model.places import Places

_PLACEMENTS = 32


def first_counts(places: Places, ties: np.random.Generator | None = None) -> Counts:
    """Closed chains are spread so as to leave the most room; open ones start as empty as can be.

    With `ties`, chance picks among the placements that do so.
    """
    layout = places.layout
    counts = np.zeros(places.size, dtype=np.int64)
    for i, station in enumerate(layout.stations):
        if station.saturated:
            counts[places.at[i][0]] = layout.servers[i]
    if places.regions or (layout.refuses.any() and len(places.classes) > 1):
        return _within_limits(places, counts.tolist(), ties)
    for chain in places.chains:
        if chain.population:
            members = ties.permutation(chain.places) if ties else np.array(chain.places)
            counts[members] = _levelled(np.array(places.most)[members], chain.population)
    return tuple(counts.tolist())


def other_counts(places: Places) -> list[Counts]:
    """The starts to try where the first leads to a deadlock.

    Under BBS-O some stations are never full together. The first placement may fill just those,
    and so lead to a deadlock that the running network never reaches.
    """
    if not (places.layout.is_closed and guards(places.layout).any()):
        return []
    ties = np.random.default_rng(0)
    return sorted({first_counts(places, ties) for _ in range(_PLACEMENTS)} - {first_counts(places)})


def _levelled(most: np.ndarray, jobs: int) -> np.ndarray:
    """The counts that leave nearly the same room wherever there are jobs."""
    low, high = 0, int(most.max())
    while low < high:
        spare = (low + high) // 2
        low, high = (low, spare) if np.maximum(most - spare, 0).sum() <= jobs else (spare + 1, high)
    counts: np.ndarray = np.maximum(most - low, 0)
    counts[np.flatnonzero(most >= max(low, 1))[: jobs - counts.sum()]] += 1
    return counts


def _within_limits(places: Places, least: list[int], ties: np.random.Generator | None) -> Counts:
    """Limits that overlap make this an integer program. Its last unknown is the fullest share."""
    from scipy.sparse import lil_array

    layout = places.layout
    sums = [(own, 0, int(room)) for own, room in zip(places.at, layout.room, strict=True)]
    sums += [(g.members, 0, places.room_of(g)) for own in places.filters for g in own]
    fills = len(sums)
    sums += places.regions
    sums += [
        (c.places, c.population, c.population) for c in places.chains if c.population is not None
    ]
    matrix = lil_array((len(sums) + fills, places.size + 1))
    for row, (members, _, most) in enumerate(sums + sums[:fills]):
        matrix[row, list(members)] = 1
        if row >= len(sums):
            matrix[row, places.size] = -min(most, max(layout.jobs, 1), 10**9)
    low = [least for _, least, _ in sums] + [-np.inf] * fills
    high = [np.inf if most >= UNLIMITED else most for _, _, most in sums] + [0] * fills
    costs = np.array([places.chains[c].population is None for c in places.chain_of], float)
    if ties:
        costs += ties.random(places.size)
    ranges = [*least, 0], [n or np.inf for n in (*least, 0)]
    found = cheapest([*costs, 1], matrix, (low, high), ranges, places.size, gap=0.1)
    if found is None:
        fault = Fault("population", "no placement of the jobs meets all limits.", "Widen them.")
        raise ModelError(fault, layout.network.source)
    return tuple(found)
