"""Whether the job counts that meet a network's limits can all be reached from each other.

Limits on classes and regions can cut them into parts, as when two jobs cannot pass each other in a
corridor. The product form then still balances, but it describes no network that was ever started.
"""

from __future__ import annotations

import numpy as np

from pfqn.model.arithmetic import Array, Integers
from pfqn.model.flows import Flows
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Discipline
from pfqn.model.places import Places

_MOST_STATES = 100_000
# More jobs than this at a place with no limit open no further way.
_ENOUGH = 2
UNSEARCHED = "there are too many states to search, so this is assumed"


def is_connected(flows: Flows) -> tuple[bool, str]:
    places = flows.places
    if _plainly_connected(places):
        return True, "all classes use the same arcs, and jobs can pass each other"
    if len(places.classes) > 1 and any(least == most for _, least, most in places.regions):
        return False, "no job can enter or leave a region whose min is its max"
    states = _states(flows)
    if states is None:
        return True, UNSEARCHED
    if len(states) < 2:
        return not states.any(), "no job can move" if states.size else "no state meets the limits"
    for i, station in enumerate(places.layout.stations):
        fewest = states[:, list(places.at[i])].sum(axis=1).min()
        if (
            station.discipline is Discipline.LCFS_PR
            and len(places.at[i]) > 1
            and fewest >= places.layout.servers[i]
        ):
            return False, f"{places.layout.names[i]} never lets its oldest job go"
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sources, targets = _moves(flows, states)
    graph = coo_array((np.ones(len(sources)), (sources, targets)), (len(states),) * 2)
    count, labels = connected_components(graph.tocsr(), connection="strong")
    if count == 1:
        return True, f"all {len(states):,} were searched"
    first, other = (_spelt(places, states[np.argmax(labels == label)]) for label in (0, 1))
    return False, f"({first}) and ({other}) are cut off from each other"


def _spelt(places: Places, counts: Integers) -> str:
    return ", ".join(f"{places.name(p)} = {n}" for p, n in enumerate(counts) if n) or "empty"


def _plainly_connected(places: Places) -> bool:
    layout = places.layout
    if places.regions or any(len(chain.classes) > 1 for chain in places.chains):
        return False
    arcs = {
        frozenset(
            (places.station[p], places.station[q]) for p in chain.places for q in places.routes[p]
        )
        for chain in places.chains
    }
    if len(arcs) > 1 or layout.adaptive.any():
        return False
    if not layout.is_closed:  # the job nearest to an exit can always go on
        return True
    return (
        not layout.limits_classes.any()
        and layout.room.min() > 1
        and layout.jobs < layout.room.sum()
    )


def _states(flows: Flows) -> Integers | None:
    """One row of counts for each, or None if they are too many."""
    places, layout = flows.places, flows.layout
    spare = _ENOUGH + max((least for _, least, _ in places.regions), default=0)
    most = np.array([spare if n >= UNLIMITED else n for n in places.most])
    sums = [(own, 0, int(room)) for own, room in zip(places.at, layout.room, strict=True)]
    sums += [(g.members, 0, places.room_of(g)) for own in places.filters for g in own]
    sums += [
        (c.places, c.population or 0, n)
        for c, n in zip(places.chains, places.chain_bounds, strict=True)
    ]
    sums += [*places.regions, (places.everywhere, 0, layout.jobs)]
    states = np.zeros((1, 0), np.int64)
    for p in range(places.size):
        if len(states) * (most[p] + 1) * (p + 1) > 50 * _MOST_STATES:
            return None
        counts = np.tile(np.arange(most[p] + 1), len(states))
        states = np.column_stack([np.repeat(states, most[p] + 1, axis=0), counts])
        for members, least, limit in (row for row in sums if p in row[0]):
            total = states[:, [q for q in members if q <= p]].sum(axis=1)
            states = states[
                (total <= limit) & (total + most[[q for q in members if q > p]].sum() >= least)
            ]
        if len(states) > _MOST_STATES:
            return None
    # A job that was let in last could be let in again.
    admitted = np.ones(len(states), dtype=bool)
    for q in range(places.size):
        before = states - np.eye(places.size, dtype=np.int64)[q]
        admitted &= (states[:, q] == 0) | _accepts(flows, before, places.size, q)
    return states[admitted]


def _accepts(flows: Flows, states: Integers, p: int, q: int) -> Array:
    accepts = np.ones(len(states), dtype=bool)
    for gauge in flows.places.filters[q]:
        if p not in gauge.members:
            with np.errstate(invalid="ignore"):
                accepts &= flows.values(gauge, lambda own: states[:, list(own)].sum(axis=1)) > 0
    return accepts


def _moves(flows: Flows, states: Integers) -> tuple[Integers, Integers]:
    places = flows.places
    # Random weights give each state its own number, and a move adds a constant to it.
    weights = np.append(np.random.default_rng(0).integers(2**62, size=places.size), 0)
    keys = states @ weights[:-1]
    order = np.argsort(keys)
    arcs = [(p, q) for p, route in enumerate(places.routes) for q in route if p != q]
    sources, targets = [order[:0]], [order[:0]]
    for p, q in arcs + [(places.size, q) for q in places.arrivals]:
        wanted = keys + (weights[q] - weights[p])
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        own = np.flatnonzero((keys[found] == wanted) & _accepts(flows, states, p, q))
        sources.append(own)
        targets.append(found[own])
    return np.concatenate(sources), np.concatenate(targets)
