"""The instants at which a job enters a station (the survey's Theorem 1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.markov.building import Graph, build
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column
from pfqn.markov.solution import Solution
from pfqn.markov.solver import ceilings_of, quantities_of
from pfqn.numerics.arithmetic import Array
from pfqn.structure.view import View


class Entries(NamedTuple):
    """The chain, with the states that an entry leads to, and the stationary flow into each."""

    solution: Solution
    states: Array
    graph: Graph
    statuses: Array
    flows: Array


def entries_of(view: View, station: int, follows: bool = False, goal: int = -1) -> Entries:
    """With `follows`, the chain goes on from there, with the job that entered marked."""
    quantities = quantities_of(view)
    encoding = Encoding(quantities, ceilings_of(quantities), observes=True, follows=follows)
    solution = Solution(encoding, lumps=False)
    size = len(solution.states)
    last = {} if follows else {"last": size}
    states, graph = build(encoding, solution.states, None, (station, goal), **last)
    (sources, targets, chances), end = graph.forward, np.searchsorted(graph.forward[0], size)
    sources, targets, chances = sources[:end], targets[:end], chances[:end]
    flows = np.bincount(
        targets, (solution.probabilities * graph.outflows[:size])[sources] * chances, len(states)
    )
    statuses = column(states, encoding.fields[encoding.status])
    if not (flows := flows * statuses).any():
        raise view.error("station", f"no job ever enters {view.names[station]}.", "Name another.")
    return Entries(solution, states, graph, statuses, flows)
