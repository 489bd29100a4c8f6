"""Which of a station's jobs are in service, and what a job draws when its service starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import UNDRAWN, Job, Line, State, without
from pfqn.model.mechanisms import DRAWS_FIRST, Discipline

# The phase of a job that joined in this instant. A server that it freed has already chosen.
_LATE = -2


class Disciplines:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.places = places = quantities.places
        self.layout = layout = quantities.layout
        self.rules = [station.discipline for station in layout.stations]
        # With one destination there is nothing to remember.
        self.choosing = [len(route) > 1 for route in places.routes]
        self.draws = [
            choosing and layout.mechanisms[i] in DRAWS_FIRST
            for i, choosing in zip(places.station, self.choosing, strict=False)
        ]
        self.servers = layout.servers.tolist()
        # Order matters only where a job can come to wait.
        self.preempts = [
            rule is Discipline.LCFS_PR and servers < most
            for rule, servers, most in zip(self.rules, self.servers, places.most_at, strict=True)
        ]

    def held(self, state: State, i: int) -> int:
        """The servers that finished jobs hold."""
        return sum(self.places.station[p] == i for p, _ in state.blocked)

    def share(self, state: State, i: int) -> Any:
        """How much of a server each job in service has."""
        free, serving = self.servers[i] - self.held(state, i), len(state.lines[i].serving)
        return self.quantities.one * min(free, serving) / serving

    def joined(self, state: State, p: int) -> State:
        i = self.places.station[p]
        serving, waiting = state.lines[i]
        if self.preempts[i]:
            return state.with_line(i, Line((), (Job(p), *serving, *waiting)))
        job = Job(p, _LATE if self.rules[i] is Discipline.RAND else UNDRAWN)
        return state.with_line(i, Line(serving, (*waiting, job)))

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

    def settled(self, state: State, first: int = 0) -> Iterator[tuple[Any, State]]:
        """The ways in which the stations from `first` on can take up work, with their chances."""
        for i in range(first, self.layout.size):
            if steps := self._next_steps(state, i):
                for chance, following in steps:
                    for rest, final in self.settled(following, i):
                        yield chance * rest, final
                return
            serving, waiting = line = state.lines[i]
            if not self.preempts[i]:
                if self.rules[i] is Discipline.RAND:
                    waiting = tuple(sorted(Job(job.place) for job in waiting))
                line = Line(tuple(sorted(serving)), waiting)
            state = state if line == state.lines[i] else state.with_line(i, line)
        yield self.quantities.one, state

    def first_settled(self, state: State) -> State:
        """The first of those ways, however many jobs start at once."""
        for i in range(self.layout.size):
            while steps := self._next_steps(state, i):
                state = steps[0][1]
        return next(self.settled(state))[1]

    def _next_steps(self, state: State, i: int) -> list[tuple[Any, State]]:
        """One job draws its phase or its target, or jobs move up to free servers."""
        one, (serving, waiting) = self.quantities.one, state.lines[i]
        for position, job in enumerate(serving):
            service = self.quantities.services[job.place]
            if service.is_per_job and job.phase == UNDRAWN:
                drawn = [(c, job._replace(phase=k)) for k, c in enumerate(service.start) if c != 0]
            elif self.draws[job.place] and job.target == UNDRAWN:
                routing = self.quantities.routing(job.place, state.counts)
                drawn = [(chance, job._replace(target=q)) for q, chance in routing.items()]
            else:
                continue
            return [(chance, self.changed(state, i, position, new)) for chance, new in drawn]
        free = len(waiting)
        if waiting and self.rules[i] is not Discipline.PS:
            free = min(free, self.servers[i] - self.held(state, i) - len(serving))
        if free == 0:
            return []
        if self.rules[i] is not Discipline.RAND:
            return [(one, state.with_line(i, Line(serving + waiting[:free], waiting[free:])))]
        among = [job for job in waiting if job.phase != _LATE] or waiting
        return [
            (
                one * count / len(among),
                state.with_line(i, Line((*serving, Job(job.place)), without(waiting, job))),
            )
            for job, count in Counter(among).items()
        ]
