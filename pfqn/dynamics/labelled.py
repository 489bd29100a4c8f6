"""A chain whose arcs say what an observer sees: a service that ends, an arrival, or nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfqn.dynamics.chain import Chain
from pfqn.dynamics.process import ProcessChain, ProcessDynamics
from pfqn.dynamics.state import State, Transition
from pfqn.errors import quote
from pfqn.model.expressions.evaluation import EXACT, Scope, bind
from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.rates import Rates
from pfqn.structure.view import View

# The label of a change of phase, of a failure, and of a service that must be repeated.
HIDDEN = 0


def service_at(station: Any) -> Any:
    return 2 * station + 1


def arrival_at(station: Any) -> Any:
    return 2 * station + 2


def station_of(label: Any) -> Any:
    return (label - 1) // 2


class Arcs(NamedTuple):
    """Those of state s are from `starts[s]` to `starts[s + 1]`. `rates` are numbers in `Rates`."""

    starts: Integers
    targets: NDArray[np.int32]
    labels: NDArray[np.int32]
    rates: NDArray[np.int32]

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def sources(self) -> NDArray[np.int32]:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def relabelled(self, labels: Sequence[int] | Array) -> Arcs:
        """With `labels[k]` in the place of k."""
        return self._replace(labels=np.asarray(labels, np.int32)[self.labels])

    def beside(self, other: Arcs) -> Arcs:
        """Both as one chain, in which the other's states come after these."""
        return Arcs(
            np.concatenate([self.starts[:-1], other.starts + self.starts[-1]]),
            np.concatenate([self.targets, other.targets + np.int32(self.size)]),
            np.concatenate([self.labels, other.labels]),
            np.concatenate([self.rates, other.rates]),
        )

    @classmethod
    def of(cls, rows: Iterable[Sequence[tuple[int, int, int]]]) -> Arcs:
        """From each state's list of (target, label, rate)."""
        flat: list[tuple[int, int, int]] = []
        starts = [0]
        for row in timed(rows):
            flat += row
            starts.append(len(flat))
        targets, labels, rates = np.array(flat, np.int32).reshape(-1, 3).T.copy()
        return cls(np.array(starts, np.int64), targets, labels, rates)


class States(NamedTuple):
    """For each state, the `counts` of these `names`; and the jobs `held` on each of the `waits`.

    A wait is a sender and the destination for which it is blocked after service. A process from a
    function has `objects` for states.
    """

    names: Sequence[str]
    counts: Array
    waits: Sequence[tuple[str, str]]
    held: Array
    objects: Sequence[Hashable] | None = None

    def describe(self, k: int) -> str:
        if self.objects:
            return quote(repr(self.objects[k]), 200)[1:-1]
        parts = [f"{name} = {n}" for name, n in zip(self.names, self.counts[k], strict=True)]
        waits = zip(self.waits, self.held[k], strict=True)
        parts += [f"{n} blocked at {sender} for {target}" for (sender, target), n in waits if n]
        return f"({', '.join(parts)})"


class LabelledChain(NamedTuple):
    """The states that recur. The labels speak of these `stations`."""

    stations: Sequence[str]
    arcs: Arcs
    states: States


def symbols_of(model: Network | Process) -> dict[str, Any]:
    """A positive symbol for each parameter that has no value."""
    if isinstance(model, Process):
        names = set(model.unbound())
    else:
        names = {name for _, value in model.expressions() for name in value.names}
    if not (free := sorted(names - model.parameters.keys())):
        return {}
    import sympy

    return {name: sympy.Symbol(name, positive=True) for name in free}


def exact_scope(network: Network) -> Scope:
    return bind(network.parameters, EXACT, symbols_of(network))


def labelled(chain: Chain, rates: Rates) -> LabelledChain:
    """From the readable dynamics."""
    view, states = chain.view, chain.recurrent
    position = {state: k for k, state in enumerate(states)}
    arcs = Arcs.of(
        [
            (position[event.state], label_of(view, state, event), rates.number(event.rate))
            for event in chain.transitions[chain.index[state]]
        ]
        for state in states
    )
    blocked = [Counter(wait_of(view, *move) for move in own.blocked) for own in timed(states)]
    waits = list(dict.fromkeys(wait for own in blocked for wait in own))
    held = np.array([[own[wait] for wait in waits] for own in blocked], np.int32)
    counts = np.array([chain.jobs(state) for state in timed(states)])
    return LabelledChain(view.names, arcs, States(view.names, counts, waits, held))


def labelled_process(process: Process, rates: Rates, budget: Budget) -> LabelledChain:
    """Its transitions take the place of stations."""
    chain = ProcessChain(ProcessDynamics(process, symbols_of(process), EXACT), budget)
    position = {k: place for place, k in enumerate(chain.recurrent)}
    taken = (name for k in position for _, _, name in chain.moves[k])
    labels = {name: service_at(i) for i, name in enumerate(dict.fromkeys(taken))}
    arcs = Arcs.of(
        [(position[to], labels[name], rates.number(rate)) for rate, to, name in chain.moves[k]]
        for k in position
    )
    names, rows = chain.counts
    counts = np.array([rows[k] for k in position], np.int64)
    states = [chain.states[k] for k in position] if process.function else None
    return LabelledChain(list(labels), arcs, States(names, counts, (), counts[:, :0], states))


def wait_of(view: View, p: int, q: int) -> tuple[str, str]:
    names = [*view.names, "exit"]
    return names[view.station_of[p]], names[view.station_of[q]]


def label_of(view: View, state: State, event: Transition) -> int:
    """The first move of an event causes the others. With none, a job may have become blocked."""
    moves = event.moves
    if moves and moves[0][0] < 0:  # a mark, such as that of a job that abandons
        return HIDDEN
    if not moves and len(event.state.blocked) > len(state.blocked):
        moves = tuple(Counter(event.state.blocked) - Counter(state.blocked))
    if not moves:
        return HIDDEN
    sender, target = (view.station_of[p] for p in moves[0])
    return int(arrival_at(target) if sender == view.size else service_at(sender))
