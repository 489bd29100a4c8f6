"""How large a chain will be, roughly, before it is built."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from pfqn.markov.encoding import Encoding
from pfqn.markov.rows import LINES
from pfqn.numerics.arithmetic import Array


def log_states(encoding: Encoding) -> float:
    """The job counts, times the phases, destinations, orders and blocked lists of each."""
    view, most = encoding.view, np.array(encoding.most, dtype=float)
    jobs = encoding.view.jobs
    free = most[[node.floor == 0 for node in encoding.node_rows]]
    if encoding.view.is_closed:
        total = log_placements(free, jobs)
    else:
        total = min(float(np.log1p(free).sum()), log_placements(np.append(free, jobs), jobs))
    filled = min(0.5, jobs / max(1.0, most.sum()))
    held = np.where([node.floor for node in encoding.node_rows], most, filled * most)
    for node, typical, largest in zip(encoding.node_rows, held, most, strict=True):
        kinds = node.pairs[1] - node.pairs[0]
        counters = max(kinds, node.counters[1] - node.counters[0])
        typical = typical if encoding.view.is_closed else largest
        serving = typical if node.shares else min(typical, node.servers)
        total += _log_multisets(serving, counters)
        if conditions := node.conditions[1] - node.conditions[0]:
            total += _log_multisets(node.servers, conditions + 1)
        ranks = Counter(pair.rank for pair in encoding.pair_rows[slice(*node.pairs)])
        if len(view.classes) > 1 and node.order in LINES:
            total += (typical - serving) * math.log(max(ranks.values()) / encoding.copies)
            total += _log_multisets(typical - serving, len(ranks))
        elif len(view.classes) > 1:
            total += _log_multisets(typical - serving, kinds)
    for p in {clock: p for p, clock in encoding.quantities.clocks.items()}.values():
        total += math.log(encoding.quantities.services[p].size)
    total += sum(math.log(own.size) for own in encoding.quantities.streams.values())
    total += sum(math.log(len(view.routes[p])) for p in encoding.quantities.turns)
    for arc in encoding.arc_rows:
        if arc.held >= 0 and arc.checked >= 0:
            i, room = encoding.pair_rows[arc.sender].station, most[arc.checked]
            full = (2 * filled) ** room / (room + 1)
            total += math.log1p(full * min(held[i], encoding.node_rows[i].servers))
    return total


def _log_multisets(size: float, kinds: int) -> float:
    return math.lgamma(size + kinds) - math.lgamma(size + 1) - math.lgamma(kinds) if kinds else 0


def log_placements(most: Array, jobs: float) -> float:
    """The ways to put jobs into stations that hold at most so many, by the saddle point."""
    jobs = min(jobs, most.sum() - jobs)
    if jobs <= 0 or len(most) < 2:
        return 0.0
    rooms, counts = np.unique(np.minimum(most, jobs), return_counts=True)

    def bound(s: float) -> float:
        return float(counts @ np.log(np.expm1(-s * (rooms + 1)) / np.expm1(-s))) + s * jobs

    scale = 1 / rooms.max()
    slopes = np.geomspace(0.02 * scale, 30, 200)
    s = float(slopes[np.argmin([bound(s) for s in slopes])])
    step = s / 2
    variance = (bound(s + step) - 2 * bound(s) + bound(s - step)) / step**2
    return bound(s) - 0.5 * math.log(max(1, 2 * math.pi * variance))


def spelt(log_count: float) -> str:
    exponent = log_count / math.log(10)
    return (
        f"{10 ** (exponent % 1):.1f}e+{int(exponent):02d}"
        if exponent > 6
        else f"{10**exponent:,.0f}"
    )
