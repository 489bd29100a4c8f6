"""What can happen next in a state, under each blocking mechanism; see docs/mechanisms.md."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache, partial
from itertools import takewhile
from typing import Any, NamedTuple

from pfqn.dynamics.failures import Failures
from pfqn.dynamics.immediate import without_delay
from pfqn.dynamics.moves import Made, Moves
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import (
    ABANDONS,
    ADMITTED,
    EXITS,
    OFFERED,
    UNDRAWN,
    Counts,
    Job,
    Line,
    State,
    Transition,
    replaced,
)
from pfqn.model.features import MARKOVIAN
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import SUSPENDS, Blocking
from pfqn.structure.scaling import Allowed


class Attempt(NamedTuple):
    """`servers` work on jobs like the one at a `position` in service, towards a `target`.

    The share `passes` of that work ends in a move.
    """

    position: int
    job: Job
    target: int
    servers: Any
    passes: Any


class Dynamics(Moves):
    def __init__(
        self, quantities: Quantities, ceilings: Mapping[int, int] = EMPTY, marks_flows: bool = False
    ) -> None:
        super().__init__(quantities, ceilings, marks_flows)
        view = self.view
        view.require_support(MARKOVIAN, "the Markov chain")
        self.failures = Failures(quantities)
        self.mechanisms = [view.mechanisms[i] for i in view.station_of[:-1]]
        self._speed = cache(view.speed)
        self._immediate = sorted({view.station_of[p] for p in view.pairs if view.immediate[p]})

    def start(self, counts: Counts) -> State:
        """One of the states with these counts, in which the first class is served first."""
        lines = (
            self.disciplines.first_line(Job(p) for p in own for _ in range(counts[p]))
            for own in self.view.at
        )
        state = State(
            counts, tuple(lines), (), self.quantities.first_phases, self.failures.first_servers()
        )
        return next(self.failures.assigned(self.disciplines.first_settled(state)))[1]

    def transitions(self, state: State) -> Iterator[Transition]:
        """Every event with a positive rate. One may lead back to the same state."""
        events = [*self._arrivals(state)]
        for i in range(self.view.size):
            events += self._services(state, i)
        if self.quantities.patience:
            events += self._abandonments(state)
        if self.failures.conditions:
            changes = self.failures.changes(state, partial(self._working, state))
            events += (Transition(*change) for change in changes)
        if not self._immediate:
            return self._settled(events)
        return without_delay(self._settled(events), self._at_once)

    def _settled(self, events: list[Transition]) -> Iterator[Transition]:
        failures = self.failures
        for rate, reached, moves, lost_at in events:
            if rate == 0:
                continue
            if not failures.conditions:
                for chance, following in self.disciplines.settled(reached):
                    yield Transition(rate * chance, following, moves, lost_at)
                continue
            reached = failures.released(reached)
            for chance, started in self.disciplines.settled(
                reached, failures.idle_and_down(reached)
            ):
                for share, following in failures.assigned(started):
                    yield Transition(rate * chance * share, following, moves, lost_at)

    def _at_once(self, state: State) -> list[list[Transition]]:
        """For each job in an immediate service that can end, the ways in which it does."""
        jobs = [
            (i, position)
            for i in self._immediate
            for position, _ in self.disciplines.alike(state, i)
            if self.view.immediate[state.lines[i].serving[position].pair]
        ]
        ways = (list(self._settled(list(self._services(state, *job)))) for job in jobs)
        return [own for own in ways if own]

    def stop_factor(self, counts: Counts, p: int) -> Any:
        """Under Stop, d(n)."""
        stops = self.mechanisms[p] is Blocking.STOP
        return self.quantities.factor(self.view.departure_control(p) if stops else (), counts)

    def running(self, counts: Counts, p: int) -> Any:
        """The share of the time that Stop lets a server run."""
        factor = self.stop_factor(counts, p)
        return min(factor, self.quantities.one) if _is_number(factor) else factor

    def _passes(self, counts: Counts, p: int, q: int) -> Any:
        """The share of the service towards q that ends in a move."""
        if self.mechanisms[p] is Blocking.SKIP:
            return self.quantities.one
        if self.mechanisms[p] is not Blocking.BBS_O:
            return self.admits(counts, p, q)
        share = self.quantities.one
        for other in self.quantities.routing(p, counts):
            share *= self.admits(counts, p, other)
        return share

    def attempts(self, state: State, i: int) -> Iterator[Attempt]:
        for position, count in self.disciplines.alike(state, i):
            job = state.lines[i].serving[position]
            servers = count * self.disciplines.share(state, i, job.pair)
            if servers == 0 or self.stop_factor(state.counts, job.pair) == 0:
                continue
            if i in self.failures.conditions and self.failures.is_down(state, i, job):
                continue
            routing = {job.target: self.quantities.one}
            if job.target == UNDRAWN:
                routing = self.routing(state, job.pair)
            for q, chance in routing.items():
                passes = self._passes(state.counts, job.pair, q)
                yield Attempt(position, job, q, servers * chance, passes)

    def _working(self, state: State, i: int, job: Job | None) -> Any:
        """The share of the time that the server of a job works, or a station's only one."""
        total = self.quantities.zero
        for own in (a for a in self.attempts(state, i) if job in (None, a.job)):
            is_slowed = self.mechanisms[own.job.pair] in SUSPENDS
            share = own.servers * self.running(state.counts, own.job.pair)
            total += share * own.passes if is_slowed else share
        return total if job is None else total / state.lines[i].serving.count(job)

    def _services(self, state: State, i: int, position: int | None = None) -> Iterator[Transition]:
        """Those of a station, or of its jobs that are like the one at a `position`."""
        speeds: dict[int, Any] = {}
        for attempt in self.attempts(state, i):
            if (p := attempt.job.pair) not in speeds:
                speed = self.quantities.factor(self._speed(p), state.counts)
                speeds[p] = speed * self.stop_factor(state.counts, p)
            speed = speeds[p] * attempt.servers
            if self.mechanisms[p] in SUSPENDS:
                speed *= attempt.passes
                attempt = attempt._replace(passes=self.quantities.one)
            if speed != 0 and position in (None, attempt.position):
                yield from self._progress(state, attempt, speed)

    def _progress(self, state: State, attempt: Attempt, speed: Any) -> Iterator[Transition]:
        """A change of phase, or the end of a service."""
        position, job = attempt.position, attempt.job
        i, service = self.view.station_of[job.pair], self.quantities.service_of(job)
        clock = self.quantities.clocks.get(job.pair)

        phase = max(job.phase, 0) if clock is None else state.phases[clock]
        for following, rate in enumerate(service.hidden[phase] if service.size > 1 else ()):
            if rate != 0:
                new = job._replace(phase=following) if clock is None else job
                changed = self.disciplines.changed(state.timed(clock, following), i, position, new)
                yield Transition(speed * rate, changed)
        for following, rate in enumerate(service.ending[phase]):
            if rate != 0:
                yield from self._end(state.timed(clock, following), attempt, speed * rate)

    def _end(self, state: State, attempt: Attempt, rate: Any) -> Iterator[Transition]:
        position, job, q, _, passes = attempt
        p, mechanism = job.pair, self.mechanisms[job.pair]
        i = self.view.station_of[p]
        if (turn := self.quantities.turns.get(p)) is not None and job.target == UNDRAWN:
            state = state.timed(turn, (state.phases[turn] + 1) % len(self.view.routes[p]))
        done = self.failures.vacated(self.disciplines.changed(state, i, position), job, (p, q))
        if passes != 0 and q == self.outside and mechanism is Blocking.RECIRCULATE:
            yield from self._recirculations(done, p, rate * passes)
        elif mechanism is Blocking.SKIP and q != self.outside:
            yield from self._skips(rate, done, p, q)
        elif passes != 0:
            yield from self.move(rate * passes, done, [(p, q)])
        if passes == 1:
            return
        refused = rate * (1 - passes)
        if mechanism is Blocking.BAS:
            if passes != 0:
                raise self.quantities.random_refusal(p, q)
            yield from self.block(refused, done, (p, q))
        elif mechanism is Blocking.LOSS:
            gone, made = self.shifted(done, p, self.outside)
            made += self.marks((EXITS, p)) if q == self.outside else ()
            yield from (own._replace(lost_at=q) for own in self.move(refused, gone, [], made))
        elif mechanism is Blocking.RS_FD:
            target = q if self.disciplines.choosing[p] else UNDRAWN
            again = Job(p, target=target, server=job.server, patience=job.patience)
            yield Transition(refused, self.disciplines.changed(state, i, position, again))
        else:
            yield Transition(refused, done._replace(lines=self.disciplines.joined(done.lines, p)))

    def _skips(
        self, rate: Any, state: State, p: int, q: int, made: Made = ()
    ) -> Iterator[Transition]:
        """The job has left p, which may be the outside, before any station is asked."""
        counts = (
            state.counts if p == self.outside else replaced(state.counts, p, state.counts[p] - 1)
        )
        for last, exits, chance in self.skipped(counts, q):
            if not exits:
                yield from self.move(rate * chance, state, [(p, last)], made)
                continue
            gone, left = self.shifted(state, p, self.outside, made)
            left += self.marks((EXITS, last), *[(ADMITTED, q)] * (p == self.outside and not made))
            yield from self.move(rate * chance, gone, [], left)

    def _arrivals(self, state: State) -> Iterator[Transition]:
        for q, mean_rate in self.quantities.arrival_rates.items():
            control = self.quantities.factor(self.view.arrival_control(q), state.counts)
            ways = [(mean_rate, state)]
            if (clock := self.quantities.stream_clocks.get(q)) is not None:
                _, hidden, ending, _ = self.quantities.streams[q]
                for k, rate in enumerate(hidden[state.phases[clock]]):
                    yield Transition(rate, state.timed(clock, k))
                ways = [
                    (x, state.timed(clock, k)) for k, x in enumerate(ending[state.phases[clock]])
                ]
                # The stream goes on while a `max` keeps its jobs out.
                yield from (Transition(rate, own) for rate, own in ways if control == 0)
            for rate, own in ways:
                for event in self._entry(rate * control, own, q, ()) if rate * control != 0 else ():
                    yield event._replace(moves=event.moves + self.marks((OFFERED, q)))

    def _entry(self, rate: Any, state: State, q: int, made: Made) -> Iterator[Transition]:
        if self.mechanisms[q] is Blocking.SKIP:
            yield from self._skips(rate, state, self.outside, q, made)
            return
        admitted = self.admits(state.counts, self.outside, q)
        if admitted != 0:
            yield from self.move(rate * admitted, state, [(self.outside, q)], made)
        for event in self.move(rate * (1 - admitted), state, [], made):
            yield event._replace(lost_at=q)

    def _recirculations(self, state: State, p: int, rate: Any) -> Iterator[Transition]:
        """A job that stays enters again, wherever its own chain arrives."""
        control = self.view.departure_control(p, Allowed.PROBABILITY)
        leaves = self.quantities.factor(control, state.counts)
        yield from self.move(rate * leaves, state, [(p, self.outside)])
        rates, chain_of = self.quantities.arrival_rates, self.view.chain_of
        entries = {q: rates[q] for q in rates if chain_of[q] == chain_of[p]}
        for q, share in entries.items() if leaves != 1 else ():
            gone, made = self.shifted(state, p, self.outside)
            yield from self._entry(
                rate * (1 - leaves) * share / sum(entries.values()), gone, q, made
            )

    def _abandonments(self, state: State) -> Iterator[Transition]:
        """Jobs that wait run out of patience; and where all share the servers, any job does."""
        for i, line in enumerate(state.lines):
            part = int(not self.view.orders[i].shares)
            for k, job in enumerate(jobs := line[part]):
                if (time := self.quantities.patience.get(job.pair)) is None:
                    continue
                phase = max(job.patience, 0)
                for following, rate in enumerate(time.hidden[phase]):
                    if rate != 0:
                        changed = replaced(jobs, k, job._replace(patience=following))
                        yield Transition(
                            rate, state.with_line(i, Line(*replaced(line, part, changed)))
                        )
                if k == 0 or jobs[k - 1] != job:  # it stands for those like it that follow
                    count = len(list(takewhile(job.__eq__, jobs[k:])))
                    rest = Line(*replaced(line, part, jobs[:k] + jobs[k + 1 :]))
                    gone, _ = self.shifted(state.with_line(i, rest), job.pair, self.outside)
                    rate = count * time.ending[phase][0]
                    yield from self.move(rate, gone, [], ((ABANDONS, job.pair),))


def _is_number(value: Any) -> bool:
    return isinstance(value, float | Fraction) or hasattr(value, "_mpf_")
