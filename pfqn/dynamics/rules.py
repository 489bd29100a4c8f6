"""What can happen next in a state, under each blocking mechanism; see docs/mechanisms.md."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from pfqn.dynamics.quantities import Counts, Quantities
from pfqn.dynamics.state import Job, State, Transition, without
from pfqn.model.graph import reachable
from pfqn.model.mechanisms import DRAWS_FIRST, Blocking


class Attempt(NamedTuple):
    """`servers` at `sender` are working towards `target`; `bound` if the state says so."""

    sender: int
    target: int
    servers: Any
    bound: bool


class Dynamics:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.layout = layout = quantities.layout
        self.outside = layout.size
        # With one destination there is nothing to remember.
        self.choosing = [len(shares) > 1 for shares in quantities.shares]

    def transitions(self, state: State) -> Iterator[Transition]:
        """Every event with a positive rate. One may lead back to the same state."""
        for event in (*self._arrivals(state), *self._completions(state)):
            if event.rate != 0:
                for chance, following in self.drawn(event.state):
                    yield event._replace(rate=event.rate * chance, state=following)

    def busy(self, state: State, i: int) -> int:
        """The servers of station i that hold a job."""
        return min(state.jobs[i], int(self.layout.servers[i]))

    def useful(self, state: State, i: int) -> Any:
        """How many of them do work that is neither suspended nor going to be repeated."""
        mechanism = self.layout.mechanisms[i]
        total = self.quantities.zero
        for attempt in self._attempts(state, i):
            done = self.quantities.one
            if mechanism not in (Blocking.BAS, Blocking.LOSS):
                done = self._passes(state.jobs, i, attempt.target)
            total += attempt.servers * done
        return total

    def admits(self, jobs: Counts, i: int, j: int) -> Any:
        """The probability that j takes a job from i. Either may be the outside."""
        if i == j:
            return self.quantities.one
        for members, least, most in self.layout.regions.values():
            change = (j in members) - (i in members)
            if change and not least <= sum(jobs[k] for k in members) + change <= most:
                return self.quantities.zero
        if j == self.outside:
            return self.quantities.one
        if self._is_closed_off(jobs, j):
            return self.quantities.zero
        return self.quantities.acceptance(j, jobs[j])

    def _is_closed_off(self, jobs: Counts, j: int) -> bool:
        """Full, or under BBS-SNO one short of full with a destination that is closed off."""
        for _ in jobs:
            if jobs[j] >= self.layout.room[j]:
                return True
            unoccupied = self.layout.server_not_occupied[j]
            if not unoccupied or jobs[j] < self.layout.room[j] - 1:
                return False
            (j,) = self.quantities.shares[j]
        return False

    def _passes(self, jobs: Counts, i: int, j: int) -> Any:
        """The share of the service towards j that ends in a move."""
        if self.layout.mechanisms[i] is not Blocking.BBS_O:
            return self.admits(jobs, i, j)
        share = self.quantities.one
        for other in self.quantities.routing(i, jobs):
            share *= self.admits(jobs, i, other)
        return share

    def _attempts(self, state: State, i: int) -> Iterator[Attempt]:
        pace = self.quantities.one
        if self.layout.mechanisms[i] is Blocking.STOP and not self.layout.is_closed:
            pace = self.quantities.departure_factor(sum(state.jobs))
        bound = state.bound_at(i)
        for target in bound:
            yield Attempt(i, target, pace, bound=True)
        if free := self.busy(state, i) - state.held_at(i) - len(bound):
            for target, share in self.quantities.routing(i, state.jobs).items():
                yield Attempt(i, target, free * share * pace, bound=False)

    def _completions(self, state: State) -> Iterator[Transition]:
        for i, mechanism in enumerate(self.layout.mechanisms):
            for _, j, servers, bound in self._attempts(state, i):
                rate = servers * self.quantities.server_rate(i, state.jobs[i])
                passes = self._passes(state.jobs, i, j)
                done = state.unbinding((i, j)) if bound else state
                if passes != 0 and j == self.outside and mechanism is Blocking.RECIRCULATE:
                    yield from self._recirculations(done, i, rate)
                elif passes != 0:
                    yield self._move(rate * passes, done, [(i, j)])
                if passes == 1:
                    continue
                refused = rate * (1 - passes)
                if mechanism is Blocking.BAS:
                    yield self._block(refused, state, (i, j))
                elif mechanism is Blocking.RS_FD and self.choosing[i] and not bound:
                    yield Transition(refused, state.binding((i, j)))
                elif mechanism is Blocking.LOSS:
                    yield self._move(refused, state, [(i, self.outside)])._replace(lost_at=j)

    def _arrivals(self, state: State) -> Iterator[Transition]:
        for j, rate in self.quantities.arrival_rates.items():
            rate = rate * self.quantities.arrival_factor(sum(state.jobs))
            yield from self._entry(rate, state, j, ())

    def _entry(
        self, rate: Any, state: State, j: int, departures: tuple[int, ...]
    ) -> Iterator[Transition]:
        admitted = self.admits(state.jobs, self.outside, j)
        if admitted != 0:
            yield self._move(rate * admitted, state, [(self.outside, j)], departures)
        yield self._move(rate * (1 - admitted), state, [], departures)._replace(lost_at=j)

    def _recirculations(self, state: State, i: int, rate: Any) -> Iterator[Transition]:
        leaves = self.quantities.departure_factor(sum(state.jobs))
        yield self._move(rate * leaves, state, [(i, self.outside)])
        gone = state._replace(jobs=self._shifted(state.jobs, i, self.outside))
        entries = self.quantities.arrival_rates
        for j, share in entries.items():
            yield from self._entry(
                rate * (1 - leaves) * share / sum(entries.values()), gone, j, (i,)
            )

    def _shifted(self, jobs: Counts, i: int, j: int) -> Counts:
        counts = [*jobs, 0]
        counts[j] += 1
        if i == self.outside or not self.layout.stations[i].saturated:
            counts[i] -= 1
        return tuple(counts[:-1])

    def _move(
        self, rate: Any, state: State, moving: list[Job], departures: tuple[int, ...] = ()
    ) -> Transition:
        """Move jobs at once; then, in the same instant, release blocked jobs while any fits."""
        jobs, blocked = state.jobs, state.blocked
        while True:
            for i, j in moving:
                jobs = self._shifted(jobs, i, j)
                departures += (i,) if i != self.outside else ()
            moving = [job for job in blocked if self.admits(jobs, *job) != 0][:1]
            if not moving:
                return Transition(rate, State(jobs, state.bound, blocked), departures)
            blocked = without(blocked, moving[0])

    def _block(self, rate: Any, state: State, job: Job) -> Transition:
        blocked = state.blocked
        if self.layout.network.deadlock == "swap":
            waits_for = [[j for i, j in blocked if i == k] for k in range(self.outside + 1)]
            parents = reachable(waits_for, [job[1]])
            if job[0] in parents:
                cycle = [job]
                while cycle[-1][0] != job[1]:
                    cycle.append((parents[cycle[-1][0]], cycle[-1][0]))
                    blocked = without(blocked, cycle[-1])
                return self._move(rate, state._replace(blocked=blocked), cycle)
        blocked += (job,)
        if not self.layout.regions:  # then only the order of jobs with one destination matters
            blocked = tuple(sorted(blocked, key=lambda job: job[1]))
        return Transition(rate, state._replace(blocked=blocked))

    def drawn(self, state: State) -> Iterator[tuple[Any, State]]:
        """The ways in which jobs that start a BBS service can draw their destinations."""
        for i, mechanism in enumerate(self.layout.mechanisms):
            draws = mechanism in DRAWS_FIRST and self.choosing[i]
            if draws and len(state.bound_at(i)) < self.busy(state, i):
                for j, share in self.quantities.routing(i, state.jobs).items():
                    for chance, following in self.drawn(state.binding((i, j))):
                        yield share * chance, following
                return
        yield self.quantities.one, state
