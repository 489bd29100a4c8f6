"""The states that a chain keeps returning to, and the deadlocks among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.events import TALLIES, Events
from pfqn._kernels.markov.explore import leads_back
from pfqn.dynamics.state import Counts
from pfqn.markov.building import Graph, build
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column, first_states
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import timed
from pfqn.structure.deadlock import Deadlock, may_deadlock
from pfqn.structure.symmetry import Symmetry

_MOST_SWEEPS = 100


class Recurrent(NamedTuple):
    """The states that recur, their graph, and the symmetry if it was kept."""

    states: Array
    graph: Graph
    symmetry: Symmetry | None
    has_other_start: bool = False


class ClosedSet(NamedTuple):
    """States that are never left. Without `members`, they are the whole chain."""

    states: Array
    graph: Graph
    members: Integers | None

    def chain(self) -> tuple[Array, Graph]:
        if self.members is None:
            return self.states, self.graph
        return self.states[self.members], restricted(self.graph, self.members)


def closed_sets(
    encoding: Encoding, starts: Sequence[Counts] | Integers, symmetry: Symmetry | None = None
) -> list[tuple[ClosedSet, Deadlock | None]]:
    """Those that the starts lead to. A lumped chain must be one that cannot deadlock."""
    states, graph = build(encoding, first_states(encoding, starts), symmetry)
    is_one = len(starts) == 1 and leads_back(
        graph.size, graph.forward, graph.backward, _MOST_SWEEPS
    )
    parts = None if is_one else _closed_components(graph)
    if parts is None:
        is_checked = graph.size == 1 or len(starts) > 1 or may_deadlock(encoding.view)
        deadlock = deadlock_in(encoding, states) if is_checked and not symmetry else None
        return [(ClosedSet(states, graph, None), deadlock)]
    events = Events(encoding)
    return [
        (
            ClosedSet(states, graph, own),
            None if symmetry else deadlock_in(encoding, states[own], events),
        )
        for own in timed(parts)
    ]


def _closed_components(graph: Graph) -> list[Integers] | None:
    """The smallest first. None if there is one, of all the states."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sources, targets, chances = graph.joined()
    matrix = coo_array((np.ones(len(chances), np.int8), (sources, targets)), (graph.size,) * 2)
    count, labels = connected_components(matrix.tocsr(), connection="strong")
    if count == 1:
        return None
    is_closed = np.ones(count, dtype=bool)
    is_closed[labels[sources[labels[sources] != labels[targets]]]] = False
    members = np.flatnonzero(is_closed[labels])
    members = members[np.argsort(labels[members], kind="stable")]
    return sorted(np.split(members, np.flatnonzero(np.diff(labels[members])) + 1), key=len)


def restricted(graph: Graph, members: Integers) -> Graph:
    """The chain on a closed set of states."""
    number = np.full(graph.size, -1, np.int32)
    number[members] = np.arange(len(members))
    parts = []
    for sources, targets, chances in (graph.forward, graph.backward):
        kept = number[sources] >= 0
        parts.append((number[sources[kept]], number[targets[kept]], chances[kept]))
    return Graph(graph.outflows[members], *parts)


def deadlock_in(encoding: Encoding, states: Array, events: Events | None = None) -> Deadlock | None:
    """The stations with jobs that never go elsewhere, in a closed set of states."""
    sums = (events or Events(encoding)).tally(states, np.ones(len(states)), Watch())
    stuck = stuck_pairs(encoding, dict(zip(TALLIES, sums.T, strict=True)))
    if not stuck:
        return None
    pairs = [encoding.pair_rows[p] for p in stuck]
    jobs = sum(column(states[:1], encoding.fields[pair.count_field]).item() for pair in pairs)
    fields = encoding.fields[: encoding.view.size]
    counts = tuple(column(states[:1], field).item() for field in fields)
    return Deadlock(sorted({pair.station for pair in pairs}), jobs, counts)


def stuck_pairs(encoding: Encoding, tallies: dict[str, Array]) -> list[int]:
    stays = np.repeat(encoding.view.only_loops, encoding.copies)
    going = np.where(stays, tallies["leaving"], tallies["moving"]) + tallies["abandoned"]
    return np.flatnonzero((tallies["jobs"] > 0) & (going == 0)).tolist()
