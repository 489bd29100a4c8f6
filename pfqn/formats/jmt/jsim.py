"""JSIM's models, as stations with routing. What no job reaches does not matter."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.errors import quote
from pfqn.formats.jmt.elements import Findings, gathered, number
from pfqn.formats.jmt.limits import Limits
from pfqn.formats.jmt.parameters import Parameter, service_of
from pfqn.formats.jmt.paths import Node, Pair, Paths, Shares
from pfqn.model.schema import EXIT

_ORDERS = {"TailStrategy": "FCFS", "RandStrategy": "RAND", "LCFSPRStrategy": "LCFS-PR"}
_ORDER_NAMES = {"HeadStrategy": "LCFS without preemption"}
# These are read, or mean nothing by themselves.
_SETTINGS = (
    *("size", "dropStrategies", "retrialDistributions", "FCFSstrategy", "QueuePutStrategy"),
    *("maxJobs", "ServiceStrategy", "PSStrategy", "serviceWeights", "serverNames"),
    *("schedulingPolicy",),
)
# Any other is harmless only with these values, or as these classes.
_NEUTRAL = {
    "numberOfVisits": ("1",),
    "classParallelism": ("1",),
    "serverCompatibilities": ("true",),
    "maxRunning": ("-1",),
}
_NOTHING = ("ZeroServiceTimeStrategy", "DisabledServiceTimeStrategy")


def read_jsim(simulation: Element, findings: Findings) -> dict[str, Any]:
    return _Reader(simulation, findings).model()


def _plain(share: Fraction) -> Any:
    """A third stays exact."""
    exact = share.denominator > 10**6 or Fraction(repr(float(share))) == share
    return float(share) if exact else str(share)


class _Reader:
    def __init__(self, simulation: Element, findings: Findings) -> None:
        self.simulation, self.findings = simulation, findings
        self.paths = Paths(simulation, findings)
        self.routes: dict[Pair, Shares] = {}
        self.arrivals: dict[Pair, Fraction] = defaultdict(Fraction)
        self.populations = {
            name: number(own.get("customers"), f"class {name}", 0)
            for name, own in self.paths.classes.items()
            if self.paths.is_closed(name)
        }

    def model(self) -> dict[str, Any]:
        self._follow([*self._sources(), *self._starts()])
        visitors: dict[str, list[str]] = {name: [] for name in self.paths.nodes}
        for name, job_class in self.routes:
            visitors[name].append(job_class)
        stations = {name: self._station(name, own) for name, own in visitors.items() if own}
        passed = {name for name, _ in self.paths.passed}
        for name, node in self.paths.nodes.items():
            if not (name in stations or name in passed or node.is_sink or node.is_source):
                self.findings.note(node.key, "no job comes here, so it is left out.")
        seen = {job_class for _, job_class in self.routes}
        classes = {
            name: {"population": self.populations[name]} if name in self.populations else {}
            for name in self.paths.classes
            if name in seen or self.populations.get(name)
        }
        limits = Limits(self.paths, self.routes, self.populations, stations)
        data = {"classes": classes, "stations": stations, **limits.read(self.simulation)}
        if len(classes) == 1:
            for table in stations.values():
                table |= table.pop("classes").popitem()[1]
        return data

    def _sources(self) -> list[Pair]:
        """With one class, a source that is not Poisson is a saturated station that drops."""
        starts = []
        for name, node in self.paths.nodes.items():
            for job_class in self.paths.classes if node.is_source else ():
                strategy = node.service(job_class)
                if self.paths.is_closed(job_class) or not strategy.parts:
                    continue
                service = service_of(strategy)
                if isinstance(service, dict) and "rate" in service:
                    for pair, share in self.paths.onward((name, job_class)).items():
                        self.arrivals[pair] += share * Fraction(repr(service["rate"]))
                elif len(self.paths.classes) == 1:
                    starts.append((name, job_class))
                else:
                    self.findings.lacks(node.key, "arrivals that are not Poisson, with classes")
        return [*starts, *self.arrivals]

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

    def _follow(self, frontier: list[Pair]) -> None:
        for pair in frontier:
            if pair not in self.routes and not self.paths.nodes[pair[0]].is_sink:
                self.routes[pair] = self.paths.onward(pair)
                frontier += self.routes[pair]

    def _station(self, name: str, visitors: list[str]) -> dict[str, Any]:
        node = self.paths.nodes[name]
        classes = {job_class: self._workload(node, (name, job_class)) for job_class in visitors}
        if node.is_source:
            return gathered({"saturated": True}, classes)
        for setting in (*node.entrance.parts, *node.server.parts):
            if not _is_harmless(setting):
                self.findings.lacks(node.key, f"the setting {quote(setting.name)}")
        if node.server.kind == "Delay":
            return gathered({"servers": "inf"}, classes)
        servers = min(node.server.number("maxJobs"), node.size)
        common = {"servers": "inf" if servers < 0 else servers}
        return gathered(common | {"discipline": self._discipline(node, visitors)}, classes)

    def _workload(self, node: Node, pair: Pair) -> dict[str, Any]:
        service = service_of(node.service(pair[1]))
        if isinstance(service, str):
            self.findings.lacks(node.key, service, "Choose another distribution.")
            return {}
        routing: dict[str, Fraction] = defaultdict(Fraction)
        for (target, becomes), share in self.routes[pair].items():
            key = target if becomes == pair[1] else f"{target}:{becomes}"
            routing[EXIT if self.paths.nodes[target].is_sink else key] += share
        rate = {"arrival_rate": _plain(self.arrivals[pair])} if pair in self.arrivals else {}
        return service | rate | {"routing": {key: _plain(p) for key, p in routing.items()}}

    def _discipline(self, node: Node, visitors: list[str]) -> str:
        def kinds(section: Parameter, name: str) -> set[str]:
            found = {section.find(name).of_class(own).kind for own in visitors} - {""}
            if len({self.paths.classes[own].get("priority") for own in visitors}) > 1:
                return found
            return {kind.removesuffix("Priority") for kind in found}

        if node.server.kind == "PSServer":
            weights = {node.server.find("serviceWeights").of_class(own).text for own in visitors}
            alike = {"EPSStrategy", *["DPSStrategy"] * (len(weights) == 1)}
            found, known = kinds(node.server, "PSStrategy") - alike, "PS"
        else:
            found = kinds(node.entrance, "QueuePutStrategy") or {"TailStrategy"}
            known = _ORDERS.get(min(found), "FCFS")
            if len(found) == 1:
                found -= _ORDERS.keys()
        if known == "LCFS-PR" and node.server.kind != "PreemptiveServer":
            self.findings.note(
                node.key, "JMT preempts only with a PreemptiveServer; pfqn does so here."
            )
        for kind in sorted(found):
            order = _ORDER_NAMES.get(kind, f"the discipline {kind}")
            feature = "priorities" if kind.endswith("Priority") else order
            self.findings.lacks(node.key, feature, "Choose FCFS, PS, LCFS-PR or RAND for all.")
        return known


def _is_harmless(setting: Parameter) -> bool:
    if setting.name in _SETTINGS or setting.kind == "QueuePutStrategy":
        return True
    if setting.name in ("ServerStrategy", "serversPerServerType"):
        return setting.name == "ServerStrategy" or len(setting.parts) < 2
    values = {(own.text or "").strip() for own in setting.element.iter("value")}
    idle = setting.parts or values or setting.element.get("array") == "true"
    nested = (own for own in setting.parts if not (own.parts or own.text or own.kind in _NOTHING))
    return bool(idle) and values <= {"null", *_NEUTRAL.get(setting.name, ())} and not any(nested)
