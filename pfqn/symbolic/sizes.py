"""The sizes of a network as variables: its populations, capacities and other limits."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from pfqn.model.expressions.parser import Expression, Node, Value
from pfqn.model.expressions.trees import applied, less, named, sum_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# The keys that a general proof reads as expressions in the sizes.
_FOLLOWING = re.compile(
    r"\.routing\b|\.(rate|mean|arrival_rate|servers|acceptance|(rate|arrival|departure)_factors)$"
)


class Size(NamedTuple):
    """`written` is the value of its `key` in the model."""

    key: str
    written: Value | None
    least: int = 1


class Limit(NamedTuple):
    """A job at each pair takes so many `places`, whose sum lies between two sizes, by name."""

    places: dict[int, int]
    least: str | None
    most: str | None


class Sizes:
    """`rooms` has the name of each finite station's capacity.

    `refusing` limits refuse a move, and `controls` are those on an open population, by key.
    """

    def __init__(self, view: View) -> None:
        self.view, network = view, view.network
        self._taken = {*network.parameters}
        self._taken |= {name for _, own in network.expressions() for name in own.names}
        self.sizes: dict[str, Size] = {}
        self.counts = [self._free(f"n_{view.pair_name(p)}") for p in view.pairs]
        self.rooms = {
            i: self._size(f"B_{name}", f"stations.{name}.capacity", own.capacity)
            for i, (name, own) in enumerate(network.stations.items())
            if (own.capacity, own.waiting_room) != (None, None)
        }
        self.populations = {
            r: self._population(name, jobs)
            for r, name in enumerate(view.classes)
            if (jobs := view.population(r)) is not None
        }
        self.refusing = [*self._of_classes(), *self._of_regions()]
        self.controls = dict(self._of_open_classes())

    def _free(self, name: str, written: Value | None = None) -> str:
        while name in self._taken and name != str(written):
            name += "_"
        self._taken.add(name)
        return name

    def _size(self, name: str, key: str, written: Value | None, least: int = 1) -> str:
        name = self._free(name, None if name in self.sizes else written)
        self.sizes[name] = Size(key, written, least)
        return name

    def _optional(self, name: str, key: str, written: Value | None) -> str | None:
        return self._size(name, key, written) if 0 < self.view.count(written) < UNLIMITED else None

    def _population(self, name: str | None, jobs: int) -> str:
        network = self.view.network
        if name is None:
            return self._size("N", "population", network.population)
        symbol = "N" if len(network.classes) == 1 else f"N_{name}"
        written = network.classes[name].population
        return self._size(symbol, f"classes.{name}.population", written, min(jobs, 1))

    def members(self, i: int, classes: tuple[str, ...]) -> dict[int, int]:
        view = self.view
        return {p: 1 for p in view.at[i] if view.classes[view.class_of[p]] in classes}

    def _of_classes(self) -> Iterator[Limit]:
        for i, (name, station) in enumerate(self.view.network.stations.items()):
            parts: list[tuple[str, str, Value | None, tuple[str, ...]]]
            parts = [("classes", k, own.capacity, (k,)) for k, own in station.classes.items()]
            parts += [("groups", k, own.capacity, own.classes) for k, own in station.groups.items()]
            for table, k, capacity, classes in parts:
                key = f"stations.{name}.{table}.{k}.capacity"
                if most := self._optional(f"B_{name}_{k}", key, capacity):
                    yield Limit(self.members(i, classes), None, most)

    def _of_regions(self) -> Iterator[Limit]:
        for name, region in self.view.network.regions.items():
            limit = self.view.limits_of_region(name)[0]
            least = self._optional(f"L_{name}", f"regions.{name}.min", region.min)
            most = self._optional(f"U_{name}", f"regions.{name}.max", region.max)
            yield Limit({p: limit.size(p) for p in limit.members}, least, most)

    def _of_open_classes(self) -> Iterator[tuple[str, Limit]]:
        view = self.view
        owners = [("population_limits", "", view.network.population_limits, view.pairs)]
        for chain in view.chains:
            names = (name for r in chain.classes if (name := view.classes[r]) is not None)
            owners += [
                (f"classes.{k}", f"_{k}", view.network.classes[k], chain.pairs) for k in names
            ]
        for key, suffix, limits, members in owners:
            if limits is not None:
                least = self._optional(f"L{suffix}", f"{key}.min", limits.min)
                most = self._optional(f"U{suffix}", f"{key}.max", limits.max)
                if least or most:
                    yield key, Limit(dict.fromkeys(members, 1), least, most)

    @cached_property
    def has_class_curves(self) -> bool:
        """Whether a class or a group has an acceptance of its own."""
        stations = self.view.stations
        by_class = any(own.acceptance for s in stations for own in s.classes.values())
        return by_class or any(own.acceptance for s in stations for own in s.groups.values())

    def control(self, key: str) -> Limit:
        """The limits that go with a scaling's key. An only class's stand for the network's."""
        key, none = key.rpartition(".")[0], Limit({}, None, None)
        if not self.view.has_classes:
            return next(iter(self.controls.values()), none)
        return self.controls.get(key, none)

    @cached_property
    def parameters(self) -> dict[str, list[str]]:
        """A parameter that is all of some sizes stands for them."""
        found: dict[str, list[str]] = {}
        for name, size in self.sizes.items():
            if isinstance(size.written, Expression) and size.written.tree.op == "name":
                found.setdefault(size.written.tree.value, []).append(name)
        return found

    def _behind(self, names: Iterable[str]) -> set[str]:
        """These parameters, and those that their definitions read, as far as one that is a size."""
        found, defined = [*dict.fromkeys(names)], self.view.network.parameters
        for name in found:
            if name not in self.parameters and isinstance(own := defined.get(name), Expression):
                found += own.names - {*found}
        return {*found}

    def varies(self, value: Value | None) -> bool:
        names = value.names if isinstance(value, Expression) else ()
        return not self._behind(names).isdisjoint(self.parameters)

    def frozen(self, shown: Iterable[str]) -> tuple[str, str] | None:
        """A parameter that gives a size, with another key in which a proof could not vary it.

        `shown` are the names that the candidate reads.
        """
        network, keys = self.view.network, {size.key for size in self.sizes.values()}
        keys |= {f"stations.{self.view.names[i]}.waiting_room" for i in self.rooms}
        uses = [own for own in network.expressions() if not own[0].startswith("parameters.")]
        names = [name for key, own in uses if key in keys for name in own.names]
        definitions = (network.parameters.get(name) for name in self.parameters)
        names += [name for own in definitions if isinstance(own, Expression) for name in own.names]
        giving = self._behind(names)
        read = {"the candidate": self._behind(shown) - self.parameters.keys()}
        for key, own in (own for own in uses if own[0] not in keys):
            # An arc or a stream that is 0 at the model's own sizes is not in its structure.
            follows = _FOLLOWING.search(key) and network.scope.known(own) != 0
            behind = self._behind(own.names) - (self.parameters.keys() if follows else set())
            read[key] = read.get(key, set()) | behind
        return next(((min(own & giving), key) for key, own in read.items() if own & giving), None)

    @cached_property
    def aliases(self) -> dict[str, Node]:
        """The names that an assumption may use."""
        view, rooms = self.view, [named(own) for own in self.rooms.values()]
        closed = self.populations.values() if view.is_closed else self.counts
        jobs = sum_of(map(named, closed))
        found = {"N": jobs, "population": jobs} | {name: named(name) for name in self.sizes}
        found |= {f"B_{view.names[i]}": named(name) for i, name in self.rooms.items()}
        if rooms:
            found |= {f"B_{op}": applied(op, *rooms) for op in ("min", "max")}
        if len(rooms) == view.size:
            holes = less(sum_of(rooms), jobs)
            found |= {"H": holes, "holes": holes, "B_sum": sum_of(rooms)}
        return found | {name: named(own[0]) for name, own in self.parameters.items()}
