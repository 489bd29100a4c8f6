"""Between packed states and those of `dynamics/`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfqn._kernels.markov.events import Events
from pfqn.dynamics.failures import conditions_of
from pfqn.dynamics.lowering import UNORDERED
from pfqn.dynamics.state import UNDRAWN, Counts, Job, Line, Server, State
from pfqn.markov.encoding import Encoding
from pfqn.markov.rows import LINES, Node
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import timed


def column(states: Array, field: Any) -> Integers:
    """One field of many states."""
    word, shift, mask = (int(x) for x in field)
    values: Array = (states[:, word] >> np.uint64(shift)) & np.uint64(mask)
    return values.view(np.int64)


def first_states(encoding: Encoding, placements: Sequence[Counts] | Integers) -> Array:
    """The distinct states with these job counts, in which the first class is served first."""
    states, events = _unstarted(encoding, placements), Events(encoding)
    for state in timed(states if len(encoding.drawing) else ()):
        events.settled(state)
    return np.unique(states, axis=0) if len(states) > 1 else states


def started_states(encoding: Encoding, counts: Counts) -> tuple[Array, Array]:
    """With their chances, if every service, time up and time between arrivals begins anew."""
    quantities, events = encoding.quantities, Events(encoding)
    states, chances = _unstarted(encoding, [counts]), np.ones(1)

    def drawn(changes: list[tuple[int, int, Any]]) -> tuple[Array, Array]:
        """Each adds a number to a field, or to none for -1, with a chance."""
        encoding.view.budget.require(80 * states.size * len(changes), "The states of the start")
        found = np.repeat(states[None], len(changes), axis=0)
        for own, (field, number, _) in zip(found, changes, strict=True):
            word, shift, _ = encoding.fields[field].tolist()
            own[:, word] += np.uint64((number << shift) * (field >= 0))
        weights = np.outer([float(chance) for *_, chance in changes], chances)
        return merged(found.reshape(-1, encoding.words), weights.ravel())

    for p, clock in quantities.stream_clocks.items():
        field, first = encoding.pair_rows[p].stream, quantities.first_phases[clock]
        start = enumerate(quantities.streams[p].start)
        states, chances = drawn([(field, k - first, chance) for k, chance in start if chance])
    for i, node in enumerate(encoding.node_rows):
        ups = conditions_of(quantities, i).start if encoding.view.stations[i].failure_modes else {}
        fields = [-1, *range(*node.conditions)]
        for _ in range(node.servers if len(ups) > 1 else 0):
            states, chances = drawn([(fields[k], 1, chance) for k, chance in ups.items()])
    # One job starts at a time, so that the orders which lead to one state are soon merged.
    while len(encoding.drawing):
        parts = [events.started(own).reshape(-1, 1 + encoding.words) for own in timed(states)]
        found, before = np.concatenate(parts), states
        encoding.view.budget.require(80 * found.size, "The states of the start")
        weights = found[:, 0].view(float) * np.repeat(chances, list(map(len, parts)))
        states, chances = merged(found[:, 1:], weights)
        if np.array_equal(states, before):
            break
    return states, chances


def merged(states: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct states, each with the sum of its weights."""
    if states.shape[1] == 1:
        keys, places = np.unique(states[:, 0], return_inverse=True)
        return keys[:, None], np.bincount(places, weights)
    distinct, places = np.unique(states, axis=0, return_inverse=True)
    return distinct, np.bincount(places.ravel(), weights)


def _unstarted(encoding: Encoding, placements: Sequence[Counts] | Integers) -> Array:
    counts = np.array(placements, np.int64)
    for i in encoding.pinned:
        counts[:, i] = encoding.most[i]
    states = np.zeros((len(counts), encoding.words), np.uint64)

    def add(field: int, values: Integers) -> None:
        word, shift, _ = encoding.fields[field]
        states[:, word] += values.astype(np.uint64) << np.uint64(shift)

    for i, own in enumerate(encoding.view.at):
        node, before = encoding.node_rows[i], np.zeros(len(counts), np.int64)
        for p in sorted(own, key=encoding.view.ranks.__getitem__):
            if (field := encoding.pair_rows[p * encoding.copies].count_field) != i:
                add(field, counts[:, p])
            code, after = p * encoding.copies - node.pairs[0] + 1, before + counts[:, p]
            for k in timed(range(before.min(), after.max()) if node.order in LINES else ()):
                add(node.line[0] + k, code * ((before <= k) & (k < after)))
            before = after
        add(i, before)
    for p, clock in encoding.quantities.stream_clocks.items():
        field = encoding.pair_rows[p * encoding.copies].stream
        add(field, np.full(len(counts), encoding.quantities.first_phases[clock]))
    return states


def unpacked(encoding: Encoding, state: Array) -> State:
    """A state of an encoding that follows no job."""
    words, shifts, masks = encoding.fields.astype(np.uint64).T
    values = ((state[words] >> shifts) & masks).tolist()
    pairs, arcs = encoding.pair_rows[:-1], encoding.arc_rows
    blocked = []
    for only, start, length in encoding.queue_rows:
        codes = values[start : start + length] or [only + 1] * values[arcs[only].held]
        blocked += [(arcs[code - 1].sender, arcs[code - 1].target) for code in codes if code]
    quantities = encoding.quantities
    clocks = {c: values[pairs[p].own_phase] for p, c in quantities.clocks.items()}
    clocks |= {c: values[pairs[p].stream] for p, c in quantities.stream_clocks.items()}
    clocks |= {c: values[pairs[p].turn] for p, c in quantities.turns.items()}
    servers = []
    for i, node in enumerate(encoding.node_rows):
        counts = values[slice(*node.conditions)]
        for condition, count in enumerate([node.servers - sum(counts), *counts] if counts else ()):
            servers += [Server(i, (), condition)] * count
    return State(
        tuple(values[pair.count_field] for pair in pairs),
        tuple(_line(encoding, i, values, blocked) for i in range(encoding.view.size)),
        tuple(blocked),
        tuple(clocks[clock] for clock in sorted(clocks)),
        tuple(servers),
    )


def _line(encoding: Encoding, i: int, values: list[int], blocked: list[tuple[int, int]]) -> Line:
    node = encoding.node_rows[i]
    kinds = _counted_jobs(encoding, node)
    serving = [job for field, job in kinds.items() for _ in range(values[field])]
    rest = []
    for p in range(*node.pairs):
        known = sum(job.pair == p for job in serving) + sum(move[0] == p for move in blocked)
        rest += [Job(p)] * (values[encoding.pair_rows[p].count_field] - known)
    if node.order in LINES:
        by_code = [*map(Job, range(*node.pairs)), *(kinds[k] for k in range(*node.counters))]
        rest = [by_code[code - 1] for code in values[slice(*node.line)] if code]
    elif node.order == UNORDERED:
        waiting = max(0, values[i] - node.servers) * (not encoding.view.orders[i].shares)
        serving, rest = serving + rest[waiting:], rest[:waiting]
    return Line(tuple(sorted(serving)), tuple(rest))


def _counted_jobs(encoding: Encoding, node: Node) -> dict[int, Job]:
    """What each of a station's counters counts."""
    jobs = {}
    for p in range(*node.pairs):
        pair = encoding.pair_rows[p]
        arcs = encoding.arc_rows[slice(*pair.arcs)]
        for first, target in [(pair.unbound, UNDRAWN), *((arc.bound, arc.target) for arc in arcs)]:
            for k in range(pair.job_phases if first >= 0 else 0):
                jobs[first + k] = Job(p, k if pair.job_phases > 1 else UNDRAWN, target)
    return jobs
