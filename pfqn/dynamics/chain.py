"""The Markov chain of a small network, state by state, and its exact solution."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.start import SEVERAL_CLASSES, first_counts, long_runs
from pfqn.dynamics.state import ABANDONS, Counts, State, Transition
from pfqn.dynamics.tallies import terms_of
from pfqn.errors import DeadlockError, NotApplicableError, TooLargeError
from pfqn.model.frozen import EMPTY
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import DIGITS
from pfqn.numerics.budget import timed
from pfqn.numerics.graph import closed_components
from pfqn.numerics.stationary import eliminate
from pfqn.results.measures import OPTIONAL, TOTALS, measures_of, sharing
from pfqn.structure.deadlock import Deadlock
from pfqn.structure.view import View

MOST_STATES = 20_000
# A state lists its jobs one by one.
_MOST_JOBS = 10_000


class Chain:
    """The states that a network reaches from its start.

    Figures are fractions, or what `number` makes of them, or expressions in `symbols`.
    `Dynamics` explains the last two arguments.
    """

    def __init__(
        self,
        network: Network | View,
        number: Callable[[Any], Any] | None = None,
        symbols: Mapping[str, Any] | None = None,
        most_states: int = MOST_STATES,
        digits: int = DIGITS,
        *,
        ceilings: Mapping[int, int] = EMPTY,
        marks_flows: bool = False,
    ) -> None:
        self.view = network if isinstance(network, View) else View(network)
        self.quantities = Quantities(self.view, number, symbols, digits)
        self.dynamics = Dynamics(self.quantities, ceilings, marks_flows)
        self.most_states = most_states
        self.deadlock: Deadlock | None = None
        try:
            self.closed_classes, self.has_other_start = long_runs(self.view, self._explore)
        except DeadlockError:
            found = self._explore([first_counts(self.view)])
            self.closed_classes, self.has_other_start = [own for own, _ in found], False
            self.deadlock = next(own for _, own in found if own)

    def _explore(self, starts: Iterable[Any]) -> list[tuple[list[int], Deadlock | None]]:
        """The sets of states that the chain never leaves."""
        self._list(list(dict.fromkeys(self._start(tuple(map(int, own))) for own in timed(starts))))
        closed = closed_components([set(row) for row in self.targets])
        return [(members, self._deadlock_in(members)) for members in closed]

    def _list(self, starts: list[State]) -> None:
        self.states = starts
        self.index = {state: k for k, state in enumerate(starts)}
        self.transitions: list[list[Transition]] = []
        # The number of the state that each transition leads to.
        self.targets: list[list[int]] = []
        for state in self.states:
            self.transitions.append([])
            self.targets.append([])
            for rate, following, moves, lost_at in self.dynamics.transitions(state):
                if (k := self.index.setdefault(following, len(self.states))) == len(self.states):
                    self.states.append(following)
                self.transitions[-1].append(Transition(rate, self.states[k], moves, lost_at))
                self.targets[-1].append(k)
            if len(self.states) > self.most_states or sum(state.counts) > _MOST_JOBS:
                raise TooLargeError(f"The chain has more than {len(self.states) - 1:,} states.")
            self.view.budget.check_time("Listing the states")

    def _start(self, counts: Counts) -> State:
        if sum(counts) > _MOST_JOBS:
            raise TooLargeError(f"{sum(counts):,} jobs are too many to list one by one.")
        return self.dynamics.start(counts)

    def _deadlock_in(self, members: list[int]) -> Deadlock | None:
        """Stations with jobs that, in a closed set of states, never go anywhere else."""
        view = self.view
        moves = {move for k in members for t in self.transitions[k] for move in t.moves}
        going = {p for p, q in moves if p >= 0 and (p != q or view.only_loops[p])}
        going |= {q for p, q in moves if p == ABANDONS}
        state = self.states[members[0]]
        stuck = [p for p, count in enumerate(state.counts) if count and p not in going]
        stuck += [q for q in set(state.outside) if q not in going and q not in stuck]
        if not stuck:
            return None
        stations = sorted({view.station_of[p] for p in stuck})
        return Deadlock(stations, sum(state.counts[p] for p in stuck), self.jobs(state))

    def jobs(self, state: State) -> Counts:
        """The jobs at each station."""
        return tuple(self.dynamics.jobs(state.counts, i) for i in range(self.view.size))

    @cached_property
    def recurrent(self) -> list[State]:
        if self.deadlock:
            raise self.deadlock.error(self.view)
        if len(self.closed_classes) > 1:
            raise NotApplicableError(SEVERAL_CLASSES)
        return [self.states[k] for k in self.closed_classes[0]]

    def rates(self) -> list[dict[int, Any]]:
        """The generator on the recurrent states, without its diagonal."""
        position = {state: k for k, state in enumerate(self.recurrent)}
        rows: list[dict[int, Any]] = [{} for _ in position]
        for state, row in timed(zip(position, rows, strict=True)):
            for rate, following, _, _ in self.transitions[self.index[state]]:
                if following != state:
                    row[position[following]] = row.get(position[following], 0) + rate
        return rows

    @cached_property
    def probabilities(self) -> dict[State, Any]:
        weights = eliminate(self.rates(), self.quantities.one)
        total = sum(weights)
        return {state: w / total for state, w in zip(self.recurrent, weights, strict=True)}

    def law_of(self, function: Callable[[State], Any]) -> dict[Any, Any]:
        """The stationary distribution of a function of the state."""
        law: dict[Any, Any] = {}
        for state, probability in self.probabilities.items():
            law[function(state)] = law.get(function(state), 0) + probability
        return law

    @cached_property
    def counts(self) -> dict[Counts, Any]:
        """The stationary distribution of the jobs at each station."""
        return self.law_of(self.jobs)

    def mean(self, quantity: Callable[[State], Any]) -> Any:
        return sum(p * quantity(state) for state, p in timed(self.probabilities.items()))

    def frequency(self, times: Callable[[Transition], int]) -> Any:
        """How often something happens in unit time, given how often it does in each event."""

        def rate(state: State) -> Any:
            events = self.transitions[self.index[state]]
            return sum(event.rate * count for event in events if (count := times(event)))

        return self.mean(rate)

    @cached_property
    def tallies(self) -> dict[str, list[Any]]:
        """The mean of each of the TOTALS by pair, and of the others that are not always 0."""
        zero = next(iter(self.probabilities.values())) * self.quantities.zero
        found = {key: [zero] * self.view.pair_count for key in TOTALS}
        for state, probability in timed(self.probabilities.items()):
            for key, p, value in terms_of(
                self.dynamics, state, self.transitions[self.index[state]]
            ):
                if value != 0:
                    sums = found.get(key) or found.setdefault(key, [zero] * self.view.pair_count)
                    sums[p] = sums[p] + probability * value
        return found

    def totals(self, p: int) -> dict[str, Any]:
        """A pair's mean jobs, servers of each kind, and flows."""
        return {key: own[p] for key, own in self.tallies.items() if key in (*TOTALS, *OPTIONAL)}

    def measures(self, name: str, job_class: str | None = None) -> dict[str, Any]:
        """The measures of one station, or of one class there, as a result names them."""
        view, i = self.view, self.view.index[name]
        own = [p for p in view.at[i] if job_class in (None, view.classes[view.class_of[p]])]
        parts, keys = [self.totals(p) for p in own], self.totals(0)
        totals = {key: sum((part[key] for part in parts), self.quantities.zero) for key in keys}
        return measures_of(totals, int(sharing(view)[i]))
