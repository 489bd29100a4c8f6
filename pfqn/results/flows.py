"""The jobs of each class that enter and leave a network, from the figures of its stations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import sharing
from pfqn.structure.pairs import Chain
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# The last axis of each array is the stations.
Columns = Mapping[str, Array]
# A difference is given only if it keeps this share of what it was taken from.
_KEPT = 1e-6
_DRAWS_AGAIN = REDRAWS | {Blocking.RECIRCULATE}


class Flows(NamedTuple):
    """A closed class is `admitted` once in each cycle. What cannot be derived is None.

    Of `admitted` and `offered`, only the sums over the classes of a chain have a meaning.
    """

    throughput: Any
    jobs: Any
    admitted: Any
    offered: Any
    lost: Any


def reference_of(view: View, chain: Chain) -> int:
    """The model's `reference` if the chain visits it; else its first delay, or first station."""
    visited = [
        view.station_of[p] for p in chain.pairs if view.has_routing or _has_visits(view, p)
    ] or [0]
    named = view.index.get(view.network.reference or "")
    if named in visited:
        return named
    return next((i for i in visited if view.servers[i] == UNLIMITED), visited[0])


def _has_visits(view: View, p: int) -> bool:
    return bool(view.value(view.setting(p, "visits") or 0))


def flows_by_class(view: View, classes: Sequence[Columns]) -> list[Flows]:
    """`classes` has the columns of each."""
    found: dict[int, Flows] = {}
    for chain in view.chains:
        own = {r: classes[r] for r in chain.classes}
        found |= (_open if chain.population is None else _closed)(view, chain, own)
    return [found[r] for r in range(len(classes))]


def _closed(view: View, chain: Chain, classes: Mapping[int, Columns]) -> dict[int, Flows]:
    i = reference_of(view, chain)
    counted = np.arange(view.size) != (i if view.servers[i] == UNLIMITED else -1)
    found, surplus = {}, _sum(classes, "surplus")
    for r, columns in classes.items():
        cycles = columns["throughput"][..., i][()]
        jobs = (columns["queue_length"] * counted).sum(axis=-1) + surplus[r]
        found[r] = Flows(cycles, jobs, cycles, 0 * cycles, 0 * cycles)
    return found


def _sum(classes: Mapping[int, Columns], name: str) -> dict[int, Any]:
    return {r: own[name].sum(axis=-1) if name in own else 0 for r, own in classes.items()}


def _open(view: View, chain: Chain, classes: Mapping[int, Columns]) -> dict[int, Flows]:
    """Every job that is offered exits, is refused or dropped, or abandons."""
    first = chain.classes[0]
    queued, surplus, refused, abandoned = (
        _sum(classes, name) for name in ("queue_length", "surplus", "loss_rate", "abandon_rate")
    )
    jobs = {r: queued[r] + surplus[r] for r in classes}
    lost = {r: refused[r] + abandoned[r] for r in classes}
    if "unserved" in classes[first]:
        lost = _sum(classes, "unserved")
    offered = _offered(view, chain, classes)
    exits = _exits(view, chain, classes) or _rest(view, chain, offered, sum(lost.values()))
    admitted = sum(_sum(classes, "admitted").values()) if "admitted" in classes[first] else None
    if exits:
        if "admitted" not in classes[first]:
            offered = sum(exits.values()) + sum(lost.values())
        if admitted is None and (dropped := _dropped(view, chain, classes)) is not None:
            admitted = sum(exits.values()) + sum(abandoned.values()) + dropped
    if sources := [i for i, station in enumerate(view.stations) if station.source]:
        inside = ~np.isin(np.arange(view.size), sources)
        jobs = {r: (classes[r]["queue_length"] * inside).sum(axis=-1) + surplus[r] for r in classes}
        turned = _refused_from(view, chain, classes, sources)
        admitted = None if admitted is None or turned is None else admitted - turned
    return {
        r: Flows(
            exits[r] + 0 * jobs[r] if exits else None,
            jobs[r],
            admitted if r == first else 0,
            offered if r == first else 0,
            lost[r],
        )
        for r in classes
    }


