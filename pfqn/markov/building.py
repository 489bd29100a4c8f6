"""Listing the states and arcs of a chain, within a budget."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.markov.events import Events
from pfqn._kernels.markov.explore import Explorer
from pfqn._kernels.markov.orbits import Orbits
from pfqn.errors import TooLargeError
from pfqn.markov.encoding import Encoding
from pfqn.markov.lumping import orbits_of
from pfqn.markov.size import log_states, spelt
from pfqn.numerics.arithmetic import Array, out_of_range
from pfqn.numerics.progress import Progress
from pfqn.structure.symmetry import Symmetry

Arcs = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]
Tools = tuple[Events, Orbits | None]

_MOST_STATES = 2**31 - 2**24
_STEP = 5e5
_CHUNKS = 16
_MOST_HELPERS = 3
# The estimate is asked only about chains that outlast this many steps.
_TRIAL_STEPS = 8
# It can be this far too high, so within that, building goes on until the budget really ends.
_SLACK = 4
# The whole solve, as a multiple of the time that building takes.
_SOLVING = 5
_INSTEAD = "Raise max_memory, or use the method decomposition or simulation, or `pfqn bounds`."


def advising(error: Exception, fix: str) -> Exception:
    """For a caller that has other methods than `solve`, if the chain was too large."""
    return type(error)(str(error).replace(_INSTEAD, fix)) if _INSTEAD in str(error) else error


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
        (a, b, c), (x, y, z) = self.forward, self.backward
        return np.concatenate([a, x]), np.concatenate([b, y]), np.concatenate([c, z])

    @classmethod
    def of(cls, size: int, sources: Array, targets: Array, rates: Array) -> Graph:
        """From arcs in any order, none of them a loop."""
        outflows: Array = np.bincount(sources, rates, size)
        order = np.argsort(sources, kind="stable")
        sources, targets = sources[order].astype(np.int32), targets[order].astype(np.int32)
        chances, later = rates[order] / outflows[sources], targets > sources
        forward, backward = ((sources[k], targets[k], chances[k]) for k in (later, ~later))
        return cls(outflows, forward, backward)


def build(
    encoding: Encoding,
    starts: Array,
    symmetry: Symmetry | None = None,
    last: int = _MOST_STATES,
) -> tuple[Array, Graph]:
    """The states that `starts` lead to. Those from number `last` on are not expanded."""
    budget, progress, began = encoding.view.budget, Progress(), time.monotonic()

    def tools() -> Tools:
        return Events(encoding), orbits_of(encoding, symmetry) if symmetry else None

    explorer = Explorer(*tools(), starts)
    log_order = symmetry.log_order if symmetry else 0
    for steps, _ in enumerate(_steps(explorer, tools, last, encoding), start=1):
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


def _steps(
    explorer: Explorer, tools: Callable[[], Tools], last: int, encoding: Encoding
) -> Iterator[None]:
    """Expand the states, and pause now and then. Other threads list events while many wait."""
    budget = encoding.view.budget
    work = min(_STEP, budget.memory / 100)
    helpers = min(budget.threads - 1, _MOST_HELPERS)
    while (waiting := min(explorer.states, last) - explorer.expanded) > 0:
        events = encoding.words * (1 + explorer.arcs / max(1, explorer.expanded))
        chunk = max(1, int(work / (_CHUNKS * events)))
        if helpers and explorer.expanded and waiting > 2 * chunk:
            yield from _pipelined(explorer, [tools() for _ in range(helpers)], chunk, last)
        else:
            explorer.advance(work / (4 if helpers else 1), last)
            yield


def _pipelined(explorer: Explorer, idle: list[Tools], chunk: int, last: int) -> Iterator[None]:
    from concurrent.futures import Future, ThreadPoolExecutor

    def listed(states: Array) -> tuple[Array, Array]:
        events, orbits = own = idle.pop()
        try:
            return events.listed(states, orbits)
        finally:
            idle.append(own)

    pending: deque[Future[tuple[Array, Array]]] = deque()
    sent, depth = explorer.expanded, 2 * len(idle) + 1
    with ThreadPoolExecutor(len(idle)) as pool:
        for turn in count(1):
            while len(pending) < depth and sent + chunk <= min(explorer.states, last):
                pending.append(pool.submit(listed, explorer.between(sent, sent + chunk)))
                sent += chunk
            if not pending:
                return
            explorer.absorb(*pending.popleft().result())
            if turn % _CHUNKS == 0 or not pending:
                yield


def _judge(
    encoding: Encoding, log_order: float, explorer: Explorer, each: float, spent: float
) -> None:
    """Refuse a chain that the estimate puts far past the budget, or that has reached its end."""
    budget = encoding.view.budget
    log_count = max(log_states(encoding) - log_order, math.log(explorer.states))
    size = math.exp(min(log_count, 600))
    if explorer.expanded == explorer.states:
        size = explorer.states
        log_count = math.log(size)
    purpose = f"The chain of about {spelt(log_count)} states"
    if each * max(explorer.states, size / _SLACK) > budget.memory:
        budget.require(each * size, purpose, _INSTEAD)
    if (needed := _SOLVING * spent * size / explorer.expanded) / _SLACK > budget.seconds:
        budget.check_time(purpose, needed)
