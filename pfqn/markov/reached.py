"""All states that a network reaches from given job counts, and what its stations do in each."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.markov.events import TALLIES, Events
from pfqn.dynamics.immediate import without_delay
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import Counts, Job, Move, Server, State, Transition
from pfqn.dynamics.tallies import terms_of
from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph, build
from pfqn.markov.encoding import Encoding
from pfqn.markov.listing import listed
from pfqn.markov.packed import column, started_states
from pfqn.markov.rows import NotCompiledError
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.numerics.budget import timed
from pfqn.results.measures import OPTIONAL, TOTALS
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_KEPT = (*TOTALS, *OPTIONAL, "moving", "idle", "exiting", "admitted", "offered")
_FIRST_SPARE = 12
_MOST_JOBS = 2000


class Reached(NamedTuple):
    """`start` is the first law. Each station has `labels` for the states, and a table of each
    total by label and by its own pairs. `holds` tells the states in which a move is blocked.
    """

    graph: Graph
    start: Array
    labels: list[Integers]
    tables: list[dict[str, Array]]
    holds: Callable[[Move], Flags]

    def jobs(self, i: int) -> Integers:
        """At a station, by label."""
        return np.rint(self.tables[i]["jobs"].sum(axis=1)).astype(np.int64)

    def at_ceiling(self, ceilings: Mapping[int, int]) -> dict[int, Flags]:
        return {i: (self.jobs(i) >= ceiling)[self.labels[i]] for i, ceiling in ceilings.items()}


def first_ceilings(view: View, counts: Counts) -> dict[int, int]:
    """Where to cut off the queues that have no limit, for a first try."""
    endless = (i for i, most in enumerate(view.most_at) if most >= UNLIMITED)
    return {i: sum(counts[p] for p in view.at[i]) + _FIRST_SPARE for i in endless}


def raised(ceilings: Mapping[int, int], hits: Mapping[int, float]) -> dict[int, int]:
    """`hits` has the chance that each was reached."""
    growth, worst = 1 + 1.5 / len(ceilings), max(hits.values())
    return {i: int(growth * n) + 1 if hits[i] >= worst / 1000 else n for i, n in ceilings.items()}


def reached(view: View, counts: Counts, ceilings: Mapping[int, int], most_listed: int) -> Reached:
    """A chain that the kernel cannot build may have `most_listed` states."""
    with suppress(NotCompiledError):
        return _compiled(Encoding(Quantities(view), ceilings), counts)
    return _readable(Dynamics(Quantities(view, float), ceilings, True), counts, most_listed)


def _compiled(encoding: Encoding, counts: Counts) -> Reached:
    view, (first, chances) = encoding.view, started_states(encoding, counts)
    states, graph = build(encoding, first)
    view.budget.require(17 * graph.arcs + (60 + 8 * view.size) * graph.size, "The chain's figures")
    wanted = np.array([TALLIES.index(name) for name in _KEPT])
    labels, rows = Events(encoding).labelled(states, list(range(view.size)), wanted)
    tables = []
    for i, (own, pairs) in enumerate(zip(rows, view.at, strict=True)):
        values = own[:, : len(pairs) * len(_KEPT)].reshape(len(own), len(pairs), len(_KEPT))
        table = dict(zip(_KEPT, np.moveaxis(np.maximum(values, 0), 2, 0), strict=True))
        table["idle"] = table["idle"] * (view.servers[i] < UNLIMITED)
        if view.stations[i].saturated:
            table["admitted"] = table["offered"] = table["moving"]
        tables.append(table)

    def holds(move: Move) -> Flags:
        own = (arc.held for arc in encoding.arc_rows if (arc.sender, arc.target) == move)
        field = next(own, -1)
        return (
            column(states, encoding.fields[field]) > 0
            if field >= 0
            else np.zeros(len(states), bool)
        )

    start = np.append(chances, np.zeros(graph.size - len(chances)))
    return Reached(graph, start, list(labels), tables, holds)


def _readable(dynamics: Dynamics, counts: Counts, most_states: int) -> Reached:
    view, names = dynamics.view, (*_KEPT, "surplus")
    known: list[dict[Any, int]] = [{} for _ in view.names]
    labels: list[list[int]] = [[] for _ in view.names]

    def events(state: State) -> Iterator[tuple[Any, State]]:
        found = list(dynamics.transitions(state))
        totals: dict[tuple[str, int], float] = defaultdict(float)
        for name, p, value in terms_of(dynamics, state, found):
            totals[name, p] += value
        for event in found:
            for p in (p for p, q in event.moves if 0 <= p < view.pair_count and p != q):
                totals["moving", p] += event.rate
        for i, pairs in enumerate(view.at):
            row = tuple(totals[name, p] for name in names for p in pairs)
            labels[i].append(known[i].setdefault(row, len(known[i])))
        return ((event.rate, event.state) for event in found)

    states, graph, start = listed(_starts(dynamics, counts), events, view.budget, most_states)
    rows = (
        np.array(list(own), float).reshape(len(own), len(names), len(pairs)).swapaxes(0, 1)
        for own, pairs in zip(known, view.at, strict=True)
    )
    return Reached(
        graph,
        start,
        [np.array(own, np.int32) for own in labels],
        [dict(zip(names, own, strict=True)) for own in rows],
        lambda move: np.array([move in state.blocked for state in states]),
    )


def _starts(dynamics: Dynamics, counts: Counts) -> dict[State, float]:
    """Every service, every time up and every time between arrivals begins anew."""
    view, quantities = dynamics.view, dynamics.quantities
    conditions = dynamics.failures.conditions
    failing = [i for i in conditions for _ in range(view.servers[i])]
    draws = [dict(enumerate(own.start)) for own in quantities.streams.values()]
    draws += [conditions[i].start for i in failing]
    draws = [{k: chance for k, chance in own.items() if chance} for own in draws]
    ways = prod(map(len, draws))
    for p in (own for own in view.pairs if counts[own]):
        starting = counts[p] if view.orders[i := view.station_of[p]].shares else view.servers[i]
        each = np.count_nonzero(quantities.services[p].start)
        each *= len(view.routes[p]) if dynamics.disciplines.draws[p] else 1
        ways *= int(each) ** int(min(counts[p], starting, 64))
        if p in quantities.patience:
            ways *= int(np.count_nonzero(quantities.patience[p].start)) ** min(counts[p], 64)
    if sum(counts) > _MOST_JOBS or ways > 100_000:
        raise TooLargeError("The start has too many jobs to list.\n  Use the method simulation.")
    lines = tuple(
        dynamics.disciplines.first_line(Job(p) for p in own for _ in range(counts[p]))
        for own in view.at
    )
    events = []
    for drawn in timed(product(*(own.items() for own in draws))):
        picks, streams = [k for k, _ in drawn], len(quantities.streams)
        servers = (Server(i, (), k) for i, k in zip(failing, picks[streams:], strict=True))
        state = State(counts, lines, (), quantities.first_phases, tuple(servers))
        for clock, phase in zip(quantities.stream_clocks.values(), picks, strict=False):
            state = state.timed(clock, phase)
        events.append(Transition(prod(chance for _, chance in drawn), state))
    starts: Counter[State] = Counter()
    for event in without_delay(dynamics._settled(events), dynamics._at_once):
        starts[event.state] += event.rate
    return dict(starts)
