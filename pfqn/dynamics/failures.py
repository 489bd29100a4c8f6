"""Servers that fail, and are repaired.

A station's only server keeps whatever job the discipline gives it. Of several, a job takes one that
is idle and up, at random, and stays with it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import product
from math import prod
from typing import Any, NamedTuple

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import UNDRAWN, Job, Line, Move, Server, State, replaced, without
from pfqn.errors import TooLargeError

_MOST_CONDITIONS = 2000


class Conditions(NamedTuple):
    """What one server can be in: a phase of each mode's time up, and perhaps one of a repair.

    A new server is in each with the chance `start`; a long run starts in the first. The rates to
    other conditions hold `always`, or while it is `working`.
    """

    is_down: list[bool]
    always: list[dict[int, Any]]
    working: list[dict[int, Any]]
    start: dict[int, Any]


def conditions_of(quantities: Quantities, i: int) -> Conditions:
    name, modes = quantities.view.names[i], quantities.view.stations[i].failure_modes
    ups = [quantities.phases(own.up, f"The time between failures at {name}") for own in modes]
    downs = [quantities.phases(own.down, f"The repair time at {name}") for own in modes]
    if prod(up.size for up in ups) * (1 + sum(own.size for own in downs)) > _MOST_CONDITIONS:
        raise TooLargeError(f"The failures at {name} have more than {_MOST_CONDITIONS:,} phases.")

    def steps(phases: tuple[int, ...], mode: int) -> Iterator[tuple[bool, Any, Any]]:
        """While a server is down in a mode, that mode's phase is the repair's."""
        for m in range(len(modes)) if mode < 0 else [mode]:
            now, then = (ups[m], downs[m]) if mode < 0 else (downs[m], ups[m])
            always = mode >= 0 or modes[m].clock == "calendar"
            for k, rate in enumerate(now.hidden[phases[m]]):
                yield always, (replaced(phases, m, k), mode), rate
            for k, chance in enumerate(then.start):
                following = replaced(phases, m, k), m if mode < 0 else -1
                yield always, following, now.ending[phases[m]][0] * chance

    starts = ([k for k, chance in enumerate(up.start) if chance != 0] for up in ups)
    listed = [(phases, -1) for phases in product(*starts)]
    chances = [prod(up.start[k] for up, k in zip(ups, own, strict=True)) for own, _ in listed]
    numbers = {condition: k for k, condition in enumerate(listed)}
    found = Conditions([], [], [], dict(enumerate(chances)))
    for phases, mode in listed:
        found.is_down.append(mode >= 0)
        found.always.append({})
        found.working.append({})
        for always, following, rate in steps(phases, mode):
            if rate != 0:
                if following not in numbers:
                    numbers[following] = len(listed)
                    listed.append(following)
                (found.always if always else found.working)[-1][numbers[following]] = rate
    return found


class Failures:
    def __init__(self, quantities: Quantities) -> None:
        self.view, self.one = quantities.view, quantities.one
        failing = (i for i, own in enumerate(self.view.stations) if own.failure_modes)
        self.conditions = {i: conditions_of(quantities, i) for i in failing}
        self._several = [i for i in self.conditions if self.view.servers[i] > 1]

    def first_servers(self) -> tuple[Server, ...]:
        return tuple(Server(i, (), 0) for i in self.conditions for _ in range(self.view.servers[i]))

    def is_down(self, state: State, i: int, job: Job) -> bool:
        """Whether the server of a job in service is."""
        if i not in self.conditions:
            return False
        own = (server.condition for server in state.servers if server.station == i)
        return self.conditions[i].is_down[next(own) if job.server == UNDRAWN else job.server]

    def down_without_work(self, state: State) -> Iterator[tuple[int, int | None]]:
        """The station of each server that is down and serves no job, and the pair that holds it."""
        for i, held, condition in state.servers:
            if self.conditions[i].is_down[condition]:
                if i not in self._several:
                    held = next((m for m in state.blocked if m[0] in self.view.at[i]), ())
                if held or i in self._several or not state.lines[i].serving:
                    yield i, held[0] if held else None

    def changes(
        self, state: State, working: Callable[[int, Job | None], Any]
    ) -> Iterator[tuple[Any, State]]:
        """`working` is the share of the time that a job's server works, or a station's only one."""
        for k, server in enumerate(state.servers):
            share = 0 if server.station in self._several else working(server.station, None)
            for following, rate in self._rates(server.station, server.condition, share):
                servers = replaced(state.servers, k, server._replace(condition=following))
                yield rate, state._replace(servers=servers)
        for i in self._several:
            serving, waiting = state.lines[i]
            for k, job in enumerate(serving):
                for following, rate in self._rates(i, job.server, working(i, job)):
                    changed = replaced(serving, k, job._replace(server=following))
                    yield rate, state.with_line(i, Line(changed, waiting))

    def _rates(self, i: int, condition: int, share: Any) -> Iterator[tuple[int, Any]]:
        own = self.conditions[i]
        yield from own.always[condition].items()
        yield from ((k, rate * share) for k, rate in own.working[condition].items())

    def vacated(self, state: State, job: Job, move: Move) -> State:
        """A service has ended. Its job holds the server until `released` finds it not blocked."""
        if job.server == UNDRAWN:
            return state
        server = Server(self.view.station_of[job.pair], move, job.server)
        return state._replace(servers=(*state.servers, server))

    def released(self, state: State) -> State:
        """Of the jobs that were blocked on one move, the earliest have gone first."""
        blocked, servers = Counter[tuple[int, ...]](state.blocked), []
        for server in reversed(state.servers):
            servers.append(server if blocked[server.held] > 0 else server._replace(held=()))
            blocked[server.held] -= 1
        servers.reverse()
        ordered = sorted(servers, key=lambda own: own[:2] if own.held else own)
        return state._replace(servers=tuple(ordered))

    def idle_and_down(self, state: State) -> dict[int, int]:
        return Counter(
            i for i, held in self.down_without_work(state) if held is None and i in self._several
        )

    def assigned(self, state: State) -> Iterator[tuple[Any, State]]:
        """The ways in which the jobs that have just started can take servers."""
        for i in self._several:
            serving, waiting = state.lines[i]
            for k, job in enumerate(serving):
                if job.server != UNDRAWN:
                    continue
                own = (server for server in state.servers if server[:2] == (i, ()))
                idle = [s for s in own if not self.conditions[i].is_down[s.condition]]
                for server, count in Counter(idle).items():
                    taken = sorted(replaced(serving, k, job._replace(server=server.condition)))
                    rest = state._replace(servers=without(state.servers, server))
                    for chance, end in self.assigned(
                        rest.with_line(i, Line(tuple(taken), waiting))
                    ):
                        yield chance * count / len(idle), end
                return
        yield self.one, state
