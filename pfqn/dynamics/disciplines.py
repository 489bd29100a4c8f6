"""Which of a station's jobs are in service, and what a job draws when its service starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import UNDRAWN, Counts, Job, Line, State, replaced, without
from pfqn.model.mechanisms import DRAWS_FIRST, Discipline

# The phase of a job that joined in this instant. A server that it freed has already chosen.
_LATE = -2


class Disciplines:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.view = view = quantities.view
        self.rules = [station.discipline for station in view.stations]
        # With one destination there is nothing to remember.
        self.choosing = [len(route) > 1 for route in view.routes]
        self.draws = [
            choosing and view.mechanisms[i] in DRAWS_FIRST
            for i, choosing in zip(view.station_of, self.choosing, strict=False)
        ]
        self.servers = view.servers.tolist()
        # Order matters only where a job can come to wait.
        self.preempts = [
            rule is Discipline.LCFS_PR and servers < most
            for rule, servers, most in zip(self.rules, self.servers, view.most_at, strict=True)
        ]
        self._reads_counts = any(own and view.is_adaptive(p) for p, own in enumerate(self.draws))
        self._changes, self._joined = cache(self._settled_lines), cache(self._with_job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Disciplines, (self.quantities,)

    def held(self, state: State, i: int) -> int:
        """The servers that finished jobs hold."""
        return sum(self.view.station_of[p] == i for p, _ in state.blocked)

    def share(self, state: State, i: int) -> Any:
        """How much of a server each job in service has."""
        free, serving = self.servers[i] - self.held(state, i), len(state.lines[i].serving)
        return self.quantities.one * min(free, serving) / serving

    def joined(self, lines: tuple[Line, ...], p: int) -> tuple[Line, ...]:
        i = self.view.station_of[p]
        return replaced(lines, i, self._joined(lines[i], p))

    def _with_job(self, line: Line, p: int) -> Line:
        i = self.view.station_of[p]
        if self.preempts[i]:
            return Line((), (Job(p), *line.serving, *line.waiting))
        job = Job(p, _LATE if self.rules[i] is Discipline.RAND else UNDRAWN)
        return Line(line.serving, (*line.waiting, job))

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

    def settled(self, state: State) -> list[tuple[Any, State]]:
        """The ways in which the stations can take up work, with their chances."""
        ways = [(self.quantities.one, state)]
        counts = state.counts if self._reads_counts else ()
        for i, line in enumerate(state.lines):
            free = self.servers[i] - self.held(state, i) if state.blocked else self.servers[i]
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
            waiting = tuple(sorted(Job(job.pair) for job in waiting))
        return line if self.preempts[i] else Line(tuple(sorted(serving)), waiting)

    def first_settled(self, state: State) -> State:
        """The first of those ways, however many jobs start at once."""
        for i, line in enumerate(state.lines):
            while steps := self._next_steps(i, line, self.servers[i], state.counts):
                line = steps[0][1]
            state = state.with_line(i, self._tidied(i, line))
        return state

    def _next_steps(self, i: int, line: Line, free: int, counts: Counts) -> list[tuple[Any, Line]]:
        """One job draws its phase or its target, or jobs move up to the servers that no finished
        job holds, of which there are `free`.
        """
        one, (serving, waiting) = self.quantities.one, line
        for position, job in enumerate(serving):
            service = self.quantities.services[job.pair]
            if service.is_per_job and job.phase == UNDRAWN:
                drawn = [(c, job._replace(phase=k)) for k, c in enumerate(service.start) if c != 0]
            elif self.draws[job.pair] and job.target == UNDRAWN:
                routing = self.quantities.routing(job.pair, counts)
                drawn = [(chance, job._replace(target=q)) for q, chance in routing.items()]
            else:
                continue
            return [(c, Line(replaced(serving, position, new), waiting)) for c, new in drawn]
        idle = len(waiting) if self.rules[i] is Discipline.PS else free - len(serving)
        if not (idle and waiting):
            return []
        if self.rules[i] is not Discipline.RAND:
            return [(one, Line(serving + waiting[:idle], waiting[idle:]))]
        among = [job for job in waiting if job.phase != _LATE] or waiting
        return [
            (one * count / len(among), Line((*serving, Job(job.pair)), without(waiting, job)))
            for job, count in Counter(among).items()
        ]
