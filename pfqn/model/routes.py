"""Where jobs can go: the routing as a graph, and the checks that it makes a network."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from operator import attrgetter

from pfqn.errors import listing
from pfqn.model.expressions.parser import Value
from pfqn.model.fields import Fields
from pfqn.model.forks import Forks
from pfqn.model.schema import EXIT, Specification, Station, Workload
from pfqn.model.service import IMMEDIATE
from pfqn.numerics.graph import closed_components, reachable, reversed_graph

MAX_PAIRS = 2_000_000
_NEED_ROUTING = ("arrivals", "patience", "balking", "join")


def taken(
    network: Specification, routing: Mapping[str, Value] | None
) -> Iterator[tuple[str, Value]]:
    """The entries of a routing table, but for those that are always zero."""
    for key, value in (routing or {}).items():
        if network.scope.known(value) != 0:
            yield key, value


def is_entry(network: Specification, station: Station, job_class: str | None) -> bool:
    """Whether jobs of a class come to the station from outside."""
    if job_class is not None and network.classes[job_class].population is not None:
        own = station.classes.get(job_class) or Workload()
        stream, rate = own.arrivals, own.arrival_rate
    elif station.saturated:
        return True
    else:
        stream, rate = (station.setting(key, job_class) for key in ("arrivals", "arrival_rate"))
    return stream is not None or (rate is not None and network.scope.known(rate) != 0)


def check_routes(network: Specification, fields: Fields) -> list[tuple[str, str | None]]:
    """Every station is visited, closed classes circulate, and open ones can leave.

    Gives the pairs of a station and a class in which closed classes are routed.
    """
    if len(network.stations) * len(network.classes) > MAX_PAIRS:
        cause = f"stations times classes is more than {MAX_PAIRS:,}."
        fields.fault("classes", cause, "Merge classes.")
        return []
    workloads = [w for s in network.stations.values() for w in (s, *s.classes.values())]
    by_visits = any(workload.visits is not None for workload in workloads)
    if by_visits and any(workload.routing is not None for workload in workloads):
        fix = "Give `routing` everywhere, or `visits` everywhere."
        fields.fault("stations", "some have routing and some have visits.", fix)
    elif by_visits and (keys := [k for k in _NEED_ROUTING if any(map(attrgetter(k), workloads))]):
        fields.fault("stations", f"`{keys[0]}` needs `routing`.", "Give that instead of `visits`.")
    elif by_visits:
        _check_visits(network, fields)
    else:
        graph = _PairGraph(network, fields)
        graph.check()
        return graph.closed
    return []


def _no_arrivals(fields: Fields, job_class: str | None) -> None:
    fields.fault(
        "population" if job_class is None else f"classes.{job_class}",
        "there is no population, and no jobs arrive from outside.",
        "Give `population` for a closed network, or an `arrival_rate` for an open one.",
    )


def _check_visits(network: Specification, fields: Fields) -> None:
    for job_class in network.classes or [None]:
        visited = False
        for name, station in network.stations.items():
            visits = station.setting("visits", job_class)
            if visits is not None and network.scope.known(visits) != 0:
                visited = True
                if station.setting("service", job_class) is None:
                    cause = f"class {job_class} has visits but no service time here."
                    fields.fault(f"stations.{name}", cause, "Give `rate`, `mean` or `service`.")
        if not visited:
            key = "stations" if job_class is None else f"classes.{job_class}"
            fields.fault(key, "no station is visited.", "Give one a positive `visits`.")
        closed = (network if job_class is None else network.classes[job_class]).population
        enters = any(is_entry(network, s, job_class) for s in network.stations.values())
        if closed is None and not enters:
            _no_arrivals(fields, job_class)


class _PairGraph:
    """The graph whose nodes are the pairs of a station and a class, and then the outside."""

    def __init__(self, network: Specification, fields: Fields) -> None:
        self.network = network
        self.fields = fields
        self.classes: list[str | None] = list(network.classes) or [None]
        self.pairs = [(name, c) for c in self.classes for name in network.stations]
        self.outside = len(self.pairs)
        index = {pair: k for k, pair in enumerate(self.pairs)}
        self.successors: list[list[int]] = []
        self.entries = []
        self.closed: list[tuple[str, str | None]] = []
        self.forks = Forks(network)
        for node, (name, job_class) in enumerate(self.pairs):
            station = network.stations[name]
            routing = taken(network, self.forks.routing(name, job_class))
            targets = [network.target(key) for key, _ in routing]
            self.successors.append(
                [self.outside if to == EXIT else index[to, c or job_class] for to, c in targets]
            )
            if is_entry(network, station, job_class):
                self.entries.append(node)
        self.successors.append([])

    def check(self) -> None:
        before = len(self.fields.faults)
        visited = self._open_pairs()
        for component in self._closed_chains():
            visited.update(component)
            self.closed += [self.pairs[node] for node in component]
        if len(self.fields.faults) > before:
            return
        self.forks.check({self.pairs[node] for node in visited}, self.fields)
        self._check_immediate(visited)
        for node in sorted(visited):
            name, job_class = self.pairs[node]
            if self.network.stations[name].setting("service", job_class) is None:
                cause = f"class {job_class} comes here but has no service time."
                self.fields.fault(f"stations.{name}", cause, "Give `rate`, `mean` or `service`.")
        used = {self.pairs[node][0] for node in visited}
        if idle := [name for name in self.network.stations if name not in used]:
            self.fields.fault(
                f"stations.{idle[0]}",
                f"in the long run no job reaches {listing(idle)}.",
                "Route jobs there from the rest of the network, or remove what is unreachable.",
            )

    def _check_immediate(self, visited: set[int]) -> None:
        stations, pairs = self.network.stations, self.pairs
        own = {
            k for k in visited if stations[pairs[k][0]].setting("service", pairs[k][1]) == IMMEDIATE
        }
        try:
            TopologicalSorter({k: own.intersection(self.successors[k]) for k in own}).prepare()
        except CycleError as error:
            cause = "jobs can come back here by stations that take no time"
            self._fault(error.args[1][0], "routing", cause, "Give one of them a service time.")

    def _is_closed(self, job_class: str | None) -> bool:
        owner = self.network if job_class is None else self.network.classes[job_class]
        return owner.population is not None

    def _fault(self, node: int, key: str, cause: str, fix: str) -> None:
        name, job_class = self.pairs[node]
        suffix = "" if job_class is None else f" (class {job_class})"
        self.fields.fault(f"stations.{name}.{key}", f"{cause}{suffix}.", fix)

    def _open_pairs(self) -> set[int]:
        visited = set(reachable(self.successors, self.entries)) - {self.outside}
        closed = [node for node in sorted(visited) if self._is_closed(self.pairs[node][1])]
        if closed:
            node = min(closed, key=lambda node: node not in self.entries)
            fix = "Leave out `population` for an open network, or the arrivals for a closed one."
            self._fault(node, "arrival_rate", "jobs from outside join a closed population", fix)
            return visited
        arriving = {self.pairs[node][1] for node in visited}
        for job_class in self.classes:
            if not self._is_closed(job_class) and job_class not in arriving:
                _no_arrivals(self.fields, job_class)
        leaving = reachable(reversed_graph(self.successors), [self.outside]) if visited else {}
        if trapped := sorted(visited - leaving.keys()):
            node = min(trapped, key=lambda node: bool(self.successors[node]))
            fix = f'Give it, or a station after it, a route to "{EXIT}".'
            self._fault(node, "routing", "jobs that come here can never leave", fix)
        return visited

    def _closed_chains(self) -> list[list[int]]:
        if not any(map(self._is_closed, self.classes)):
            return []
        components = [c for c in closed_components(self.successors) if self.successors[c[0]]]
        members = [{self.pairs[node][1] for node in component} for component in components]
        chains = []
        for job_class in filter(self._is_closed, self.classes):
            own = [c for c, names in zip(components, members, strict=True) if job_class in names]
            chains += own
            if len(own) > 1:
                cause = f"no route leads from here to {self.pairs[own[1][0]][0]}, or back"
                fix = "Connect the two parts, or solve them as separate models."
                self._fault(own[0][0], "routing", cause, fix)
            elif not own:
                self._no_chain(job_class)
            elif not all(self._is_closed(self.pairs[node][1]) for node in own[0]):
                fix = "Give every class of the chain a population; it may be 0."
                self.fields.fault(f"classes.{job_class}", "it switches to an open class.", fix)
        return chains

    def _no_chain(self, job_class: str | None) -> None:
        for node, (_, other) in enumerate(self.pairs):
            if other == job_class and self.outside in self.successors[node]:
                fix = f"Remove `{EXIT}`, or leave out `population` and give an `arrival_rate`."
                self._fault(node, "routing", "jobs of a closed population cannot leave", fix)
                return
        key = "stations" if job_class is None else f"classes.{job_class}"
        fix = "Give `routing` at every station that these jobs reach."
        self.fields.fault(key, "the routing does not form a closed circuit.", fix)
