"""The second part of the view: where jobs can be, and what governs their moves.

A pair is a station together with a class that visits it. With one class, pair i is station i.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.curves import Tabulator, reads_classes
from pfqn.model.expressions.parser import ExpressionError, Node, Value, parse, uses_state
from pfqn.model.forks import Forks
from pfqn.model.mechanisms import Discipline
from pfqn.model.routes import is_entry, taken
from pfqn.model.schema import EXIT, Group, Limits, Workload
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Arithmetic, Integers
from pfqn.numerics.graph import closed_components, reachable, reversed_graph
from pfqn.structure.scaling import Allowed, RegionLimit, Scaling
from pfqn.structure.stations import MOST_LOOKED, UNLIMITED, StationArrays

_STACKS = {Discipline.LCFS, Discipline.LCFS_PR}


class Chain(NamedTuple):
    """Classes that jobs switch between, their pairs, and their population if it is fixed."""

    classes: list[int]
    pairs: tuple[int, ...]
    population: int | None


class PairArrays(StationArrays):
    """Pairs are numbered by station and then by class; `pair_count` stands for the outside."""

    @cached_property
    def pair_index(self) -> dict[tuple[int, int], int]:
        return {pair: p for p, pair in enumerate(self._visited())}

    @cached_property
    def pair_count(self) -> int:
        return self.size if len(self.classes) == 1 else len(self.pair_index)

    @cached_property
    def pairs(self) -> tuple[int, ...]:
        return tuple(range(self.pair_count))

    @cached_property
    def station_of(self) -> list[int]:
        return [i for i, _ in self.pair_index] + [self.size]

    @cached_property
    def class_of(self) -> list[int]:
        return [r for _, r in self.pair_index]

    @cached_property
    def at(self) -> list[tuple[int, ...]]:
        """The pairs of each station."""
        at: list[list[int]] = [[] for _ in self.names]
        for p, (i, _) in enumerate(self.pair_index):
            at[i].append(p)
        return [tuple(own) for own in at]

    @cached_property
    def routes(self) -> list[dict[int, Value]]:
        """Each pair's destinations, with their shares as the model writes them."""
        index = self.pair_index
        return [
            {self.pair_count if to is None else index[to]: share for to, share in self._ways(*pair)}
            for pair in index
        ]

    @cached_property
    def pair_arcs(self) -> tuple[Integers, Integers, list[Value]]:
        """The same as senders, targets and shares. Without classes they are the stations' arcs."""
        if not self.has_classes:
            return self.senders, self.targets, self.shares
        senders = np.repeat(self.pairs, [len(route) for route in self.routes]).astype(np.int64)
        targets = np.array([q for route in self.routes for q in route], np.int64)
        return senders, targets, [share for route in self.routes for share in route.values()]

    @cached_property
    def entry_pairs(self) -> list[int]:
        """Those at which jobs come in from outside."""
        if not self.has_classes or self.is_closed:
            return self.entries
        return [p for p, pair in enumerate(self.pair_index) if self._is_entry(*pair)]

    @cached_property
    def arrivals(self) -> dict[int, Value]:
        """The mean rate at each of those, unless it is saturated."""
        rates = {p: self.setting(p, "arrival_rate") for p in self.entry_pairs}
        for p, stream in self.streams.items():
            rates[p] = parse(str(1 / stream.mean(self.network.scope)))
        return {p: rate for p, rate in rates.items() if rate is not None}

    @cached_property
    def streams(self) -> dict[int, Service]:
        """The times between the arrivals that are not Poisson."""
        return {p: own for p in self.entry_pairs if (own := self.setting(p, "arrivals"))}

    @cached_property
    def forks(self) -> Forks:
        return Forks(self.network)

    def _is_entry(self, i: int, r: int) -> bool:
        return is_entry(self.network, self.stations[i], self.classes[r])

    def _ways(self, i: int, r: int) -> Iterator[tuple[tuple[int, int] | None, Value]]:
        routing = self.stations[i].setting("routing", self.classes[r])
        if self.has_forks and len(self.classes) > 1:
            routing = self.forks.routing(self.names[i], self.classes[r])
        seen = set()
        for key, share in taken(self.network, routing):
            name, switch = self.network.target(key)
            kind = r if switch is None else self.classes.index(switch)
            if (name, kind) in seen:
                raise NotApplicableError(f"{name} is listed both with and without its class.")
            seen.add((name, kind))
            yield None if name == EXIT else (self.index[name], kind), share

    def _visited(self) -> list[tuple[int, int]]:
        """The pairs that jobs come to in the long run."""
        kinds = len(self.classes)
        pairs = [(i, r) for i in range(self.size) for r in range(kinds)]
        if kinds == 1:
            return pairs
        if not self.has_routing:
            visits = (self.stations[i].setting("visits", self.classes[r]) for i, r in pairs)
            known = [v is not None and self.network.scope.known(v) != 0 for v in visits]
            return [pair for pair, visited in zip(pairs, known, strict=True) if visited]
        following = [
            [len(pairs) if to is None else to[0] * kinds + to[1] for to, _ in self._ways(*pair)]
            for pair in pairs
        ] + [[]]
        entries = [k for k, pair in enumerate(pairs) if self._is_entry(*pair)]
        visited = set(reachable(following, entries)) - {len(pairs)}
        for component in closed_components(following):
            if following[component[0]] and self.population(pairs[component[0]][1]) is not None:
                visited.update(component)
        return [pairs[k] for k in sorted(visited)]

    def population(self, r: int) -> int | None:
        name = self.classes[r]
        given = (self.network if name is None else self.network.classes[name]).population
        return None if given is None else self.count(given)

    def setting(self, p: int, key: str) -> Any:
        return self.stations[self.station_of[p]].setting(key, self.classes[self.class_of[p]])

    def _owner(self, p: int, key: str) -> tuple[Workload, str]:
        """The class's table if it has the key, or else the station's; and the key's full name."""
        i, name = self.station_of[p], self.classes[self.class_of[p]]
        station, path = self.stations[i], f"stations.{self.names[i]}"
        if name and name in station.classes and getattr(station.classes[name], key) is not None:
            return station.classes[name], f"{path}.classes.{name}.{key}"
        return station, f"{path}.{key}"

    def key(self, p: int, key: str) -> str:
        return self._owner(p, key)[1]

    def service(self, p: int) -> Service:
        service = self._owner(p, "service")[0].service
        assert service is not None  # a valid network has one wherever jobs come
        return service

    def pair_name(self, p: int) -> str:
        if p == self.pair_count:
            return "the outside"
        station = self.names[self.station_of[p]]
        return station if len(self.classes) == 1 else f"{station}:{self.classes[self.class_of[p]]}"

    def is_adaptive(self, p: int) -> bool:
        return any(map(uses_state, self.routes[p].values()))

    @cached_property
    def chains(self) -> list[Chain]:
        if len(self.classes) == 1:
            return [Chain([0], self.pairs, self.population(0))]
        links: list[set[int]] = [set() for _ in self.classes]
        for p, route in enumerate(self.routes):
            links[self.class_of[p]].update(self.class_of[q] for q in route if q < self.pair_count)
        both = [own | set(back) for own, back in zip(links, reversed_graph(links), strict=True)]
        chains: list[Chain] = []
        for r in range(len(self.classes)):
            if not any(r in chain.classes for chain in chains):
                classes = sorted(reachable(both, [r]))
                members = tuple(p for p, kind in enumerate(self.class_of) if kind in classes)
                counts = [self.population(kind) for kind in classes]
                total = None if counts[0] is None else sum(count or 0 for count in counts)
                chains.append(Chain(classes, members, total))
        return chains

    @cached_property
    def chain_of(self) -> list[int]:
        """The number of each pair's chain."""
        by_class = {r: c for c, chain in enumerate(self.chains) for r in chain.classes}
        return [by_class[r] for r in self.class_of]

    def counted(self, leaf: Node, members: tuple[int, ...], station: int | None) -> tuple[int, ...]:
        """The pairs whose jobs a state variable counts, where a plain `n` counts `members`."""
        if leaf.op == "jobs":
            return self.at[self.index[leaf.value]]
        if leaf.value is None:
            return members
        among = range(self.pair_count) if station is None else self.at[station]
        return tuple(p for p in among if self.classes[self.class_of[p]] == leaf.value)

    def speed(self, p: int) -> list[Scaling]:
        """The factor of a working server's rate."""
        i, (owner, key) = self.station_of[p], self._owner(p, "rate_factors")
        curve = owner.rate_factors
        scaling = Scaling(self.at[i], 0, UNLIMITED, curve, 1, i, key, Allowed.POSITIVE)
        return [scaling] if curve else []

    def must_have_room(self, p: int, q: int) -> int:
        """The station that must have room for a move, or -1 if none can lack it."""
        i, j = self.station_of[p], self.station_of[q]
        if j in (i, self.size):
            return -1
        return j if self.room[j] < self.jobs or self.server_not_occupied[j] else -1

    def admission(self, p: int, q: int) -> list[Scaling]:
        """The factors of the chance that q takes a job from p, but for the station's `room`."""
        scalings = [own for limit in self.sized_regions for own in limit.admission(p, q)]
        for members, least, most in self.unit_regions:
            if q in members and p not in members:
                scalings.append(Scaling(members, most=most - 1))
            elif p in members and q not in members and least:
                scalings.append(Scaling(members, least=least + 1))
        return scalings + [g for g in self.filters[q] if p not in g.members]

    def limits_of_region(self, name: str) -> list[RegionLimit]:
        """That on its places, and then those on the jobs of single classes."""
        region = self.network.regions[name]
        members = tuple(p for i in sorted(map(self.number, region.stations)) for p in self.at[i])
        kinds = [self.classes[self.class_of[p]] for p in members]
        sizes = [
            self.count(region.size(self.names[self.station_of[p]], kind))
            for p, kind in zip(members, kinds, strict=True)
        ]
        least, most = self.count(region.min or 0), self.count(region.max)
        limits = [RegionLimit(members, least, most, tuple(sizes) if region.sizes else ())]
        for job_class, limit in region.class_max.items():
            own = tuple(p for p, kind in zip(members, kinds, strict=True) if kind == job_class)
            limits.append(RegionLimit(own, 0, self.count(limit)))
        return limits

    @cached_property
    def _region_limits(self) -> list[RegionLimit]:
        return [limit for name in self.regions for limit in self.limits_of_region(name)]

    @cached_property
    def sized_regions(self) -> list[RegionLimit]:
        return [limit for limit in self._region_limits if limit.sizes]

    @cached_property
    def unit_regions(self) -> list[tuple[tuple[int, ...], int, int]]:
        """The limits in which each job counts once: their pairs, least jobs and most jobs."""
        return [limit[:3] for limit in self._region_limits if not limit.sizes]

    @cached_property
    def region_pairs(self) -> list[tuple[tuple[int, ...], int, int]]:
        """The same for all of the regions. For one with sizes, these limits are only necessary."""
        return self.unit_regions + [limit.in_jobs() for limit in self.sized_regions]

    @cached_property
    def filters(self) -> list[list[Scaling]]:
        """For each pair, the acceptance of its station, and the limits of its class and groups."""
        filters: list[list[Scaling]] = [[] for _ in range(self.pair_count + 1)]
        for i, station in enumerate(self.stations):
            path = f"stations.{self.names[i]}"
            scalings = []
            if self.refuses_at_random[i]:
                key = f"{path}.acceptance"
                scalings.append(Scaling(self.at[i], curve=station.acceptance, station=i, key=key))
            parts: dict[str, tuple[Workload | Group, tuple[str, ...]]] = {
                **{f"classes.{name}": (own, (name,)) for name, own in station.classes.items()},
                **{f"groups.{name}": (own, own.classes) for name, own in station.groups.items()},
            }
            for name, (part, classes) in parts.items():
                members = tuple(p for p in self.at[i] if self.classes[self.class_of[p]] in classes)
                most, key = self.count(part.capacity) - 1, f"{path}.{name}.acceptance"
                if part.acceptance or most + 1 < self.population_of(members):
                    scalings.append(Scaling(members, 0, most, part.acceptance, 0, i, key))
            for scaling in scalings:
                for p in scaling.members:
                    filters[p].append(scaling)
        return filters

    def room_of(self, scaling: Scaling) -> int:
        """The first count at which a filter refuses for certain, as far as a table shows it."""
        most = min(scaling.most + 1, self.population_of(scaling.members))
        curve = scaling.curve
        if curve is None or reads_classes(curve):
            return scaling.most + 1
        try:
            values = self._tabulator.acceptance(curve, min(most - 1, MOST_LOOKED)).values
        except ExpressionError:  # it is reported with its key if a job meets it
            return scaling.most + 1
        return len(values) - 1 if values[-1] == 0 else scaling.most + 1

    @cached_property
    def _tabulator(self) -> Tabulator:
        return Tabulator(self.network.scope, Arithmetic(), self.budget)

    def population_of(self, members: tuple[int, ...]) -> int:
        """What the populations allow at these pairs together."""
        jobs = sum(self.chain_bounds[c] for c in {self.chain_of[p] for p in members})
        return min(jobs, self.jobs)

    @cached_property
    def chain_bounds(self) -> list[int]:
        """The most jobs that each chain can have."""
        bounds = []
        for chain in self.chains:
            own = [self.class_limits.get(self.classes[r] or "") for r in chain.classes]
            most = [self.count(limits.max if limits else None) for limits in own]
            is_free = chain.population is None or self.has_forks
            limited = self.jobs if is_free else chain.population or 0
            entering = {self.class_of[p] for p in self.arrivals}.intersection(chain.classes)
            # A class's limit stops only its own arrivals.
            stops = [most[chain.classes.index(r)] for r in entering]
            bounds.append(
                limited if self.has_forks else min(limited, max(stops, default=UNLIMITED))
            )
        return bounds

    @cached_property
    def most_in(self) -> list[int]:
        """The most jobs that each pair can come to hold."""
        most = [min(int(self.room[i]), self.jobs) for i in self.station_of[:-1]]
        for p in range(self.pair_count):
            limits = [self.room_of(scaling) for scaling in self.filters[p]]
            limits += [limit for members, _, limit in self.region_pairs if p in members]
            limits += [own.most // own.size(p) for own in self.sized_regions if own.binds(p)]
            if self.stations[i := self.station_of[p]].saturated:
                limits.append(int(self.servers[i]))
            most[p] = min(most[p], self.chain_bounds[self.chain_of[p]], *limits, UNLIMITED)
        return most

    @cached_property
    def most_at(self) -> list[int]:
        """The same for each station."""
        return [
            min(sum(self.most_in[p] for p in own), self.population_of(own), int(self.room[i]))
            for i, own in enumerate(self.at)
        ]

    @cached_property
    def only_loops(self) -> list[bool]:
        """The pairs whose jobs have nowhere else to go, so that a loop counts as progress."""
        return [route.keys() == {p} for p, route in enumerate(self.routes)]

    @cached_property
    def buried(self) -> list[int]:
        """The LCFS stations with several classes whose oldest job can never leave."""
        sums = [(chain.pairs, chain.population or 0) for chain in self.chains]
        closed = tuple(p for members, jobs in sums if jobs for p in members)
        total = sum(jobs for _, jobs in sums)
        sums += [(closed, total), *((members, least) for members, least, _ in self.region_pairs)]
        sums += [
            (tuple({*closed} - {*members}), total - most) for members, _, most in self.region_pairs
        ]

        def least(i: int, members: tuple[int, ...], jobs: int) -> int:
            others = {self.station_of[p] for p in members} - {i}
            held = (sum(self.most_in[p] for p in self.at[j] if p in members) for j in others)
            return jobs - sum(map(min, held, (self.most_at[j] for j in others)))

        return [
            i
            for i, station in enumerate(self.stations)
            if {station.discipline, station.ties} & _STACKS and len(self.at[i]) > 1
            if any(least(i, *row) >= self.servers[i] for row in sums if {*row[0]} & {*self.at[i]})
        ]

    @cached_property
    def may_keep_order(self) -> bool:
        """Whether stacks might keep closed classes in their first order, as two in a row do."""
        closed = [chain for chain in self.chains if chain.population]
        stacks = [
            i
            for i, station in enumerate(self.stations)
            if {station.discipline, station.ties} & _STACKS and len(self.at[i]) > 1
        ]
        return bool(closed) and len(stacks) > 1 and (self.size == 2 or bool(self.refuses.any()))

    def _controls(self, p: int) -> Iterator[tuple[Limits, tuple[int, ...], str]]:
        """The network's limits count every job, and a class's those of its chain."""
        if self.limits:
            yield self.limits, self.pairs, "population_limits"
        name = self.classes[self.class_of[p]]
        if name in self.class_limits:
            members = self.chains[self.chain_of[p]].pairs
            yield self.class_limits[name], members, f"classes.{name}"

    def arrival_control(self, p: int) -> list[Scaling]:
        """The factors of a(n)."""
        scalings = []
        for limits, members, key in self._controls(p):
            if limits.max is not None or limits.arrival_factors:
                scaling = Scaling(members, 0, self.count(limits.max) - 1, limits.arrival_factors)
                key = f"{key}.arrival_factors"
                scalings.append(scaling._replace(key=key, allowed=Allowed.NOT_NEGATIVE))
        return scalings

    def departure_control(self, p: int, allowed: Allowed = Allowed.NOT_NEGATIVE) -> list[Scaling]:
        """The factors of d(n)."""
        scalings = []
        for limits, members, key in self._controls(p):
            least = self.count(limits.min or 0)
            if least or limits.departure_factors:
                scaling = Scaling(members, least + 1, UNLIMITED, limits.departure_factors)
                scalings.append(scaling._replace(key=f"{key}.departure_factors", allowed=allowed))
        return scalings
