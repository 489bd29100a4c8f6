"""Where a job goes, whether it is let in, and what moves with it in the same instant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache, lru_cache
from itertools import islice
from typing import Any

from pfqn.dynamics.disciplines import Disciplines
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import (
    ADMITTED,
    EXITS,
    LOST,
    OFFERED,
    Counts,
    Move,
    State,
    Transition,
    without,
)
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import Choice
from pfqn.numerics.graph import reachable, reversed_graph
from pfqn.numerics.stationary import eliminate
from pfqn.structure.stations import UNLIMITED

Made = tuple[Move, ...]


class Moves:
    """A job that would take a station above one of the `ceilings` vanishes.

    With `marks_flows`, events also mark the jobs that are offered, are admitted and exit.
    """

    def __init__(
        self, quantities: Quantities, ceilings: Mapping[int, int] = EMPTY, marks_flows: bool = False
    ) -> None:
        self.quantities, self.ceilings, self.marks_flows = quantities, ceilings, marks_flows
        self.view = view = quantities.view
        self.disciplines = Disciplines(quantities)
        self.outside = view.pair_count
        self._saturated = [*(view.stations[i].saturated for i in view.station_of[:-1]), False]
        self._may_turn_back = bool(view.balking or view.gates)
        self._admission = cache(view.admission)
        # A state asks this once for each of its transitions.
        self._is_closed_off = lru_cache(256)(self._closed_off)

    def jobs(self, counts: Counts, i: int) -> int:
        return sum(map(counts.__getitem__, self.view.at[i]))

    def routing(self, state: State, p: int) -> dict[int, Any]:
        """The chance of each destination, if a job of this pair chose now."""
        if (choice := self.view.choices[p]) is None:
            return self.quantities.routing(p, state.counts)
        targets = list(self.view.routes[p])
        if choice is Choice.ROUND_ROBIN:
            return {targets[state.phases[self.quantities.turns[p]]]: self.quantities.one}
        scores = {q: self._score(state, choice, p, q) for q in targets}
        best = [q for q in targets if scores[q] == min(scores.values())]
        return dict.fromkeys(best, self.quantities.one / len(best))

    def _score(self, state: State, choice: Choice, p: int, q: int) -> Fraction | int:
        """The job that chooses does not count itself."""
        view, j = self.view, self.view.station_of[q]
        if q == self.outside:
            return 0
        jobs, servers = self.jobs(state.counts, j) - (view.station_of[p] == j), int(view.servers[j])
        if choice is Choice.SHORTEST_QUEUE:
            return jobs - self.disciplines.held(state, j)
        if view.orders[j].shares and servers < UNLIMITED:
            return Fraction(min(jobs, servers), servers)
        return int(jobs >= servers)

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

    def skipped(self, counts: Counts, first: int) -> Iterator[tuple[int, bool, Any]]:
        """Where a job ends up that is offered to a pair and skips each that refuses it: a pair,
        whether the job exits from there instead of staying, and the chance.
        """
        one, nodes = self.quantities.one, [("start", 0), ("offered", first)]
        numbers, rows = {node: k for k, node in enumerate(nodes)}, [{1: one}]
        for what, q in islice(nodes, 1, None):
            ways = {nodes[0]: one}
            if what == "offered":
                taken = self.admits(counts, self.outside, q)
                ways = {("stays", q): taken}
                for onward, chance in self.quantities.routing(q, counts).items():
                    following = ("exits", q) if onward == self.outside else ("offered", onward)
                    ways[following] = (1 - taken) * chance
            rows.append({})
            for node, chance in ways.items():
                if chance != 0 and node != (what, q):
                    if node not in numbers:
                        numbers[node] = len(nodes)
                        nodes.append(node)
                    rows[-1][numbers[node]] = chance
        if len(reachable(reversed_graph(rows), [0])) < len(rows):
            raise self.quantities.endless_skipping(first)
        for (what, q), chance in zip(nodes, eliminate(rows, one), strict=True):
            if what in ("stays", "exits"):
                yield q, what == "exits", chance

    def marks(self, *marks: Move) -> Made:
        return marks if self.marks_flows else ()

    def move(
        self, rate: Any, state: State, moving: list[Move], made: Made = ()
    ) -> Iterator[Transition]:
        """Move jobs at once; then, in the same instant, release blocked jobs while any fits."""
        while True:
            for k, (p, q) in enumerate(moving):
                if self._may_turn_back and (lost := self._turns_back(state, p, q)) != 0:
                    gone, left = self.shifted(state, p, self.outside, made)
                    yield from self.move(rate * lost, gone, moving[k + 1 :], (*left, (LOST, q)))
                    if (rate := rate * (1 - lost)) == 0:
                        return
                is_new = p == self.outside and not made
                state, made = self.shifted(state, p, q, made)
                if self.marks_flows:
                    made += ((ADMITTED, q),) * is_new + ((EXITS, p),) * (q == self.outside)
            moving = self._released(state) if state.blocked else []
            if not moving:
                yield Transition(rate, state, made)
                return
            state = state._replace(blocked=without(state.blocked, moving[0]))

    def _turns_back(self, state: State, p: int, q: int) -> Any:
        """The chance that a job balks, or is dropped at a region that others wait outside."""
        view, j = self.view, self.view.station_of[q]
        if self._is_excluded(state.counts, p, q):
            return int(q not in view.gates[view.gate_of[q]].waiting)
        if q not in view.balking or view.station_of[p] == j:
            return 0
        waiting, curve = self.jobs(state.counts, j) - int(view.servers[j]), view.balking[q]
        return self.quantities.number(curve[min(waiting, len(curve)) - 1]) if waiting > 0 else 0

    def _is_excluded(self, counts: Counts, p: int, q: int) -> bool:
        g = self.view.gate_of[q]
        is_entering = 0 <= g != self.view.gate_of[p]
        return is_entering and self.quantities.factor(self.view.gates[g].fit(q), counts) == 0

    def shifted(self, state: State, p: int, q: int, made: Made = ()) -> tuple[State, Made]:
        """One job moves, and another takes its place at a saturated station or in a region."""
        if p == q == self.outside:
            return state, made
        view, made = self.view, (*made, (p, q))
        if view.gates and self._is_excluded(state.counts, p, q):
            outside = sorted((*state.outside, q), key=lambda own: -view.priorities[own])
            state = self._with_shift(state, p, self.outside)._replace(outside=tuple(outside))
        else:
            state = self._with_shift(state, p, q)
        if p != q and self._saturated[p]:
            state = self._with_shift(state, self.outside, p)
            made += ((self.outside, p), *self.marks((OFFERED, p), (ADMITTED, p)))
        if state.outside and 0 <= view.gate_of[p] != view.gate_of[q]:
            state = self._let_in(state, view.gate_of[p])
        return state, made

    def _with_shift(self, state: State, p: int, q: int) -> State:
        counts = [*state.counts, 0]
        counts[p] -= 1
        if self.ceilings and (j := self.view.station_of[q]) in self.ceilings:
            q = self.outside if self.jobs(tuple(counts), j) >= self.ceilings[j] else q
        counts[q] += 1
        lines = state.lines if q == self.outside else self.disciplines.joined(state.lines, q)
        return State(tuple(counts[:-1]), lines, *state[2:])

    def _let_in(self, state: State, g: int) -> State:
        """For each job that leaves a region, the first of those outside that fits enters."""
        for q in (own for own in state.outside if self.view.gate_of[own] == g):
            fits = not self._is_excluded(state.counts, self.outside, q)
            if fits and self.admits(state.counts, self.outside, q) != 0:
                state = state._replace(outside=without(state.outside, q))
                return self._with_shift(state, self.outside, q)
        return state

    def _released(self, state: State) -> list[Move]:
        return [move for move in state.blocked if self.admits(state.counts, *move) != 0][:1]

    def block(self, rate: Any, state: State, move: Move) -> Iterator[Transition]:
        blocked, station = state.blocked, self.view.station_of
        if self.view.network.deadlock == "swap" and (cycle := self._cycle(blocked, move)):
            for other in cycle[1:]:
                blocked = without(blocked, other)
            yield from self.move(rate, state._replace(blocked=blocked), cycle)
            return
        blocked += (move,)
        if not self.view.region_pairs:  # then only the order of jobs with one destination matters
            blocked = tuple(sorted(blocked, key=lambda move: station[move[1]]))
        yield Transition(rate, state._replace(blocked=blocked))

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
