"""Where JSIM's jobs go, through the nodes that take no time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from fractions import Fraction
from xml.etree.ElementTree import Element

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.jmt.elements import Findings, Pair, by_name
from pfqn.formats.jmt.forks import branches_of
from pfqn.formats.jmt.names import CHOICES
from pfqn.formats.jmt.nodes import Node

Shares = dict[Pair, Fraction]
_LONGEST_PASSAGE = 100


class Paths:
    """Sources, sinks and nodes that take no time are passed over, unless they are `kept`.

    Those that turn out to be `needed` as stations are collected, for another reading.
    """

    def __init__(self, simulation: Element, findings: Findings, kept: Collection[str]) -> None:
        self.findings = findings
        self.classes = by_name(simulation.iterfind("userClass"), "class")
        named = by_name(simulation.iterfind("node"), "node")
        self.nodes = {name: Node(name, element) for name, element in named.items()}
        for arc in simulation.iterfind("connection"):
            self.node(arc.get("target"))
            self.node(arc.get("source")).outputs.append(arc.get("target", ""))
        # For a node, the stations that were added to do a part of its work.
        self.parts: dict[str, list[str]] = defaultdict(list)
        for name, node in list(self.nodes.items()):
            node.check_sections(findings)
            if node.server.kind == "ClassSwitch" and any(
                self.choice((name, own)) for own in self.classes
            ):
                self._split(name, node)
        self.kept = {*kept, *(k for k, own in self.nodes.items() if own.is_fork or own.is_join)}
        self.needed: set[str] = set()
        self.passed: dict[Pair, Shares | None] = {}
        # For a pair, the nodes that send to it and that are passed over.
        self.feeders: dict[Pair, set[str]] = defaultdict(set)

    def _split(self, name: str, node: Node) -> None:
        """The class is switched first, and then the new class chooses."""
        second = Element("node")
        second.extend(Element("section", className=own) for own in ("Queue", "ServiceTunnel"))
        second.append(node.router.element)
        router = self.unused(f"{name} (router)")
        self.nodes[router] = Node(name, second)
        self.nodes[router].outputs, node.outputs = node.outputs, [router]
        self.parts[name].append(router)

    def unused(self, name: str) -> str:
        return self.unused(f"{name}'") if name in self.nodes else name

    def node(self, name: str | None) -> Node:
        if name is None or name not in self.nodes:
            raise ModelError(Fault("", f"there is no node {quote(name)}.", "Save it again in JMT."))
        return self.nodes[name]

    def is_closed(self, job_class: str) -> bool:
        if job_class not in self.classes:
            raise ModelError(Fault("", f"there is no class {quote(job_class)}."))
        return self.classes[job_class].get("type") == "closed"

    def is_exit(self, name: str) -> bool:
        return name in self.nodes and self.nodes[name].is_sink and name not in self.kept

    def passes(self, pair: Pair) -> bool:
        return self.node(pair[0]).takes_no_time(pair[1]) and pair[0] not in self.kept

    def choice(self, pair: Pair) -> str | None:
        """How these jobs pick their destination, unless by chance."""
        node = self.nodes[pair[0]]
        if node.is_fork:
            return "fork"
        kind = node.router.find("RoutingStrategy").of_class(pair[1]).kind
        return CHOICES.get(kind) if len(self._outputs(pair)) > 1 else None

    def onward(self, pair: Pair, depth: int = 0) -> Shares:
        """The stations and sinks that come next."""
        shares: Shares = defaultdict(Fraction)
        is_passed = depth or (self.nodes[pair[0]].is_source and pair[0] not in self.kept)
        for becomes, chance in self._switched(pair):
            steps = list(self._steps((pair[0], becomes)))
            if self.choice((pair[0], becomes)):
                targets = [step for step, _ in steps]
                sinks = [name for name, _ in targets if self.is_exit(name)]
                self.needed.update(sinks * (len(sinks) > 1), [pair[0]] * bool(is_passed))
                self.needed.update(step[0] for step in targets if self.passes(step))
            for step, share in steps:
                if is_passed:
                    self.feeders[step].add(pair[0])
                for end, part in self.resolved(step, depth).items():
                    shares[end] += chance * share * part
        return shares

    def resolved(self, pair: Pair, depth: int = 0) -> Shares:
        node = self.node(pair[0])
        self.is_closed(pair[1])
        if node.is_source:
            self.findings.lacks(node.key, "jobs that go to a source")
            return {}
        if not self.passes(pair):
            return {pair: Fraction(1)}
        if pair not in self.passed and depth < _LONGEST_PASSAGE:
            self.passed[pair] = None
            self.passed[pair] = self.onward(pair, depth + 1)
        if (shares := self.passed.get(pair)) is None:
            self.findings.lacks(node.key, "a loop of nodes that take no time")
        return shares or {}

    def _switched(self, pair: Pair) -> list[tuple[str, Fraction]]:
        node = self.nodes[pair[0]]
        if node.server.kind != "ClassSwitch":
            return [(pair[1], Fraction(1))]
        row = node.server.find("matrix").of_class(pair[1])
        cells = {job_class: row.of_class(job_class).share for job_class in self.classes}
        if not (total := sum(cells.values())):
            cause = f"the row of the class {quote(pair[1])} has nothing but zeros."
            raise ModelError(Fault(node.key, cause, "Give it a class to switch to."))
        return [(job_class, cell / total) for job_class, cell in cells.items() if cell]

    def _outputs(self, pair: Pair) -> list[str]:
        closed = self.is_closed(pair[1])
        outputs = dict.fromkeys(self.nodes[pair[0]].outputs)
        return [name for name in outputs if not (closed and self.nodes[name].is_sink)]

    def _steps(self, pair: Pair) -> Iterator[tuple[Pair, Fraction]]:
        node, job_class, outputs = self.nodes[pair[0]], pair[1], self._outputs(pair)
        strategy = node.router.find("RoutingStrategy").of_class(job_class)
        if node.is_fork:
            branches = branches_of(node, job_class, self.findings)
            yield from ((step, Fraction(1, len(branches))) for step in branches)
        elif pair[0] in self.parts:
            yield (outputs[0], job_class), Fraction(1)
        elif strategy.kind in ("EmpiricalStrategy", "ClassSwitchRoutingStrategy"):
            for entry in (entry for own in strategy.parts for entry in own.parts):
                target, share = entry.find("stationName").text, entry.find("probability").share
                switches = entry.find("EmpiricalEntryArray").parts
                parts = {s.find("className").text: s.find("probability").share for s in switches}
                for becomes, part in (parts or {job_class: Fraction(1)}).items():
                    if share * part:
                        yield (target, becomes), share * part
        else:
            is_known = node.router.kind != "Router" or strategy.kind in ("RandomStrategy", *CHOICES)
            if len(outputs) > 1 and not is_known:
                feature = f"the routing {quote(strategy.name)}"
                self.findings.lacks(node.key, feature, "Route by probabilities.")
            yield from (((name, job_class), Fraction(1, len(outputs))) for name in outputs)
