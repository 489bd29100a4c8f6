"""Listing the states and arcs of a chain, within a budget."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.events import Events
from pfqn._kernels.explore import Explorer
from pfqn._kernels.orbits import Orbits
from pfqn.errors import TooLargeError
from pfqn.markov.encoding import Encoding
from pfqn.markov.size import log_states, spelt
from pfqn.model.arithmetic import Array
from pfqn.model.progress import Progress
from pfqn.model.totals import out_of_range

Arcs = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]

_MOST_STATES = 2**31 - 2**24
_STEP = 1e6
# The estimate is asked only about chains that outlast this many steps.
_TRIAL_STEPS = 3
# It can be this far too high, so within that, building goes on until the budget really ends.
_SLACK = 4
# The whole solve, as a multiple of the time that building takes.
_SOLVING = 5
_INSTEAD = (
    "Raise max_memory, or use the method decomposition or simulation, or `pfqn bounds`."
)


class Graph(NamedTuple):
    """Each state's total rate, and the jump probabilities to later states and to earlier ones."""

    outflows: NDArray[np.float64]
    forward: Arcs
    backward: Arcs

    @property
    def size(self) -> int:
        return len(self.outflows)

    @property
    def arcs(self) -> int:
        return len(self.forward[0]) + len(self.backward[0])

    def joined(self) -> Arcs:
        sources, targets, chances = map(np.concatenate, zip(self.forward, self.backward, strict=True))
        return sources, targets, chances

    @classmethod
    def of(cls, size: int, sources: Array, targets: Array, rates: Array) -> Graph:
        """From arcs in any order, none of them a loop."""
        outflows = np.bincount(sources, rates, size)
        order = np.argsort(sources, kind="stable")
        sources, targets = sources[order].astype(np.int32), targets[order].astype(np.int32)
        chances, later = rates[order] / outflows[sources], targets > sources
        forward, backward = ((sources[k], targets[k], chances[k]) for k in (later, ~later))
        return cls(outflows, forward, backward)


def build(
    encoding: Encoding,
    events: Events,
    starts: Array,
    orbits: Orbits | None = None,
    log_order: float = 0,
    last: int = _MOST_STATES,
) -> tuple[Array, Graph]:
    """The states that `starts` lead to. Those from number `last` on are not expanded."""
    budget, progress, began = encoding.layout.budget, Progress(), time.monotonic()
    explorer = Explorer(events, orbits, starts)
    steps = 0
    while explorer.expanded < min(explorer.states, last):
        explorer.advance(min(_STEP, budget.memory / 100), last)
        steps += 1
        each = 8 * encoding.words + 120 + 17 * explorer.arcs / explorer.expanded
        if steps == _TRIAL_STEPS or each * explorer.states > budget.memory:
            _judge(encoding, log_order, explorer, each, time.monotonic() - began)
        if explorer.states >= _MOST_STATES:
            raise TooLargeError(f"The chain has more than {_MOST_STATES:,} states.\n  {_INSTEAD}")
        budget.check_time("Building the chain")
        progress.show(f"building the chain: {explorer.states:,} states")
    states, outflows, forward, backward = explorer.take()
    if not np.isfinite(outflows).all():
        raise out_of_range("The rates")
    return states, Graph(outflows, forward, backward)


def _judge(
    encoding: Encoding, log_order: float, explorer: Explorer, each: float, spent: float
) -> None:
    """Refuse a chain that the estimate puts far past the budget, or that has reached its end."""
    budget = encoding.layout.budget
    log_count = max(log_states(encoding) - log_order, math.log(explorer.states))
    count = math.exp(min(log_count, 600))
    if explorer.expanded == explorer.states:
        count = explorer.states
        log_count = math.log(count)
    purpose = f"The chain of about {spelt(log_count)} states"
    if each * max(explorer.states, count / _SLACK) > budget.memory:
        budget.require(each * count, purpose, _INSTEAD)
    if (needed := _SOLVING * spent * count / explorer.expanded) / _SLACK > budget.seconds:
        budget.check_time(purpose, needed)
