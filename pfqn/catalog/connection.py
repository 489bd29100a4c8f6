"""Whether the job counts that meet a network's limits can all be reached from each other.

Limits on classes and regions can cut them into parts, as when two jobs cannot pass each other in a
corridor. The product form then still balances, but it describes no network that was ever started.

The forms that ask this can undo every move. Four arguments then prove it from the structure, at any
size. Where none applies the states are searched, and if they are too many it stays undecided.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from pfqn.catalog.classes import is_blind_at
from pfqn.catalog.form import Verdict
from pfqn.model.arithmetic import Integers
from pfqn.model.budget import timed
from pfqn.model.curves import reads_classes
from pfqn.model.flows import Flows
from pfqn.model.frozen import EMPTY
from pfqn.model.graph import reachable
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Discipline
from pfqn.model.placements import CountGraph, Limit, capacities_of, floors_of
from pfqn.model.places import Places, Scaling

_QUICK_SEARCH = 100_000


def is_connected(flows: Flows, gates: Mapping[int, Scaling] = EMPTY) -> Verdict:
    """`gates` are the factors of a hub's routing that can close a place on the rim."""
    places = flows.places
    if len(places.classes) > 1 and any(least == most for _, least, most in places.regions):
        return False, "no job can enter or leave a region whose min is its max"
    proof = _proof(flows, gates)
    # Only a search shows every stack that is never empty.
    if proof and not _stacks(places):
        return True, proof
    graph = CountGraph.of(flows, gates, _QUICK_SEARCH) if proof else CountGraph.of(flows, gates)
    if graph is not None:
        return _searched(places, graph, proof)
    if proof:
        return True, proof
    return None, "the structure does not prove it, and there are too many states to search"


def _stacks(places: Places) -> list[int]:
    stations = enumerate(places.layout.stations)
    return [i for i, s in stations if s.discipline is Discipline.LCFS_PR and len(places.at[i]) > 1]


def _searched(places: Places, graph: CountGraph, proof: str | None) -> Verdict:
    states, layout = graph.states, places.layout
    if len(states) < 2:
        return not states.any(), "no job can move" if states.size else "no state meets the limits"
    for i in _stacks(places):
        if states[:, list(places.at[i])].sum(axis=1).min() >= layout.servers[i]:
            return False, f"{layout.names[i]} never lets its oldest job go"
    if not graph.components.any():
        return True, f"all {len(states):,} were searched"
    if proof:
        return True, proof
    first, other = (_spelt(places, states[np.argmax(graph.components == k)]) for k in (0, 1))
    if max(places.most) >= UNLIMITED:  # longer queues than were searched may open a way
        return None, f"no way was found between ({first}) and ({other})"
    return False, f"({first}) and ({other}) are cut off from each other"


def _spelt(places: Places, counts: Integers) -> str:
    return ", ".join(f"{places.name(p)} = {n}" for p, n in enumerate(counts) if n) or "empty"


def _proof(flows: Flows, gates: Mapping[int, Scaling]) -> str | None:
    places = flows.places
    is_plain = not (places.regions or gates or floors_of(places)) and all(
        is_blind_at(places, own) for own in places.at
    )
    if is_plain and _share_their_arcs(places):
        return "all classes can use the same arcs, and jobs can pass each other"
    if _can_be_cleared(flows, gates):
        return "the jobs can always be cleared to where nothing limits them"
    if not gates and _have_nested_limits(places):
        return "each limit holds one chain's jobs, in a part of the network that hangs together"
    if is_plain and _can_step_aside(places):
        return "there are too few jobs for a jam, so one that is in the way can step aside"
    return None


def _neighbours(places: Places) -> list[set[int]]:
    """Those of each place, and of the outside."""
    return [*(set(route) - {p} for p, route in enumerate(places.routes)), set(places.arrivals)]


def _hangs_together(neighbours: list[set[int]], nodes: Collection[int]) -> bool:
    inside = [own.intersection(nodes) if p in nodes else set() for p, own in enumerate(neighbours)]
    return len(reachable(inside, list(nodes)[:1])) == len(nodes)


