"""JSIM's capacities and regions. Its rule sits on the receiver, and pfqn's on the sender."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.errors import quote
from pfqn.formats.jmt.differences import Party, bas_differences
from pfqn.formats.jmt.elements import Pair
from pfqn.formats.jmt.paths import Paths, Shares
from pfqn.formats.jmt.regions import Constraints, constraints_of
from pfqn.formats.jmt.times import IMMEDIATE
from pfqn.model.mechanisms import SHARING
from pfqn.numerics.graph import reachable

_MECHANISMS = {"BAS blocking": "BAS", "drop": "Loss"}
_WAITS = "waiting queue"


class Limits:
    """`held` are the sources that BAS can block."""

    def __init__(
        self, paths: Paths, routes: dict[Pair, Shares], populations: dict[str, int]
    ) -> None:
        self.paths, self.findings, self.routes = paths, paths.findings, routes
        self.senders: dict[Pair, list[Pair]] = defaultdict(list)
        self.number_of = {name: k for k, name in enumerate(paths.classes)}
        self.origins: list[list[int]] = [[] for _ in paths.classes]
        for pair, shares in routes.items():
            for target in shares:
                self.senders[target].append(pair)
                self.origins[self.number_of[target[1]]].append(self.number_of[pair[1]])
        has_forks = any(paths.nodes[name].is_fork for name, _ in routes)
        self.jobs = [math.inf if has_forks else populations.get(c, math.inf) for c in paths.classes]
        self.stations: dict[str, dict[str, Any]] = {}
        self.regions: dict[str, dict[str, Any]] = {}
        self.held: set[str] = set()
        # For a station, the mechanism that each of its routes needs.
        self.rules: dict[str, dict[tuple[Pair, Pair], str]] = defaultdict(dict)

    def read(self, simulation: Element, stations: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The regions. Capacities and mechanisms are added to `stations`."""
        self.stations = stations
        for name in stations:
            self._capacity(name)
        for name, job_class in self.paths.passed:
            if self.paths.nodes[name].size < self._most([job_class]):
                self.paths.needed.add(name)
        for region in simulation.iterfind("blockingRegion"):
            self._region(region)
        for fault in bas_differences(self._parties()):
            self.findings.note(fault.key, fault.cause)
        for name, rules in self.rules.items():
            self._set_mechanism(name, rules)
        return self.regions

    def _parties(self) -> dict[str, Party]:
        targets: dict[str, set[str]] = defaultdict(set)
        for (name, _), shares in self.routes.items():
            targets[name].update(target for target, _ in shares)
        return {
            name: Party(
                table.get("discipline") in SHARING,
                self.paths.nodes[name].server.kind == "Delay",
                frozenset(targets[name]),
                frozenset(q[0] for (_, q), how in self.rules.get(name, {}).items() if how == "BAS"),
            )
            for name, table in self.stations.items()
        }

    def _most(self, classes: Collection[str]) -> float:
        """The most jobs that can be in these classes at once."""
        origins = reachable(self.origins, [self.number_of[name] for name in classes])
        return sum(self.jobs[k] for k in origins)

    def _capacity(self, name: str) -> None:
        node, table = self.paths.nodes[name], self.stations[name]
        if node.size >= self._most(table["classes"]):
            return
        given = node.entrance.find("dropStrategies")
        rules = {own: given.of_class(own).text.strip() or "drop" for own in table["classes"]}
        kinds, discipline = set(rules.values()), table.get("discipline", "FCFS")
        if kinds == {_WAITS} and discipline == "FCFS" and node.server.kind != "Delay":
            cause = "jobs wait outside when it is full; they are counted here, with no capacity."
            self.findings.note(node.key, cause)
        elif node.is_fork:
            self.findings.lacks(node.key, "a capacity at a fork", "Make it unlimited.")
        elif _WAITS in kinds <= {_WAITS, "drop"} and discipline not in SHARING:
            cause = "the jobs that wait outside when it is full are counted only in the system."
            self.findings.note(node.key, cause)
            dropped = [own for own, rule in rules.items() if rule == "drop"]
            limits = Constraints({(1,) * len(rules): int(node.size)}, {}, dropped)
            self._add(node.key, name, [name], list(rules), limits)
        elif not kinds <= _MECHANISMS.keys():
            feature = f"the rule {' with '.join(map(quote, sorted(kinds)))} at this full station"
            self.findings.lacks(node.key, feature, "Choose drop or BAS blocking.")
        else:
            table["capacity"] = node.size
            if node.server.kind == "Delay":
                cause = "JMT 1.2.1 ignores the capacity of a delay; pfqn keeps it."
                self.findings.note(node.key, cause)
            for job_class, rule in rules.items():
                self._refuse(node.key, [name], job_class, _MECHANISMS[rule])

    def _refuse(self, key: str, members: list[str], job_class: str, how: str) -> None:
        if how == "Loss" and self.paths.is_closed(job_class):
            self.findings.lacks(key, "dropping the jobs of a closed class", "Use BAS blocking.")
        for target in ((name, job_class) for name in members):
            for sender in (own for own in self.senders[target] if own[0] not in members):
                if self.rules[sender[0]].setdefault((sender, target), how) != how:
                    feature = "a region that drops the jobs that its station would block"
                    self.findings.lacks(key, feature, "Give both the same rule.")
                if how == "BAS" and self.paths.nodes[sender[0]].is_source:
                    self.held.add(sender[0])
            for name in self.paths.feeders[target] if how == "BAS" else ():
                (self.held if self.paths.nodes[name].is_source else self.paths.needed).add(name)

    def _set_mechanism(self, name: str, rules: dict[tuple[Pair, Pair], str]) -> None:
        """A station has one. If it must wait too, a station of no time drops its jobs for it."""
        mechanism = self.stations[name]["blocking"] = min(rules.values())
        for sender, target in (route for route, how in rules.items() if how != mechanism):
            if self.paths.choice(sender) not in (None, "round-robin", "fork"):
                feature = "a choice between a destination that blocks and one that drops"
                self.findings.lacks(f"node {name}", feature, "Give both the same rule.")
            door = self.paths.unused(f"{name} to {target[0]}"), target[1]
            table = self.stations.setdefault(door[0], IMMEDIATE | {"blocking": "Loss"})
            table.setdefault("classes", {})[target[1]] = {"routing": target[0]}
            shares: dict[Pair, Fraction] = self.routes[sender]
            self.routes[sender] = {door if own == target else own: p for own, p in shares.items()}

    def _region(self, region: Element) -> None:
        title = region.get("name", "")
        named = [own.get("nodeName", "") for own in region.iterfind("regionNode")]
        names = [
            n
            for own in named
            if self.paths.node(own)
            for n in (own, *self.paths.parts.get(own, ()))
        ]
        pairs = [own for own in (*self.routes, *self.paths.passed) if own[0] in names]
        classes = list(dict.fromkeys(job_class for _, job_class in pairs))
        limits = constraints_of(region, classes, self._most, self.findings)
        if limits.totals or limits.class_max:
            self.paths.needed.update(name for name, _ in pairs if name not in self.stations)
            self.paths.needed.update(own[0] for own in pairs if own in self.paths.passed)
            members = [name for name in names if name in self.stations]
            if any(
                self.paths.nodes[own].is_fork or self.paths.nodes[own].is_join for own in members
            ):
                self.findings.lacks(f"region {title}", "a fork or a join inside a region")
            self._add(f"region {title}", title, members, classes, limits)

    def _add(
        self, key: str, title: str, members: list[str], classes: list[str], limits: Constraints
    ) -> None:
        refused = classes if limits.totals else list(limits.class_max)
        waiting = [own for own in classes if own not in limits.dropped]
        tables: list[dict[str, Any]] = [
            {"max": most}
            | ({"sizes": dict(zip(classes, sizes, strict=True))} if set(sizes) != {1} else {})
            for sizes, most in limits.totals.items()
        ] or [{}]
        tables[0] |= {"class_max": limits.class_max} if limits.class_max else {}
        if not set(refused).isdisjoint(waiting):
            if len(tables) > 1:
                self.findings.lacks(key, "jobs that wait for both places and memory", "Limit one.")
            tables[0]["waiting"] = waiting if limits.dropped else True
            self._keep_detours(members)
        else:
            for job_class in refused:
                self._refuse(key, members, job_class, "Loss")
            if len(members) == 1 and not any("sizes" in own for own in tables):
                return self._narrow(self.stations[members[0]], limits)
        for table in tables:
            while title in self.regions:
                title += "'"
            self.regions[title] = {"stations": members} | table
        return None

    def _narrow(self, station: dict[str, Any], limits: Constraints) -> None:
        tables = [(station, most) for most in limits.totals.values()]
        classes = station["classes"]
        tables += [(classes[own], most) for own, most in limits.class_max.items() if own in classes]
        for table, most in tables:
            table["capacity"] = min(most, table.get("capacity", most))
            if isinstance(table.get("servers"), int):
                table["servers"] = max(min(table["servers"], most), 1)

    def _keep_detours(self, members: list[str]) -> None:
        """A job that leaves the region for no time must still wait again."""
        for (name, _), shares in self.paths.passed.items():
            if any(target in members for target, _ in shares or ()) and any(
                name in self.paths.nodes[own].outputs for own in members
            ):
                self.paths.needed.add(name)
