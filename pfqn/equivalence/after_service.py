"""Counting a job that is blocked after service at its destination, which gets one more place."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pfqn.catalog.conditions import has_fixed_routing, has_no_regions, is_closed, not_exponential
from pfqn.catalog.form import Property, Verdict, condition
from pfqn.catalog.forms import form_of
from pfqn.equivalence.conditions import has_limit, has_no_classes, is_plain, limited_arcs
from pfqn.equivalence.identities import takes_a_place
from pfqn.equivalence.mapping import with_totals
from pfqn.equivalence.rule import (
    CHAIN,
    DISTRIBUTION,
    THROUGHPUTS,
    Counts,
    Rule,
    Step,
    always,
    edited,
    with_mechanisms,
    with_room,
)
from pfqn.errors import NotApplicableError
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import DRAWS_FIRST, Blocking, Discipline
from pfqn.numerics.arithmetic import Array, arithmetic_for
from pfqn.results import Law, Result
from pfqn.results.measures import totals_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# An event: these stations hold exactly so many jobs.
Box = dict[int, int]


def _moved_on(view: View, counts: Counts, targets: set[str]) -> Counts:
    jobs = dict(counts.jobs)
    for sender, target in (pair for pair in counts.blocked if pair[1] in targets):
        jobs[sender] -= not view.stations[view.index[sender]].saturated
        jobs[target] += 1
    return Counts(jobs, tuple(pair for pair in counts.blocked if pair[1] not in targets))


def _moved_back(view: View, waits: dict[int, list[int]], counts: Counts) -> Counts:
    """A job too many at a destination is one that is blocked at its sender."""
    jobs, blocked = dict(counts.jobs), list(counts.blocked)
    senders = {view.names[j]: view.names[i] for i, own in waits.items() for j in own}
    for target in list(senders):
        while target in senders and jobs[target] > view.room[view.index[target]]:
            sender = senders.pop(target)
            jobs[target] -= 1
            jobs[sender] += not view.stations[view.index[sender]].saturated
            blocked.append((sender, target))
            target = sender
    return Counts(jobs, tuple(blocked))


class OneMoreLaw:
    """The real counts, from a `law` in which each station of `waits` blocks as BBS does.

    `waits` gives those stations' full destinations. A job is blocked for j just when j, with its
    extra place, is full; or is one short of that, and has a blocked job of its own.
    """

    def __init__(self, law: Law, view: View, waits: dict[int, list[int]]) -> None:
        self.law, self.waits, self.room, self.most = law, waits, view.room.tolist(), view.most
        self.targets = {j for own in waits.values() for j in own}
        self.sources = {i for i, station in enumerate(view.stations) if station.saturated}
        self.jobs = view.jobs

    def blocking(self, i: int) -> Iterator[Box]:
        """Disjoint events that make up: station i has a blocked job."""
        stack: list[tuple[int, Box]] = [(j, {}) for j in self.waits.get(i, ())]
        while stack:
            j, box = stack.pop()
            if j not in box and sum(box.values()) + self.room[j] <= self.jobs:
                yield box | {j: self.room[j] + 1}
                stack += [(k, box | {j: self.room[j]}) for k in self.waits.get(j, ())]

    def chance(self, i: int) -> Any:
        return sum(map(self.law.probability, self.blocking(i)))

    def probability(self, counts: dict[int, int]) -> Any:
        terms: list[tuple[int, Box]] = [(1, {})]
        for i, n in counts.items():
            if n > self.room[i]:
                return 0.0
            seen = [n, n + 1] if i in self.targets and n == self.room[i] else [n]
            own = [(1, {i: k}) for k in seen]
            for box in () if i in self.sources else self.blocking(i):
                signed = [(-1, k) for k in seen] + [(1, k - 1) for k in seen if k]
                own += [(sign, box | {i: k}) for sign, k in signed if box.get(i, k) == k]
            terms = [
                (a * b, first | second)
                for a, first in terms
                for b, second in own
                if all(first.get(j, k) == k for j, k in second.items())
            ]
        total = sum(sign * self.law.probability(box) for sign, box in terms)
        return max(total, 0 * total)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if job_class is not None:
            raise NotApplicableError("A rewrite carries no distributions by class.")
        most = int(self.most[station])
        if most >= UNLIMITED or station in self.sources:
            most = len(self.law.distribution(station)) - 1
        return np.array([self.probability({station: n}) for n in range(most + 1)])


def _waits(view: View) -> dict[int, list[int]]:
    waits: dict[int, list[int]] = {}
    for i, j in view.arc_list(view.refusable_arcs & view.uses(Blocking.BAS)[view.senders]):
        waits.setdefault(i, []).append(j)
    return waits


@condition("BAS in a line, or at a hub with no capacity")
def blocks_in_line(view: View) -> Verdict:
    waits = _waits(view)
    if not waits:
        return False, "no job is blocked after service"
    if view.server_not_occupied.any() or (view.is_closed and view.jobs >= view.room.sum()):
        return False, "BBS-SNO takes a place already, or no place is free"
    if view.deadlock or (view.has_classes and not form_of(view, Property.EXCHANGEABLE)):
        return False, "the network can deadlock, or the order of its classes matters"
    senders = np.bincount(view.targets[view.moves], minlength=view.size)
    senders[view.entries] += 1
    plain = is_plain(view)
    for i, own in waits.items():
        if not plain[[i, *own]].all():
            return False, f"{view.names[i]} or its destination is not one exponential server"
        if senders[own].max() > 1:
            return False, f"a destination of {view.names[i]} has another sender"
        if view.destinations[i] > 1 and (view.refuses[i] or any(j in waits for j in own)):
            return False, f"{view.names[i]} has several destinations, and can block or be blocked"
    swapping = (
        view.network.deadlock == "swap"
        and View(edited(view.network, {}, deadlock="error")).deadlock
    )
    return not swapping, "blocked jobs may have to swap" if swapping else "it is so"


def _one_more(view: View) -> Step:
    waits = _waits(view)
    targets = {view.names[j]: int(view.room[j]) for own in waits.values() for j in own}
    new = {i: Blocking.BBS_SNO if view.destinations[i] == 1 else Blocking.BBS_O for i in waits}
    usual = next(iter(new.values()))
    spare = view.uses(Blocking.BAS) & ~view.adaptive & (view.destinations == 1)
    spare &= ~takes_a_place(view)
    mechanisms = [new.get(i, usual if spare[i] else old) for i, old in enumerate(view.mechanisms)]
    network = edited(view.network, {name: with_room(room + 1) for name, room in targets.items()})

    back = partial(_one_fewer, view, waits)
    forth = partial(_moved_on, view, targets=set(targets))
    undo = partial(_moved_back, view, waits)
    return Step(with_mechanisms(network, mechanisms), ONE_MORE_PLACE.preserves, forth, back, undo)


def _enlarges_all(view: View, _: Step) -> bool:
    """Whether no condition is met only because a limit, or a swap, is out of reach."""
    holds = view.uses(Blocking.BAS)
    left = limited_arcs(view) & holds[view.senders] & ~view.refusable_arcs
    hubs = holds & view.refusable & (view.destinations > 1)
    may_swap = view.network.deadlock == "swap"
    has_others = view.has_classes or view.uses(Blocking.BBS_SNO).any()
    return not (left.any() or has_limit(view)[hubs].any() or may_swap or has_others)


def _one_fewer(view: View, waits: dict[int, list[int]], result: Result) -> Result:
    law = OneMoreLaw(result.stations.law, view, waits)
    totals = totals_of(view, result.stations.columns)
    for i, own in waits.items():
        totals["wasted"][i] = held = law.chance(i)
        totals["busy"][i] = totals["useful"][i] + held
        totals["jobs"][i] += held * (i not in law.sources)
        for j in own:
            totals["jobs"][j] -= (
                held if len(own) == 1 else law.law.probability({j: law.room[j] + 1})
            )
    return with_totals(result, view, law, totals)


class LastPlaceLaw:
    """`held[i]` is the chance that all jobs but one are at j, and that one is blocked at i."""

    def __init__(self, law: Law, view: View, j: int, held: dict[int, Any]) -> None:
        self.law, self.j, self.held, self.jobs, self.most = law, j, held, view.jobs, view.most

    def probability(self, counts: dict[int, int]) -> Any:
        def fits(state: Box) -> bool:
            return all(state.get(i, 0) == n for i, n in counts.items())

        total = self.law.probability(counts) - fits({self.j: self.jobs}) * sum(self.held.values())
        total += sum(p for i, p in self.held.items() if fits({i: 1, self.j: self.jobs - 1}))
        return max(total, 0 * total) * (counts.get(self.j, 0) < self.jobs)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        found = self.law.distribution(station).copy()
        if station == self.j:
            found[-2] += found[-1]
            return found[:-1]
        if station in self.held:
            found[:2] += np.array([-1, 1]) * self.held[station]
        return np.asarray(np.maximum(found, 0))


def _last_place(view: View) -> Step | str:
    general = not_exponential(view)
    # A job bound to a way out ends a block sooner than one that may loop, and which it is
    # depends on the sender.
    remembers = view.uses(*DRAWS_FIRST, Blocking.RS_FD) & view.any_arc(~view.moves)
    for j in np.flatnonzero((view.room == view.jobs - 1) & ~remembers).tolist():
        senders = view.senders[view.moves & (view.targets == j)]
        station = view.stations[j]
        if (
            view.uses(Blocking.BAS)[senders].all()
            and view.room[senders].min() > 1
            and not (general[[j, *senders]].any() or view.refuses_at_random.any())
            and not (station.rate_factors or station.acceptance or view.server_not_occupied.any())
            and view.servers[j] < view.jobs
            and (station.discipline is Discipline.FCFS or view.mechanisms[j] is Blocking.BAS)
        ):
            network = edited(view.network, {view.names[j]: with_room(view.jobs)})
            forth = partial(_moved_on, view, targets={view.names[j]})
            undo = partial(_moved_back, view, {int(senders[0]): [j]})
            return Step(network, LAST_PLACE.preserves, forth, partial(_unmerged, view, j), undo)
    return "needs an exponential station with room for all jobs but one, whose senders use BAS"


def _unmerged(view: View, j: int, result: Result) -> Result:
    """The merged state is shared among the senders as the flow into it is."""
    view, inner, flows = view.using(arithmetic_for(result.digits)), result.stations.law, {}
    for arc in np.flatnonzero(view.moves & (view.targets == j)):
        i = int(view.senders[arc])
        factor = view.rate_factors[i].at(1) if i in view.rate_factors else 1
        flows[i] = (
            inner.probability({i: 1, j: view.jobs - 1})
            * view.rates[i]
            * factor
            * view.probabilities[arc]
        )
    merged, total = inner.probability({j: view.jobs}), sum(flows.values()) or 1
    shares = view.arithmetic.published(np.array([merged * f / total for f in flows.values()]))
    held = dict(zip(flows, view.arithmetic.taken(shares).tolist(), strict=True))
    totals = totals_of(view, result.stations.columns)
    totals["jobs"][j] -= merged
    for i, chance in held.items():
        for key in ("jobs", "busy", "wasted"):
            totals[key][i] += chance
    return with_totals(result, view, LastPlaceLaw(inner, view, j, held), totals)


@condition("capacities that no class has to itself")
def has_station_limits(view: View) -> Verdict:
    own = any(
        s.groups or any(c.capacity or c.acceptance for c in s.classes.values())
        for s in view.network.stations.values()
    )
    return not own, "a class has a limit" if own else "none has"


ONE_MORE_PLACE: Rule = Rule(
    name="one-more-place",
    source="Balsamo's survey, Tables IV and V, corrected",
    summary="BAS becomes BBS-SNO, or BBS-O at a hub, with one more place at each destination",
    preserves=(CHAIN, DISTRIBUTION, THROUGHPUTS),
    conditions=(has_no_regions, has_fixed_routing, has_station_limits, blocks_in_line),
    apply=_one_more,
    supports=BASIC,
    is_general=_enlarges_all,
)
LAST_PLACE: Rule = Rule(
    name="last-place",
    source="Onvural and Perros 1987, Theorem 1",
    summary="under BAS, a capacity of N - 1 becomes N; the states in which it blocks are merged",
    preserves=(DISTRIBUTION, THROUGHPUTS),
    conditions=(has_no_classes, is_closed, has_no_regions, has_fixed_routing),
    apply=_last_place,
    supports=BASIC,
    is_equivalence=always,
)
