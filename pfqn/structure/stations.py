"""The first part of the view: a network's stations and arcs, as arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.errors import Fault, ModelError, NotApplicableError, listing, quote, suggestion
from pfqn.model.expressions.curves import Curve, Table, Tabulator, can_vanish, reads_classes
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import Expression, ExpressionError, Value, uses_state
from pfqn.model.features import Support, features_of, require_support
from pfqn.model.frozen import EMPTY, FrozenMap
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network
from pfqn.model.routes import is_entry, taken
from pfqn.model.schema import EXIT, Group, JobClass, Limits, Station, Workload
from pfqn.model.validation import not_defined, rule_bites
from pfqn.numerics.arithmetic import Arithmetic, Flags, Integers
from pfqn.numerics.budget import Budget

# Stands for infinity in integer arrays. It exceeds any population, and sums of it fit in 64 bits.
UNLIMITED = 2**40
# How far the first zero of an acceptance is sought, where nothing else limits the jobs.
MOST_LOOKED = 10_000


class StationArrays:
    """Stations are numbered in the file's order; `size` is the number of the outside.

    `jobs` is the most that the network can hold. `room` is the most that a station admits: its
    capacity, or the first count at which its acceptance is zero. Where that count may depend on a
    symbol or lie too far out, the station `hides_room`. The arcs are the entries of the routing
    tables, by sender, without those that are always zero. With several classes, an arc is one
    that any of them takes, and `shares` means nothing. Unless the network `has_classes`, the
    `stations` and `limits` hold all of the settings.
    """

    def __init__(
        self,
        network: Network,
        budget: Budget | None = None,
        features: Mapping[str, str] | None = None,
    ) -> None:
        """`features` are those of a network that differs from this one in BASIC ones alone."""
        self.network, self.features = network, features or features_of(network)
        self._budget = [budget or Budget.of()]
        self.classes: list[str | None] = list(network.classes) or [None]
        self.names = list(network.stations)
        self.size = len(self.names)
        self.index = dict(zip(self.names, range(self.size), strict=True))
        self.stations = list(network.stations.values())
        self.limits: Limits | None = network.population_limits
        self.class_limits: dict[str, JobClass] = dict(network.classes)
        self.is_closed = network.is_closed
        self.has_classes = not self._merge_the_only_class()
        owners = network.classes.values()
        bounds = [self.count(c.max if c.population is None else c.population) for c in owners]
        self.jobs = self.count(self.limits.max if self.limits else network.population)
        self.jobs = min(self.jobs, sum(bounds)) if bounds else self.jobs
        self.has_forks = "choice=fork" in self.features
        if self.has_forks:  # a job makes many tasks, and those past a quorum can pile up
            self.jobs = UNLIMITED
        self.mechanisms = [station.blocking or network.blocking for station in self.stations]
        self.servers = np.array([self.count(station.servers) for station in self.stations])
        self._read_limits()
        self._read_arcs()

    def _merge_the_only_class(self) -> bool:
        """Make its settings those of the stations, if they can be stated so."""
        if len(self.classes) > 1 or (name := self.classes[0]) is None:
            return len(self.classes) == 1
        own = self.class_limits[name]
        has_limits = any(getattr(own, entry.name) is not None for entry in fields(Limits))
        try:
            self.stations, self.limits = (
                [_merged(self.network, station, name) for station in self.stations],
                _only_one("population limits", self.limits, own if has_limits else None),
            )
        except NotApplicableError:
            return False
        self.class_limits.clear()
        return True

    @property
    def budget(self) -> Budget:
        return self._budget[0]

    def stop_the_clock(self) -> None:
        """For this view and its copies: distributions are computed whenever they are asked for."""
        self._budget[0] = self.budget.untimed()

    def require_support(self, supports: Support, who: str) -> None:
        require_support(self.network, supports, who, self.features)

    def is_within(self, supports: Support) -> bool:
        return supports.issuperset(self.features)

    def count(self, value: Value | None) -> int:
        if isinstance(value, Expression):
            value = self.network.scope.value(value)
        return UNLIMITED if value is None or value >= UNLIMITED else int(value)

    def _read_limits(self) -> None:
        waiting = np.array([self.count(station.waiting_room) for station in self.stations])
        capacity = np.array([self.count(station.capacity) for station in self.stations])
        self.room: Integers = np.minimum(capacity, waiting + self.servers)
        self.refuses_at_random = np.zeros(self.size, dtype=bool)
        self.hides_room = np.zeros(self.size, dtype=bool)
        tabulator = Tabulator(self.network.scope, Arithmetic(), self.budget)
        for i, station in enumerate(self.stations):
            if self.has_classes and len(self.classes) == 1:
                for part in _parts(station):
                    self.room[i] = min(self.room[i], self.count(part.capacity))
                    if part.acceptance:
                        self._seek_zero(i, part.acceptance, tabulator)
            if station.acceptance is None:
                continue
            if len(self.classes) > 1 and reads_classes(station.acceptance):
                self.refuses_at_random[i] = True  # there is no one table to look through
                continue
            if self.jobs == self.room[i] == UNLIMITED:
                self._seek_zero(i, station.acceptance, tabulator)
            most = min(int(self.room[i]), self.jobs)
            if most == UNLIMITED and uses_state(station.acceptance[-1]):
                self.refuses_at_random[i] = True
                continue
            try:
                values = self.table(i, "acceptance", tabulator.acceptance, most - 1).values
                refusal = self.table(i, "acceptance", tabulator.refusal, most - 1).values
            except UnboundParameterError:
                self.refuses_at_random[i] = True
                self.hides_room[i] |= can_vanish(station.acceptance, self.network.scope)
                continue
            if values[-1] == 0:
                self.room[i] = len(values) - 1
            elif self.jobs < self.room[i] and self._is_zero(station.acceptance, self.jobs):
                self.room[i] = self.jobs  # it refuses no job, but BBS-SNO takes one of its places
            self.refuses_at_random[i] = (refusal[: self.room[i]] > 0).any()
        if self.is_closed and self.jobs > self.room.sum() and not self.has_forks:
            cause = f"{self.jobs} jobs do not fit into a total capacity of {self.room.sum()}."
            raise self.error("population", cause, "Lower the population, or add capacity.")

    def _seek_zero(self, i: int, curve: Curve, tabulator: Tabulator) -> None:
        """Lower the room to the first zero of an acceptance, or note that it may have one."""
        if not can_vanish(curve, self.network.scope):
            return
        last = min(int(self.room[i]) - 1, self.jobs)
        if not uses_state(curve[-1]):
            last = min(last, len(curve) - 1)
        looked = last if last < UNLIMITED - 1 else MOST_LOOKED
        try:
            end = tabulator.acceptance(curve, looked).end
        except ExpressionError:  # it is reported with its key if a job meets it
            end, looked = 0, -1
        if self._is_zero(curve, end):
            self.room[i] = end
        elif looked < last:
            self.hides_room[i] = True

    def _is_zero(self, curve: Curve, count: int) -> bool:
        """Exactly, since a table has a zero also where a value is too small for it."""
        try:
            value = self.network.scope.value(curve[min(count, len(curve) - 1)], lambda _: count)
        except ExpressionError:
            return False
        return count > 0 and bool(value == 0)

    def _read_arcs(self) -> None:
        index = self.index | {EXIT: self.size}
        senders, targets = [], []
        self.shares: list[Value] = []
        self.adaptive = np.zeros(self.size, dtype=bool)
        for i, station in enumerate(self.stations):
            routing = station.routing or EMPTY
            if len(self.classes) > 1 or station.classes:
                routing = self._joint_routing(station)
            for key, share in routing.items():
                if type(share) is not Expression:
                    if share == 0:
                        continue
                elif share.state:
                    self.adaptive[i] = True
                elif self.network.scope.known(share) == 0:
                    continue
                senders.append(i)
                targets.append(index[key])
                self.shares.append(share)
        self.senders: Integers = np.array(senders, dtype=np.int64)
        self.targets: Integers = np.array(targets, dtype=np.int64)

    def _joint_routing(self, station: Station) -> FrozenMap[str, Value]:
        joint: dict[str, Value] = {}
        for job_class in self.classes:
            for key, share in taken(self.network, station.setting("routing", job_class)):
                target = self.network.target(key)[0]
                joint[target] = joint[target] if uses_state(joint.get(target, 0)) else share
        return FrozenMap(joint)

    def number(self, name: object, key: str = "station") -> int:
        """That of a station which the user names."""
        if str(name) not in self.index:
            raise self.error(
                key, f"there is no station {quote(name)}.", suggestion(name, self.index)
            )
        return self.index[str(name)]

    def table(self, i: int, key: str, tabulate: Callable[[Curve, int], Table], most: int) -> Table:
        """A station's curve, with any fault in it reported under its key."""
        try:
            return tabulate(getattr(self.stations[i], key), most)
        except UnboundParameterError:
            raise
        except ExpressionError as error:
            raise self.error(f"stations.{self.names[i]}.{key}", error.cause, error.fix) from None

    def error(self, key: str, cause: str, fix: str) -> ModelError:
        return ModelError(Fault(key, cause, fix), self.network.source)

    def named(self, stations: Flags) -> str:
        return listing([self.names[i] for i in np.flatnonzero(stations)])

    def uses(self, *mechanisms: Blocking) -> Flags:
        return np.array([mechanism in mechanisms for mechanism in self.mechanisms])

    def any_arc(self, arcs: Flags) -> Flags:
        """The stations that send along one of these arcs."""
        return np.bincount(self.senders[arcs], minlength=self.size).astype(bool)

    @cached_property
    def most(self) -> Integers:
        """The most jobs that each station can come to hold."""
        return np.minimum(self.room, self.jobs)

    @cached_property
    def delays(self) -> frozenset[str]:
        return frozenset(self.names[i] for i in np.flatnonzero(self.servers == UNLIMITED))

    @cached_property
    def has_routing(self) -> bool:
        return len(self.senders) > 0

    @cached_property
    def entries(self) -> list[int]:
        """The stations at which jobs come in from outside."""
        if self.is_closed:
            return []
        return [
            i
            for i, station in enumerate(self.stations)
            if any(is_entry(self.network, station, job_class) for job_class in self.classes)
        ]

    @cached_property
    def moves(self) -> Flags:
        """The arcs from one station to another."""
        moves: Flags = (self.senders != self.targets) & (self.targets < self.size)
        return moves

    @cached_property
    def destinations(self) -> Integers:
        """How many destinations each station has, itself and the outside included."""
        return np.bincount(self.senders, minlength=self.size)

    @property
    def is_cycle(self) -> bool:
        return self.is_closed and self.size > 1 and bool((self.destinations == 1).all())

    def _having(self, *keys: str) -> Flags:
        """The stations that give one of these keys, for all jobs or for a class."""
        if self.features.keys().isdisjoint(
            f"stations.{part}{key}" for key in keys for part in ("", "classes.")
        ):
            return np.zeros(self.size, dtype=bool)
        parts = ((station, *station.classes.values()) for station in self.stations)
        return np.array([any(getattr(p, key) for p in own for key in keys) for own in parts])

    @cached_property
    def chooses(self) -> Flags:
        """The stations that pick from a list of destinations, or fork."""
        return self._having("choice")

    @cached_property
    def is_impatient(self) -> Flags:
        """The stations at which jobs abandon or balk."""
        return self._having("patience", "balking")

    @cached_property
    def refuses(self) -> Flags:
        refuses: Flags = (self.room < self.jobs) | self.refuses_at_random | self.server_not_occupied
        return refuses | self.limits_classes if self.class_limits else refuses

    @cached_property
    def limits_classes(self) -> Flags:
        """The stations with a capacity or an acceptance for some of the classes."""
        parts = map(_parts, self.stations)
        return np.array([any(p.capacity or p.acceptance for p in own) for own in parts])

    @cached_property
    def refusable_arcs(self) -> Flags:
        arcs: Flags = self.moves & np.append(self.refuses, False)[self.targets]
        return arcs

    @cached_property
    def refusable(self) -> Flags:
        """The stations whose jobs can be refused. Only their mechanisms matter."""
        refusable = self.any_arc(self.refusable_arcs)
        return refusable | self.limits_classes if len(self.classes) > 1 else refusable

    @cached_property
    def can_be_refused(self) -> Flags:
        """As `refusable`, counting the refusals of regions too."""
        found = self.refusable.copy()
        for name, (members, least, most) in self.regions.items():
            inside = np.isin(np.arange(self.size + 1), members)
            out, into = inside[self.senders], inside[self.targets]
            if self.network.regions[name].sizes or self.network.regions[name].class_max:
                found |= self.any_arc(into)
            found |= self.any_arc(out & ~into & (least > 0) | ~out & into & (most < self.jobs))
        return found

    @property
    def is_one_closed_class(self) -> bool:
        """With no regions either: the case that the single-chain algorithms take."""
        return self.is_closed and not (self.has_classes or self.regions)

    @cached_property
    def server_not_occupied(self) -> Flags:
        """The stations at which BBS-SNO can differ from BBS-SO."""
        bites = np.zeros(self.size, dtype=bool)
        if Blocking.BBS_SNO not in self.mechanisms:
            return bites
        senders = np.bincount(self.targets[self.moves], minlength=self.size)
        for i, j in self.arc_list(self.tight_arcs & self.uses(Blocking.BBS_SNO)[self.senders]):
            for k in (own for own in (i, j) if self.hides_room[own]):
                cause = f"BBS-SNO at {self.names[i]} depends on the first zero, which is not known."
                fix = "State that count as the `capacity`, or use BBS-SO."
                fault = Fault(f"stations.{self.names[k]}.acceptance", cause, fix)
                raise NotApplicableError(fault.describe(self.network.source))
            if self.destinations[i] > 1 or senders[j] > 1:
                raise ModelError(not_defined(self.names[i], self.names[j]), self.network.source)
            bites[i] = True
        return bites

    @cached_property
    def tight_arcs(self) -> Flags:
        """The arcs on which BBS-SNO could differ from BBS-SO, wherever a hidden zero lies."""
        least = np.append(np.where(self.hides_room, 1, self.room), UNLIMITED)
        senders, targets, count = self.senders, self.targets, self.size + 1
        back = np.isin(targets * count + senders, senders * count + targets)
        is_finite = np.maximum(least[senders], least[targets]) < UNLIMITED
        bites = rule_bites(least[senders], least[targets], back, self.jobs)
        found: Flags = self.moves & is_finite & bites
        return found

    @cached_property
    def regions(self) -> dict[str, tuple[list[int], int, int]]:
        """The regions whose limits can bind: their stations, least jobs and most jobs."""
        binding = {}
        for name, region in self.network.regions.items():
            if region.waiting:  # it refuses no job
                continue
            members = [self.index[station] for station in region.stations]
            least, most = self.count(region.min or 0), self.count(region.max)
            inside = int(self.room[members].sum())
            forced = self.jobs - (int(self.room.sum()) - inside) if self.is_closed else 0
            is_plain = not (region.sizes or region.class_max or self.has_forks)
            if not is_plain or least > max(0, forced) or most < min(inside, self.jobs):
                binding[name] = (members, least, most)
        return binding

    def arc_list(self, arcs: Flags) -> list[tuple[int, int]]:
        return list(zip(self.senders[arcs].tolist(), self.targets[arcs].tolist(), strict=True))

    def successors(self, arcs: Flags) -> list[list[int]]:
        successors: list[list[int]] = [[] for _ in range(self.size)]
        for i, j in self.arc_list(arcs):
            successors[i].append(j)
        return successors


