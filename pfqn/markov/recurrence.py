"""The states that a chain keeps returning to, and the deadlocks among them."""

from __future__ import annotations

import numpy as np

from pfqn._kernels.events import TALLIES, Events
from pfqn._kernels.explore import leads_back
from pfqn._kernels.runtime import Watch
from pfqn.dynamics.start import other_counts
from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph, build
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column, first_state
from pfqn.model.arithmetic import Array, Integers
from pfqn.model.deadlock import Deadlock

_MOST_EXAMINED = 1000
_MOST_SWEEPS = 100


def closed_classes(graph: Graph) -> list[Integers] | None:
    """The sets of states that are never left, the smallest first. None if that is all of them.

    Every state must be reachable from the first.
    """
    if leads_back(graph.size, graph.forward, graph.backward, _MOST_SWEEPS):
        return None
    return _closed_components(graph)


def _closed_components(graph: Graph) -> list[Integers] | None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sources, targets, chances = graph.joined()
    matrix = coo_array((np.ones(len(chances), np.int8), (sources, targets)), (graph.size,) * 2)
    count, labels = connected_components(matrix.tocsr(), connection="strong")
    if count == 1:
        return None
    sizes = np.bincount(labels, minlength=count)
    sizes[labels[sources[labels[sources] != labels[targets]]]] = 0
    closed = np.flatnonzero(sizes)
    closed = closed[np.argsort(sizes[closed], kind="stable")[:_MOST_EXAMINED]]
    members = np.flatnonzero(np.isin(labels, closed))
    return [members[labels[members] == label] for label in closed]


def restricted(graph: Graph, members: Integers) -> Graph:
    """The chain on a closed set of states."""
    number = np.full(graph.size, -1, np.int32)
    number[members] = np.arange(len(members))
    parts = []
    for sources, targets, chances in (graph.forward, graph.backward):
        kept = number[sources] >= 0
        parts.append((number[sources[kept]], number[targets[kept]], chances[kept]))
    return Graph(graph.outflows[members], *parts)


def deadlock_in(encoding: Encoding, states: Array) -> Deadlock | None:
    """The stations with jobs that never go elsewhere, in a closed set of states."""
    sums = Events(encoding).tally(states, np.ones(len(states)), Watch())
    stuck = stuck_places(encoding, dict(zip(TALLIES, sums.T, strict=True)))
    if not stuck:
        return None
    spots = [encoding.spot_rows[p] for p in stuck]
    jobs = sum(column(states[:1], encoding.fields[spot.count_field]).item() for spot in spots)
    fields = encoding.fields[: encoding.layout.size]
    counts = tuple(column(states[:1], field).item() for field in fields)
    return Deadlock(sorted({spot.station for spot in spots}), jobs, counts)


def running_chain(encoding: Encoding) -> tuple[Array, Graph] | None:
    """The one closed set without a deadlock that the other starts lead to, if there is one."""
    starts = np.array([first_state(encoding, own) for own in other_counts(encoding.places)])
    if not len(starts):
        return None
    try:
        states, graph = build(encoding, starts)
    except TooLargeError:
        return None
    closed = _closed_components(graph) or [np.arange(graph.size)]
    running = [members for members in closed if not deadlock_in(encoding, states[members])]
    return (states[running[0]], restricted(graph, running[0])) if len(running) == 1 else None


def stuck_places(encoding: Encoding, tallies: dict[str, Array]) -> list[int]:
    stays = np.repeat(encoding.places.only_loops, encoding.copies)
    going = np.where(stays, tallies["leaving"], tallies["moving"])
    return np.flatnonzero((tallies["jobs"] > 0) & (going == 0)).tolist()
