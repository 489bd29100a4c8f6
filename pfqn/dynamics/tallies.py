"""What one state of the readable chain adds to the totals of each pair."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import ABANDONS, ADMITTED, EXITS, LOST, OFFERED, State, Transition, without
from pfqn.model.mechanisms import Blocking
from pfqn.structure.stations import UNLIMITED

MARKED = {
    ABANDONS: "abandoned",
    LOST: "lost",
    EXITS: "exiting",
    ADMITTED: "admitted",
    OFFERED: "offered",
}
Term = tuple[str, int, Any]


def terms_of(dynamics: Dynamics, state: State, events: Iterable[Transition]) -> Iterator[Term]:
    """The name of a total, a pair, and what is added. Nothing is a difference of two others."""
    yield from (("jobs", p, count) for p, count in enumerate(state.counts) if count)
    yield from (("surplus", q, 1) for q in state.outside)
    for i in range(dynamics.view.size):
        yield from _of_servers(dynamics, state, i)
    for rate, _, moves, lost_at in events:
        if lost_at is not None and lost_at != dynamics.outside:
            yield "lost", lost_at, rate
        for p, q in moves:
            if p < 0:
                yield MARKED[p], q, rate
            elif p < dynamics.outside:
                yield "leaving", p, rate


def _of_servers(dynamics: Dynamics, state: State, i: int) -> Iterator[Term]:
    view, failures, serving = dynamics.view, dynamics.failures, state.lines[i].serving
    held = [p for p, _ in state.blocked if view.station_of[p] == i]
    idle = int(view.servers[i]) - len(held) - len(serving)
    yield from (("busy", p, 1) for p in held)
    for holder in (p for j, p in failures.down_without_work(state) if j == i):
        yield "down", view.at[i][0] if holder is None else holder, 1
        idle -= holder is None
        held = held if holder is None else list(without(tuple(held), holder))
    yield from (("wasted", p, 1) for p in held)
    if idle > 0 and view.at[i] and view.servers[i] < UNLIMITED:
        yield "idle", view.at[i][0], idle
    for position, count in dynamics.disciplines.alike(state, i):
        p = serving[position].pair
        servers = count * dynamics.disciplines.share(state, i, p)
        yield "busy", p, servers
        if failures.is_down(state, i, serving[position]):
            yield "down", p, servers
        else:
            yield "wasted", p, servers * (1 - dynamics.running(state.counts, p))
    for attempt in dynamics.attempts(state, i):
        p = attempt.job.pair
        servers = attempt.servers * dynamics.running(state.counts, p)
        passes = 1 if dynamics.mechanisms[p] in (Blocking.BAS, Blocking.LOSS) else attempt.passes
        yield "useful", p, servers * passes
        yield "wasted", p, servers * (1 - passes)
