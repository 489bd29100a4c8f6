"""Telling two open networks apart by their first events, even if their chains are infinite.

Where nothing but a full station holds a job up, a network that runs for ever is empty just when no
service can end before the next arrival. So an equivalence maps the empty state to the empty state,
and every sequence of events must have the same rate from there in both.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import groupby, islice
from typing import Any

from pfqn.dynamics.labelled import HIDDEN, label_of, station_of, symbols_of
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import Line, State
from pfqn.equivalence.lumping import labels_under
from pfqn.equivalence.matching import matchings, numbered
from pfqn.equivalence.witness import event_name, under
from pfqn.errors import printable
from pfqn.model.expressions.evaluation import EXACT
from pfqn.model.features import BASIC
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import Rates, canonical, spelt
from pfqn.structure.view import View

# Each sequence of labels, with the number of its rate.
Sequences = dict[tuple[int, ...], int]

_MOST_PATHS = 3000
_LONGEST = 40
_MOST_STATIONS = 50


def rests_only_when_empty(view: View) -> bool:
    if view.size > _MOST_STATIONS or not (view.has_routing and view.is_within(BASIC)):
        return False
    is_fed = all(chain.population is None for chain in view.chains) and not any(
        station.saturated for station in view.stations
    )
    is_held = view.regions or view.adaptive.any() or any(map(view.departure_control, view.pairs))
    has_curves = any(scaling.curve for own in view.filters for scaling in own)
    has_memory = not all(view.service(p).is_renewal() for p in view.pairs)
    return is_fed and not (is_held or has_curves or has_memory)


def _sequences(view: View, rates: Rates) -> Iterator[Sequences]:
    """Those of one event, of two, and so on, for as long as they are few."""
    dynamics = Dynamics(Quantities(view, canonical, symbols_of(view.network), EXACT))
    events_of = cache(lambda state: list(dynamics.transitions(state)))
    empty = State((0,) * view.pair_count, (Line(),) * view.size)
    paths: dict[tuple[tuple[int, ...], State], Any] = {((), empty): Fraction(1)}
    while len(paths) <= _MOST_PATHS:
        longer: dict[tuple[tuple[int, ...], State], Any] = {}
        for (labels, state), rate in timed(paths.items()):
            for event in events_of(state):
                if (label := label_of(view, state, event)) != HIDDEN:
                    key = (*labels, label), event.state
                    longer[key] = longer.get(key, 0) + rate * event.rate
        totals: dict[tuple[int, ...], Any] = {}
        for (labels, _), rate in (paths := longer).items():
            totals[labels] = totals.get(labels, 0) + rate
        yield {labels: rates.number(total) for labels, total in timed(totals.items())}


def _traits(sequences: Sequences, size: int) -> list[Any]:
    """For each station, where it stands in sequences of which rates."""
    found: list[Counter[Any]] = [Counter() for _ in range(size)]
    for labels, rate in timed(sequences.items()):
        for position, label in enumerate(labels):
            found[station_of(label)][len(labels), position, label % 2, rate] += 1
    return [frozenset(own.items()) for own in found]


def _renamed(sequences: Sequences, matching: Sequence[int]) -> Sequences:
    new = labels_under(matching).tolist()
    return {tuple(new[k] for k in labels): rate for labels, rate in sequences.items()}


def opening_witness(first: View, second: View) -> str | None:
    """For networks of one size that have a long run. None if their first events are alike."""
    if not (rests_only_when_empty(first) and rests_only_when_empty(second)):
        return None
    rates, names, size = Rates(), (first.names, second.names), first.size
    ours: Sequences = {}
    theirs: Sequences = {}
    best = next(matchings(names, [0] * 2 * size))
    levels = zip(_sequences(first, rates), _sequences(second, rates), strict=False)
    for own, other in islice(levels, _LONGEST):
        ours, theirs = ours | own, theirs | other
        candidates = matchings(names, numbered(_traits(ours, size) + _traits(theirs, size)))
        if fitting := next((m for m in candidates if _renamed(ours, m) == theirs), None):
            best = fitting
            continue
        if not rates.are_told_apart:
            return None
        own = _renamed(own, best)
        labels = min(key for key in own | other if own.get(key) != other.get(key))
        values = [spelt(rates.values[d[labels]]) if labels in d else "0" for d in (own, other)]
        runs = ((k, len(list(run))) for k, run in groupby(labels))
        events = ", then ".join(
            event_name(first.names[best.index(station_of(k))], k, "station", n) for k, n in runs
        )
        return printable(
            f'From the empty network, the sequence "{events}" has the rate {values[0]} in the '
            f"first model, and {values[1]} in the second.{under(names, best, size > 1)}"
        )
    return None
