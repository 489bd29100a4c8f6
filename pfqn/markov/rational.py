"""Chains that `dynamics/` builds: those for `digits`, and the few that the kernel cannot."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.dynamics.chain import Chain
from pfqn.dynamics.start import OTHER_START
from pfqn.errors import NotApplicableError, PfqnError
from pfqn.markov.balance import LEAST_RARE, balance
from pfqn.markov.building import Graph
from pfqn.markov.law import ChainLaw
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.numerics.budget import timed
from pfqn.numerics.stationary import eliminate
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.results.measures import TOTALS
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_MOST_STATES = 100_000
_BYTES_PER_STATE = 20_000
_MOST_ELIMINATED = 150

Rows = list[dict[int, Any]]


def solve_readable(view: View, arithmetic: Arithmetic) -> Result:
    if max(view.most_at) >= UNLIMITED:
        what = "`digits`" if arithmetic.digits else "LCFS-PR on several servers"
        raise NotApplicableError(f"With {what} the chain must be finite.\n  Give capacities.")
    most = min(_MOST_STATES, view.budget.memory // _BYTES_PER_STATE)
    # In fractions, a small blocked share is no difference of rounded numbers.
    number = arithmetic.number if arithmetic.digits else None
    chain = Chain(view, number, most_states=most, digits=arithmetic.working_digits)
    rows = chain.rates()
    if arithmetic.digits:
        weights, algorithm = _precise(rows, view, arithmetic)
    else:
        weights, _, algorithm, _ = balance(_graph(rows), view.budget, rare=LEAST_RARE)
    weights = weights / weights.sum()
    chain.probabilities = dict(zip(chain.recurrent, weights, strict=True))
    found = [chain.totals(p) for p in range(view.pair_count)]
    totals = {
        key: np.array([own[key] + 0 * weights[0] for own in found], weights.dtype) for key in TOTALS
    }
    counts = np.array([chain.jobs(state) + state.counts for state in chain.recurrent], np.uint64)
    keys = [(i, -1) for i in range(view.size)] + list(view.pair_index)
    fields = {key: np.array([k, 0, 2**62 - 1]) for k, key in enumerate(keys)}
    law = ChainLaw(counts, weights, fields, view.most_at, arithmetic=arithmetic)
    gaps, flow = _imbalance(rows, weights)
    return Result(
        method="markov",
        exact=True,
        product_form=None,
        steps=(
            f"markov: {len(rows):,} states; {algorithm}",
            *[OTHER_START] * chain.has_other_start,
        ),
        stations=stations_of(view, totals, law, arithmetic),
        states=len(rows),
        residual=float(abs(gaps).sum() / flow.sum()) if len(rows) > 1 else 0.0,
        digits=arithmetic.digits,
        delay_stations=view.delays,
    )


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
