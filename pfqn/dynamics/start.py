"""Where a network starts, and which of its closed sets of states is then its long run.

The chains and the simulator all choose here. Nothing depends on the order of the stations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pfqn.dynamics.state import Counts
from pfqn.errors import Fault, ModelError, TooLargeError, UndecidedError
from pfqn.model.arithmetic import Integers
from pfqn.model.deadlock import Deadlock, guards
from pfqn.model.graph import reachable
from pfqn.model.integers import cheapest
from pfqn.model.layout import UNLIMITED
from pfqn.model.placements import Limit, capacities_of, limits_of, placements
from pfqn.model.places import Places

ClosedSet = TypeVar("ClosedSet")

_QUICK_TRIES = 32
OTHER_START = "from some starts the network deadlocks; these figures are for one that runs for ever"
SEVERAL_CLASSES = (
    "The chain has several closed sets of states, so the long run depends on chance events at "
    "the start."
)


def long_runs(
    places: Places,
    explore: Callable[[Sequence[Counts] | Integers], Sequence[tuple[ClosedSet, Deadlock | None]]],
) -> tuple[list[ClosedSet], bool]:
    """The closed sets in which the network runs for ever, and whether the first start can deadlock.

    `explore` gives the closed sets that some starts lead to. A start can fill stations that the
    running network never fills together, so a deadlock is proved only if every start ends in one.
    """
    found = explore([first_counts(places)])
    deadlock = next((own for _, own in found if own), None)
    if deadlock is None:
        return [members for members, _ in found], False
    try:
        for starts in _other_starts(places):
            if running := [members for members, stuck in explore(starts) if not stuck]:
                return running, True
    except TooLargeError as error:
        raise undecided(places, deadlock, str(error).partition("\n")[0]) from None
    raise deadlock.error(places.layout)


def undecided(places: Places, deadlock: Deadlock, obstacle: str) -> UndecidedError:
    return UndecidedError(
        f"From its first start the network can deadlock: {deadlock.describe(places.layout)}. "
        f"Whether it does from every start is undecided. {obstacle}\n"
        "  Raise max_memory and time_limit, or lower the population."
    )


def has_other_starts(places: Places) -> bool:
    """Whether one start can deadlock where another does not.

    An open network starts empty, unless a region must hold jobs. Jobs of one class that only full
    stations hold up can go from any placement to any other, until they meet a deadlock.
    """
    layout = places.layout
    if any(least for _, least, _ in places.regions):
        return True
    is_choosy = guards(layout) | layout.adaptive | layout.server_not_occupied
    is_plain = len(places.classes) == 1 and not (places.regions or is_choosy.any())
    return any(chain.population for chain in places.chains) and not is_plain


def _other_starts(places: Places) -> Iterator[Sequence[Counts] | Integers]:
    """A few, which often find a running network quickly; and then all."""
    if not has_other_starts(places):
        return
    ties = np.random.default_rng(0)
    yield sorted({first_counts(places, ties) for _ in range(_QUICK_TRIES)})
    needed = sum(least for _, least, _ in places.regions)
    is_open = [places.chains[c].population is None for c in places.chain_of]
    most = [min(n, needed) if own else n for n, own in zip(places.most, is_open, strict=True)]
    limits = limits_of(places)
    for p in np.flatnonzero(fixed := _saturated(places)).tolist():
        most[p] = int(fixed[p])
        limits.append(Limit((p,), most[p], most[p]))
    if (starts := placements(places, most, limits)) is None:
        raise TooLargeError("There are too many starts to try them all.")
    yield starts


def _saturated(places: Places) -> Integers:
    counts = np.zeros(places.size, dtype=np.int64)
    for i, station in enumerate(places.layout.stations):
        if station.saturated:
            counts[places.at[i][0]] = places.layout.servers[i]
    return counts


def standard_order(places: Places) -> list[int]:
    """The places, along the routing from the first station by name."""
    layout = places.layout
    by_name = sorted(range(layout.size), key=layout.names.__getitem__)
    successors = [
        sorted(own, key=layout.names.__getitem__) for own in layout.successors(layout.moves)
    ]
    stations = dict.fromkeys([*reachable(successors, by_name[:1]), *by_name])
    return [p for i in stations for p in places.at[i]]


def first_counts(places: Places, ties: np.random.Generator | None = None) -> Counts:
    """Closed chains are spread so as to leave the most room; open ones start as empty as can be.

    With `ties`, chance picks among the placements that do so.
    """
    counts, order = _saturated(places), np.array(standard_order(places))
    if places.regions or (places.layout.refuses.any() and len(places.classes) > 1):
        costs = np.array([places.chains[c].population is None for c in places.chain_of], float)
        return _within_limits(
            places, order, costs[order] + (ties.random(places.size) if ties else 0)
        )
    for c, chain in enumerate(places.chains):
        if chain.population:
            members = order[np.array(places.chain_of)[order] == c]
            members = ties.permutation(members) if ties else members
            counts[members] = _levelled(np.array(places.most)[members], chain.population)
    return tuple(counts.tolist())


def piled_counts(places: Places, order: Sequence[int], open_jobs: Sequence[int]) -> Counts:
    """The places, in this order, each take all the jobs that their limits allow.

    An open place takes no more than its `open_jobs`.
    """
    limits, counts = limits_of(places), _saturated(places)
    holding: list[list[int]] = [[] for _ in places.everywhere]
    for k, limit in enumerate(limits):
        for p in limit.members if limit.most < UNLIMITED else ():
            holding[p].append(k)
    left = [limit.most - int(counts[list(limit.members)].sum()) for limit in limits]
    is_open = [places.chains[c].population is None for c in places.chain_of]
    for p in sorted((p for p in order if not counts[p]), key=is_open.__getitem__):
        counts[p] = min([open_jobs[p] if is_open[p] else UNLIMITED, *(left[k] for k in holding[p])])
        for k in holding[p]:
            left[k] -= int(counts[p])
    fits = all(counts[list(members)].sum() >= least for members, least, _ in limits)
    return tuple(counts.tolist()) if fits else first_counts(places)


def _levelled(most: np.ndarray, jobs: int) -> np.ndarray:
    """The counts that leave nearly the same room wherever there are jobs."""
    low, high = 0, int(most.max())
    while low < high:
        spare = (low + high) // 2
        low, high = (low, spare) if np.maximum(most - spare, 0).sum() <= jobs else (spare + 1, high)
    counts: np.ndarray = np.maximum(most - low, 0)
    counts[np.flatnonzero(most >= max(low, 1))[: jobs - counts.sum()]] += 1
    return counts


def _within_limits(places: Places, order: Integers, costs: np.ndarray) -> Counts:
    """Limits that overlap make this an integer program. Its last unknown is the fullest share."""
    from scipy.sparse import lil_array

    layout, rank = places.layout, np.argsort(order)

    def ranked(
        limits: Sequence[tuple[tuple[int, ...], int, int]],
    ) -> list[tuple[list[int], int, int]]:
        return sorted((sorted(rank[list(own)].tolist()), a, b) for own, a, b in limits)

    fills = ranked(capacities_of(places))
    closed = [
        (c.places, c.population, c.population) for c in places.chains if c.population is not None
    ]
    sums = fills + ranked(places.regions) + ranked(closed)
    matrix = lil_array((len(sums) + len(fills), places.size + 1))
    for row, (members, _, most) in enumerate(sums + fills):
        matrix[row, members] = 1
        if row >= len(sums):
            matrix[row, places.size] = -min(most, max(layout.jobs, 1), 10**9)
    low = [least for _, least, _ in sums] + [-np.inf] * len(fills)
    high = [np.inf if most >= UNLIMITED else most for _, _, most in sums] + [0] * len(fills)
    fixed = [*_saturated(places)[order].tolist(), 0]
    ranges = fixed, [n or np.inf for n in fixed]
    found = cheapest([*costs, 1], matrix, (low, high), ranges, places.size, gap=0.1)
    if found is None:
        fault = Fault("population", "no placement of the jobs meets all limits.", "Widen them.")
        raise ModelError(fault, layout.network.source)
    return tuple(found[k] for k in rank)
