"""Whether the job counts that meet a network's limits can all be reached from each other.

Limits on classes and regions can cut them into parts, as when two jobs cannot pass each other in a
corridor. The product form then still balances, but it describes no network that was ever started.

The forms that ask this can undo every move. Four arguments then prove it from the structure, at any
size. Where none applies the states are searched, and if they are too many it stays undecided.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from pfqn.catalog.class_hub_routing import hub_routing_of
from pfqn.catalog.classes import is_blind_at
from pfqn.catalog.form import Verdict, condition
from pfqn.model.expressions.curves import reads_classes
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import Discipline
from pfqn.numerics.arithmetic import Integers
from pfqn.numerics.budget import timed
from pfqn.numerics.graph import reachable
from pfqn.structure.placements import CountGraph, Limit, capacities_of, floors_of
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

_QUICK_SEARCH = 100_000


@condition("every state can be reached")
@finding
def is_connected(view: View) -> Verdict:
    """A truncated product form covers the states that meet the limits, whether they link or not."""
    # With a `min`, Stop halts the jobs that could make room for an arrival.
    may_be_cut = view.has_classes or (not view.is_closed and floors_of(view))
    if not view.regions and not (may_be_cut and view.refuses.any()):
        return True, "nothing can cut them apart"
    if not view.has_routing:
        return False, "visits do not say who is blocked"
    found = hub_routing_of(view)
    if found is None or isinstance(found, str):
        return connection(view)
    return connection(view, {p: g for p, g in found.scalings.items() if g.station != found.hub})


def connection(view: View, gates: Mapping[int, Scaling] = EMPTY) -> Verdict:
    """`gates` are the factors of a hub's routing that can close a pair on the rim."""
    if len(view.classes) > 1 and any(least == most for _, least, most in view.region_pairs):
        return False, "no job can enter or leave a region whose min is its max"
    proof = _proof(view, gates)
    # Only a search shows every stack that is never empty.
    if proof and not _stacks(view):
        return True, proof
    graph = CountGraph.of(view, gates, _QUICK_SEARCH) if proof else CountGraph.of(view, gates)
    if graph is not None:
        return _searched(view, graph, proof)
    if proof:
        return True, proof
    return None, "the structure does not prove it, and there are too many states to search"


def _stacks(view: View) -> list[int]:
    stations = enumerate(view.stations)
    return [i for i, s in stations if s.discipline is Discipline.LCFS_PR and len(view.at[i]) > 1]


def _searched(view: View, graph: CountGraph, proof: str | None) -> Verdict:
    states = graph.states
    if len(states) < 2:
        return not states.any(), "no job can move" if states.size else "no state meets the limits"
    for i in _stacks(view):
        if states[:, list(view.at[i])].sum(axis=1).min() >= view.servers[i]:
            return False, f"{view.names[i]} never lets its oldest job go"
    if not graph.components.any():
        return True, f"all {len(states):,} were searched"
    if proof:
        return True, proof
    first, other = (_spelt(view, states[np.argmax(graph.components == k)]) for k in (0, 1))
    if max(view.most_in) >= UNLIMITED:  # longer queues than were searched may open a way
        return None, f"no way was found between ({first}) and ({other})"
    return False, f"({first}) and ({other}) are cut off from each other"


def _spelt(view: View, counts: Integers) -> str:
    return ", ".join(f"{view.pair_name(p)} = {n}" for p, n in enumerate(counts) if n) or "empty"


def _proof(view: View, gates: Mapping[int, Scaling]) -> str | None:
    is_plain = not (view.region_pairs or gates or floors_of(view)) and all(
        is_blind_at(view, own) for own in view.at
    )
    if is_plain and _share_their_arcs(view):
        return "all classes can use the same arcs, and jobs can pass each other"
    if _can_be_cleared(view, gates):
        return "the jobs can always be cleared to where nothing limits them"
    if not gates and _have_nested_limits(view):
        return "each limit holds one chain's jobs, in a part of the network that hangs together"
    if is_plain and _can_step_aside(view):
        return "there are too few jobs for a jam, so one that is in the way can step aside"
    return None


def _neighbours(view: View) -> list[set[int]]:
    """Those of each pair, and of the outside."""
    return [*(set(route) - {p} for p, route in enumerate(view.routes)), set(view.arrivals)]


def _hangs_together(neighbours: list[set[int]], nodes: Collection[int]) -> bool:
    inside = [own.intersection(nodes) if p in nodes else set() for p, own in enumerate(neighbours)]
    return len(reachable(inside, list(nodes)[:1])) == len(nodes)


def _share_their_arcs(view: View) -> bool:
    """With one free place, and room for two everywhere, any two neighbours can trade jobs."""
    if not view.is_closed or any(len(chain.classes) > 1 for chain in view.chains):
        return False
    station, common = view.station_of, [set(range(view.size)) for _ in range(view.size)]
    for chain in (chain for chain in view.chains if chain.population):
        own = {station[p]: {station[q] for q in view.routes[p]} for p in chain.pairs}
        common = [targets & own.get(i, set()) for i, targets in enumerate(common)]
    has_room = view.room.min() > 1 and view.jobs < view.room.sum()
    return bool(has_room) and _hangs_together(common, range(view.size))


