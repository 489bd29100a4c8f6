"""Bounded aggregation (Courtois and Semal 1984).

The states with n jobs at a station form a block. Within it, the stationary law is a mixture of the
laws that follow from entering it at each of its entry states. That bounds the rates between blocks
without solving the whole chain, and the birth-death chains at the two extremes bound the count.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column
from pfqn.markov.solution import recurrent_chain
from pfqn.markov.solver import quantities_of
from pfqn.model.features import BASIC
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import linear_measures, sharing
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SUPPORTS = BASIC
_MOST_BYTES = 10_000_000
_MARGIN = 1e-7


def aggregation_bounds(
    view: View, stations: list[int]
) -> Iterator[tuple[int, dict[str, tuple[float, float]]]]:
    from scipy import sparse

    view.require_support(SUPPORTS, "bounded aggregation")
    budget = view.budget._replace(memory=min(view.budget.memory, _MOST_BYTES))
    quantities = quantities_of(View(view.network, budget))
    if max(quantities.view.most_at) >= UNLIMITED:
        raise NotApplicableError("The chain is infinite.")
    encoding = Encoding(quantities)
    states, graph, *_ = recurrent_chain(encoding)
    sources, targets, chances = graph.joined()
    jumps = sparse.csr_array((chances, (sources, targets)), (graph.size,) * 2)
    for i in stations:
        budget.check_time("Bounded aggregation")
        counts = column(states, encoding.fields[i])
        steps = counts[targets] - counts[sources]
        if abs(steps).max(initial=0) > 1:
            continue
        leaving = [np.bincount(sources, chances * (steps == sign), graph.size) for sign in (1, -1)]
        entered = np.isin(np.arange(graph.size), targets[steps != 0])
        levels = np.arange(counts.min(), counts.max() + 1)
        laws = [np.ones(1)] * 2
        if len(levels) > 1:
            sides = np.column_stack([1 / graph.outflows, *leaving])
            rates = np.array([_rates(jumps, sides, counts == n, entered) for n in levels])
            laws = [_extreme(rates[:, side, 0], rates[:, 1 - side, 1], side) for side in (0, 1)]
        totals = {"jobs": levels, "busy": np.minimum(levels, view.servers[i])}
        rewards = linear_measures(totals, sharing(view)[i])
        yield (
            i,
            {
                m: (
                    float(laws[0] @ r) * (1 - _MARGIN),
                    min(float(laws[1] @ r) * (1 + _MARGIN), float(r[-1])),
                )
                for m, r in rewards.items()
            },
        )


def _rates(jumps: Any, sides: Array, block: Array, entered: Array) -> Array:
    """The least and the greatest rates out of a block: upwards, and downwards."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    inside: Any = sparse.eye_array(int(block.sum())) - jumps[block][:, block]
    stays = splu(inside.tocsc()).solve(sides[block])[entered[block]]
    rates = np.maximum(stays[:, 1:], 0) / stays[:, :1]
    return np.array([rates.min(axis=0), rates.max(axis=0)])


def _extreme(up: Array, down: Array, side: int) -> Array:
    """The law of a birth-death chain. A rate of 0 only pushes it further to its own side."""
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.nan_to_num(
            np.log(up[:-1]) - np.log(down[1:]), nan=1e4 * (2 * side - 1), posinf=1e4, neginf=-1e4
        )
    logs = np.append(0, np.cumsum(steps))
    weights: Array = np.exp(np.maximum(logs - logs.max(), -700))
    return weights / weights.sum()  # type: ignore[no-any-return]
