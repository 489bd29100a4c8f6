"""The Markov chain of a small network, state by state, and its exact solution."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from pfqn.dynamics.quantities import Counts, Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import State, Transition
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.deadlock import Deadlock
from pfqn.model.graph import closed_components
from pfqn.model.network import Network
from pfqn.model.single_class import UNLIMITED, SingleClass
from pfqn.model.stationary import eliminate

MOST_STATES = 20_000


class Chain:
    """The states that a network reaches from an even spread of its jobs, or from empty.

    Figures are fractions, or what `number` makes of them, or expressions in `symbols`.
    """

    def __init__(
        self,
        network: Network | SingleClass,
        number: Callable[[Any], Any] | None = None,
        symbols: Mapping[str, Any] | None = None,
        most_states: int = MOST_STATES,
    ) -> None:
        self.layout = network if isinstance(network, SingleClass) else SingleClass(network)
        self.quantities = Quantities(self.layout, number, symbols)
        self.dynamics = Dynamics(self.quantities)
        _, start = next(self.dynamics.drawn(State(_first_counts(self.layout))))
        self.states = [start]
        self.index = {start: 0}
        self.transitions: list[list[Transition]] = []
        for state in self.states:
            self.transitions.append(list(self.dynamics.transitions(state)))
            for transition in self.transitions[-1]:
                if transition.state not in self.index:
                    self.index[transition.state] = len(self.states)
                    self.states.append(transition.state)
            if len(self.states) > most_states:
                raise TooLargeError(f"The chain has more than {most_states:,} states.")

    @cached_property
    def closed_classes(self) -> list[list[int]]:
        """The sets of states that the chain never leaves."""
        return closed_components([{self.index[t.state] for t in row} for row in self.transitions])

    @cached_property
    def deadlock(self) -> Deadlock | None:
        """Stations whose jobs, from some state on, never go anywhere else."""
        for members in self.closed_classes:
            jobs = self.states[members[0]].jobs
            idle = [i for i, count in enumerate(jobs) if count and not self._ever_sends(i, members)]
            if idle and self.layout.size > 1:
                return Deadlock(idle, sum(jobs[i] for i in idle))
        return None

    def _ever_sends(self, i: int, members: list[int]) -> bool:
        loops = i in self.quantities.shares[i]
        return any(
            # A job that only comes back to its station changes no count, and moves alone.
            i in t.departures
            and not (loops and t.departures == (i,) and t.state.jobs == self.states[k].jobs)
            for k in members
            for t in self.transitions[k]
        )

    @cached_property
    def probabilities(self) -> dict[State, Any]:
        if self.deadlock:
            raise self.deadlock.error(self.layout)
        if len(self.closed_classes) > 1:
            raise NotApplicableError("The long run depends on where the jobs start.")
        place = {self.states[k]: p for p, k in enumerate(self.closed_classes[0])}
        rows: list[dict[int, Any]] = [{} for _ in place]
        for state, row in zip(place, rows, strict=True):
            for rate, following, _, _ in self.transitions[self.index[state]]:
                if following != state:
                    row[place[following]] = row.get(place[following], 0) + rate
        weights = eliminate(rows, self.quantities.one)
        total = sum(weights)
        return {state: weight / total for state, weight in zip(place, weights, strict=True)}

    @cached_property
    def counts(self) -> dict[Counts, Any]:
        """The stationary distribution of the job counts."""
        counts: dict[Counts, Any] = {}
        for state, probability in self.probabilities.items():
            counts[state.jobs] = counts.get(state.jobs, 0) + probability
        return counts

    def mean(self, quantity: Callable[[State], Any]) -> Any:
        return sum(p * quantity(state) for state, p in self.probabilities.items())

    def _frequency(self, times: Callable[[Transition], int]) -> Any:
        return self.mean(lambda s: sum(t.rate * times(t) for t in self.transitions[self.index[s]]))

    def measures(self, name: str) -> dict[str, Any]:
        """One station's measures, under the names that a result has."""
        i, dynamics = self.layout.index[name], self.dynamics
        servers = 1 if self.layout.servers[i] == UNLIMITED else int(self.layout.servers[i])
        throughput = self._frequency(lambda transition: transition.departures.count(i))
        queue_length = self.mean(lambda state: state.jobs[i])
        return {
            "throughput": throughput,
            "occupancy": self.mean(lambda state: dynamics.busy(state, i)) / servers,
            "utilization": self.mean(lambda state: dynamics.useful(state, i)) / servers,
            "blocked": self.mean(lambda s: dynamics.busy(s, i) - dynamics.useful(s, i)) / servers,
            "queue_length": queue_length,
            "response_time": queue_length / throughput if throughput != 0 else throughput,
            "loss_rate": self._frequency(lambda transition: int(transition.lost_at == i)),
        }


def _first_counts(layout: SingleClass) -> Counts:
    """Meet the regions' minimums, and then put each job where the most room is left."""
    servers = zip(layout.stations, layout.servers.tolist(), strict=True)
    counts = [count * station.saturated for station, count in servers]
    room = layout.most.tolist()

    def fill(stations: list[int], total: int) -> None:
        heap = [(counts[i] - room[i], i) for i in stations]
        heapq.heapify(heap)
        missing = total - sum(counts[i] for i in stations)
        while missing > 0 and heap:
            spare, i = heapq.heappop(heap)
            regions = (region for region in layout.regions.values() if i in region[0])
            if spare < 0 and all(sum(counts[k] for k in part) < most for part, _, most in regions):
                counts[i] += 1
                missing -= 1
                heapq.heappush(heap, (spare + 1, i))
        if missing > 0 or sum(counts) > layout.jobs:
            raise NotApplicableError("No placement of the jobs was found that meets the regions.")

    if layout.is_closed and layout.jobs > 50 * MOST_STATES:
        raise TooLargeError(f"{layout.jobs:,} jobs are too many to place one by one.")
    for members, least, _ in layout.regions.values():
        fill(members, least)
    if layout.is_closed:
        fill(list(range(layout.size)), layout.jobs)
    return tuple(counts)
