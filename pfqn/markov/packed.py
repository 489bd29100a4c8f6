"""Between packed states and those of `dynamics/`."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn._kernels.events import Events
from pfqn.dynamics.start import first_counts
from pfqn.dynamics.state import UNDRAWN, Job, Line, State
from pfqn.markov.encoding import FIFO, LIFO, UNORDERED, Encoding, Node
from pfqn.model.arithmetic import Array, Integers


def column(states: Array, field: Any) -> Integers:
    """One field of many states."""
    word, shift, mask = (int(x) for x in field)
    values: Array = (states[:, word] >> np.uint64(shift)) & np.uint64(mask)
    return values.view(np.int64)


def first_state(encoding: Encoding, placement: tuple[int, ...] | None = None) -> Array:
    values = np.zeros(len(encoding.fields), np.int64)
    counts = list(placement or first_counts(encoding.places))
    for i in encoding.pinned:
        counts[i] = encoding.most[i]
    for p, count in enumerate(counts):
        spot = encoding.spot_rows[p * encoding.copies]
        node, before = encoding.node_rows[spot.station], values[spot.station]
        values[spot.count_field] = count
        values[spot.station] = before + count
        if node.order in (FIFO, LIFO):
            code = p * encoding.copies - node.places[0] + 1
            values[node.line[0] + before : node.line[0] + before + count] = code
    state = np.zeros(encoding.words, np.uint64)
    words, shifts = encoding.fields[:, 0], encoding.fields[:, 1].astype(np.uint64)
    np.add.at(state, words, values.astype(np.uint64) << shifts)
    return Events(encoding).settled(state)


def unpacked(encoding: Encoding, state: Array) -> State:
    """A state of an encoding that follows no job."""
    words, shifts, masks = encoding.fields.astype(np.uint64).T
    values = ((state[words] >> shifts) & masks).tolist()
    spots, arcs = encoding.spot_rows[:-1], encoding.arc_rows
    blocked = []
    for only, start, length in encoding.queue_rows:
        codes = values[start : start + length] or [only + 1] * values[arcs[only].held]
        blocked += [(arcs[code - 1].sender, arcs[code - 1].target) for code in codes if code]
    clocks = {c: values[spots[p].own_phase] for p, c in encoding.quantities.clocks.items()}
    return State(
        tuple(values[spot.count_field] for spot in spots),
        tuple(_line(encoding, i, values, blocked) for i in range(encoding.layout.size)),
        tuple(blocked),
        tuple(clocks[clock] for clock in sorted(clocks)),
    )


def _line(encoding: Encoding, i: int, values: list[int], blocked: list[tuple[int, int]]) -> Line:
    node = encoding.node_rows[i]
    kinds = _counted_jobs(encoding, node)
    serving = [job for field, job in kinds.items() for _ in range(values[field])]
    rest = []
    for p in range(*node.places):
        known = sum(job.place == p for job in serving) + sum(move[0] == p for move in blocked)
        rest += [Job(p)] * (values[encoding.spot_rows[p].count_field] - known)
    if node.order in (FIFO, LIFO):
        by_code = [*map(Job, range(*node.places)), *(kinds[k] for k in range(*node.counters))]
        rest = [by_code[code - 1] for code in values[slice(*node.line)] if code]
    elif node.order == UNORDERED:
        waiting = max(0, values[i] - node.servers) * (
            encoding.layout.stations[i].discipline != "PS"
        )
        serving, rest = serving + rest[waiting:], rest[:waiting]
    return Line(tuple(sorted(serving)), tuple(rest))


def _counted_jobs(encoding: Encoding, node: Node) -> dict[int, Job]:
    """What each of a station's counters counts."""
    jobs = {}
    for p in range(*node.places):
        spot = encoding.spot_rows[p]
        arcs = encoding.arc_rows[slice(*spot.arcs)]
        for first, target in [(spot.unbound, UNDRAWN), *((arc.bound, arc.target) for arc in arcs)]:
            for k in range(spot.job_phases if first >= 0 else 0):
                jobs[first + k] = Job(p, k if spot.job_phases > 1 else UNDRAWN, target)
    return jobs
