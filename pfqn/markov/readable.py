"""Chains that `dynamics/` builds: those for `digits`, and those that the kernel cannot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfqn.dynamics.chain import Chain
from pfqn.errors import PfqnError
from pfqn.markov.balance import LEAST_RARE, balance
from pfqn.markov.building import Graph
from pfqn.markov.law import ChainLaw
from pfqn.markov.solution import rarest_of, stiffness_of
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.numerics.budget import timed
from pfqn.numerics.stationary import eliminate
from pfqn.structure.view import View

MOST_STATES = 100_000
_BYTES_PER_STATE = 20_000
_MOST_ELIMINATED = 150

Rows = list[dict[int, Any]]


class ReadableSolution:
    """As `Solution`, for a chain of up to `most_states`."""

    is_resolved = True

    def __init__(
        self,
        view: View,
        arithmetic: Arithmetic,
        ceilings: Mapping[int, int] = EMPTY,
        most_states: int = MOST_STATES,
    ) -> None:
        self.most = [ceilings.get(i, most) for i, most in enumerate(view.most_at)]
        most_states = min(most_states, view.budget.memory // _BYTES_PER_STATE)
        # In fractions, a small chance of a refusal is no difference of rounded numbers.
        has_chances = (
            any(view.filters) or view.balking or any(map(view.departure_control, view.pairs))
        )
        number = arithmetic.number if arithmetic.digits else None if has_chances else float
        chain = Chain(
            view,
            number,
            None,
            most_states,
            arithmetic.working_digits,
            ceilings=ceilings,
            marks_flows=True,
        )
        rows = chain.rates()
        self.quantities, self.states = chain.quantities, chain.recurrent
        self.has_other_start = chain.has_other_start
        if arithmetic.digits:
            weights, self.algorithm = _precise(rows, view, arithmetic)
        else:
            graph = _graph(rows)
            weights, _, self.algorithm, _ = balance(graph, view.budget, rare=LEAST_RARE)
        weights = weights / weights.sum()
        chain.probabilities = dict(zip(chain.recurrent, weights.tolist(), strict=True))
        unseen = {key: [0] * view.pair_count for key in ("idle", "exiting", "admitted", "offered")}
        self.tallies = {
            key: np.array([value + 0 * weights[0] for value in own], weights.dtype)
            for key, own in (unseen | chain.tallies).items()
        }
        if ceilings:
            self.rarest = rarest_of(self.tallies, graph.outflows.max())
            self.stiffness = stiffness_of(graph)
        counts = np.array([chain.jobs(state) + state.counts for state in self.states], np.uint64)
        keys = [(i, -1) for i in range(view.size)] + list(view.pair_index)
        fields = {key: np.array([k, 0, 2**62 - 1]) for k, key in enumerate(keys)}
        self.law = ChainLaw(counts, weights, fields, self.most, arithmetic=arithmetic)
        gaps, flow = _imbalance(rows, weights)
        self.residual = float(abs(gaps).sum() / flow.sum()) if len(rows) > 1 else 0.0

    def reduction(self) -> None:
        """It lumps nothing."""


def _graph(rows: Rows) -> Graph:
    arcs = np.array([(i, j) for i, row in enumerate(rows) for j in row], np.int64).reshape(-1, 2)
    rates = np.array([float(rate) for row in rows for rate in row.values()])
    return Graph.of(len(rows), arcs[:, 0], arcs[:, 1], rates)


def _imbalance(rows: Rows, weights: Array) -> tuple[Array, Array]:
    """Each state's inflow less its outflow, and its outflow."""
    inflow, outflow = 0 * weights, 0 * weights
    for i, row in timed(enumerate(rows)):
        for j, rate in row.items():
            flow = weights[i] * rate
            inflow[j] += flow
            outflow[i] += flow
    return inflow - outflow, outflow


def _precise(rows: Rows, view: View, arithmetic: Arithmetic) -> tuple[Array, str]:
    if len(rows) > _MOST_ELIMINATED and (refined := _refined(rows, view, arithmetic)) is not None:
        return refined, "iterative refinement in mpmath"
    weights = eliminate([dict(row) for row in rows], arithmetic.number(1))
    return np.array(weights), "Grassmann-Taksar-Heyman elimination in mpmath"


def _refined(rows: Rows, view: View, arithmetic: Arithmetic) -> Array | None:
    """Residuals in mpmath, and relative corrections in doubles. None if they do not shrink."""
    from scipy.sparse import coo_array, eye_array
    from scipy.sparse.linalg import splu

    try:
        with np.errstate(all="raise"):
            graph = _graph(rows)
            start = balance(graph, view.budget).probabilities
            flows, (sources, targets, chances) = start * graph.outflows, graph.joined()
            shares = chances * flows[sources] / flows[targets]
    except (FloatingPointError, PfqnError):
        return None
    # The likeliest state keeps its weight, and its equation is dropped.
    fixed = int(np.argmax(flows))
    shares[targets == fixed] = 0
    matrix = eye_array(graph.size) - coo_array((shares, (targets, sources)), (graph.size,) * 2)
    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:
        return None
    weights, previous = arithmetic.array(start.tolist()), arithmetic.number(1)
    while previous > arithmetic.number(10) ** -(arithmetic.working_digits - 15):
        view.budget.check_time("Refining the solution")
        gaps, outflow = _imbalance(rows, weights)
        gaps = gaps / outflow
        gaps[fixed] = 0
        if (scale := abs(gaps).max()) == 0:
            break
        change = factors.solve((gaps / scale).astype(float))
        if not (size := scale * float(abs(change).max())) < previous / 100:
            return None
        weights, previous = weights * (1 + scale * change.astype(object)), size
    return weights
