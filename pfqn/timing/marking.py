"""The readable dynamics with one marked job, for the networks that the kernel cannot follow.

Each pair p gets a twin, p + the number of pairs, which has its settings and counts towards its
limits. The marked job moves among the twins.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any

from pfqn.dynamics.disciplines import Disciplines
from pfqn.dynamics.moves import Made
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import ABANDONS, ADMITTED, EXITS, OFFERED, Line, State, Transition
from pfqn.dynamics.tallies import terms_of
from pfqn.dynamics.timer import ARRIVED, CYCLE, FOLLOWED, GONE, QUIT, SOJOURN, Timer
from pfqn.numerics.budget import timed
from pfqn.structure.view import View

# The last two of a state's `phases`: the jobs that have started the timer, and the outcome so far.
_ENTRIES, _STATUS = -2, -1


def _twinned(view: View) -> View:
    size, twin = view.pair_count, View(view.network, view.budget)

    def with_twins(pairs: tuple[int, ...]) -> tuple[int, ...]:
        return (*pairs, *(p + size for p in pairs))

    vars(twin).update(
        {name: getattr(view, name) for name in ("entry_pairs", "arrivals", "streams", "most_at")},
        pair_count=2 * size,
        station_of=view.station_of[:-1] + view.station_of,
        class_of=2 * view.class_of,
        at=[with_twins(own) for own in view.at],
        chains=[chain._replace(pairs=with_twins(chain.pairs)) for chain in view.chains],
        routes=[
            {2 * size if q == size else q + shift: share for q, share in route.items()}
            for shift in (0, size)
            for route in view.routes
        ],
    )
    return twin


class _Sharing(Disciplines):
    def _weighted(self, i: int, free: int, jobs: dict[int, int]) -> dict[int, Any]:
        """Under GPS the marked job shares the weight of its class."""
        size = self.view.pair_count // 2
        both = {p % size: jobs.get(p % size, 0) + jobs.get(p % size + size, 0) for p in jobs}
        shares = super()._weighted(i, free, both)
        return {p: shares[p % size] for p in jobs}


class Marking(Dynamics):
    """Once the time has ended, the state is just its outcome."""

    def __init__(self, view: View, timer: Timer, ceilings: Mapping[int, int]) -> None:
        self.size, self.timer, self.passed = view.pair_count, timer, 0
        self.ends_at_service = timer.ends_at_service(view)
        quantities, turns = Quantities(_twinned(view), float), Quantities(view).turns
        quantities.turns = turns | {p + self.size: k for p, k in turns.items()}
        super().__init__(quantities, ceilings, marks_flows=True)
        self.disciplines = _Sharing(quantities)

    def entries(self, states: Iterable[State], chances: Iterable[float]) -> dict[Any, float]:
        """From the stationary law: the states in which a time has just started, and their flows."""
        flows: dict[Any, float] = defaultdict(float)
        for state, chance in timed(zip(map(self._lifted, states), chances, strict=True)):
            for self.passed in count():
                events = [own for own in self.transitions(state) if own.state.phases[_STATUS]]
                for event in filter(self._is_admitted, events):
                    flows[self._reduced(event)] += chance * event.rate
                if all(own.state.phases[_ENTRIES] == self.passed + 1 for own in events):
                    break
        return {state: flow for state, flow in flows.items() if flow > 0}

    def events(self, state: State | int) -> Iterator[tuple[float, State | int]]:
        for event in self.transitions(state) if isinstance(state, State) else ():
            yield event.rate, self._reduced(event)

    def outcome(self, state: State | int) -> int:
        return FOLLOWED if isinstance(state, State) else state

    def share(self, state: State | int) -> float:
        """Of a server, that the marked job has."""
        terms = terms_of(self, state, ()) if isinstance(state, State) else ()
        return sum(value for name, p, value in terms if name == "busy" and self._is_twin(p))

    def _is_twin(self, p: int) -> bool:
        return self.size <= p < self.outside

    def _lifted(self, state: State) -> State:
        def renumbered(*pairs: int) -> Any:
            return tuple(self.outside if p == self.size else p for p in pairs)

        lines = (
            Line(*(tuple(j._replace(target=renumbered(j.target)[0]) for j in jobs) for jobs in own))
            for own in state.lines
        )
        return State(
            state.counts + (0,) * self.size,
            tuple(lines),
            tuple(renumbered(*move) for move in state.blocked),
            (*state.phases, 0, 0),
            tuple(server._replace(held=renumbered(*server.held)) for server in state.servers),
            state.outside,
        )

    def _is_admitted(self, event: Transition) -> bool:
        """A job that was marked at the door may have been turned away there."""
        offered = [q for what, q in event.moves if what == OFFERED and not self._saturated[q]]
        is_first = self.timer.kind == SOJOURN and not self.passed
        if not (is_first and offered and offered[0] in self.timer.pairs):
            return True
        return any(what == ADMITTED and self._is_twin(q) for what, q in event.moves)

    def _reduced(self, event: Transition) -> State | int:
        state, timer = event.state, self.timer
        marks = {what: p for what, p in event.moves if what < 0 and self._is_twin(p)}
        if ABANDONS in marks and self.view.station_of[marks[ABANDONS]] == timer.goal:
            return QUIT
        if state.phases[_STATUS] == ARRIVED or (self.ends_at_service and self.share(state)):
            return ARRIVED
        if any(state.counts[self.size :]) or any(map(self._is_twin, state.outside)):
            return state.timed(_ENTRIES, 0)
        return GONE if timer.kind != SOJOURN else ARRIVED if EXITS in marks else QUIT

    def _started(self, state: State, q: int) -> tuple[State, int]:
        """A job that is not marked comes to q. It becomes the marked one if that is its turn."""
        if q not in self.timer.pairs:
            return state, q
        state = state.timed(_ENTRIES, state.phases[_ENTRIES] + 1)
        if state.phases[_STATUS] or state.phases[_ENTRIES] <= self.passed:
            return state, q
        return state.timed(_STATUS, FOLLOWED), q + self.size

    def _entry(self, rate: Any, state: State, q: int, made: Made) -> Iterator[Transition]:
        if made and self._is_twin(made[0][0]):  # it is recirculated
            q += self.size
        elif not made and self.timer.kind == SOJOURN:
            state, q = self._started(state, q)
        return super()._entry(rate, state, q, made)

    def _with_shift(self, state: State, p: int, q: int) -> State:
        timer, is_made = self.timer, p == self.outside and self._saturated[q]
        q = q % self.size if is_made else q
        if self._is_twin(p) and self.view.station_of[p] == timer.goal:
            state = state.timed(_STATUS, ARRIVED)
        if self._is_twin(q) and timer.kind == CYCLE and q - self.size in timer.pairs:
            state = state.timed(_STATUS, ARRIVED)
        if is_made or timer.kind != SOJOURN:
            state, q = self._started(state, q)
        return super()._with_shift(state, p, q)
