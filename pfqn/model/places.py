"""Where jobs can be, and what governs their moves, for any number of classes.

A place is a station together with a class that visits it. With one class, place i is station i.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.curves import Curve, Tabulator, reads_classes
from pfqn.model.expression import ExpressionError, Node, Value, uses_state
from pfqn.model.graph import closed_components, reachable, reversed_graph
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.mechanisms import Discipline
from pfqn.model.network import EXIT, Group, Limits, Workload
from pfqn.model.routes import is_entry, taken
from pfqn.model.service import Service

# An acceptance with no end is searched this far for a zero.
_MOST_LOOKED = 10_000


class Allowed(Enum):
    """The values that a factor may take."""

    PROBABILITY = "between 0 and 1"
    POSITIVE = "positive"
    NOT_NEGATIVE = "0 or more"


class Scaling(NamedTuple):
    """A factor that depends on n, the number of jobs at the `members`, which are places.

    It is 0 unless `least` ≤ n ≤ `most`, and else `curve[n - first]`, or 1 with no curve.
    `station` is where the curve's `n[CLASS]` is counted; with none, in the whole network.
    """

    members: tuple[int, ...]
    least: int = 0
    most: int = UNLIMITED
    curve: Curve | None = None
    first: int = 0
    station: int | None = None
    key: str = ""
    allowed: Allowed = Allowed.PROBABILITY


class Chain(NamedTuple):
    """Classes that jobs switch between, their places, and their population if it is fixed."""

    classes: list[int]
    places: tuple[int, ...]
    population: int | None


class Places:
    """Places are numbered by station and then by class; `size` is the number of the outside."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.network = layout.network
        self.classes = layout.classes
        pairs = self._visited()
        self.size = len(pairs)
        self.station = [i for i, _ in pairs] + [layout.size]
        self.kind = [r for _, r in pairs]
        self.number = dict(zip(pairs, range(self.size), strict=True))
        at: list[list[int]] = [[] for _ in range(layout.size)]
        for p, (i, _) in enumerate(pairs):
            at[i].append(p)
        self.at = [tuple(own) for own in at]
        self.routes = [
            {self.size if to is None else self.number[to]: share for to, share in self._ways(*pair)}
            for pair in pairs
        ]
        self.arrivals: dict[int, Value] = {
            p: rate
            for p, (i, r) in enumerate(pairs)
            if not layout.is_closed and self._is_entry(i, r)
            if (rate := self.setting(p, "arrival_rate")) is not None
        }

    def _is_entry(self, i: int, r: int) -> bool:
        return is_entry(self.network, self.layout.stations[i], self.classes[r])

    def _ways(self, i: int, r: int) -> Iterator[tuple[tuple[int, int] | None, Value]]:
        routing = self.layout.stations[i].setting("routing", self.classes[r])
        seen = set()
        for key, share in taken(self.network, routing):
            name, switch = self.network.target(key)
            kind = r if switch is None else self.classes.index(switch)
            if (name, kind) in seen:
                raise NotApplicableError(f"{name} is listed both with and without its class.")
            seen.add((name, kind))
            yield None if name == EXIT else (self.layout.index[name], kind), share

    def _visited(self) -> list[tuple[int, int]]:
        """The pairs that jobs come to in the long run."""
        layout, kinds = self.layout, len(self.classes)
        pairs = [(i, r) for i in range(layout.size) for r in range(kinds)]
        if kinds == 1:
            return pairs
        if not layout.has_routing:
            visits = (layout.stations[i].setting("visits", self.classes[r]) for i, r in pairs)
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
        return None if given is None else self.layout.count(given)

    def setting(self, p: int, key: str) -> Value | None:
        value: Value | None = self.layout.stations[self.station[p]].setting(
            key, self.classes[self.kind[p]]
        )
        return value

    def _owner(self, p: int, key: str) -> tuple[Workload, str]:
        """The class's table if it has the key, or else the station's; and the key's full name."""
        i, name = self.station[p], self.classes[self.kind[p]]
        station, path = self.layout.stations[i], f"stations.{self.layout.names[i]}"
        if name and name in station.classes and getattr(station.classes[name], key) is not None:
            return station.classes[name], f"{path}.classes.{name}.{key}"
        return station, f"{path}.{key}"

    def key(self, p: int, key: str) -> str:
        return self._owner(p, key)[1]

    def service(self, p: int) -> Service:
        service = self._owner(p, "service")[0].service
        assert service is not None  # a valid network has one wherever jobs come
        return service

    def name(self, p: int) -> str:
        if p == self.size:
            return "the outside"
        station = self.layout.names[self.station[p]]
        return station if len(self.classes) == 1 else f"{station}:{self.classes[self.kind[p]]}"

    def is_adaptive(self, p: int) -> bool:
        return any(map(uses_state, self.routes[p].values()))

    @cached_property
    def chains(self) -> list[Chain]:
        links: list[set[int]] = [set() for _ in self.classes]
        for p, route in enumerate(self.routes):
            links[self.kind[p]].update(self.kind[q] for q in route if q < self.size)
        both = [own | set(back) for own, back in zip(links, reversed_graph(links), strict=True)]
        chains: list[Chain] = []
        for r in range(len(self.classes)):
            if not any(r in chain.classes for chain in chains):
                classes = sorted(reachable(both, [r]))
                members = tuple(p for p, kind in enumerate(self.kind) if kind in classes)
                counts = [self.population(kind) for kind in classes]
                total = None if counts[0] is None else sum(count or 0 for count in counts)
                chains.append(Chain(classes, members, total))
        return chains

    @cached_property
    def chain_of(self) -> list[int]:
        """The number of each place's chain."""
        by_class = {r: c for c, chain in enumerate(self.chains) for r in chain.classes}
        return [by_class[r] for r in self.kind]

    def counted(self, leaf: Node, members: tuple[int, ...], station: int | None) -> tuple[int, ...]:
        """The places whose jobs a state variable counts, where a plain `n` counts `members`."""
        if leaf.op == "jobs":
            return self.at[self.layout.index[leaf.value]]
        if leaf.value is None:
            return members
        among = range(self.size) if station is None else self.at[station]
        return tuple(p for p in among if self.classes[self.kind[p]] == leaf.value)

    def speed(self, p: int) -> list[Scaling]:
        """The factor of a working server's rate."""
        i, (owner, key) = self.station[p], self._owner(p, "rate_factors")
        curve = owner.rate_factors
        scaling = Scaling(self.at[i], 0, UNLIMITED, curve, 1, i, key, Allowed.POSITIVE)
        return [scaling] if curve else []

    def checked(self, p: int, q: int) -> int:
        """The station that must have room for a move, or -1 if none can lack it."""
        layout, i, j = self.layout, self.station[p], self.station[q]
        if j in (i, layout.size):
            return -1
        return j if layout.room[j] < layout.jobs or layout.server_not_occupied[j] else -1

    def admission(self, p: int, q: int) -> list[Scaling]:
        """The factors of the chance that q takes a job from p, but for the station's `room`."""
        scalings = []
        for members, least, most in self.regions:
            if q in members and p not in members:
                scalings.append(Scaling(members, most=most - 1))
            elif p in members and q not in members and least:
                scalings.append(Scaling(members, least=least + 1))
        return scalings + [g for g in self.filters[q] if p not in g.members]

    @cached_property
    def regions(self) -> list[tuple[tuple[int, ...], int, int]]:
        return [
            (tuple(p for i in sorted(stations) for p in self.at[i]), least, most)
            for stations, least, most in self.layout.regions.values()
        ]

    @cached_property
    def filters(self) -> list[list[Scaling]]:
        """For each place, the acceptance of its station, and the limits of its class and groups."""
        layout = self.layout
        filters: list[list[Scaling]] = [[] for _ in range(self.size + 1)]
        for i, station in enumerate(layout.stations):
            path = f"stations.{layout.names[i]}"
            scalings = []
            if layout.refuses_at_random[i]:
                key = f"{path}.acceptance"
                scalings.append(Scaling(self.at[i], curve=station.acceptance, station=i, key=key))
            parts: dict[str, tuple[Workload | Group, tuple[str, ...]]] = {
                **{f"classes.{name}": (own, (name,)) for name, own in station.classes.items()},
                **{f"groups.{name}": (own, own.classes) for name, own in station.groups.items()},
            }
            for name, (part, classes) in parts.items():
                members = tuple(p for p in self.at[i] if self.classes[self.kind[p]] in classes)
                most, key = layout.count(part.capacity) - 1, f"{path}.{name}.acceptance"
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
            values = self._tabulator.acceptance(curve, min(most - 1, _MOST_LOOKED)).values
        except ExpressionError:  # it is reported with its key if a job meets it
            return scaling.most + 1
        return len(values) - 1 if values[-1] == 0 else scaling.most + 1

    @cached_property
    def _tabulator(self) -> Tabulator:
        return Tabulator(self.network.scope, Arithmetic(), self.layout.budget)

    def population_of(self, members: tuple[int, ...]) -> int:
        """What the populations allow at these places together."""
        jobs = sum(self.chain_bounds[c] for c in {self.chain_of[p] for p in members})
        return min(jobs, self.layout.jobs)

    @cached_property
    def chain_bounds(self) -> list[int]:
        """The most jobs that each chain can have."""
        bounds = []
        for chain in self.chains:
            own = [self.layout.class_limits.get(self.classes[r] or "") for r in chain.classes]
            most = [self.layout.count(limits.max if limits else None) for limits in own]
            limited = self.layout.jobs if chain.population is None else chain.population
            entering = {self.kind[p] for p in self.arrivals}.intersection(chain.classes)
            # A class's limit stops only its own arrivals.
            stops = [most[chain.classes.index(r)] for r in entering]
            bounds.append(min(limited, max(stops, default=UNLIMITED)))
        return bounds

    @cached_property
    def most(self) -> list[int]:
        """The most jobs that each place can come to hold."""
        most = [min(int(self.layout.room[i]), self.layout.jobs) for i in self.station[:-1]]
        for p in range(self.size):
            limits = [self.room_of(scaling) for scaling in self.filters[p]]
            limits += [limit for members, _, limit in self.regions if p in members]
            if self.layout.stations[i := self.station[p]].saturated:
                limits.append(int(self.layout.servers[i]))
            most[p] = min(most[p], self.chain_bounds[self.chain_of[p]], *limits, UNLIMITED)
        return most

    @cached_property
    def most_at(self) -> list[int]:
        """The same for each station."""
        return [
            min(sum(self.most[p] for p in own), self.population_of(own), int(self.layout.room[i]))
            for i, own in enumerate(self.at)
        ]

    @cached_property
    def only_loops(self) -> list[bool]:
        """The places whose jobs have nowhere else to go, so that a loop counts as progress."""
        return [route.keys() == {p} for p, route in enumerate(self.routes)]

    @cached_property
    def buried(self) -> list[int]:
        """The LCFS-PR stations with several classes whose oldest job can never leave."""
        layout = self.layout
        sums = [(chain.places, chain.population or 0) for chain in self.chains]
        closed = tuple(p for members, jobs in sums if jobs for p in members)
        total = sum(jobs for _, jobs in sums)
        sums += [(closed, total), *((members, least) for members, least, _ in self.regions)]
        sums += [(tuple({*closed} - {*members}), total - most) for members, _, most in self.regions]

        def least(i: int, members: tuple[int, ...], jobs: int) -> int:
            others = {self.station[p] for p in members} - {i}
            held = (sum(self.most[p] for p in self.at[j] if p in members) for j in others)
            return jobs - sum(map(min, held, (self.most_at[j] for j in others)))

        return [
            i
            for i, station in enumerate(layout.stations)
            if station.discipline is Discipline.LCFS_PR and len(self.at[i]) > 1
            if any(least(i, *row) >= layout.servers[i] for row in sums if {*row[0]} & {*self.at[i]})
        ]

    @cached_property
    def may_keep_order(self) -> bool:
        """Whether stacks might keep closed classes in their first order, as two in a row do."""
        closed = [chain for chain in self.chains if chain.population]
        stacks = [
            i
            for i, station in enumerate(self.layout.stations)
            if station.discipline is Discipline.LCFS_PR and len(self.at[i]) > 1
        ]
        return (
            bool(closed)
            and len(stacks) > 1
            and (self.layout.size == 2 or bool(self.layout.refuses.any()))
        )

    def _controls(self, p: int) -> Iterator[tuple[Limits, tuple[int, ...], str]]:
        """The network's limits count every job, and a class's those of its chain."""
        if self.layout.limits:
            yield self.layout.limits, self.everywhere, "population_limits"
        name = self.classes[self.kind[p]]
        if name in self.layout.class_limits:
            members = self.chains[self.chain_of[p]].places
            yield self.layout.class_limits[name], members, f"classes.{name}"

    @cached_property
    def everywhere(self) -> tuple[int, ...]:
        return tuple(range(self.size))

    def arrival_control(self, p: int) -> list[Scaling]:
        """The factors of a(n)."""
        scalings = []
        for limits, members, key in self._controls(p):
            if limits.max is not None or limits.arrival_factors:
                scaling = Scaling(
                    members, 0, self.layout.count(limits.max) - 1, limits.arrival_factors
                )
                key = f"{key}.arrival_factors"
                scalings.append(scaling._replace(key=key, allowed=Allowed.NOT_NEGATIVE))
        return scalings

    def departure_control(self, p: int, allowed: Allowed = Allowed.NOT_NEGATIVE) -> list[Scaling]:
        """The factors of d(n)."""
        scalings = []
        for limits, members, key in self._controls(p):
            least = self.layout.count(limits.min or 0)
            if least or limits.departure_factors:
                scaling = Scaling(members, least + 1, UNLIMITED, limits.departure_factors)
                scalings.append(scaling._replace(key=f"{key}.departure_factors", allowed=allowed))
        return scalings
