"""JSIM's capacities and regions. Its rule sits on the receiver, and pfqn's on the sender."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.errors import quote
from pfqn.formats.jmt.differences import Party, bas_differences
from pfqn.formats.jmt.elements import number
from pfqn.formats.jmt.paths import Pair, Paths, Shares
from pfqn.numerics.graph import reachable

_MECHANISMS = {"BAS blocking": "BAS", "drop": "Loss"}
_WAITS = "waiting queue"
_REGION_KEYS = ("regionNode", "globalConstraint", "classConstraint", "dropRules")


class Limits:
    """Adds the capacities and mechanisms to `stations`."""

    def __init__(
        self,
        paths: Paths,
        routes: dict[Pair, Shares],
        populations: dict[str, int],
        stations: dict[str, dict[str, Any]],
    ) -> None:
        self.paths, self.findings, self.stations = paths, paths.findings, stations
        self.senders: dict[str, set[str]] = defaultdict(set)
        self.targets: dict[str, set[str]] = defaultdict(set)
        self.blocking: set[str] = set()
        number_of = {name: k for k, name in enumerate(paths.classes)}
        switches: list[list[int]] = [[] for _ in number_of]
        for (name, job_class), shares in routes.items():
            for target, becomes in shares:
                self.targets[name].add(target)
                self.senders[target] |= {name} - {target}
                switches[number_of[becomes]].append(number_of[job_class])
        self.number_of, self.origins = number_of, switches
        self.jobs = [populations.get(name, math.inf) for name in paths.classes]

    def read(self, simulation: Element) -> dict[str, Any]:
        """The network's own keys."""
        for name in self.stations:
            self._capacity(name)
        for name, job_class in self.paths.passed:
            if self.paths.nodes[name].size < self._most([job_class]):
                self.findings.lacks(f"node {name}", "a capacity where jobs spend no time")
        given = simulation.iterfind("blockingRegion")
        regions = {own.get("name", ""): self._region(own) for own in given}
        for fault in bas_differences({name: self._party(name) for name in self.stations}):
            self.findings.note(fault.key, fault.cause)
        return {"regions": {name: region for name, region in regions.items() if region}}

    def _party(self, name: str) -> Party:
        table, targets = self.stations[name], frozenset(self.targets[name])
        is_delay = self.paths.nodes[name].server.kind == "Delay"
        return Party(
            table.get("discipline") == "PS", is_delay, targets, (targets - {name}) & self.blocking
        )

    def _most(self, classes: Collection[str]) -> float:
        """The most jobs that can be in these classes at once."""
        origins = reachable(self.origins, [self.number_of[name] for name in classes])
        return sum(self.jobs[k] for k in origins)

    def _capacity(self, name: str) -> None:
        node, table = self.paths.nodes[name], self.stations[name]
        visitors = table["classes"]
        if node.size >= self._most(visitors):
            return
        given = node.entrance.find("dropStrategies")
        rules = sorted({given.of_class(own).text.strip() or "drop" for own in visitors})
        if rules == [_WAITS] and table.get("discipline") == "FCFS":
            cause = "jobs wait outside when it is full; they are counted here, with no capacity."
            self.findings.note(node.key, cause)
        elif len(rules) > 1 or rules[0] not in _MECHANISMS:
            feature = f"the rule {' with '.join(map(quote, rules))} at this full station"
            self.findings.lacks(node.key, feature, "Choose drop or BAS blocking for all classes.")
        elif rules[0] != "drop" and name in self.paths.entered_freely:
            feature = "BAS blocking of a source, a router or a class switch"
            self.findings.lacks(node.key, feature, "Choose drop, or put a queue before it.")
        else:
            table["capacity"] = node.size
            self.blocking |= {name} if rules[0] != "drop" else set()
            if node.server.kind == "Delay":
                self.findings.note(
                    node.key, "JMT 1.2.1 ignores the capacity of a delay; pfqn keeps it."
                )
            self._refuse(node.key, [name], visitors, _MECHANISMS[rules[0]])

    def _refuse(self, key: str, members: list[str], classes: Collection[str], how: str) -> None:
        if how == "Loss" and any(map(self.paths.is_closed, classes)):
            self.findings.lacks(key, "dropping the jobs of a closed class", "Use BAS blocking.")
        for sender in sorted({own for name in members for own in self.senders[name]} - {*members}):
            if self.stations[sender].setdefault("blocking", how) != how:
                feature = "a sender that one destination blocks and another drops"
                self.findings.lacks(f"node {sender}", feature, "Give both the same rule.")

    def _region(self, region: Element) -> dict[str, Any] | None:
        key = f"region {region.get('name')}"
        names = [own.get("nodeName", "") for own in region.iterfind("regionNode")]
        members = [name for name in names if self.paths.node(name) and name in self.stations]
        classes = {own: None for name in members for own in self.stations[name]["classes"]}
        for element in (own for own in region if own.tag not in _REGION_KEYS):
            neutral = "1" if element.tag in ("classWeight", "classSize") else "-1"
            if any(v != neutral for k, v in element.items() if k != "jobClass"):
                self.findings.lacks(key, f"the setting {quote(element.tag)}")
        # The key None stands for all classes together.
        limits: dict[str | None, int] = {}
        for own in (*region.iterfind("globalConstraint"), *region.iterfind("classConstraint")):
            whose = own.get("jobClass")
            most = number(own.get("maxJobs") or own.get("maxJobsPerClass"), key)
            if whose in (None, *classes) and 0 <= most < self._most([whose] if whose else classes):
                whose = whose if len(classes) > 1 else None
                limits[whose] = min(most, limits.get(whose, most))
        if not limits:
            return None
        refused = classes if None in limits else [own for own in limits if own]
        drops = {o.get("jobClass"): o.get("dropThisClass") for o in region.iterfind("dropRules")}
        if any(drops.get(own) != "true" for own in refused):
            self.findings.lacks(key, "jobs that wait outside a region", "Let it drop them.")
        elif len(members) < len(names):
            self.findings.lacks(key, "a region with a node at which no job is served")
        else:
            self._refuse(key, members, refused, "Loss")
        if len(members) > 1:
            if limits.keys() != {None}:
                self.findings.lacks(key, "a limit for each class in a region of several stations")
            return {"stations": members, "max": limits.get(None)}
        station = self.stations[members[0]]
        for whose, most in limits.items():
            table = station if whose is None else station["classes"][whose]
            table["capacity"] = min(most, table.get("capacity", most))
        return None
