"""The sections of a JSIM node, written. JMT reads parameters by position, so order matters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.formats.jmt import objects
from pfqn.formats.jmt.names import CHOICES, ORDERS, PREEMPTIVE_ORDERS, SHARINGS
from pfqn.formats.jmt.objects import STRATEGIES, element, java, per_class, timing, value
from pfqn.formats.jmt.outline import Outline
from pfqn.model.mechanisms import PREEMPTIVE, SHARING, TIES, Blocking, Discipline
from pfqn.model.service import Service, exponential
from pfqn.structure.stations import UNLIMITED

_TUNNEL = "ServiceTunnel"
_ROUTINGS = {choice: kind for kind, choice in CHOICES.items()}


def put_strategy(outline: Outline, i: int) -> str:
    rule = outline.discipline(i)
    if rule in SHARING:
        return "TailStrategy"
    order = (outline.view.stations[i].ties or Discipline.FCFS) if rule in TIES else rule
    names = PREEMPTIVE_ORDERS if rule in PREEMPTIVE else ORDERS
    return next(k for k, own in names.items() if own is order) + "Priority" * (rule in TIES)


class Sections:
    def __init__(self, outline: Outline) -> None:
        self.outline, self.view, self.scope = outline, outline.view, outline.network.scope

    def of_station(self, i: int) -> list[Element]:
        outline = self.outline
        if i in outline.streams:
            return [*self._source(outline.streams[i]), self._router(i)]
        if outline.is_fork(i):
            return [self._queue(), element("section", className=_TUNNEL), self._fork(i)]
        if outline.is_join(i):
            return [self._join(i), element("section", className=_TUNNEL), self._router(i)]
        return [self._queue(i), self._server(i), self._router(i)]

    def of_arrivals(self) -> list[Element]:
        """One source sends all that arrives at the stations."""
        view, outline = self.view, self.outline
        streams, shares = {}, {}
        for name in outline.classes:
            pairs = {view.names[i]: outline.visitors[i].get(name, -1) for i in outline.entries}
            rates = {
                k: self.scope.value(view.arrivals[p])
                for k, p in pairs.items()
                if p in view.arrivals and p not in view.streams
            }
            if total := sum(rates.values()):
                streams[name] = Service("plain", (("rate", float(total)),))
            shares[name] = {k: rate / total for k, rate in rates.items()}
            for k, p in (own for own in pairs.items() if own[1] in view.streams):
                streams[name], shares[name] = view.streams[p], {k: 1}
        return [*self._source(streams), self._routed(lambda own: objects.routing(shares[own]))]

    def of_switch(self, i: int, j: int) -> list[Element]:
        ways = {c: self.outline.ways[i].get(c, {}).get(j, {c: 1}) for c in self.outline.classes}
        rows = {c: {k: x / sum(own.values()) for k, x in own.items()} for c, own in ways.items()}
        return [
            self._queue(),
            element("section", objects.switch_matrix(rows), className="ClassSwitch"),
            self._routed(lambda _: objects.routing({self.view.names[j]: 1})),
        ]

    def _each(self, kind: str, name: str, entry: Callable[[str], Element]) -> Element:
        return per_class(kind, name, {own: entry(own) for own in self.outline.classes})

    def _strategies(self, name: str, entry: Callable[[str], Element]) -> Element:
        return self._each(f"{STRATEGIES}.{name}", name, entry)

    def _source(self, streams: Mapping[str, Service]) -> list[Element]:
        times = self._strategies("ServiceStrategy", lambda c: timing(streams.get(c), self.scope))
        return [
            element("section", times, className="RandomSource"),
            element("section", className=_TUNNEL),
        ]

    def _queue(self, i: int | None = None) -> Element:
        """Without a station, one that has room for all, in order."""
        room, rule, order = UNLIMITED, "drop", "TailStrategy"
        if i is not None:
            room, order = int(self.view.room[i]), put_strategy(self.outline, i)
            rule = "BAS blocking" if Blocking.BAS in self.outline.rules[i] else rule
        put = f"{STRATEGIES}.QueuePutStrategies.{order}", order
        settings = [
            value("size", room if room < UNLIMITED else -1),
            self._each("java.lang.String", "dropStrategies", lambda _: value("dropStrategy", rule)),
            java(f"{STRATEGIES}.QueueGetStrategies.FCFSstrategy", "FCFSstrategy"),
            self._strategies("QueuePutStrategy", lambda _: java(*put)),
        ]
        if i is not None and self.view.is_impatient[i]:
            kind = f"{objects.IMPATIENCE}.Impatience"
            settings.append(self._each(kind, "Impatience", lambda own: self._impatience(i, own)))
        return element("section", *settings, className="Queue")

    def _impatience(self, i: int, job_class: str) -> Element:
        chances = self.view.balking.get(self.outline.visitors[i].get(job_class, -1))
        patience = self.outline.setting(i, "patience", job_class)
        return objects.impatience(patience, chances, self.scope)

    def _server(self, i: int) -> Element:
        view, visitors, rule = self.view, self.outline.visitors[i], self.outline.discipline(i)

        def times(name: str) -> Element:
            if (p := visitors.get(name)) is None:
                return timing(view.stations[i].service or exponential(1), self.scope)
            if view.by_load[p]:
                ranges = objects.load_ranges(view.service(p), view.by_load[p], self.scope)
                return objects.by_ranges(ranges, self.scope)
            return timing(view.service(p), self.scope)

        def weight(name: str) -> Element:
            return value("weight", float(view.weights[visitors[name]] if name in visitors else 1))

        service = self._strategies("ServiceStrategy", times)
        # JMT ignores the capacity of a delay, so one that has any gets a server for each place.
        if (servers := int(min(view.servers[i], view.room[i]))) == UNLIMITED:
            return element("section", service, className="Delay")
        visits = self._each("java.lang.Integer", "numberOfVisits", lambda _: value("visits", 1))
        settings = [value("maxJobs", servers), visits, service]
        if rule not in SHARING:
            kind = "PreemptiveServer" if rule in PREEMPTIVE else "Server"
            return element("section", *settings, className=kind)
        kind = next(name for name, own in SHARINGS.items() if own is rule)
        return element(
            "section",
            *settings,
            self._strategies(
                "PSStrategy", lambda _: java(f"{STRATEGIES}.PSStrategies.{kind}", kind)
            ),
            self._each("java.lang.Double", "serviceWeights", weight),
            className="PSServer",
        )

    def _routed(self, strategy: Callable[[str], Element]) -> Element:
        return element("section", self._strategies("RoutingStrategy", strategy), className="Router")

    def _router(self, i: int) -> Element:
        outline = self.outline

        def strategy(name: str) -> Element:
            if name in outline.visitors[i] and (
                choice := self.view.choices[outline.visitors[i][name]]
            ):
                kind = _ROUTINGS[choice]
                return java(f"{STRATEGIES}.RoutingStrategies.{kind}", kind)
            ways = outline.ways[i].get(name, {}).items()
            return objects.routing({outline.next_node[i, j]: sum(own.values()) for j, own in ways})

        return self._routed(strategy)

    def _fork(self, i: int) -> Element:
        most = self.view.count(self.view.stations[i].max_forked)
        return element(
            "section",
            value("jobsPerLink", 1),
            value("block", most if most < UNLIMITED else -1),
            value("isSimplifiedFork", "false", "Boolean"),
            self._strategies("ForkStrategy", lambda own: self._branches(i, own)),
            className="Fork",
        )

    def _branches(self, i: int, job_class: str) -> Element:
        outline, network = self.outline, self.outline.network
        keys = list(outline.setting(i, "routing", job_class) or ())
        given = outline.setting(i, "tasks", job_class) or (1,)
        tasks: dict[str, dict[str, Any]] = {}
        for key, own in zip(keys, given * len(keys) if len(given) == 1 else given, strict=False):
            name, becomes = network.target(key)
            node = outline.next_node[i, self.view.index.get(name, self.view.size)]
            chances = own if isinstance(own, Mapping) else {self.view.count(own): 1}
            counts = {int(n): self.scope.value(chance) for n, chance in chances.items()}
            tasks.setdefault(node, {})[becomes or job_class] = counts
        return objects.branches(tasks, job_class)

    def _join(self, i: int) -> Element:
        def strategy(name: str) -> Element:
            given = self.outline.setting(i, "join", name) or math.inf
            quorum = -1 if given == math.inf else self.view.count(given)
            kind = "NormalJoin" if quorum < 0 else "PartialJoin"
            return java(f"{STRATEGIES}.JoinStrategies.{kind}", kind, value("numRequired", quorum))

        return element("section", self._strategies("JoinStrategy", strategy), className="Join")
