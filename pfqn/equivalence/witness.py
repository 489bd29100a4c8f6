"""A sequence of events that tells two chains apart, in words that a person can check."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Container, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import groupby, islice, product
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.markov.quotient import quotient
from pfqn.dynamics.labelled import HIDDEN, Arcs, LabelledChain, arrival_at, service_at, station_of
from pfqn.equivalence.lumping import Lumping, hashed, labels_under
from pfqn.equivalence.matching import Matching, matchings, numbered
from pfqn.errors import listing, printable
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import Rates, Residues, canonical, spelt

ORDINALS = ("first", "second")
# Each search ends after about so many steps over arcs.
_MOST_WORK = 1.5e7
_WORK_PER_RUN = 1500
_MOST_STATES_READ = 1000
_MOST_EVENTS_SHOWN, _MOST_RATES_SHOWN = 12, 5


class Side:
    """One of two lumped chains, and the rate of each event in each of its states."""

    def __init__(self, ordinal: str, chain: LabelledChain, lumping: Lumping, rates: Rates) -> None:
        self.ordinal, self.chain, self.blocks, self.rates = ordinal, chain, lumping.blocks, rates
        self.arcs = arcs = lumping.arcs
        # As loops, arcs merge by their label alone. No label is 0, which keeps the hidden ones.
        loops = arcs._replace(targets=arcs.sources, labels=arcs.labels + 1)
        totals = quotient(loops, np.arange(arcs.size, dtype=np.int32), rates.add)
        assert totals
        self.totals = Arcs(totals[0], totals[1], totals[2] - 1, totals[3])

    def rates_of(self, label: int) -> frozenset[int]:
        return frozenset(np.unique(self.totals.rates[self.totals.labels == label]).tolist())

    def profile(self, state: int) -> dict[int, int]:
        own = slice(*self.totals.starts[state : state + 2])
        labels, rates = self.totals.labels[own].tolist(), self.totals.rates[own].tolist()
        return dict(zip(labels, rates, strict=True))

    def where(self, state: int) -> str:
        states, k = self.chain.states, int(np.argmax(self.blocks == state))
        alike = (states.counts == states.counts[k]).all(1) & (states.held == states.held[k]).all(1)
        is_unique = (self.blocks[alike] == state).all()
        text = states.describe(k)
        return f"the state {text}" if is_unique else f"one of the states with {text}"

    def spelt(self, numbers: Iterable[int | None], last: Container[int | None] = ()) -> str:
        """A few of these rates, where None is 0. Those among `last` are left out first."""
        texts = {k: "0" if k is None else spelt(self.rates.values[k]) for k in numbers}
        order = sorted(texts, key=lambda k: (k in last, len(texts[k]), texts[k]))
        shown, left = order[:_MOST_RATES_SHOWN], len(order) - _MOST_RATES_SHOWN
        return " or ".join([*map(texts.__getitem__, shown), *[f"{left:,} more"] * (left > 0)])


def witness(first: Side, second: Side, noun: str) -> str | None:
    """For chains whose lumpings differ under every matching. None if no short one is found."""
    sides, size = (first, second), len(first.chain.stations)
    traits = [
        (side.rates_of(service_at(i)), side.rates_of(arrival_at(i)))
        for side in sides
        for i in range(size)
    ]
    names = first.chain.stations, second.chain.stations
    candidates = list(islice(matchings(names, numbered(traits)), 2))
    if not candidates:
        return printable(_unmatched(sides, traits, noun))
    matching = candidates[0]
    views = (
        _Seen(first, np.arange(2 * size + 1), noun),
        _Seen(second, labels_under(np.argsort(matching)), noun),
    )
    found = _by_sequence(views) or _by_run(*views) or _by_run(*views[::-1])
    return found and printable(found + under(names, matching, len(candidates) > 1))


def under(names: tuple[Sequence[str], Sequence[str]], matching: Matching, others: bool) -> str:
    pairs = [(names[0][i], names[1][j]) for i, j in enumerate(matching)]
    renamed = listing([f"{a} as {b}" for a, b in pairs if a != b], 8)
    text = f" This takes {renamed}." if renamed else ""
    return text + " No other matching fits either." * others


def event_name(name: str, label: int, noun: str, times: int = 1) -> str:
    if noun == "station":
        name = f"service at {name}" if label % 2 else f"an arrival at {name}"
    text = "a hidden step" if label == HIDDEN else name
    return text if times == 1 else f"{text} ({times:,} times)"


def _unmatched(sides: tuple[Side, Side], traits: list[Any], noun: str) -> str:
    """Some station's events have rates that too few of the other model's stations have."""
    size = len(traits) // 2
    counts = Counter(traits[:size]), Counter(traits[size:])
    i = next(i for i in range(size) if counts[0][traits[i]] > counts[1][traits[i]])
    j = next(j for j in range(size) if counts[1][traits[size + j]] > counts[0][traits[size + j]])

    def said(side: Side, station: int, trait: Any, other: Any) -> str:
        labels, name = (service_at(station), arrival_at(station)), side.chain.stations[station]
        parts = [
            f"{event_name(name, label, noun)} has the rate {side.spelt(own or [None], shared)}"
            for label, own, shared in zip(labels, trait, other, strict=True)
            if own or label % 2
        ]
        return f"In the {side.ordinal} model, {' and '.join(parts)}"

    return (
        f"{said(sides[0], i, traits[i], traits[size + j])}, when it can happen. "
        f"{said(sides[1], j, traits[size + j], traits[i])}. "
        f"Neither {noun} has a partner with its rates."
    )


class _Seen:
    """A side with the labels of the first model: `labels[k]` stands for its own k."""

    def __init__(self, side: Side, labels: Array, noun: str) -> None:
        self.side, self.labels, self.noun = side, labels, noun
        self.arcs = side.arcs.relabelled(labels)
        totals = side.totals.relabelled(labels)
        # Equal for states in which every event has the same rate.
        self.looks = np.zeros(self.arcs.size, np.uint64)
        np.add.at(self.looks, totals.targets, hashed(totals.labels, totals.rates))

    def out_of(self, state: int) -> Iterator[tuple[int, int, int]]:
        own = slice(*self.arcs.starts[state : state + 2])
        return zip(*(column[own].tolist() for column in self.arcs[1:]), strict=True)

    def after(self, states: Array, label: int) -> Array:
        firsts, counts = self.arcs.starts[states], np.diff(self.arcs.starts[[states, states + 1]].T)
        counts = counts.ravel()
        arcs = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return np.unique(self.arcs.targets[arcs[self.arcs.labels[arcs] == label]])

    def profile(self, state: int) -> dict[int, int]:
        return {int(self.labels[k]): rate for k, rate in self.side.profile(state).items()}

    def rate_of(self, state: int, events: Sequence[int]) -> Any:
        """The sum, over the paths with these labels, of the product of their rates."""
        if not events:
            return Fraction(1)
        values = self.side.rates.values
        paths = (own for own in self.out_of(state) if own[1] == events[0])
        return sum(values[rate] * self.rate_of(to, events[1:]) for to, _, rate in paths)

    def said(self, events: Sequence[int]) -> str:
        """With the names that this model gives its stations."""
        parts = []
        for label, run in groupby(events):
            own = int(np.argmax(self.labels == label))
            name = self.side.chain.stations[station_of(own)]
            parts.append(event_name(name, own, self.noun, len(list(run))))
        return ", then ".join(parts)


class _Sequences(NamedTuple):
    """The rates of sequences of events from every state of a chain, modulo a prime."""

    seen: _Seen
    residues: Residues

    def before(self, label: int, following: Array) -> Array:
        arcs, (prime, residues) = self.seen.arcs, self.residues
        own = np.flatnonzero(arcs.labels == label)
        terms = residues[arcs.rates[own]] * following[arcs.targets[own]] % prime
        sums = np.zeros(arcs.size, np.int64)
        np.add.at(sums, np.searchsorted(arcs.starts, own, "right") - 1, terms)
        return sums % prime

    def of(self, events: Sequence[int]) -> Array:
        values = np.ones(self.seen.arcs.size, np.int64)
        for label in timed(reversed(events)):
            values = self.before(label, values)
        return values


def _by_sequence(views: tuple[_Seen, _Seen]) -> str | None:
    """Two or three events whose joint rate, from some state, no state of the other chain has."""
    rates = views[0].side.rates
    if not rates.are_rational:
        return None
    residues = next(rates.residues())
    labels = np.setdiff1d(views[0].arcs.labels, [HIDDEN]).tolist()
    sequences = (events for length in (2, 3) for events in product(labels, repeat=length))
    work = sum(len(seen.arcs.targets) + _WORK_PER_RUN for seen in views)
    for events in islice(sequences, int(_MOST_WORK / work) + 1):
        values = [_Sequences(seen, residues).of(events) for seen in views]
        for k in (0, 1):
            if (lone := (values[k] != 0) & ~np.isin(values[k], values[1 - k])).any():
                seen, other, state = views[k], views[1 - k], int(np.argmax(lone))
                states = np.unique(values[1 - k], return_index=True)[1].tolist()
                theirs = [
                    rates.number(other.rate_of(t, events))
                    for t in timed(states[:_MOST_STATES_READ])
                ]
                return (
                    f"In the {seen.side.ordinal} model, from {seen.side.where(state)}, the "
                    f'sequence "{seen.said(events)}" has the rate '
                    f"{spelt(canonical(seen.rate_of(state, events)))}. In the "
                    f"{other.side.ordinal}, no state gives that: it is {other.side.spelt(theirs)}."
                )
    return None


def _by_run(seen: _Seen, other: _Seen) -> str | None:
    """Follow a run of one chain, with all the states of the other that have kept up with it."""
    looks, firsts, counts = np.unique(other.looks, return_index=True, return_counts=True)
    if (lone := ~np.isin(seen.looks, looks)).any():
        state = int(np.argmax(lone))
        return _parting(seen, other, state, [], state, firsts)
    rarest = looks[np.argmin(counts)]
    if not (seen.looks == rarest).any():
        return None
    start = int(np.argmax(seen.looks == rarest))
    # A run is its last event and the run before it.
    queue: deque[tuple[int, Array, Any]] = deque(
        [(start, np.flatnonzero(other.looks == rarest), ())]
    )
    known, work = set(), 0
    while queue and work < _MOST_WORK:
        state, followers, run = queue.popleft()
        for target, label, _ in timed(seen.out_of(state)):
            reached = other.after(followers, label)
            kept = reached[other.looks[reached] == seen.looks[target]]
            work += _WORK_PER_RUN // 5 + 10 * len(followers)
            if not len(kept):
                events, earlier = [label], run
                while earlier:
                    events.append(earlier[0])
                    earlier = earlier[1]
                return _parting(seen, other, start, events[::-1], target, reached)
            if (key := (target, hash(kept.tobytes()))) not in known:
                known.add(key)
                queue.append((target, kept, (label, run)))
    return None


def _parting(
    seen: _Seen, other: _Seen, start: int, events: list[int], end: int, reached: Array
) -> str | None:
    """The rates in the state `end`, of as few events as tell it from all that were `reached`."""
    if len(list(groupby(events))) > _MOST_EVENTS_SHOWN:
        return None
    ours = seen.profile(end)
    distinct = reached[np.unique(other.looks[reached], return_index=True)[1]]
    theirs = [other.profile(t) for t in timed(distinct.tolist())]
    labels = sorted({*ours, *(k for own in theirs for k in own)}, key=lambda k: (k == HIDDEN, k))
    left, shown = theirs, []
    while left:
        shown.append(min(labels, key=lambda k: sum(own.get(k) == ours.get(k) for own in left)))
        left = [own for own in left if own.get(shown[-1]) == ours.get(shown[-1])]
    rates = " and ".join(
        f"{seen.said([k])} has the rate {seen.side.spelt([ours.get(k)])}" for k in shown
    )
    begin = f"In the {seen.side.ordinal} model, in {seen.side.where(start)},"
    if not events:
        return f"{begin} {rates}. The {other.side.ordinal} has no such state."
    instead = "that is never so"
    if len(shown) == 1:
        instead = f"that rate is {other.side.spelt([own.get(shown[0]) for own in theirs])}"
    return (
        f'{begin} the sequence "{seen.said(events)}" can happen, and then {rates}. In the '
        f"{other.side.ordinal}, after the same events at the same rates, {instead}."
    )
