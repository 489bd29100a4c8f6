"""JSIM's models, as stations with routing. What no job reaches does not matter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.formats.jmt import forks
from pfqn.formats.jmt.elements import Findings, Pair, gathered, number, plain
from pfqn.formats.jmt.limits import Limits
from pfqn.formats.jmt.nodes import SERVERS, Node
from pfqn.formats.jmt.paths import Paths, Shares
from pfqn.formats.jmt.queues import discipline_of, impatience_of
from pfqn.formats.jmt.sources import Sources
from pfqn.formats.jmt.times import IMMEDIATE, as_service, service_of
from pfqn.model.schema import EXIT

_DEEPEST_FORK = 25


def read_jsim(simulation: Element) -> tuple[dict[str, Any], Findings]:
    """A node that takes no time becomes a station only once a reading has shown the need."""
    kept: set[str] = set()
    held: set[str] = set()
    while True:
        reader = _Reader(simulation, kept, held)
        data, needed = reader.model(), reader.paths.needed | reader.limits.held
        if needed <= kept and reader.limits.held <= held:
            return data, reader.findings
        kept, held = kept | needed, held | reader.limits.held


class _Reader:
    def __init__(self, simulation: Element, kept: Collection[str], held: Collection[str]) -> None:
        self.simulation, self.findings = simulation, Findings()
        self.paths = paths = Paths(simulation, self.findings, kept)
        self.sources = Sources(paths, held)
        self.populations = {
            name: number(own.get("customers"), f"class {name}", 0)
            for name, own in paths.classes.items()
            if paths.is_closed(name)
        }
        self.priorities = {
            name: number(own.get("priority", "0"), f"class {name}")
            for name, own in paths.classes.items()
        }
        self.routes: dict[Pair, Shares] = {}
        self._follow([*self.sources.starts, *self._starts()])
        self.limits = Limits(paths, self.routes, self.populations)

    def model(self) -> dict[str, Any]:
        paths = self.paths
        visitors: dict[str, list[str]] = {name: [] for name in paths.nodes}
        for name, job_class in self.routes:
            visitors[name].append(job_class)
        stations = {name: self._station(name, own) for name, own in visitors.items() if own}
        passed = {name for name, _ in paths.passed}
        for name, node in paths.nodes.items():
            if not (name in stations or name in passed or node.is_sink or node.is_source):
                self.findings.note(node.key, "no job comes here, so it is left out.")
        regions = self.limits.read(self.simulation, stations)
        # A station of no time would cost a product form, unless the model has none anyway.
        if paths.kept or any("waiting" in own for own in regions.values()):
            paths.needed |= self.sources.bypassed
        for name in self.sources.bypassed:
            self.findings.note(f"node {name}", "jobs that go straight to a sink are left out.")
        stations = self.sources.makers() | stations
        for (name, job_class), shares in self.routes.items():
            if shares:
                stations[name]["classes"][job_class] |= self._routing((name, job_class), shares)
        data = {"classes": self._classes(stations, regions), "stations": stations}
        if len(data["classes"]) == 1:
            for table in stations.values():
                table |= table.pop("classes").popitem()[1]
        references = {paths.classes[own].get("referenceSource") for own in self.populations}
        is_shared = len(references) == 1 and references <= stations.keys()
        return data | {"regions": regions} | ({"reference": references.pop()} if is_shared else {})

    def _classes(self, stations: dict[str, Any], regions: dict[str, Any]) -> dict[str, Any]:
        seen = {job_class for _, job_class in self.routes}
        names = [own for own in self.paths.classes if own in seen or self.populations.get(own)]
        is_ranked = len({self.priorities[own] for own in names}) > 1 and (
            any(own.get("discipline", "").startswith("priority") for own in stations.values())
            or any("waiting" in own for own in regions.values())
        )
        return {
            name: ({"population": self.populations[name]} if name in self.populations else {})
            | ({"priority": self.priorities[name]} if is_ranked else {})
            for name in names
        }

    def _starts(self) -> list[Pair]:
        placed = [
            (station.get("stationName", ""), own.get("refClass", ""))
            for station in self.simulation.iterfind("preload/stationPopulations")
            for own in station
            if own.get("refClass") in self.populations and number(own.get("population"), "preload")
        ]
        for name in (c for c, jobs in self.populations.items() if jobs):
            if all(name != job_class for _, job_class in placed):
                placed.append((self.paths.classes[name].get("referenceSource", ""), name))
        return [end for place in placed for end in self.paths.resolved(place)]

    def _follow(self, starts: list[Pair]) -> None:
        """Each visit has the classes of the jobs that were forked on the way, latest first."""
        frontier: list[tuple[Pair, tuple[str, ...]]] = [(pair, ()) for pair in starts]
        seen = set()
        for pair, parents in frontier:
            node = self.paths.nodes[pair[0]]
            visit = pair, parents[:1], len(parents)
            if visit in seen or self.paths.is_exit(pair[0]) or len(parents) > _DEEPEST_FORK:
                continue
            seen.add(visit)
            if node.is_join and parents:
                self.routes.setdefault(pair, {})
                pair, parents = (pair[0], parents[0]), parents[1:]
            if not self.routes.get(pair):
                self.routes[pair] = self.paths.onward(pair)
            inherited = (pair[1], *parents) if node.is_fork else parents
            frontier += [(own, inherited) for own in self.routes[pair]]

    def _station(self, name: str, visitors: list[str]) -> dict[str, Any]:
        """All but the routing and the limits."""
        node = self.paths.nodes[name]
        priorities = {own: self.priorities[own] for own in visitors}
        common: dict[str, Any] = {}
        if (name, visitors[0]) in self.sources.saturated:
            common = {"saturated": True, "source": True}
        elif name in self.sources.held:
            common = {"capacity": 1}
        elif node.server.kind == "Delay":
            common = {"servers": "inf"}
        elif node.server.kind in SERVERS:
            servers = min(node.server.number("maxJobs"), node.size)
            common = {"servers": "inf" if servers < 0 else servers}
            common |= discipline_of(node, priorities, self.findings)
        elif node.is_fork and (common := forks.limit_of(node)):
            order = discipline_of(node, priorities, self.findings)
            if order.get("discipline") != "FCFS":
                self.findings.lacks(node.key, "any discipline but FCFS before a fork")
        node.check_settings(visitors, self.findings)
        classes = {own: self._workload(node, (name, own)) for own in visitors}
        for job_class, table in classes.items():
            is_ranked = len(set(priorities.values())) > 1
            table |= impatience_of(node, job_class, is_ranked, self.findings)
            if common.get("discipline") in ("DPS", "GPS"):
                weight = node.server.find("serviceWeights").of_class(job_class).text
                table["weight"] = number(weight, f"{node.key}, serviceWeight")
        return gathered(common, classes)

    def _workload(self, node: Node, pair: Pair) -> dict[str, Any]:
        if pair in self.sources.saturated:
            return as_service(self.sources.saturated[pair])
        table = self.sources.arrivals(pair)
        if node.server.kind in SERVERS:
            return service_of(node.service(pair[1]), self.findings) | table
        if node.is_join:
            table["join"] = forks.quorum_of(node, pair[1], self.findings)
        return IMMEDIATE | table | ({"routing": EXIT} if node.is_sink else {})

    def _routing(self, pair: Pair, shares: Shares) -> dict[str, Any]:
        routing: dict[str, Fraction] = defaultdict(Fraction)
        for (target, becomes), share in shares.items():
            key = target if becomes == pair[1] else f"{target}:{becomes}"
            routing[EXIT if self.paths.is_exit(target) else key] += share
        if (choice := self.paths.choice(pair)) is None:
            return {"routing": {key: plain(share) for key, share in routing.items()}}
        found: dict[str, Any] = {"choice": choice, "routing": list(routing)}
        if choice == "fork":
            tasks = forks.branches_of(self.paths.nodes[pair[0]], pair[1], self.findings).values()
            found |= {"tasks": list(tasks)} if any(own != 1 for own in tasks) else {}
        return found
