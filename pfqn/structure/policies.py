"""The third part of the view: the order of service, and the regions that make jobs wait outside."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from pfqn.model.mechanisms import PREEMPTIVE, SHARING, TIES, Blocking, Choice, Discipline
from pfqn.model.schema import Load
from pfqn.model.service import IMMEDIATE
from pfqn.structure.pairs import PairArrays
from pfqn.structure.scaling import Allowed, RegionLimit, Scaling
from pfqn.structure.stations import UNLIMITED

_BY_MEAN = {Discipline.SEPT: 1, Discipline.LEPT: -1}


class Order(NamedTuple):
    """A station serves the lowest rank first, and those of one rank by `ties`."""

    ties: Discipline
    preempts: bool
    is_ranked: bool

    @property
    def shares(self) -> bool:
        return self.ties in SHARING


class Gate(NamedTuple):
    """A region that excluded jobs wait outside, if they are bound for a `waiting` pair."""

    name: str
    members: tuple[int, ...]
    limits: list[RegionLimit]
    waiting: frozenset[int]

    def fit(self, q: int) -> list[Scaling]:
        """What the jobs inside must be for one more to enter at q."""
        return [scaling for limit in self.limits for scaling in limit.admission(-1, q)]


class Policies(PairArrays):
    @cached_property
    def priorities(self) -> list[Any]:
        """Of each pair's class; the highest goes first."""
        scope = self.network.scope
        given = [scope.value(own.priority or 0) for own in self.network.classes.values()]
        return [given[r] if given else 0 for r in self.class_of]

    @cached_property
    def ranks(self) -> list[int]:
        """Of each pair, among those of its station."""
        ranks = [0] * self.pair_count
        for station, own in zip(self.stations, self.at, strict=True):
            rule = station.discipline
            sign = _BY_MEAN.get(station.ties or rule, 0)
            if len(own) > 1 and (sign or rule in TIES):
                keys = {
                    p: (
                        -self.priorities[p] if rule in TIES else 0,
                        sign * self.service(p).mean(self.network.scope) if sign else 0,
                    )
                    for p in own
                }
                for p in own:
                    ranks[p] = sorted(set(keys.values())).index(keys[p])
        return ranks

    @cached_property
    def orders(self) -> list[Order]:
        orders = []
        for station, own in zip(self.stations, self.at, strict=True):
            rule = station.discipline
            ties = (station.ties or Discipline.FCFS) if rule in TIES else rule
            is_ranked = any(self.ranks[p] for p in own)
            preempts = rule in PREEMPTIVE and (is_ranked or ties is not Discipline.FCFS)
            orders.append(Order(Discipline.FCFS if ties in _BY_MEAN else ties, preempts, is_ranked))
        return orders

    @cached_property
    def choices(self) -> list[Choice | None]:
        """Of each pair. With one destination there is nothing to choose."""
        if not self.chooses.any():
            return [None] * self.pair_count
        given = (self.setting(p, "choice") for p in self.pairs)
        return [
            own if own is Choice.FORK or len(route) > 1 else None
            for own, route in zip(given, self.routes, strict=True)
        ]

    @cached_property
    def immediate(self) -> list[bool]:
        """The pairs whose service takes no time."""
        if "service=immediate" not in self.features:
            return [False] * self.pair_count
        return [self.service(p) == IMMEDIATE for p in self.pairs]

    @cached_property
    def by_load(self) -> list[tuple[Load, ...]]:
        """Each pair's `service_by_load`."""
        return [self.setting(p, "service_by_load") or () for p in self.pairs]

    def scale(self, p: int, entry: Load) -> list[Scaling]:
        """The factor of a service time, by the jobs that it begins with."""
        i, first = self.station_of[p], self.count(entry.jobs)
        key = f"{self.key(p, 'service_by_load')}.{self.by_load[p].index(entry)}.scale"
        scaling = Scaling(self.at[i], 0, UNLIMITED, entry.scale, first, i, key, Allowed.POSITIVE)
        return [scaling] if entry.scale else []

    @cached_property
    def weights(self) -> list[Any]:
        """Of each pair under DPS or GPS."""
        return [self.network.scope.value(self.setting(p, "weight") or 1) for p in self.pairs]

    @cached_property
    def balking(self) -> dict[int, list[Any]]:
        """By pair, the chance to balk at 1, 2, ... jobs beyond the servers; the last goes on."""
        given = {p: self.setting(p, "balking") for p in self.pairs if self.is_impatient.any()}
        return {
            p: [self.network.scope.value(chance) for chance in curve]
            for p, curve in given.items()
            if curve and not self.orders[self.station_of[p]].shares
        }

    @cached_property
    def skips(self) -> bool:
        """Whether a job can come to skip a station."""
        if "blocking=Skip" not in self.features:
            return False
        is_refused = self.can_be_refused.copy()
        is_refused[self.entries] |= self.refuses[self.entries] | bool(self.regions)
        return bool((self.uses(Blocking.SKIP) & (is_refused | self.refuses_at_random)).any())

    @cached_property
    def gates(self) -> list[Gate]:
        gates = []
        for name, region in self.network.regions.items():
            limits = self.limits_of_region(name) if region.waiting else []
            if any(limit.most < UNLIMITED for limit in limits):
                members = limits[0].members
                waiting = (p for p in members if region.keeps(self.classes[self.class_of[p]]))
                gates.append(Gate(name, members, limits, frozenset(waiting)))
        return gates

    @cached_property
    def gate_of(self) -> list[int]:
        """For each pair and the outside, the number of its gate, or -1."""
        numbers = [-1] * (self.pair_count + 1)
        for g, gate in enumerate(self.gates):
            for p in gate.members:
                numbers[p] = g
        return numbers
