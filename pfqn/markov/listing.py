"""The graph of a chain whose events come from Python, one state at a time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, timed

_BYTES_PER_STATE = 5000


class Listed(NamedTuple):
    """`start` has the chance of each of the `states` at first."""

    states: list[Any]
    graph: Graph
    start: Array


def listed(
    starts: Mapping[Any, float],
    events: Callable[[Any], Iterable[tuple[Any, Hashable]]],
    budget: Budget,
    most_states: int,
) -> Listed:
    """`events` gives the rates out of a state, with where each leads. It is called in order."""
    states, index = list(starts), {state: k for k, state in enumerate(starts)}
    most_states = min(most_states, budget.memory // _BYTES_PER_STATE)
    arcs, rates = [], []
    for i, state in timed(enumerate(states)):
        for rate, following in events(state):
            if (j := index.setdefault(following, len(states))) == len(states):
                states.append(following)
            if j != i:
                arcs.append((i, j))
                rates.append(float(rate))
        if len(states) > most_states:
            raise TooLargeError(
                f"The chain has more than {most_states:,} states, which are too many to list one "
                "by one.\n  Use the method simulation."
            )
    sources, targets = np.array(arcs, np.int64).reshape(-1, 2).T
    start = np.zeros(len(states))
    start[: len(starts)] = list(starts.values())
    graph = Graph.of(len(states), sources, targets, np.array(rates))
    return Listed(
        states, graph._replace(outflows=graph.outflows.astype(float)), start / start.sum()
    )
