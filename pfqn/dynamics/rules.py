"""What can happen next in a state, under each blocking mechanism; see docs/mechanisms.md."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, NamedTuple

from pfqn.dynamics.disciplines import Disciplines
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import UNDRAWN, Counts, Job, Move, State, Transition, replaced, without
from pfqn.model.mechanisms import SUSPENDS, Blocking
from pfqn.numerics.graph import reachable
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


class Dynamics:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.view = view = quantities.view
        self.disciplines = Disciplines(quantities)
        self.outside = view.pair_count
        self.mechanisms = [self.view.mechanisms[i] for i in view.station_of[:-1]]
        self._saturated = [*(self.view.stations[i].saturated for i in view.station_of[:-1]), False]
        self._admission = cache(view.admission)
        # A state asks these once for each of its transitions.
        self._is_closed_off = lru_cache(256)(self._closed_off)
        self._speed = cache(view.speed)

    def transitions(self, state: State) -> Iterator[Transition]:
        """Every event with a positive rate. One may lead back to the same state."""
        for rate, reached, moves, lost_at in (*self._arrivals(state), *self._services(state)):
            if rate != 0:
                for chance, following in self.disciplines.settled(reached):
                    yield Transition(rate * chance, following, moves, lost_at)

    def jobs(self, counts: Counts, i: int) -> int:
        return sum(map(counts.__getitem__, self.view.at[i]))

    def busy(self, state: State, p: int) -> Any:
        """The servers that hold a job of this pair."""
        i = self.view.station_of[p]
        serving = sum(job.pair == p for job in state.lines[i].serving)
        held = sum(pair == p for pair, _ in state.blocked)
        return held + (serving * self.disciplines.share(state, i) if serving else 0)

    def useful(self, state: State, p: int) -> Any:
        """How many of them do work that is neither suspended nor going to be repeated."""
        always = self.mechanisms[p] in (Blocking.BAS, Blocking.LOSS)
        attempts = (a for a in self.attempts(state, self.view.station_of[p]) if a.job.pair == p)
        total = sum(a.servers * (1 if always else a.passes) for a in attempts)
        stop_factor = self.stop_factor(state.counts, p)
        return total * (min(stop_factor, 1) if _is_number(stop_factor) else stop_factor)

    def stop_factor(self, counts: Counts, p: int) -> Any:
        """Under Stop, d(n)."""
        stops = self.mechanisms[p] is Blocking.STOP
        return self.quantities.factor(self.view.departure_control(p) if stops else (), counts)

    def admits(self, counts: Counts, p: int, q: int) -> Any:
        """The probability that q takes a job from p. Either may be the outside."""
        i, j = self.view.station_of[p], self.view.station_of[q]
        if i != j and q != self.outside and self._is_closed_off(counts, j):
            return self.quantities.zero
        return self.quantities.factor(self._admission(p, q), counts)

    def _closed_off(self, counts: Counts, j: int) -> bool:
        """Full, or under BBS-SNO one short of full with a destination that is closed off."""
        view = self.view
        for _ in view.names:
            if (spare := view.room[j] - self.jobs(counts, j)) <= 0:
                return True
            if not view.server_not_occupied[j] or spare > 1:
                return False
            (j,) = view.targets[view.senders == j]
        return False

    def _passes(self, counts: Counts, p: int, q: int) -> Any:
        """The share of the service towards q that ends in a move."""
        if self.mechanisms[p] is not Blocking.BBS_O:
            return self.admits(counts, p, q)
        share = self.quantities.one
        for other in self.quantities.routing(p, counts):
            share *= self.admits(counts, p, other)
        return share

    def attempts(self, state: State, i: int) -> Iterator[Attempt]:
        for position, count in self.disciplines.alike(state, i):
            job = state.lines[i].serving[position]
            servers = count * self.disciplines.share(state, i)
            if servers == 0 or self.stop_factor(state.counts, job.pair) == 0:
                continue
            routing = {job.target: self.quantities.one}
            if job.target == UNDRAWN:
                routing = self.quantities.routing(job.pair, state.counts)
            for q, chance in routing.items():
                passes = self._passes(state.counts, job.pair, q)
                yield Attempt(position, job, q, servers * chance, passes)

    def _services(self, state: State) -> Iterator[Transition]:
        for i in range(self.view.size):
            speeds: dict[int, Any] = {}
            for attempt in self.attempts(state, i):
                if (p := attempt.job.pair) not in speeds:
                    speed = self.quantities.factor(self._speed(p), state.counts)
                    speeds[p] = speed * self.stop_factor(state.counts, p)
                speed = speeds[p] * attempt.servers
                if self.mechanisms[p] in SUSPENDS:
                    speed *= attempt.passes
                    attempt = attempt._replace(passes=self.quantities.one)
                if speed != 0:
                    yield from self._progress(state, attempt, speed)

    def _progress(self, state: State, attempt: Attempt, speed: Any) -> Iterator[Transition]:
        """A change of phase, or the end of a service."""
        position, job = attempt.position, attempt.job
        i, service = self.view.station_of[job.pair], self.quantities.services[job.pair]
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
        done = self.disciplines.changed(state, i, position)
        if passes != 0 and q == self.outside and mechanism is Blocking.RECIRCULATE:
            yield from self._recirculations(done, p, rate * passes)
        elif passes != 0:
            yield self._move(rate * passes, done, [(p, q)])
        if passes == 1:
            return
        refused = rate * (1 - passes)
        if mechanism is Blocking.BAS:
            if passes != 0:
                raise self.quantities.random_refusal(p, q)
            yield self._block(refused, done, (p, q))
        elif mechanism is Blocking.LOSS:
            yield self._move(refused, done, [(p, self.outside)])._replace(lost_at=q)
        elif mechanism is Blocking.RS_FD:
            again = Job(p, target=q if self.disciplines.choosing[p] else UNDRAWN)
            yield Transition(refused, self.disciplines.changed(state, i, position, again))
        else:
            yield Transition(refused, done._replace(lines=self.disciplines.joined(done.lines, p)))

    def _arrivals(self, state: State) -> Iterator[Transition]:
        for q, rate in self.quantities.arrival_rates.items():
            rate = rate * self.quantities.factor(self.view.arrival_control(q), state.counts)
            if rate != 0:
                yield from self._entry(rate, state, q, ())

    def _entry(
        self, rate: Any, state: State, q: int, made: tuple[Move, ...]
    ) -> Iterator[Transition]:
        admitted = self.admits(state.counts, self.outside, q)
        if admitted != 0:
            yield self._move(rate * admitted, state, [(self.outside, q)], made)
        yield self._move(rate * (1 - admitted), state, [], made)._replace(lost_at=q)

    def _recirculations(self, state: State, p: int, rate: Any) -> Iterator[Transition]:
        """A job that stays enters again, wherever its own chain arrives."""
        control = self.view.departure_control(p, Allowed.PROBABILITY)
        leaves = self.quantities.factor(control, state.counts)
        yield self._move(rate * leaves, state, [(p, self.outside)])
        gone = state._replace(counts=replaced(state.counts, p, state.counts[p] - 1))
        rates, chain_of = self.quantities.arrival_rates, self.view.chain_of
        entries = {q: rates[q] for q in rates if chain_of[q] == chain_of[p]}
        for q, share in entries.items() if leaves != 1 else ():
            again = rate * (1 - leaves) * share / sum(entries.values())
            yield from self._entry(again, gone, q, ((p, self.outside),))

    def _shifted(self, state: State, p: int, q: int) -> State:
        counts, lines = [*state.counts, 0], state.lines
        counts[p] -= 1
        counts[q] += 1
        lines = lines if q == self.outside else self.disciplines.joined(lines, q)
        return State(tuple(counts[:-1]), lines, state.blocked, state.phases)

    def _move(
        self, rate: Any, state: State, moving: list[Move], made: tuple[Move, ...] = ()
    ) -> Transition:
        """Move jobs at once; then, in the same instant, release blocked jobs while any fits."""
        while True:
            for p, q in moving:
                state, made = self._shifted(state, p, q), (*made, (p, q))
                if p != q and self._saturated[p]:
                    state, made = self._shifted(state, self.outside, p), (*made, (self.outside, p))
            moving = self._released(state) if state.blocked else []
            if not moving:
                return Transition(rate, state, made)
            state = state._replace(blocked=without(state.blocked, moving[0]))

    def _released(self, state: State) -> list[Move]:
        return [move for move in state.blocked if self.admits(state.counts, *move) != 0][:1]

    def _block(self, rate: Any, state: State, move: Move) -> Transition:
        blocked, station = state.blocked, self.view.station_of
        if self.view.network.deadlock == "swap" and (cycle := self._cycle(blocked, move)):
            for other in cycle[1:]:
                blocked = without(blocked, other)
            return self._move(rate, state._replace(blocked=blocked), cycle)
        blocked += (move,)
        if not self.view.region_pairs:  # then only the order of jobs with one destination matters
            blocked = tuple(sorted(blocked, key=lambda move: station[move[1]]))
        return Transition(rate, state._replace(blocked=blocked))

    def _cycle(self, blocked: tuple[Move, ...], move: Move) -> list[Move]:
        """The shortest cycle of blocked jobs that a move closes, of those that came earliest."""
        station = self.view.station_of
        held_for = [[m for m in blocked if station[m[1]] == j] for j in range(self.view.size + 1)]
        senders = [[station[p] for p, _ in moves] for moves in held_for]
        waits_for = reachable(senders, [station[move[0]]])
        cycle = [move] if station[move[1]] in waits_for else []
        while cycle and (j := waits_for[i := station[cycle[-1][1]]]) >= 0:
            cycle.append(held_for[j][senders[j].index(i)])
        return cycle


def _is_number(value: Any) -> bool:
    return isinstance(value, float | Fraction) or hasattr(value, "_mpf_")
