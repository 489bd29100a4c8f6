"""Services that take no time, as part of the event that starts them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pfqn.dynamics.state import LOST, Move, State, Transition
from pfqn.errors import NotApplicableError

# For each job that can move on at once, the ways in which it does; their rates are only weights.
AtOnce = Callable[[State], list[list[Transition]]]
Outcomes = dict[tuple[State, tuple[Move, ...]], Any]


def without_delay(events: Iterable[Transition], at_once: AtOnce) -> Iterator[Transition]:
    """Each event, followed on to the states in which time passes again."""
    known: dict[State, Outcomes] = {}
    for rate, state, moves, lost_at in events:
        for (end, later), chance in _outcomes(state, at_once, known).items():
            yield Transition(rate * chance, end, moves + later, lost_at)


def _outcomes(state: State, at_once: AtOnce, known: dict[State, Outcomes]) -> Outcomes:
    if state not in known:
        first, *others = [_after(ways, at_once, known) for ways in at_once(state)] or [
            {(state, ()): 1}
        ]
        if not all(_agree(first, other) for other in others):
            raise NotApplicableError(
                "Jobs at stations that take no time compete in one instant, and their order "
                "matters.\n  Give one of them a service time, or use the method simulation."
            )
        known[state] = first
    return known[state]


def _after(ways: list[Transition], at_once: AtOnce, known: dict[State, Outcomes]) -> Outcomes:
    found: Outcomes = {}
    total = sum(way.rate for way in ways)
    for rate, state, moves, lost_at in ways:
        moves += () if lost_at is None or lost_at == len(state.counts) else ((LOST, lost_at),)
        for (end, later), chance in _outcomes(state, at_once, known).items():
            key = end, tuple(sorted(moves + later))
            found[key] = found.get(key, 0) + rate / total * chance
    return found


def _agree(first: Outcomes, second: Outcomes) -> bool:
    if first.keys() != second.keys():
        return False
    pairs = ((chance, second[key]) for key, chance in first.items())
    return all(a == b or (isinstance(a, float) and abs(a - b) < 1e-13 * a) for a, b in pairs)
