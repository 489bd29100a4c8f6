"""Where JSIM's jobs go, through the nodes that take no time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from xml.etree.ElementTree import Element

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.jmt.elements import Findings, by_name, number
from pfqn.formats.jmt.parameters import Parameter

Pair = tuple[str, str]
Shares = dict[Pair, Fraction]
SERVERS = ("Server", "PSServer", "PreemptiveServer", "Delay")
_PASSAGES = ("ServiceTunnel", "LogTunnel", "ClassSwitch")
_LONGEST_PASSAGE = 100
_OTHER_MODELS = dict.fromkeys(
    ("Storage", "Linkage", "Enabling", "Timing", "Firing"),
    "the places and transitions of a Petri net",
) | {"Cache": "a cache"}


class Node:
    def __init__(self, name: str, element: Element) -> None:
        self.key = f"node {name}"
        self.sections = Parameter(element, self.key).parts
        missing = [Parameter(Element("missing"), self.key)] * 3
        self.entrance, self.server, self.router = (self.sections + missing)[:3]
        self.is_sink = self.entrance.kind == "JobSink"
        self.is_source = self.entrance.kind == "RandomSource"
        self.outputs: list[str] = []

    @property
    def size(self) -> float:
        size = number(self.entrance.find("size").text or "-1", f"{self.key}, size")
        return float("inf") if size < 0 else size

    def service(self, job_class: str) -> Parameter:
        section = self.entrance if self.is_source else self.server
        return section.find("ServiceStrategy").of_class(job_class)

    def passes(self, job_class: str) -> bool:
        """Whether these jobs spend no time here."""
        at_once = self.service(job_class).kind == "ZeroServiceTimeStrategy"
        return self.server.kind in _PASSAGES or (self.server.kind == "Delay" and at_once)


class Paths:
    def __init__(self, simulation: Element, findings: Findings) -> None:
        self.findings = findings
        self.classes = by_name(simulation.iterfind("userClass"), "class")
        named = by_name(simulation.iterfind("node"), "node")
        self.nodes = {name: Node(name, element) for name, element in named.items()}
        for node in self.nodes.values():
            for kind in (_OTHER_MODELS[s.kind] for s in node.sections if s.kind in _OTHER_MODELS):
                raise ModelError(f"this model has {kind}, so it is no queueing network.")
        for arc in simulation.iterfind("connection"):
            self.node(arc.get("target"))
            self.node(arc.get("source")).outputs.append(arc.get("target", ""))
        for node in self.nodes.values():
            known = ("Queue", "RandomSource", "JobSink"), (*SERVERS, *_PASSAGES), ("Router",)
            for section, kinds in zip(node.sections, known, strict=False):
                if section.kind not in kinds:
                    findings.lacks(node.key, f"the section {quote(section.kind)}")
        self.passed: dict[Pair, Shares | None] = {}
        # The stations that some job enters from a source, or from a node that takes no time.
        self.entered_freely: set[str] = set()

    def node(self, name: str | None) -> Node:
        if name is None or name not in self.nodes:
            raise ModelError(Fault("", f"there is no node {quote(name)}.", "Save it again in JMT."))
        return self.nodes[name]

    def is_closed(self, job_class: str) -> bool:
        if job_class not in self.classes:
            raise ModelError(Fault("", f"there is no class {quote(job_class)}."))
        return self.classes[job_class].get("type") == "closed"

    def onward(self, pair: Pair, depth: int = 0) -> Shares:
        """The stations and sinks that come next."""
        shares: Shares = defaultdict(Fraction)
        node = self.nodes[pair[0]]
        for step, share in self._steps(node, pair[1]):
            if depth or node.is_source:
                self.entered_freely.add(step[0])
            for end, part in self.resolved(step, depth).items():
                shares[end] += share * part
        return shares

    def resolved(self, pair: Pair, depth: int = 0) -> Shares:
        node = self.node(pair[0])
        self.is_closed(pair[1])
        if not node.passes(pair[1]):
            return {pair: Fraction(1)}
        if pair not in self.passed and depth < _LONGEST_PASSAGE:
            self.passed[pair] = None
            self.passed[pair] = self._through(node, pair, depth + 1)
        if (shares := self.passed.get(pair)) is None or node.is_source:
            self.findings.lacks(node.key, "a loop of nodes that take no time")
        return shares or {}

    def _through(self, node: Node, pair: Pair, depth: int) -> Shares:
        if node.server.kind != "ClassSwitch":
            return self.onward(pair, depth)
        shares: Shares = defaultdict(Fraction)
        row = node.server.find("matrix").of_class(pair[1])
        cells = {job_class: _share(row.of_class(job_class)) for job_class in self.classes}
        if not (total := sum(cells.values())):
            cause = f"the row of the class {quote(pair[1])} has nothing but zeros."
            raise ModelError(Fault(node.key, cause, "Give it a class to switch to."))
        for job_class in (own for own, cell in cells.items() if cell):
            for end, part in self.onward((pair[0], job_class), depth).items():
                shares[end] += cells[job_class] / total * part
        return shares

    def _steps(self, node: Node, job_class: str) -> Iterator[tuple[Pair, Fraction]]:
        strategy = node.router.find("RoutingStrategy").of_class(job_class)
        closed = self.is_closed(job_class)
        outputs = [name for name in node.outputs if not (closed and self.nodes[name].is_sink)]
        entries = [entry for own in strategy.parts for entry in own.parts]
        if strategy.kind in ("EmpiricalStrategy", "ClassSwitchRoutingStrategy"):
            for entry in entries:
                target, share = entry.find("stationName").text, _share(entry.find("probability"))
                switches = entry.find("EmpiricalEntryArray").parts
                parts = {s.find("className").text: _share(s.find("probability")) for s in switches}
                for becomes, part in (parts or {job_class: Fraction(1)}).items():
                    if share * part:
                        yield (target, becomes), share * part
        elif node.router.kind != "Router" or strategy.kind == "RandomStrategy" or len(outputs) < 2:
            yield from (((name, job_class), Fraction(1, len(outputs))) for name in outputs)
        else:
            self.findings.lacks(
                node.key, f"the routing {quote(strategy.name)}", "Route by probabilities."
            )
            yield from (((name, job_class), Fraction(1, len(outputs))) for name in outputs)


def _share(given: Parameter) -> Fraction:
    return Fraction(repr(number(given.text, f"{given.key}, probability", 0)))
