"""Whether two networks are the same but for the names and the order of their stations."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.dynamics.labelled import Arcs, exact_scope
from pfqn.equivalence.lumping import refined
from pfqn.equivalence.matching import Colours, matchings, numbered
from pfqn.model import features
from pfqn.model.expressions.parser import Expression, ExpressionError
from pfqn.model.network import Network
from pfqn.model.schema import EXIT, Station
from pfqn.model.service import Service
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import Rates, canonical
from pfqn.structure.view import View

# In these, only the routing, the regions and `jobs[...]` name a station.
SUPPORTS = features.BASIC.union(
    features.CALENDAR_FAILURES,
    features.SKIP,
    features.SIZES,
    features.CLASS_MAX,
    features.WAITING_OUTSIDE,
    features.ARRIVALS,
    features.PATIENCE,
    features.BALKING,
    features.SERVICE_BY_LOAD,
    features.PRIORITIES,
    features.WEIGHTS,
    features.NORMAL_AND_PARETO,
)
_SEEN_APART = {"routing", "blocking", "waiting_room"}
_NO_MATTER = {"name", "source", "notes", "time_unit", "reference"}
_NO_MATTER |= {"parameters", "blocking", "stations"}


class Spelling:
    """Gives equal settings one number, with their parameters put in and nothing rounded.

    It serves a network and those that rules make of it. `numbers` is shared with the other side.
    """

    def __init__(self, network: Network, numbers: dict[Hashable, int]) -> None:
        self.scope, self.numbers = exact_scope(network), numbers
        # The stations that an expression names, which therefore keep their names.
        self.named: set[str] = set()
        self._stations: dict[Station, tuple[int, list[tuple[str, int]]]] = {}

    def number(self, key: Hashable) -> int:
        return self.numbers.setdefault(key, len(self.numbers))

    def exact(self, value: Any) -> Any:
        if isinstance(value, Expression):
            return self._expression(value)
        if type(value) in (int, float):
            return value if value == math.inf else self.scope.value(value)
        if isinstance(value, Service):
            if value.kind in ("plain", "exponential"):
                with suppress(ExpressionError):  # it has no exact value
                    return "rate", canonical(1 / value.mean(self.scope))
            return value.kind, frozenset(self.exact(value.settings))
        if isinstance(value, dict):
            return tuple((key, self.exact(own)) for key, own in value.items())
        if isinstance(value, tuple):
            return tuple(map(self.exact, value))
        return self.settings(value, {"routing"}) if is_dataclass(value) else value

    def _expression(self, value: Expression) -> Any:
        self.named.update(leaf.value for leaf in value.state if leaf.op == "jobs")
        if not value.state:
            with suppress(ExpressionError):
                return canonical(self.scope.value(value))
        return value.tree, tuple(self.scope.values.get(name) for name in sorted(value.names))

    def settings(self, part: Any, but: set[str]) -> Hashable:
        return tuple(self.exact(getattr(part, f.name)) for f in fields(part) if f.name not in but)

    def station(self, station: Station) -> tuple[int, list[tuple[str, int]]]:
        """Its settings, and the entries of its routing tables."""
        if station not in self._stations:
            tables = {None: station.routing} | {c: w.routing for c, w in station.classes.items()}
            routes = [
                (key, self.number((owner, exact)))
                for owner, table in tables.items()
                for key, share in (table or {}).items()
                if (exact := self.exact(share)) != 0
            ]
            own = self.settings(station, _SEEN_APART | {"capacity"})
            self._stations[station] = self.number(own), routes
        return self._stations[station]


class Shape:
    """A network as a coloured graph. Only networks with one `key` can be the same."""

    def __init__(self, view: View, spelling: Spelling, marked: str | None = None) -> None:
        """The `marked` station can be matched only with one that is marked too."""
        network, self.names = view.network, view.names
        parts = [spelling.station(own) for own in timed(network.stations.values())]
        whole = spelling.settings(network, _NO_MATTER)
        named = spelling.named.union(*(region.stations for region in network.regions.values()))
        self.routes: list[list[tuple[int, Hashable]]] = []
        self.colours = []
        for i, (name, (settings, routes)) in enumerate(zip(view.names, parts, strict=True)):
            ways = [(*network.target(key), share) for key, share in routes]
            index = view.index | {EXIT: i} if any(way[0] == EXIT for way in ways) else view.index
            self.routes.append([(index[to], (to == EXIT, *rest)) for to, *rest in ways])
            station = network.stations[name]
            limits = view.count(station.capacity), view.count(station.waiting_room)
            room = min(limits[0], limits[1] + int(view.servers[i]))
            identity = name if name in named else name == marked
            self.colours.append(spelling.number((settings, room, view.mechanisms[i], identity)))
        self.key = whole, frozenset(Counter(self.colours).items())

    @cached_property
    def arcs(self) -> set[tuple[int, int, Hashable]]:
        return {(i, j, tag) for i, own in enumerate(self.routes) for j, tag in own}

    def renamings(self, other: Shape) -> Iterator[dict[str, str]]:
        """The other's name for each station, in each way that makes the networks the same."""
        size = len(self.names)
        arcs = [*self.arcs, *((i + size, j + size, tag) for i, j, tag in other.arcs)]
        rows: list[list[tuple[int, int, int]]] = [[] for _ in range(2 * size)]
        for (i, j, _), kind in zip(arcs, numbered(tag for *_, tag in arcs), strict=True):
            rows[i].append((j, 2 * kind + 1, 0))
            rows[j].append((i, 2 * kind + 2, 0))
        graph, rates = Arcs.of(rows), Rates()
        rates.number(Fraction(1))
        kinds, residues = np.arange(2 * len(arcs) + 1), next(rates.residues())

        def by_neighbours(colours: Colours) -> Colours:
            found: Colours = refined(graph, kinds, residues, np.array(colours)).tolist()
            return found

        colours = numbered(self.colours + other.colours)
        for to in matchings((self.names, other.names), colours, by_neighbours):
            if {(to[i], to[j], tag) for i, j, tag in self.arcs} == other.arcs:
                yield {name: other.names[j] for name, j in zip(self.names, to, strict=True)}
