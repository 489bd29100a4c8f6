"""The ways to place the jobs within a network's limits, and the moves of one job between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Flags, Integers
from pfqn.numerics.budget import timed
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

MOST_PLACEMENTS = 3_000_000
# Jobs beyond this many at a pair with no limit are in nobody's way, and open no further one.
_ENOUGH = 2


class Limit(NamedTuple):
    """The `members`, which are pairs, hold from `least` to `most` jobs together."""

    members: tuple[int, ...]
    least: int
    most: int


def capacities_of(view: View) -> list[Limit]:
    """Those of the stations, and of their classes and groups."""
    rooms = zip(view.at, view.room.tolist(), strict=True)
    filters = dict.fromkeys(scaling for own in view.filters for scaling in own)
    return [
        *(Limit(own, 0, room) for own, room in rooms),
        *(Limit(scaling.members, 0, view.room_of(scaling)) for scaling in filters),
    ]


def floors_of(view: View) -> list[Limit]:
    """The open populations that Stop or Recirculate keeps from falling below a `min`."""
    scalings = {g.members: g.least - 1 for p in view.pairs for g in view.departure_control(p)}
    return [Limit(members, least, UNLIMITED) for members, least in scalings.items() if least]


def placements(
    view: View, most: Sequence[int], limits: Sequence[Limit], most_rows: int = MOST_PLACEMENTS
) -> Integers | None:
    """A row of counts for each, with at most `most` at each pair; None if they are too many."""
    most_rows = min(most_rows, view.budget.memory // (64 * view.pair_count + 200))
    rows = np.zeros((1, 0), np.int64)
    for p in timed(view.pairs):
        low, high = np.zeros(len(rows), np.int64), np.full(len(rows), most[p])
        for members, least, limit in (own for own in limits if p in own.members):
            placed = rows[:, [q for q in members if q < p]].sum(axis=1)
            low = np.maximum(low, least - sum(most[q] for q in members if q > p) - placed)
            high = np.minimum(high, limit - placed)
        times = np.maximum(high - low + 1, 0)
        if times.sum(dtype=float) > most_rows:
            return None
        counts = np.arange(times.sum()) - np.repeat(np.cumsum(times) - times - low, times)
        rows = np.column_stack([np.repeat(rows, times, axis=0), counts])
    for members, least, limit, sizes in view.sized_regions:
        places = rows[:, list(members)] @ np.array(sizes)
        rows = rows[(least <= places) & (places <= limit)]
    return rows


def limits_of(view: View) -> list[Limit]:
    """All that hold in every state."""
    limits = [*capacities_of(view), *map(Limit._make, view.region_pairs)]
    chains = zip(view.chains, view.chain_bounds, strict=True)
    limits += [Limit(chain.pairs, chain.population or 0, most) for chain, most in chains]
    limits.append(Limit(view.pairs, 0, view.jobs))
    if all(chain.population is not None for chain in view.chains):
        # What the later stations cannot hold must be at the earlier ones.
        for i in range(1, view.size if view.size < 200 else 0):
            if (least := view.jobs - sum(view.most_at[i:])) > 0:
                limits.append(Limit(sum(view.at[:i], ()), least, UNLIMITED))
    return limits


class CountGraph(NamedTuple):
    """The placements, and the strongly connected component of each under the moves of one job."""

    states: Integers
    components: Integers
    is_closed: Flags

    @classmethod
    def of(
        cls, view: View, gates: Mapping[int, Scaling] = EMPTY, most_rows: int = MOST_PLACEMENTS
    ) -> CountGraph | None:
        """`gates` are further factors of the chance to enter a pair. None if it is too large."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        floors = floors_of(view)
        spare = _ENOUGH + sum(least for _, least, _ in (*view.region_pairs, *floors))
        most = [spare if n >= UNLIMITED else n for n in view.most_in]
        states = placements(view, most, [*limits_of(view), *floors], most_rows)
        if states is None:
            return None
        # A job that was let in last could be let in again.
        for q in (q for q in timed(view.pairs) if view.filters[q] or q in gates):
            before = states - np.eye(view.pair_count, dtype=np.int64)[q]
            states = states[(states[:, q] == 0) | _accepts(view, gates, before, view.pair_count, q)]
        if not len(states):
            return cls(states, np.zeros(0, np.int64), np.zeros(0, bool))
        sources, targets = _moves(view, gates, floors, states)
        graph = coo_array((np.ones(len(sources), np.int8), (sources, targets)), (len(states),) * 2)
        count, labels = connected_components(graph.tocsr(), connection="strong")
        is_closed = np.ones(count, dtype=bool)
        is_closed[labels[sources[labels[sources] != labels[targets]]]] = False
        return cls(states, labels.astype(np.int64), is_closed)


def _accepts(view: View, gates: Mapping[int, Scaling], states: Integers, p: int, q: int) -> Flags:
    accepts = np.ones(len(states), dtype=bool)
    for scaling in (*view.filters[q], *filter(None, [gates.get(q)])):
        if p not in scaling.members:
            with np.errstate(invalid="ignore"):
                accepts &= view.values(scaling, lambda own: states[:, list(own)].sum(axis=1)) > 0
    return accepts


def _moves(
    view: View, gates: Mapping[int, Scaling], floors: list[Limit], states: Integers
) -> tuple[Integers, Integers]:
    # Random weights give each state its own number, and a move adds a constant to it.
    weights = np.append(np.random.default_rng(0).integers(2**62, size=view.pair_count), 0)
    keys = states @ weights[:-1]
    order = np.argsort(keys)
    ordered = keys[order]
    stops = view.uses(Blocking.STOP)
    arcs = [(p, q) for p, route in enumerate(view.routes) for q in route if p != q]
    sources, targets = [order[:0]], [order[:0]]
    for p, q in timed(arcs + [(view.pair_count, q) for q in view.arrivals]):
        wanted = ordered + (weights[q] - weights[p])
        found = np.minimum(np.searchsorted(ordered, wanted), len(keys) - 1)
        possible = (ordered[found] == wanted) & _accepts(view, gates, states, p, q)[order]
        for members, least, _ in floors:
            if p in members and stops[view.station_of[p]]:
                possible &= states[:, list(members)].sum(axis=1)[order] > least
        sources.append(order[possible])
        targets.append(order[found[possible]])
    return np.concatenate(sources), np.concatenate(targets)