def _parts(station: Station) -> list[Workload | Group]:
    return [*station.classes.values(), *station.groups.values()]


def _merged(network: Network, station: Station, job_class: str) -> Station:
    """The station with the settings of the only class made its own."""
    settings = {own.name: station.setting(own.name, job_class) for own in fields(Workload)}
    if settings["routing"]:
        targets = {network.target(key)[0]: p for key, p in settings["routing"].items()}
        if len(targets) < len(settings["routing"]):
            raise NotApplicableError("a destination is listed both with and without its class")
        settings["routing"] = FrozenMap(targets)
    parts: list[Workload | Group] = [
        station,
        station.classes.get(job_class, Workload()),
        *station.groups.values(),
    ]
    capacities = [part.capacity for part in parts if part.capacity is not None]
    known = [math.inf if (k := network.scope.known(c)) is None else k for c in capacities]
    if math.inf in known and len(known) > 1:
        raise NotApplicableError("a capacity has no value")
    settings["capacity"] = capacities[known.index(min(known))] if known else None
    settings["acceptance"] = _only_one("acceptances", *(part.acceptance for part in parts))
    return replace(station, **settings, classes=EMPTY, groups=EMPTY)


def _only_one(what: str, *given: Any) -> Any:
    present = [value for value in given if value is not None]
    if len(present) > 1:
        raise NotApplicableError(f"the only class has {what} of its own, on top of the shared ones")
    return present[0] if present else None
