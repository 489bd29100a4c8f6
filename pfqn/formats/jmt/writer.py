"""A network as a .jsimg file. JMT reads parameters by position, so their order matters."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from pfqn.errors import Fault, NotApplicableError, PfqnWarning, printable
from pfqn.formats.jmt.differences import Party, bas_differences
from pfqn.formats.jmt.objects import (
    STRATEGIES,
    element,
    java,
    per_class,
    routing,
    switch_matrix,
    timing,
    value,
)
from pfqn.model.features import BASIC, require_support
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.network import Network
from pfqn.model.schema import Station
from pfqn.model.service import Service
from pfqn.model.unbound import require_values
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing

SUPPORTS = BASIC
_ORDERS = {Discipline.RAND: "RandStrategy", Discipline.LCFS_PR: "LCFSPRStrategy"}
_SERVERS = {Discipline.PS: "PSServer", Discipline.LCFS_PR: "PreemptiveServer"}
_SCHEMA = "xsi:noNamespaceSchemaLocation"
_INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"


def write(network: Network) -> str:
    require_support(network, SUPPORTS, "the JMT writer")
    require_values(network)
    if not View(network).has_routing:
        network = with_routing(network)
    writer = _Writer(View(network))
    if faults := [Fault(key, f"JMT cannot express {what}.") for key, what in writer.obstacles()]:
        lines = [fault.describe(network.source) for fault in faults[:50]]
        fix = "  Write TOML instead, or look for an equivalent model with `pfqn rewrite`."
        raise NotApplicableError("\n".join([*lines, fix]))
    root = writer.archive()
    for fault in bas_differences(writer.parties()):
        warnings.warn(fault.describe(network.source), PfqnWarning, stacklevel=3)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


class _Writer:
    def __init__(self, view: View) -> None:
        self.view, self.network = (view, view.network)
        self.classes = {name or "Class1": name for name in view.classes}
        self.source, self.sink = (self._unused(name) for name in ("Source", "Sink"))
        self.rules: dict[int, set[Blocking | None]] = {j: set() for j in range(view.size)}
        for i, j in view.arc_list(view.refusable_arcs):
            self.rules[j].add(view.mechanisms[i])
        for j in (j for j in view.entries if view.refuses[j]):
            self.rules[j].add(Blocking.LOSS)
        # JMT 1.2.1 switches classes only at a node of its own, so each such arc gets one.
        ends = [*view.names, self.sink]
        self.switches = {
            (i, j): self._unused(f"Switch {i + 1} to {j + 1}")
            for p, route in enumerate(view.routes)
            for q in route
            if q < view.pair_count and view.class_of[q] != view.class_of[p]
            for i, j in [(view.station_of[p], view.station_of[q])]
        }
        self.next_node = {arc: self.switches.get(arc, ends[arc[1]]) for arc in self._arcs()}

    def parties(self) -> dict[str, Party]:
        view, names = self.view, [*self.view.names, self.sink]
        holding = view.refusable_arcs & view.uses(Blocking.BAS)[view.senders]
        targets, awaited = (view.successors(arcs) for arcs in (view.senders >= 0, holding))
        return {
            names[i]: Party(
                self._discipline(i) is Discipline.PS,
                view.servers[i] == UNLIMITED == view.room[i],
                frozenset(names[j] for j in targets[i]),
                frozenset(names[j] for j in awaited[i]),
            )
            for i in range(view.size)
        }

    def _discipline(self, i: int) -> Discipline:
        """With a server for every job, none matters."""
        is_delay = self.view.servers[i] == UNLIMITED
        return Discipline.FCFS if is_delay else self.view.stations[i].discipline

    def _unused(self, name: str) -> str:
        return self._unused(f"{name}'") if name in self.view.index else name

    def obstacles(self) -> Iterable[tuple[str, str]]:
        network, view = self.network, self.view
        controls = [network.population_limits, *network.classes.values()]
        if any(
            c and (c.min or c.max or c.arrival_factors or c.departure_factors) for c in controls
        ):
            yield "population_limits", "limits on the population"
        yield from ((f"regions.{name}", "this region") for name in view.regions)
        if network.deadlock == "swap":
            yield "deadlock", "swaps"
        for name in (*view.names, *self.classes):
            if printable(name) != name:
                yield name, "a name with control characters"
        for i, (name, station) in enumerate(zip(view.names, view.stations, strict=True)):
            key, workloads = f"stations.{name}", [station, *station.classes.values()]
            features = {
                "rate_factors": any(own.rate_factors for own in workloads),
                "acceptance": any(own.acceptance for own in workloads),
                "a capacity for some classes": view.limits_classes[i],
                "routing that reads the state": view.adaptive[i],
                "a saturated station": station.saturated,
                "a class switch on the way to a station that blocks after service": any(
                    Blocking.BAS in self.rules[j] for sender, j in self.switches if sender == i
                ),
                "a full station that blocks some jobs and drops others": len(self.rules[i]) > 1,
            }
            yield from ((key, feature) for feature, is_used in features.items() if is_used)
            if view.refusable[i] and view.mechanisms[i] not in (Blocking.BAS, Blocking.LOSS):
                yield key, f"{view.mechanisms[i]} blocking"

    def archive(self) -> Element:
        view, title = self.view, printable(self.network.name or "model")
        nodes = [self._node(i, station) for i, station in enumerate(view.stations)]
        nodes += [self._switch(*arc) for arc in self.switches]
        arcs = [(view.names[i], name) for (i, _), name in self.next_node.items()]
        arcs += [(name, view.names[j]) for (_, j), name in self.switches.items()]
        if not view.is_closed:
            sink = element("node", element("section", className="JobSink"), name=self.sink)
            nodes = [self._source(), *nodes, sink]
            arcs += [(self.source, view.names[j]) for j in view.entries]
        measures = [
            element(
                "measure", alpha="0.01", precision="0.03", name=f"{name}_{kind}", type=kind,
                nodeType="station", referenceNode=name, referenceUserClass="",
            )
            for name in view.names
            for kind in ("Throughput", "Number of Customers")
        ]  # fmt: skip
        simulation = element(
            "sim",
            *map(self._class, self.classes),
            *nodes,
            *measures,
            *(element("connection", source=a, target=b) for a, b in arcs),
            *self._preload(),
            **{"name": title, "maxSamples": "1000000", _SCHEMA: "SIMmodeldefinition.xsd"},
        )
        picture = element(
            "jmodel",
            *(element("userClass", name=name, color="#FF0000FF") for name in self.classes),
            *(
                element("station", _position(k), name=node.get("name", ""))
                for k, node in enumerate(nodes)
            ),
            **{_SCHEMA: "JModelGUI.xsd"},
        )
        settings = {"xmlns:xsi": _INSTANCE, _SCHEMA: "Archive.xsd", "name": title, "timestamp": ""}
        return element("archive", simulation, picture, **settings)

    def _arcs(self) -> list[tuple[int, int]]:
        return self.view.arc_list(self.view.senders >= 0)

    def _pair(self, i: int, job_class: str) -> int | None:
        kind = list(self.classes).index(job_class)
        return next((p for p in self.view.at[i] if self.view.class_of[p] == kind), None)

    def _class(self, name: str) -> Element:
        owner = self.network.classes.get(name) or self.network
        if owner.population is None:
            return element(
                "userClass", name=name, type="open", priority="0", referenceSource=self.source
            )
        visited = (i for i in range(self.view.size) if self._pair(i, name) is not None)
        return element(
            "userClass",
            name=name,
            type="closed",
            priority="0",
            customers=str(self.view.count(owner.population)),
            referenceSource=self.view.names[next(visited, 0)],
        )

    def _preload(self) -> list[Element]:
        """Each closed class fills the stations that it visits, in their order."""
        view, room, placed = self.view, self.view.room.copy(), []
        owners = {name: self.network.classes.get(name) or self.network for name in self.classes}
        left = {name: view.count(owner.population or 0) for name, owner in owners.items()}
        for i, station in enumerate(view.names):
            own = []
            for name in (c for c in self.classes if self._pair(i, c) is not None):
                if jobs := min(left[name], int(room[i])):
                    own.append(element("classPopulation", refClass=name, population=str(jobs)))
                    left[name], room[i] = left[name] - jobs, room[i] - jobs
            placed += [element("stationPopulations", *own, stationName=station)] * bool(own)
        if any(left.values()):
            raise NotApplicableError("No start was found for JMT that has room for every job.")
        return [element("preload", *placed)] * bool(placed)

    def _each(self, kind: str, name: str, entry: Callable[[str], Element]) -> Element:
        return per_class(kind, name, {own: entry(own) for own in self.classes})

    def _router(self, shares: Callable[[str], dict[str, Any]]) -> Element:
        kind = f"{STRATEGIES}.RoutingStrategy"
        strategy = self._each(kind, "RoutingStrategy", lambda own: routing(shares(own)))
        return element("section", strategy, className="Router")

    def _source(self) -> Element:
        scope, rates = self.network.scope, {}
        for name, job_class in self.classes.items():
            pairs = {i: self._pair(i, name) for i in self.view.entries}
            rates[name] = {
                self.view.names[i]: scope.value(
                    self.view.stations[i].setting("arrival_rate", job_class)
                )
                for i, p in pairs.items()
                if p in self.view.arrivals
            }
        totals = {name: sum(own.values()) for name, own in rates.items()}

        def times(name: str) -> Element:
            rate = float(totals[name])
            return timing(Service("plain", (("rate", rate),)) if rate else None, scope)

        arrivals = self._each(f"{STRATEGIES}.ServiceStrategy", "ServiceStrategy", times)
        return element(
            "node",
            element("section", arrivals, className="RandomSource"),
            element("section", className="ServiceTunnel"),
            self._router(lambda name: {k: r / totals[name] for k, r in rates[name].items()}),
            name=self.source,
        )

    def _queue(self, room: int, rule: str, order: str) -> Element:
        return element(
            "section",
            value("size", room if room < UNLIMITED else -1),
            self._each("java.lang.String", "dropStrategies", lambda _: value("dropStrategy", rule)),
            java(f"{STRATEGIES}.QueueGetStrategies.FCFSstrategy", "FCFSstrategy"),
            self._each(
                f"{STRATEGIES}.QueuePutStrategy",
                "QueuePutStrategy",
                lambda _: java(f"{STRATEGIES}.QueuePutStrategies.{order}", order),
            ),
            className="Queue",
        )

    def _ways(self, i: int, job_class: str) -> dict[int, dict[str, Any]]:
        """The probability of each class at each next station."""
        view, names = self.view, [*self.classes, job_class]
        ways: dict[int, dict[str, Any]] = {}
        if (p := self._pair(i, job_class)) is not None:
            for q, share in view.routes[p].items():
                becomes = names[view.class_of[q] if q < view.pair_count else -1]
                ways.setdefault(view.station_of[q], {})[becomes] = self.network.scope.value(share)
        return ways

    def _node(self, i: int, station: Station) -> Element:
        rule = "BAS blocking" if Blocking.BAS in self.rules[i] else "drop"
        order = _ORDERS.get(self._discipline(i), "TailStrategy")

        def shares(name: str) -> dict[str, Any]:
            return {
                self.next_node[i, j]: sum(own.values()) for j, own in self._ways(i, name).items()
            }

        queue = self._queue(int(self.view.room[i]), rule, order)
        sections = queue, self._server(i, station), self._router(shares)
        return element("node", *sections, name=self.view.names[i])

    def _switch(self, i: int, j: int) -> Element:
        ways = {name: self._ways(i, name).get(j, {name: 1}) for name in self.classes}
        rows = {c: {k: x / sum(own.values()) for k, x in own.items()} for c, own in ways.items()}
        return element(
            "node",
            self._queue(UNLIMITED, "drop", "TailStrategy"),
            element("section", switch_matrix(rows), className="ClassSwitch"),
            self._router(lambda _: {self.view.names[j]: 1}),
            name=self.switches[i, j],
        )

    def _server(self, i: int, station: Station) -> Element:
        def times(name: str) -> Element:
            service = station.setting("service", self.classes[name])
            return timing(service or Service("plain", (("rate", 1),)), self.network.scope)

        service = self._each(f"{STRATEGIES}.ServiceStrategy", "ServiceStrategy", times)
        # JMT ignores the capacity of a delay, so one that has any gets a server for each place.
        if (servers := int(min(self.view.servers[i], self.view.room[i]))) == UNLIMITED:
            return element("section", service, className="Delay")
        visits = self._each("java.lang.Integer", "numberOfVisits", lambda _: value("visits", 1))
        settings = [value("maxJobs", servers), visits, service]
        if self._discipline(i) is Discipline.PS:
            equal = f"{STRATEGIES}.PSStrategies.EPSStrategy", "EPSStrategy"
            settings += [
                self._each(f"{STRATEGIES}.PSStrategy", "PSStrategy", lambda _: java(*equal)),
                self._each("java.lang.Double", "serviceWeights", lambda _: value("weight", 1.0)),
            ]
        kind = _SERVERS.get(self._discipline(i), "Server")
        return element("section", *settings, className=kind)


def _position(k: int) -> Element:
    return element("position", x=f"{60 + 150 * (k % 8)}.0", y=f"{60 + 120 * (k // 8)}.0")
