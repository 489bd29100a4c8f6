"""Where a network starts, and which of its closed sets of states is then its long run.

The chains and the simulator all choose here. Nothing depends on the order of the stations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pfqn.dynamics.state import Counts
from pfqn.errors import Fault, ModelError, TooLargeError, UndecidedError
from pfqn.numerics.arithmetic import Integers
from pfqn.numerics.graph import reachable
from pfqn.numerics.integers import cheapest
from pfqn.structure.deadlock import Deadlock, guards
from pfqn.structure.placements import Limit, capacities_of, limits_of, placements
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

ClosedSet = TypeVar("ClosedSet")

_QUICK_TRIES = 32
OTHER_START = "from some starts the network deadlocks; these figures are for one that runs for ever"
SEVERAL_CLASSES = (
    "The chain has several closed sets of states, so the long run depends on chance events at "
    "the start."
)


def long_runs(
    view: View,
    explore: Callable[[Sequence[Counts] | Integers], Sequence[tuple[ClosedSet, Deadlock | None]]],
) -> tuple[list[ClosedSet], bool]:
    """The closed sets in which the network runs for ever, and whether the first start can deadlock.

    `explore` gives the closed sets that some starts lead to. A start can fill stations that the
    running network never fills together, so a deadlock is proved only if every start ends in one.
    """
    found = explore([first_counts(view)])
    deadlock = next((own for _, own in found if own), None)
    if deadlock is None:
        return [members for members, _ in found], False
    try:
        for starts in _other_starts(view):
            if running := [members for members, stuck in explore(starts) if not stuck]:
                return running, True
    except TooLargeError as error:
        raise undecided(view, deadlock, str(error).partition("\n")[0]) from None
    raise deadlock.error(view)


def undecided(view: View, deadlock: Deadlock, obstacle: str) -> UndecidedError:
    return UndecidedError(
        f"From its first start the network can deadlock: {deadlock.describe(view)}. "
        f"Whether it does from every start is undecided. {obstacle}\n"
        "  Raise max_memory and time_limit, or lower the population."
    )


def has_other_starts(view: View) -> bool:
    """Whether one start can deadlock where another does not.

    An open network starts empty, unless a region must hold jobs. Jobs of one class that only full
    stations hold up can go from any placement to any other, until they meet a deadlock.
    """
    if any(least for _, least, _ in view.region_pairs):
        return True
    is_choosy = guards(view) | view.adaptive | view.server_not_occupied | view.chooses
    is_plain = len(view.classes) == 1 and not (view.region_pairs or is_choosy.any())
    return any(chain.population for chain in view.chains) and not is_plain


def _other_starts(view: View) -> Iterator[Sequence[Counts] | Integers]:
    """A few, which often find a running network quickly; and then all."""
    if not has_other_starts(view):
        return
    ties = np.random.default_rng(0)
    yield sorted({first_counts(view, ties) for _ in range(_QUICK_TRIES)})
    needed = sum(least for _, least, _ in view.region_pairs)
    is_open = [view.chains[c].population is None for c in view.chain_of]
    most = [min(n, needed) if own else n for n, own in zip(view.most_in, is_open, strict=True)]
    limits = limits_of(view)
    for p in np.flatnonzero(fixed := _saturated(view)).tolist():
        most[p] = int(fixed[p])
        limits.append(Limit((p,), most[p], most[p]))
    if (starts := placements(view, most, limits)) is None:
        raise TooLargeError("There are too many starts to try them all.")
    yield starts


def _saturated(view: View) -> Integers:
    counts = np.zeros(view.pair_count, dtype=np.int64)
    for i, station in enumerate(view.stations):
        if station.saturated:
            counts[view.at[i][0]] = view.servers[i]
    return counts


def _may_start(view: View) -> np.ndarray:
    """No job starts among the tasks of a fork."""
    if not view.has_forks:
        return np.ones(view.pair_count, bool)
    pairs = ((view.names[view.station_of[p]], view.classes[view.class_of[p]]) for p in view.pairs)
    return np.array([pair not in view.forks.with_tasks for pair in pairs])


def standard_order(view: View) -> list[int]:
    """The pairs, along the routing from the first station by name."""
    by_name = sorted(range(view.size), key=view.names.__getitem__)
    successors = [sorted(own, key=view.names.__getitem__) for own in view.successors(view.moves)]
    stations = dict.fromkeys([*reachable(successors, by_name[:1]), *by_name])
    return [p for i in stations for p in view.at[i]]


def first_counts(view: View, ties: np.random.Generator | None = None) -> Counts:
    """Closed chains are spread so as to leave the most room; open ones start as empty as can be.

    With `ties`, chance picks among the placements that do so.
    """
    counts, order = _saturated(view), np.array(standard_order(view))
    if view.region_pairs or (view.refuses.any() and len(view.classes) > 1):
        costs = np.array([view.chains[c].population is None for c in view.chain_of], float)
        return _within_limits(
            view, order, costs[order] + (ties.random(view.pair_count) if ties else 0)
        )
    for c, chain in enumerate(view.chains):
        if chain.population:
            members = order[(np.array(view.chain_of) == c)[order] & _may_start(view)[order]]
            members = ties.permutation(members) if ties else members
            counts[members] = _levelled(np.array(view.most_in)[members], chain.population)
    return tuple(counts.tolist())


def piled_counts(view: View, order: Sequence[int], open_jobs: Sequence[int]) -> Counts:
    """The pairs, in this order, each take all the jobs that their limits allow.

    An open pair takes no more than its `open_jobs`.
    """
    limits, counts = limits_of(view), _saturated(view)
    holding: list[list[int]] = [[] for _ in view.pairs]
    for k, limit in enumerate(limits):
        for p in limit.members if limit.most < UNLIMITED else ():
            holding[p].append(k)
    left = [limit.most - int(counts[list(limit.members)].sum()) for limit in limits]
    is_open = [view.chains[c].population is None for c in view.chain_of]
    for p in sorted((p for p in order if not counts[p]), key=is_open.__getitem__):
        counts[p] = min([open_jobs[p] if is_open[p] else UNLIMITED, *(left[k] for k in holding[p])])
        for k in holding[p]:
            left[k] -= int(counts[p])
    fits = all(counts[list(members)].sum() >= least for members, least, _ in limits)
    return tuple(counts.tolist()) if fits else first_counts(view)


def _levelled(most: np.ndarray, jobs: int) -> np.ndarray:
    """The counts that leave nearly the same room wherever there are jobs."""
    low, high = 0, int(most.max())
    while low < high:
        spare = (low + high) // 2
        low, high = (low, spare) if np.maximum(most - spare, 0).sum() <= jobs else (spare + 1, high)
    counts: np.ndarray = np.maximum(most - low, 0)
    counts[np.flatnonzero(most >= max(low, 1))[: jobs - counts.sum()]] += 1
    return counts


def _within_limits(view: View, order: Integers, costs: np.ndarray) -> Counts:
    """Limits that overlap make this an integer program. Its last unknown is the fullest share."""
    from scipy.sparse import lil_array

    rank = np.argsort(order)

    def ranked(
        limits: Sequence[tuple[tuple[int, ...], int, int]],
    ) -> list[tuple[list[int], int, int]]:
        return sorted((sorted(rank[list(own)].tolist()), a, b) for own, a, b in limits)

    fills = ranked(capacities_of(view))
    closed = [
        (c.pairs, c.population, c.population) for c in view.chains if c.population is not None
    ]
    sums = fills + ranked(view.region_pairs) + ranked(closed)
    sized = view.sized_regions
    matrix = lil_array((len(sums) + len(fills) + len(sized), view.pair_count + 1))
    for row, region in enumerate(sized, len(sums) + len(fills)):
        for p, size in zip(region.members, region.sizes, strict=True):
            matrix[row, int(rank[p])] = size
    for row, (members, _, most) in enumerate(sums + fills):
        matrix[row, members] = 1
        if row >= len(sums):
            matrix[row, view.pair_count] = -min(most, max(view.jobs, 1), 10**9)
    low = [least for _, least, _ in sums] + [-np.inf] * len(fills)
    high = [np.inf if most >= UNLIMITED else most for _, _, most in sums] + [0] * len(fills)
    low += [region.least for region in sized]
    high += [np.inf if region.most >= UNLIMITED else region.most for region in sized]
    fixed = [*_saturated(view)[order].tolist(), 0]
    free = [*np.where(_may_start(view)[order], np.inf, 0).tolist(), np.inf]
    ranges = fixed, [n or most for n, most in zip(fixed, free, strict=True)]
    found = cheapest([*costs, 1], matrix, (low, high), ranges, view.pair_count, gap=0.1)
    if found is None:
        fault = Fault("population", "no placement of the jobs meets all limits.", "Widen them.")
        raise ModelError(fault, view.network.source)
    return tuple(found[k] for k in rank)
