"""Stationary weights of a weighted graph, to full relative accuracy.

The method is the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from pfqn._kernels.linalg.gth import Elimination
from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget, checkpoint, timed

Rows = list[dict[int, Any]]

_SMALL = 150
_MOST_FILL = 64
_MOST_DENSE = 6000
_MOST_SWEEP_WORK = 2e9


def eliminate(
    rows: Rows, one: Any, last: int = 0, core: Callable[[Rows], list[Any]] | None = None
) -> list[Any]:
    """Weights w with w Q = 0, where `rows[i][j]` is the rate from i to j, in any arithmetic.

    Nodes go cheapest first, and `last`, which must be recurrent, stays. Once every node would
    cause much fill, the rest is handed to `core`, if there is one. `rows` is used up.
    """
    senders: list[set[int]] = [set() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            senders[j].add(i)

    def fill(node: int) -> int:
        return len(senders[node]) * len(rows[node])

    heap = [(fill(node), node) for node in range(len(rows)) if node != last]
    heapq.heapify(heap)
    removed: dict[int, list[tuple[int, Any]]] = {}
    while heap:
        cost, node = heapq.heappop(heap)
        if node in removed or cost != fill(node):
            continue
        if core and cost > _MOST_FILL:
            break
        checkpoint()
        total = sum(rows[node].values())
        removed[node] = [(i, rows[i].pop(node) / total) for i in senders[node]]
        for j, rate in rows[node].items():
            checkpoint()
            senders[j].discard(node)
            for i, share in removed[node]:
                if i != j:
                    rows[i][j] = rows[i].get(j, 0) + share * rate
                    senders[j].add(i)
        for neighbour in (senders[node] | rows[node].keys()) - {last}:
            heapq.heappush(heap, (fill(neighbour), neighbour))

    weights = [one] * len(rows)
    place = {node: k for k, node in enumerate(n for n in range(len(rows)) if n not in removed)}
    if core and len(place) > 1:
        solved = core([{place[j]: rate for j, rate in rows[node].items()} for node in place])
        for node, weight in zip(place, solved, strict=True):
            weights[node] = weight
    for node in timed(reversed(removed)):
        weights[node] = sum((weights[i] * share for i, share in removed[node]), 0 * one)
    return weights


def stationary(
    size: int,
    senders: Integers,
    targets: Integers,
    rates: Array,
    arithmetic: Arithmetic,
    budget: Budget,
) -> Array:
    """The weights of an irreducible graph without loops, scaled so that the first is 1."""
    if len(senders) == size:  # a cycle: the flow is the same on every arc
        weights = 1 / arithmetic.sums(senders, rates, size)
    elif arithmetic.digits is None and (size <= _SMALL or len(senders) > 16 * size):
        weights = _compiled(size, senders, targets, rates, budget)
    else:

        def core(rows: Rows) -> list[Any]:
            arcs = np.array([(i, j) for i, row in enumerate(rows) for j in row])
            values = np.array([rate for row in rows for rate in row.values()])
            return list(_compiled(len(rows), arcs[:, 0], arcs[:, 1], values, budget))

        rows: Rows = [{} for _ in range(size)]
        for i, j, rate in zip(senders.tolist(), targets.tolist(), rates, strict=True):
            rows[i][j] = rate
        solved = eliminate(rows, arithmetic.number(1), core=None if arithmetic.digits else core)
        weights = np.array(solved, dtype=arithmetic.dtype)
    scaled: Array = weights / weights[0]
    return scaled


def _compiled(
    size: int, senders: Integers, targets: Integers, rates: Array, budget: Budget
) -> Array:
    if size > _MOST_DENSE:
        return _iterated(size, senders, targets, rates)
    dtype = np.longdouble if size <= 4 * _SMALL else np.float64
    budget.require(size * size * np.dtype(dtype).itemsize, "Solving the routing equations")
    outflow = Arithmetic().sums(senders, rates, size)
    chances = (rates / outflow[senders]).astype(dtype)
    arcs = senders.astype(np.int32), targets.astype(np.int32), chances
    weights: Array = Elimination(size, [arcs]).solve() / outflow
    return weights


def _iterated(size: int, senders: Integers, targets: Integers, rates: Array) -> Array:
    """Damped power iteration, for large graphs that fill in, which are those that mix well.

    A small residual proves nothing on a nearly decomposable graph, so two runs from unrelated
    starts must meet in every component.
    """
    from scipy.sparse import csr_array

    outflow = Arithmetic().sums(senders, rates, size)
    step = csr_array((rates / outflow[senders], (targets, senders)), shape=(size, size))
    flows = np.random.default_rng(0).uniform(0.5, 1.5, (size, 2)).astype(np.longdouble)
    flows /= flows.sum(axis=0)
    tolerance = 1000 * np.finfo(np.longdouble).eps
    for _ in range(int(_MOST_SWEEP_WORK / len(senders) / 20) + 1):
        for _ in timed(range(10)):
            flows = (flows + 3 * (step @ flows)) / 4
        if (abs(flows[:, 0] / flows[:, 1] - 1) <= tolerance).all():
            weights: Array = flows[:, 0] / outflow
            return weights
    raise TooLargeError(
        f"The routing equations of {size:,} closely linked stations did not converge.\n"
        "  If nothing blocks, give `visits` instead of `routing`."
    )
