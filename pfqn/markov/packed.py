"""Between packed states and those of `dynamics/`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfqn._kernels.markov.events import Events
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
    events = Events(encoding)
    for state in timed(states if len(encoding.drawing) else ()):
        events.settled(state)
    return np.unique(states, axis=0) if len(states) > 1 else states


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