def _can_be_cleared(view: View, gates: Mapping[int, Scaling]) -> bool:
    """The stations can be emptied in turn, each through those before it.

    After that nothing is in the way of any job, so every state leads to the same one.
    """
    outside = view.pair_count
    if any(least or not most for _, least, most in view.region_pairs):
        return False
    regions = [set(members) for members, _, _ in view.region_pairs]
    free = {outside} | {
        p
        for i, own in enumerate(view.at)
        for p in own
        if view.room[i] >= view.population_of(own)
        if not (any(view.filters[q] for q in own) or p in gates or any(p in r for r in regions))
    }
    # While a population is at its `min`, a job can leave only for another that comes in.
    for floor in floors_of(view):
        chains = (chain for chain in view.chains if set(chain.pairs) & set(floor.members))
        if floor.least >= view.population_of(floor.members) or not all(
            chain.population is None and free & set(chain.pairs) & view.arrivals.keys()
            for chain in chains
        ):
            return False
    if not all(_admits_a_first_job(view, p, gates) for p in view.pairs):
        return False
    cleared, left = set(free), {i for i, own in enumerate(view.at) if not free.issuperset(own)}

    def can_leave(p: int) -> bool:
        ways = (q for q in view.routes[p] if q in cleared)
        return any(all(p in r or r <= cleared for r in regions if q in r) for q in ways)

    while left:
        ready = {i for i in timed(left) if all(p in free or can_leave(p) for p in view.at[i])}
        if not ready:
            return False
        left -= ready
        cleared.update(p for i in ready for p in view.at[i])
    return True


def _admits_a_first_job(view: View, p: int, gates: Mapping[int, Scaling]) -> bool:
    scalings = (*view.filters[p], *filter(None, [gates.get(p)]))
    return all(view.along(scaling, np.zeros(1, np.int64))[0] > 0 for scaling in scalings)


def _have_nested_limits(view: View) -> bool:
    """Jobs of one chain are alike, so a line of them can shift along any path.

    That needs each limit on the path to have some play, and its pairs to hang together.
    """
    if any(reads_classes(scaling.curve or ()) for own in view.filters for scaling in own):
        return False
    limits = [*capacities_of(view), *map(Limit._make, view.region_pairs)]
    limits = [own for own in limits if own.least or own.most < view.population_of(own.members)]
    if floors_of(view) or any(len({view.chain_of[p] for p in own[0]}) > 1 for own in limits):
        return False
    if not view.is_closed and any(own.least for own in limits):
        tops = zip(view.chains, view.chain_bounds, strict=True)
        limits += [Limit(c.pairs, 0, n) for c, n in tops if c.population is None and n < UNLIMITED]
        if len(view.chains) > 1 and view.jobs < UNLIMITED:
            return False
    neighbours = _neighbours(view)
    return all(
        _nest(
            neighbours,
            chain.pairs,
            chain.population,
            (x for x in limits if x[0][0] in chain.pairs),
        )
        for chain in timed(view.chains)
    )


def _nest(
    neighbours: list[set[int]], chain: tuple[int, ...], jobs: int | None, limits: Iterable[Limit]
) -> bool:
    ranges = {frozenset([p]): (0, UNLIMITED) for p in chain}
    for members, least, most in limits:
        inside = frozenset(members)
        if len(inside) > 1 and not _hangs_together(neighbours, inside):
            inside = frozenset(chain) - inside  # in a closed chain, that is the same limit
            if jobs is None or not (inside and _hangs_together(neighbours, inside)):
                return False
            least, most = jobs - most, jobs - least
        known = ranges.get(inside, (0, UNLIMITED))
        ranges[inside] = max(least, known[0]), min(most, known[1])
    outermost: dict[frozenset[int], tuple[int, int]] = {}
    for inside in sorted(ranges, key=len):
        touched = [own for own in outermost if own & inside] if len(inside) > 1 else []
        if not all(own <= inside for own in touched):
            return False
        (least, most), parts = ranges[inside], [outermost.pop(own) for own in touched]
        if parts:
            least, most = max(least, sum(a for a, _ in parts)), min(most, sum(b for _, b in parts))
        if least >= most:
            return False
        outermost[inside] = least, most
    lows, highs = zip(*outermost.values(), strict=True)
    return jobs in (None, 0) or sum(lows) < (jobs or 0) < sum(highs)


def _can_step_aside(view: View) -> bool:
    """A job gets through a full station if one there moves to a neighbour, and comes back later.

    Only a dead end is never passed through.
    """
    station, neighbours = (view.station_of, _neighbours(view))
    around = [{station[q] for p in own for q in neighbours[p]} for own in view.at] + [set()]
    for i, own in enumerate(view.at):
        is_dead_end = len(around[i]) == 1 and len(around[min(around[i])]) != 1
        is_dead_end &= len({view.chain_of[p] for p in own}) == len(own)
        if is_dead_end or view.room[i] >= view.population_of(own):
            continue
        if view.room[i] < 2:
            return False
        for p in own:
            jam = {i, *(station[q] for q in neighbours[p])}
            if view.size not in jam:
                jobs = view.population_of(tuple(q for j in jam for q in view.at[j]))
                if jobs >= view.room[list(jam)].sum():
                    return False
    return True
