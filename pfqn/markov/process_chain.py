"""The recurrent states of a process, and the arcs between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.markov.explore import Explorer, leads_back
from pfqn._kernels.markov.process_events import ProcessEvents
from pfqn.dynamics.process import ProcessChain, ProcessDynamics
from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph
from pfqn.markov.process_encoding import ProcessEncoding
from pfqn.markov.recurrence import _closed_components, restricted
from pfqn.model.ranges import HUGE, TINY
from pfqn.numerics.arithmetic import Array, Integers, out_of_range
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.progress import Progress
from pfqn.results.process import Rows

_MOST_STATES = 2**31 - 2**24
_EVENTS_AT_ONCE = 200_000
_MOST_SWEEPS = 100
# A chain that may be endless is given up after so many events, where a step counts as _STEP.
_MOST_DOUBTFUL, _STEP = 4e7, 200


class Listing(NamedTuple):
    """`counts` has a row for each of the `states`. `transient` others are left for good.

    `flows` gives the mean rate of each transition, from the probabilities of the states.
    """

    states: Sequence[Any]
    names: list[str]
    counts: Integers
    graph: Graph
    transient: int
    flows: Callable[[Array], dict[str, Any]]


def listing_of(
    dynamics: ProcessDynamics, budget: Budget, is_finite: Callable[[], bool] = bool
) -> Listing:
    """`is_finite` is asked only about a long chain, and may prove that its states end."""
    if dynamics.process.function:
        return _from_function(dynamics, budget)
    encoding = ProcessEncoding(dynamics)
    events = ProcessEvents(encoding)
    packed, graph = _explored(encoding, events, budget, is_finite)
    reached = graph.size
    if not leads_back(graph.size, graph.forward, graph.backward, _MOST_SWEEPS) and (
        closed := _closed_components(graph)
    ):
        if len(closed) > 1:
            members = encoding.unpacked(packed[[own[0] for own in closed]])
            raise dynamics.several_closed_sets(Rows(members))
        packed, graph = packed[closed[0]], restricted(graph, closed[0])

    def flows(chances: Array) -> dict[str, Any]:
        found = dict.fromkeys(dynamics.process.transitions, 0.0)
        for rule, flow in zip(dynamics.rules, events.tally(packed, chances), strict=True):
            found[rule.name] += float(flow)
        return found

    counts = encoding.unpacked(packed)
    return Listing(Rows(counts), dynamics.names, counts, graph, reached - graph.size, flows)


def _explored(
    encoding: ProcessEncoding, events: ProcessEvents, budget: Budget, is_finite: Callable[[], bool]
) -> tuple[Array, Graph]:
    dynamics, progress = encoding.dynamics, Progress()
    explorer = Explorer(None, None, encoding.packed(dynamics.start))
    at_once = min(_EVENTS_AT_ONCE, budget.memory // 100) // encoding.words
    chunk = max(1, at_once // max(1, len(dynamics.rules)))
    may_be_endless = None in dynamics.most
    for step in count():
        first, size = explorer.expanded, explorer.states
        if first == size:
            break
        explorer.absorb(*events.listed(explorer.between(first, min(size, first + chunk))))
        if step % 64 and size - first < chunk // 64:
            continue
        memory = (8 * encoding.words + 16 * len(dynamics.names) + 120) * size + 17 * explorer.arcs
        work = first * len(dynamics.rules) + _STEP * step
        if may_be_endless and (work > _MOST_DOUBTFUL or memory > budget.memory):
            if not is_finite():
                raise TooLargeError(
                    f"The process has more than {size:,} states, and they may be endless: nothing "
                    "shows that its counts have a limit.\n  Give each count a `max`."
                )
            may_be_endless = False
        budget.require(memory, f"The chain of more than {size:,} states")
        if size >= _MOST_STATES:
            raise TooLargeError(f"The chain has more than {_MOST_STATES:,} states.")
        budget.check_time("Building the chain")
        progress.show(f"building the chain: {size:,} states")
    states, outflows, forward, backward = explorer.take()
    if not np.isfinite(outflows).all():
        raise out_of_range("The rates")
    return states, Graph(outflows, forward, backward)


def require_numbers(chain: ProcessChain) -> None:
    for state, row in zip(chain.states, chain.moves, strict=True):
        for rate, _, _ in row:
            if not isinstance(rate, Fraction) and rate.free_symbols:
                cause = f"in the state {chain.dynamics.describe(state)}, a rate is {rate}."
                raise chain.dynamics.process.error("moves", cause, "Give its symbols values.")


def _from_function(dynamics: ProcessDynamics, budget: Budget) -> Listing:
    chain = ProcessChain(dynamics, budget)
    require_numbers(chain)
    recurrent, rows = chain.recurrent, chain.rates()
    if not all(TINY <= rate <= HUGE for k in timed(recurrent) for rate, _, _ in chain.moves[k]):
        raise out_of_range("The rates")
    arcs = np.array([(i, j) for i, row in enumerate(rows) for j in row], np.int64).reshape(-1, 2)
    rates = np.array([float(rate) for row in rows for rate in row.values()])

    def flows(chances: Array) -> dict[str, Any]:
        found = {name: 0.0 for row in chain.moves for _, _, name in row}
        for k, chance in timed(zip(recurrent, chances.tolist(), strict=True)):
            for rate, _, name in chain.moves[k]:
                found[name] += chance * float(rate)
        return found

    names, counts = chain.counts
    return Listing(
        [chain.states[k] for k in recurrent],
        names,
        np.array([counts[k] for k in recurrent], np.int64),
        Graph.of(len(rows), arcs[:, 0], arcs[:, 1], rates),
        len(chain.states) - len(recurrent),
        flows,
    )