def _refused_from(
    view: View, chain: Chain, classes: Mapping[int, Columns], sources: list[int]
) -> Any:
    """The jobs of these stations that are lost at once, if they can be told from the others."""
    targets: dict[bool, set[int]] = {True: set(), False: set(view.entry_pairs) & set(view.arrivals)}
    for p in chain.pairs:
        i = view.station_of[p]
        if view.mechanisms[i] is Blocking.LOSS or view.network.regions or i in sources:
            targets[i in sources] |= view.routes[p].keys() - {p, view.pair_count}
    losses = {
        q: classes[view.class_of[q]]["loss_rate"][..., view.station_of[q]] for q in targets[True]
    }
    is_mixed = any(np.any(losses[q]) for q in targets[True] & targets[False])
    return None if is_mixed else sum(losses.values())


def _offered(view: View, chain: Chain, classes: Mapping[int, Columns]) -> Any:
    """As the method supplies it, or else where the arrival rates alone settle it."""
    if "admitted" in classes[chain.classes[0]]:
        return sum(_sum(classes, "offered").values())
    if not view.has_routing:
        name = view.classes[chain.classes[0]]
        rate, visits = (
            sum(view.value(own.setting(key, name) or 0) for own in view.stations)
            for key in ("arrival_rate", "visits")
        )
        return rate * min(visits, 1)
    entries = set(view.entry_pairs).intersection(chain.pairs)
    if any(p not in view.arrivals or view.arrival_control(p) for p in entries):
        return None
    return sum(view.arrival_rates[p] for p in entries)


def _exits(view: View, chain: Chain, classes: Mapping[int, Columns]) -> dict[int, Any] | None:
    """By class: as the method supplies them, or where each is a fixed share of some services."""
    if "exiting" in classes[chain.classes[0]]:
        return _sum(classes, "exiting")
    if not view.has_routing or Blocking.SKIP in view.mechanisms:
        return None
    found: dict[int, Any] = dict.fromkeys(classes, 0)
    for p in (own for own in chain.pairs if view.pair_count in view.routes[own]):
        i, columns = view.station_of[p], classes[view.class_of[p]]
        mechanism, services = view.mechanisms[i], columns["throughput"][..., i]
        is_held_back = bool(view.departure_control(p))
        if view.is_adaptive(p) or (mechanism is Blocking.RECIRCULATE and is_held_back):
            return None
        may_be_refused = view.can_be_refused[i] or (len(view.classes) > 1 and view.regions)
        if len(view.routes[p]) > 1 and may_be_refused and mechanism in _DRAWS_AGAIN:
            # A refused job draws again, so the share is one of all services, repeated or not.
            if is_held_back or view.speed(p) or view.admission(p, view.pair_count):
                return None
            serving = columns["utilization"][..., i] + columns["blocked"][..., i]
            services = serving * int(sharing(view)[i]) * view.rates[p]
        if mechanism is Blocking.LOSS and view.admission(p, view.pair_count):
            return None
        found[view.class_of[p]] += services * view.chances[p][view.pair_count]
    return found


def _rest(view: View, chain: Chain, offered: Any, lost: Any) -> dict[int, Any] | None:
    """What is offered and not lost, if all of that exits in one class."""
    leaving = {view.class_of[p] for p in chain.pairs if view.pair_count in view.routes[p]}
    if offered is None or len(leaving) > 1 or np.any(offered - lost < _KEPT * offered):
        return None
    return dict.fromkeys(chain.classes, 0) | {max(leaving or chain.classes): offered - lost}


def _dropped(view: View, chain: Chain, classes: Mapping[int, Columns]) -> Any:
    """The jobs that are lost after they were admitted, if they can be told from the others."""
    if not any(own["loss_rate"].any() for own in classes.values()):
        return 0
    if not view.has_routing:
        return None
    entries, targets = set(view.entry_pairs), set()
    for p in chain.pairs:
        mechanism = view.mechanisms[view.station_of[p]]
        if mechanism is Blocking.RECIRCULATE and view.departure_control(p):
            return None
        if mechanism is Blocking.LOSS:
            targets |= view.routes[p].keys() - {p, view.pair_count}
    losses = {q: classes[view.class_of[q]]["loss_rate"][..., view.station_of[q]] for q in targets}
    return None if any(np.any(losses[q]) for q in targets & entries) else sum(losses.values())
