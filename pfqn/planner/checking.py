"""Holding a rewrite against the chains of both networks."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from pfqn.equivalence.rule import CHAIN, THROUGHPUTS, Rewrite
from pfqn.markov.generator import generator
from pfqn.planner.solving import solve
from pfqn.results.measures import ALL_MEASURES

if TYPE_CHECKING:
    from pfqn.markov.generator import Generator

AGREES_WITHIN = 1e-8


def differences(rewrite: Rewrite) -> dict[str, float]:
    """The largest relative differences: of the measures mapped back, and of the generators."""
    direct = solve(rewrite.original, "markov").stations.columns
    solution = solve(rewrite.network, "markov")
    if rewrite.preserves == (THROUGHPUTS,):
        keys, mapped = ["throughput"], solution.stations.columns
    else:
        keys, mapped = list(ALL_MEASURES), rewrite.map_result(solution).stations.columns
    gaps = (abs(mapped[key] - direct[key]).max() / max(direct[key].max(), 1e-4) for key in keys)
    found = {"measures": float(max(gaps))}
    if CHAIN in rewrite.preserves:
        first, second = generator(rewrite.original), generator(rewrite.network)
        ours = _rates(first, [rewrite.map_state(label) for label in first.states])
        theirs = _rates(second, [label.jobs for label in second.states])
        found["generators"] = max(
            (abs(ours[key] - theirs[key]) / max(ours[key], theirs[key]) for key in ours | theirs),
            default=0.0,
        )
    return found


def _rates(chain: Generator, counts: list[Any]) -> Counter[Any]:
    """The total rate between the states of one set of job counts and those of another."""
    rates: Counter[Any] = Counter()
    matrix = chain.matrix.tocoo()
    for i, j, rate in zip(matrix.row, matrix.col, np.maximum(matrix.data, 0).tolist(), strict=True):
        if rate:
            rates[counts[i], counts[j]] += rate
    return rates
