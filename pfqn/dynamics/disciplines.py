"""Which of a station's jobs are in service, and what a job draws when its service starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from functools import cache
from typing import Any

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import UNDRAWN, Counts, Job, Line, State, replaced, without
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import DRAWS_FIRST, SHARING, Discipline

# The phase of a job that joined in this instant. A server that it freed has already chosen.
_LATE = -2


class Disciplines:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.view = view = quantities.view
        self.rules = [order.ties for order in view.orders]
        # With one destination there is nothing to remember.
        self.choosing = [len(route) > 1 for route in view.routes]
        self.draws = [
            choosing and view.mechanisms[i] in DRAWS_FIRST
            for i, choosing in zip(view.station_of, self.choosing, strict=False)
        ]
        self.servers = view.servers.tolist()
        # Order matters only where a job can come to wait.
        self.preempts = [
            order.preempts and servers < most
            for order, servers, most in zip(view.orders, self.servers, view.most_at, strict=True)
        ]
        self._reads_counts = any(own and view.is_adaptive(p) for p, own in enumerate(self.draws))
        self._reads_counts |= any(view.by_load)
        self._changes, self._joined = cache(self._settled_lines), cache(self._with_job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Disciplines, (self.quantities,)

    def held(self, state: State, i: int) -> int:
        """The servers that finished jobs hold."""
        return sum(self.view.station_of[p] == i for p, _ in state.blocked)

    def share(self, state: State, i: int, p: int) -> Any:
        """How much of a server each job of this pair has, while it is in service."""
        free, serving = self.servers[i] - self.held(state, i), state.lines[i].serving
        if self.rules[i] in (Discipline.DPS, Discipline.GPS) and len(serving) > free:
            return self._weighted(i, free, Counter(job.pair for job in serving))[p]
        return self.quantities.one * min(free, len(serving)) / len(serving)

    def _weighted(self, i: int, free: int, jobs: dict[int, int]) -> dict[int, Any]:
        """In proportion to the weights. What a job would get above one server goes to the rest."""
        weights = {
            p: self.view.weights[p] / (count if self.rules[i] is Discipline.GPS else 1)
            for p, count in jobs.items()
        }
        shares, left = {}, Fraction(free)
        for p in sorted(jobs, key=weights.__getitem__, reverse=True):
            others = sum(weights[q] * jobs[q] for q in jobs if q not in shares)
            shares[p] = min(left * weights[p] / others, Fraction(1))
            left -= shares[p] * jobs[p]
        return {p: self.quantities.number(share) for p, share in shares.items()}

    def joined(self, lines: tuple[Line, ...], p: int) -> tuple[Line, ...]:
        i = self.view.station_of[p]
        return replaced(lines, i, self._joined(lines[i], p))

    def _with_job(self, line: Line, p: int) -> Line:
        i = self.view.station_of[p]
        order, rule = self.view.orders[i], self.rules[i]
        serving, waiting = ((), line.serving + line.waiting) if self.preempts[i] else line
        job = Job(p, _LATE if self.view.stations[i].discipline is Discipline.RAND else UNDRAWN)
        is_first = rule in (Discipline.LCFS, Discipline.LCFS_PR)
        waiting = (job, *waiting) if is_first else (*waiting, job)
        return Line(serving, self._by_rank(waiting) if order.is_ranked else waiting)

    def _by_rank(self, jobs: Iterable[Job]) -> tuple[Job, ...]:
        return tuple(sorted(jobs, key=lambda job: self.view.ranks[job.pair]))

    def first_line(self, jobs: Iterable[Job]) -> Line:
        """Jobs that wait in this order, as far as their ranks allow."""
        return Line((), self._by_rank(jobs))

    def changed(self, state: State, i: int, position: int, *becomes: Job) -> State:
        """The state in which a job in service has become another, or has left its line."""
        serving, waiting = state.lines[i]
        serving = (*serving[:position], *becomes, *serving[position + 1 :])
        return state.with_line(i, Line(serving, waiting))

    def alike(self, state: State, i: int) -> Iterator[tuple[int, int]]:
        """A position in service for each set of jobs that nothing tells apart, and their number."""
        serving = state.lines[i].serving
        for position, job in enumerate(serving):
            if self.preempts[i]:
                yield position, 1
            elif position == 0 or serving[position - 1] != job:
                yield position, serving.count(job)

    def settled(self, state: State, down: Mapping[int, int] = EMPTY) -> list[tuple[Any, State]]:
        """The ways in which the stations can take up work, with their chances.

        `down` has, by station, the servers that hold no job and cannot take one.
        """
        ways = [(self.quantities.one, state)]
        counts = state.counts if self._reads_counts else ()
        for i, line in enumerate(state.lines):
            free = self.servers[i] - self.held(state, i) if state.blocked else self.servers[i]
            free -= down.get(i, 0) if down else 0
            if changes := self._changes(i, line, free, counts):
                ways = [(p * q, own.with_line(i, new)) for p, own in ways for q, new in changes]
        return ways

    def _settled_lines(
        self, i: int, line: Line, free: int, counts: Counts
    ) -> list[tuple[Any, Line]]:
        """What one line can become; nothing, if it stays as it is."""
        ends, frontier = [], [(self.quantities.one, line)]
        while frontier:
            chance, own = frontier.pop()
            steps = self._next_steps(i, own, free, counts)
            frontier += [(chance * step, following) for step, following in reversed(steps)]
            ends += [] if steps else [(chance, self._tidied(i, own))]
        return [] if [own for _, own in ends] == [line] else ends

    def _tidied(self, i: int, line: Line) -> Line:
        """Jobs whose order means nothing are sorted."""
        serving, waiting = line
        if self.rules[i] is Discipline.RAND:
            waiting = self._by_rank(sorted(job._replace(phase=UNDRAWN) for job in waiting))
        return line if self.preempts[i] else Line(tuple(sorted(serving)), waiting)

    def first_settled(self, state: State) -> State:
        """The first of those ways, however many jobs start at once."""
        for i, line in enumerate(state.lines):
            while steps := self._next_steps(i, line, self.servers[i], state.counts):
                line = steps[0][1]
            state = state.with_line(i, self._tidied(i, line))
        return state

    def _next_steps(self, i: int, line: Line, free: int, counts: Counts) -> list[tuple[Any, Line]]:
        """One job draws something, or jobs move up to the `free` servers, which no finished job
        holds.
        """
        one, (serving, waiting) = self.quantities.one, line
        for position, job in enumerate(serving):
            if drawn := self._at_its_start(i, job, counts):
                return [(c, Line(replaced(serving, position, new), waiting)) for c, new in drawn]
        idle = len(waiting) if self.rules[i] in SHARING else free - len(serving)
        if idle and waiting and self.rules[i] is not Discipline.RAND:
            return [(one, Line(serving + waiting[:idle], waiting[idle:]))]
        if idle and waiting:
            ranks = self.view.ranks
            among = [job for job in waiting if job.phase != _LATE] or waiting
            among = [job for job in among if ranks[job.pair] == ranks[waiting[0].pair]]
            return [
                (one * count / len(among), Line((*serving, Job(job.pair)), without(waiting, job)))
                for job, count in Counter(among).items()
            ]
        for position, job in enumerate(waiting if self.quantities.patience else ()):
            if drawn := self._with_patience(job):
                return [(c, Line(serving, replaced(waiting, position, new))) for c, new in drawn]
        return []

    def _at_its_start(self, i: int, job: Job, counts: Counts) -> list[tuple[Any, Job]]:
        """The next thing that a job in service has yet to draw, if there is one."""
        quantities, p = self.quantities, job.pair
        if self.view.by_load[p] and job.load == UNDRAWN:
            jobs = sum(counts[q] for q in self.view.at[i])
            return [(quantities.one, job._replace(load=quantities.load_at(p, jobs)))]
        service = quantities.service_of(job)
        if service.is_per_job and job.phase == UNDRAWN:
            return [(c, job._replace(phase=k)) for k, c in enumerate(service.start) if c != 0]
        if self.draws[p] and job.target == UNDRAWN:
            return [(c, job._replace(target=q)) for q, c in quantities.routing(p, counts).items()]
        if self.rules[i] in SHARING:  # no job waits here, so any can abandon
            return self._with_patience(job)
        return [(quantities.one, job._replace(patience=UNDRAWN))] * (job.patience != UNDRAWN)

    def _with_patience(self, job: Job) -> list[tuple[Any, Job]]:
        time = self.quantities.patience.get(job.pair)
        if time is None or time.size == 1 or job.patience != UNDRAWN:
            return []
        return [(c, job._replace(patience=k)) for k, c in enumerate(time.start) if c != 0]