def _share_their_arcs(places: Places) -> bool:
    """With one free place, and room for two everywhere, any two neighbours can trade jobs."""
    layout = places.layout
    if not layout.is_closed or any(len(chain.classes) > 1 for chain in places.chains):
        return False
    station, common = places.station, [set(range(layout.size)) for _ in range(layout.size)]
    for chain in (chain for chain in places.chains if chain.population):
        own = {station[p]: {station[q] for q in places.routes[p]} for p in chain.places}
        common = [targets & own.get(i, set()) for i, targets in enumerate(common)]
    has_room = layout.room.min() > 1 and layout.jobs < layout.room.sum()
    return bool(has_room) and _hangs_together(common, range(layout.size))


def _can_be_cleared(flows: Flows, gates: Mapping[int, Scaling]) -> bool:
    """The stations can be emptied in turn, each through those before it.

    After that nothing is in the way of any job, so every state leads to the same one.
    """
    places, layout, outside = flows.places, flows.layout, flows.places.size
    if any(least or not most for _, least, most in places.regions):
        return False
    regions = [set(members) for members, _, _ in places.regions]
    free = {outside} | {
        p
        for i, own in enumerate(places.at)
        for p in own
        if layout.room[i] >= places.population_of(own)
        if not (any(places.filters[q] for q in own) or p in gates or any(p in r for r in regions))
    }
    # While a population is at its `min`, a job can leave only for another that comes in.
    for floor in floors_of(places):
        chains = (chain for chain in places.chains if set(chain.places) & set(floor.members))
        if floor.least >= places.population_of(floor.members) or not all(
            chain.population is None and free & set(chain.places) & places.arrivals.keys()
            for chain in chains
        ):
            return False
    if not all(_admits_a_first_job(flows, p, gates) for p in places.everywhere):
        return False
    cleared, left = set(free), {i for i, own in enumerate(places.at) if not free.issuperset(own)}

    def can_leave(p: int) -> bool:
        ways = (q for q in places.routes[p] if q in cleared)
        return any(all(p in r or r <= cleared for r in regions if q in r) for q in ways)

    while left:
        ready = {i for i in timed(left) if all(p in free or can_leave(p) for p in places.at[i])}
        if not ready:
            return False
        left -= ready
        cleared.update(p for i in ready for p in places.at[i])
    return True


def _admits_a_first_job(flows: Flows, p: int, gates: Mapping[int, Scaling]) -> bool:
    scalings = (*flows.places.filters[p], *filter(None, [gates.get(p)]))
    return all(flows.along(scaling, np.zeros(1, np.int64))[0] > 0 for scaling in scalings)


def _have_nested_limits(places: Places) -> bool:
    """Jobs of one chain are alike, so a line of them can shift along any path.

    That needs each limit on the path to have some play, and its places to hang together.
    """
    if any(reads_classes(scaling.curve or ()) for own in places.filters for scaling in own):
        return False
    limits = [*capacities_of(places), *map(Limit._make, places.regions)]
    limits = [own for own in limits if own.least or own.most < places.population_of(own.members)]
    if floors_of(places) or any(len({places.chain_of[p] for p in own[0]}) > 1 for own in limits):
        return False
    if not places.layout.is_closed and any(own.least for own in limits):
        tops = zip(places.chains, places.chain_bounds, strict=True)
        limits += [Limit(c.places, 0, n) for c, n in tops if c.population is None and n < UNLIMITED]
        if len(places.chains) > 1 and places.layout.jobs < UNLIMITED:
            return False
    neighbours = _neighbours(places)
    return all(
        _nest(
            neighbours,
            chain.places,
            chain.population,
            (x for x in limits if x[0][0] in chain.places),
        )
        for chain in timed(places.chains)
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


def _can_step_aside(places: Places) -> bool:
    """A job gets through a full station if one there moves to a neighbour, and comes back later.

    Only a dead end is never passed through.
    """
    layout, station, neighbours = places.layout, places.station, _neighbours(places)
    around = [{station[q] for p in own for q in neighbours[p]} for own in places.at] + [set()]
    for i, own in enumerate(places.at):
        is_dead_end = len(around[i]) == 1 and len(around[min(around[i])]) != 1
        is_dead_end &= len({places.chain_of[p] for p in own}) == len(own)
        if is_dead_end or layout.room[i] >= places.population_of(own):
            continue
        if layout.room[i] < 2:
            return False
        for p in own:
            jam = {i, *(station[q] for q in neighbours[p])}
            if layout.size not in jam:
                jobs = places.population_of(tuple(q for j in jam for q in places.at[j]))
                if jobs >= layout.room[list(jam)].sum():
                    return False
    return True
