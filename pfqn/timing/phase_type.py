"""A time that ends when a chain is absorbed, as the law of a `Duration`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.building import Arcs, Graph
from pfqn.numerics.arithmetic import Array, Flags
from pfqn.numerics.budget import Budget, awaited, timed
from pfqn.timing.absorption import Absorption

_MOST_ELIMINATED, _MOST_FILLED, _COLUMNS_AT_ONCE = 50_000, 1e8, 64
# With a cut: the last tail with a quantile; and the share of a moment that a far tail may carry.
_CUT_TAIL, _FAR_TAIL, _TAIL_SHARE = 0.9e-8, 1e-10, 1e-4


class PhaseType:
    """If a queue `is_cut` off in the chain, the far tail of the time is not to be trusted."""

    def __init__(
        self,
        absorption: Absorption,
        method: str,
        steps: Sequence[str],
        exact: bool = True,
        is_cut: bool = False,
    ) -> None:
        self.absorption, self.method, self.exact = absorption, method, exact
        self.steps, self._is_cut = tuple(steps), is_cut
        self.doubt: str | None = None
        self.states: int | None = absorption.size
        may_fail = absorption.losing.any() or absorption.start[-1] > 0
        self.probability = min(1.0, absorption.moment(0)) if may_fail else 1.0

    def moment(self, k: int) -> float:
        moment = self.absorption.moment(k) / self.probability
        if self._is_cut and k > 2 and moment:
            far = self._solved(1 - _FAR_TAIL)
            if far and k * math.log(far) + math.log(_FAR_TAIL / _TAIL_SHARE) > math.log(moment):
                raise _too_far(f"The moment {k} rests on")
        return moment

    def pdf(self, times: Array) -> Array:
        return self.absorption.curves(times)[0] / self.probability

    def cdf(self, times: Array) -> Array:
        return self.absorption.curves(times)[1] / self.probability

    def laplace(self, s: Array) -> Array:
        return self.absorption.laplace(s) / self.probability

    def quantile(self, level: float) -> float:
        if level > 1 - 1e-12:
            raise NotApplicableError("The distribution function is not accurate so near to 1.")
        if self._is_cut and level > 1 - _CUT_TAIL:
            raise _too_far("A quantile so near to 1 lies among")
        return self._solved(level)

    def _solved(self, level: float) -> float:
        def excess(time: float) -> float:
            return float(self.cdf(np.array([time]))[0]) - level

        if excess(0) >= 0:
            return 0.0
        low, high = 0.0, 1 / self.absorption.rate
        while excess(high) < 0:
            if high > 1e300:
                raise NotApplicableError("The distribution function is not accurate so near to 1.")
            low, high = high, high * (1.5 if high * self.absorption.rate < 1e4 else 4)
        return float(optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False))

    def mean_interval(self) -> tuple[float, float]:
        return (mean := self.moment(1)), mean

    def cdf_interval(self, times: Array) -> tuple[Array, Array]:
        return (below := self.cdf(times)), below

    def quantile_interval(self, level: float) -> tuple[float, float]:
        return (time := self.quantile(level)), time


def _too_far(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} times so long that the chain has cut their queues off.\n"
        "  Ask for a lower one, or give each station a capacity."
    )


def leading_to(graph: Graph, ends: Flags) -> Flags:
    """The states from which one of the `ends` can be reached, and those themselves."""
    firsts = np.flatnonzero(ends).astype(np.int32)
    lists = graph.forward, graph.backward, (firsts, np.full(len(firsts), graph.size, np.int32))
    arcs = np.concatenate([own[1] for own in lists]), np.concatenate([own[0] for own in lists])
    backward = sparse.csr_array((np.ones(len(arcs[0]), bool), arcs), (graph.size + 1,) * 2)
    del arcs
    found = np.zeros(graph.size + 1, bool)
    found[breadth_first_order(backward, graph.size, return_predecessors=False)] = True
    return found[:-1]


def absorption_of(
    graph: Graph, start: Array, counts: Flags, budget: Budget, speeds: Array | None = None
) -> Absorption | None:
    """The time until a state that `counts`; None if that never comes. No arc leaves such a state.

    With `speeds`, the time passes at that speed in each state.
    """
    is_running = leading_to(graph, counts) & ~counts
    if not start[is_running | counts].any():
        return None
    size = int(is_running.sum())
    number = np.where(is_running, np.cumsum(is_running) - 1, size + ~counts).astype(np.int32)
    start, inner = np.bincount(number, start, size + 2), _renumbered(graph, is_running, number)
    if speeds is not None and (speeds := speeds[is_running]).min(initial=1) < 1:
        sources, targets, chances = inner.joined()
        jumps = sparse.csr_array((chances, (sources, targets)), (size + 2,) * 2)
        jumps, start = _without(jumps, start, np.append(speeds == 0, [False, False]), budget)
        outflows, jumps = inner.outflows[:-2][speeds > 0] / speeds[speeds > 0], jumps.tocoo()
        kept = (jumps.row != jumps.col) & (jumps.data > 0)
        sources, targets, chances = jumps.row[kept], jumps.col[kept], jumps.data[kept]
        inner = Graph.of(len(start), sources, targets, chances * outflows[sources])
    return Absorption(inner._replace(outflows=inner.outflows.astype(float)), start, budget)


def _renumbered(graph: Graph, is_running: Flags, number: Array) -> Graph:
    """The running states keep their order, and the two ends follow them."""
    outflows = np.append(graph.outflows[is_running], [0, 0])

    def part(arcs: Arcs, kept: Flags) -> Arcs:
        kept = kept & is_running[arcs[0]]
        return number[arcs[0][kept]], number[arcs[1][kept]], arcs[2][kept]

    goes_on = is_running[graph.backward[1]]
    ending = part(graph.backward, ~goes_on)
    forward = part(graph.forward, np.ones(1, bool))
    places = np.searchsorted(forward[0], ending[0])
    forward = (
        np.insert(forward[0], places, ending[0]),
        np.insert(forward[1], places, ending[1]),
        np.insert(forward[2], places, ending[2]),
    )
    return Graph(outflows, forward, part(graph.backward, goes_on))


def _without(jumps: Any, start: Array, skipped: Flags, budget: Budget) -> tuple[Any, Array]:
    """The chances of the jumps, and the start, if some states take no time."""
    if not skipped.any():
        return jumps, start
    kept, out_of = jumps[~skipped], jumps[skipped]
    exits = out_of[:, ~skipped].tocsc()
    ways = np.flatnonzero(np.diff(exits.indptr))
    if exits.shape[0] > _MOST_ELIMINATED or exits.shape[0] * len(ways) > _MOST_FILLED:
        raise TooLargeError(
            "The chain is too large for a wait that can begin again after some service.\n"
            "  Use the method simulation."
        )
    factors = awaited(
        partial(splu, (sparse.eye_array(exits.shape[0]) - out_of[:, skipped]).tocsc())
    )
    entries = sparse.vstack([kept[:, skipped], sparse.csr_array(start[None, skipped])]).tocsr()
    parts, filled = [], 0
    for own in timed(np.array_split(ways, 1 + len(ways) // _COLUMNS_AT_ONCE)):
        chances = factors.solve(exits[:, own].toarray())
        parts.append(entries @ sparse.csr_array(np.where(chances > 1e-20, chances, 0)))
        budget.require(100 * (filled := filled + parts[-1].nnz), "The chain of the wait")
    found = sparse.hstack(parts).tocoo()
    through = sparse.csr_array(
        (found.data, (found.row, ways[found.col])), (kept.shape[0] + 1, kept.shape[0])
    )
    return kept[:, ~skipped] + through[:-1], start[~skipped] + through[[-1]].toarray()[0]
