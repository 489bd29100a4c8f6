"""The method `markov` for the transient of a process.

Its states may be endless, so they are listed in the order of their distance from the start, until
the rest is hardly reached by the last time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.markov.explore import Explorer
from pfqn._kernels.markov.process_events import ProcessEvents
from pfqn.dynamics.process import MOST_STATES, ProcessChain, ProcessDynamics
from pfqn.errors import NotApplicableError, TooLargeError, printable
from pfqn.markov.building import Graph
from pfqn.markov.evolution import MOST_ESCAPED, evolve
from pfqn.markov.listing import listed
from pfqn.markov.packed import sorted_order
from pfqn.markov.process_encoding import ProcessEncoding
from pfqn.numerics.arithmetic import Array, Flags, Integers, out_of_range
from pfqn.numerics.budget import Budget, timed
from pfqn.results.process import _Named
from pfqn.results.transient import Series, Transient
from pfqn.timing.transients import distribution_of

_FIRST_STATES, _GROWTH, _MOST_STATES = 300, 4, 2**30
_EVENTS_AT_ONCE = 200_000
# The relative error of a mean; and how far above the error a probability still counts as rare.
_MEAN_ERROR, _RARE = 1e-6, 100


class _Part(NamedTuple):
    """The first states. Those on the `rim` have lost arcs. The tables are by name and state."""

    graph: Graph
    rim: Flags
    counts: dict[str, Integers]
    rates: dict[str, Array]
    order: Integers | None = None


def process_by_chain(dynamics: ProcessDynamics, times: Array, budget: Budget) -> Transient:
    distinct, places = np.unique(times, return_inverse=True)
    is_finite = not dynamics.process.function and None not in dynamics.most
    size = _MOST_STATES if is_finite else _FIRST_STATES
    while True:
        part = (_of_function if dynamics.process.function else _of_rules)(dynamics, size, budget)
        columns = [*part.counts.values(), *part.rates.values()]
        tables = [np.unique(own, return_inverse=True) for own in timed(columns or [part.rim])]
        start = np.append(1.0, np.zeros(part.graph.size - 1))
        labels = [own for _, own in tables]
        found = evolve(part.graph, start, labels, distinct, budget, part.rim, part.order)
        if found.escaped <= MOST_ESCAPED:
            break
        if (size := size * _GROWTH) > _MOST_STATES:
            raise TooLargeError("The process reaches too many states.\n  Ask for earlier times.")
    keys = [*(f"counts.{k}" for k in part.counts), *(f"transitions.{k}" for k in part.rates)]
    doubts = [
        doubt
        for key, law, (values, _) in zip(keys, found.laws, tables, strict=False)
        if (doubt := _doubt(key, law, values, found.error + found.escaped))
    ]
    laws = iter((law[places], values) for law, (values, _) in zip(found.laws, tables, strict=True))
    counts = {
        name: Series({"mean": law @ values}, distribution=distribution_of(law, values))
        for name, (law, values) in zip(part.counts, laws, strict=False)
    }
    rates = {
        k: Series({"rate": law @ own}) for k, (law, own) in zip(part.rates, laws, strict=False)
    }
    steps = found.steps(part.graph.size)
    if part.rim.any():
        steps.insert(1, f"truncated; the rest is reached with a chance below {MOST_ESCAPED}")
    return Transient(
        times=times,
        method="markov",
        exact=found.is_bounded and not doubts,
        steps=(*steps, *doubts[:3]),
        error=found.error + found.escaped,
        states=part.graph.size,
        counts=_Named(counts),
        transitions=_Named(rates),
    )


def _doubt(key: str, law: Array, values: Array, error: float) -> str | None:
    """An error in the probabilities bounds that of a mean only if no value is far above it."""
    scale = max(float((law @ values).max()), float(values[values > 0].min(initial=values.max())))
    if error * float(values.max()) <= _MEAN_ERROR * scale:
        return None
    if (np.where(law < _RARE * error, law, 0) @ values).max() > _MEAN_ERROR * scale:
        raise NotApplicableError(
            f"{printable(key)}: its mean rests on states that are too rare to be followed.\n"
            "  Give the counts a lower `max`, or ask for earlier times."
        )
    return f"the mean of {key} has no bound on its error, since rare states give it huge values"


def events_by_name(dynamics: ProcessDynamics) -> dict[str, ProcessEvents]:
    """For each transition, the events of the process that has no other."""
    found = {}
    for name in timed(dynamics.process.transitions):
        own = copy(dynamics)
        own.rules = [rule for rule in dynamics.rules if rule.name == name]
        vars(own).pop("_readers", None)
        found[name] = ProcessEvents(ProcessEncoding(own))
    return found


def total_rates(events: ProcessEvents, states: Array, at_once: int) -> Array:
    parts = []
    for first in timed(range(0, len(states), at_once)):
        found, ends = events.listed(own := states[first : first + at_once])
        sources = np.repeat(np.arange(len(own)), np.diff(ends))
        parts.append(np.bincount(sources, found.view(float)[:: 1 + own.shape[1]], len(own)))
    return np.concatenate(parts).astype(float)


def _of_rules(dynamics: ProcessDynamics, size: int, budget: Budget) -> _Part:
    encoding = ProcessEncoding(dynamics)
    events, explorer = (
        ProcessEvents(encoding),
        Explorer(None, None, encoding.packed(dynamics.start)),
    )
    at_once = max(1, _EVENTS_AT_ONCE // encoding.words // max(1, len(dynamics.rules)))
    each = 8 * encoding.words + 24 * (len(dynamics.names) + len(dynamics.process.transitions)) + 120
    while (first := explorer.expanded) < (end := min(explorer.states, size)):
        explorer.absorb(*events.listed(explorer.between(first, min(end, first + at_once))))
        memory = each * explorer.states + 57 * explorer.arcs
        budget.require(memory, f"The chain of more than {first:,} states")
        budget.check_time("Building the chain")
    size = explorer.expanded
    states, outflows, forward, backward = explorer.take()
    if not np.isfinite(outflows).all():
        raise out_of_range("The rates")
    states = states[:size]
    rates = {k: total_rates(own, states, at_once) for k, own in events_by_name(dynamics).items()}
    counts = dict(zip(dynamics.names, encoding.unpacked(states).T, strict=True))
    return _Part(
        *_first(Graph(outflows, forward, backward), size), counts, rates, sorted_order(states)
    )


class _Listed(ProcessChain):
    """Some of the states, for their `counts`."""

    def __init__(self, dynamics: ProcessDynamics, states: list[Any]) -> None:
        self.dynamics, self.states = dynamics, states


def _of_function(dynamics: ProcessDynamics, size: int, budget: Budget) -> _Part:
    rows: list[dict[str, float]] = []

    def events(state: Any) -> Iterator[tuple[float, Any]]:
        if len(rows) < size:
            rows.append(defaultdict(float))
            for rate, following, name in dynamics.moves(state):
                if getattr(rate, "free_symbols", None):
                    cause = f"in the state {dynamics.describe(state)}, a rate is {rate}."
                    raise dynamics.process.error("moves", cause, "Give its symbols values.")
                if not 1e-300 < rate < 1e300:
                    raise out_of_range("The rates")
                rows[-1][name] += float(rate)
                yield float(rate), following

    states, graph, _ = listed({dynamics.start: 1.0}, events, budget, MOST_STATES)
    names, table = _Listed(dynamics, states[: len(rows)]).counts
    counts = dict(zip(names, np.array(table, np.int64).T, strict=True))
    moves = dict.fromkeys(name for row in rows for name in row)
    rates = {name: np.array([row.get(name, 0) for row in rows], float) for name in timed(moves)}
    return _Part(*_first(graph, len(rows)), counts, rates)


def _first(graph: Graph, size: int) -> tuple[Graph, Flags]:
    """The chain on the first states, and those of them that lead to others."""
    rim = np.zeros(size, bool)
    if not (is_cut := graph.forward[1] >= size).any():
        return graph, rim
    rim[graph.forward[0][is_cut]] = True
    sources, targets, chances = graph.joined()
    kept = targets < size
    inner = Graph.of(size, sources[kept], targets[kept], (chances * graph.outflows[sources])[kept])
    return inner, rim
