"""A network as a .jsimg file."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from xml.etree.ElementTree import Element, indent, tostring

from pfqn.errors import Fault, NotApplicableError, PfqnWarning, printable
from pfqn.formats.jmt.differences import bas_differences, policy_differences
from pfqn.formats.jmt.objects import element
from pfqn.formats.jmt.obstacles import obstacles
from pfqn.formats.jmt.outline import Outline
from pfqn.formats.jmt.sections import Sections, put_strategy
from pfqn.model import features
from pfqn.model.mechanisms import PREEMPTIVE
from pfqn.model.network import Network
from pfqn.model.schema import Region
from pfqn.model.unbound import require_values
from pfqn.results.flows import reference_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing

SUPPORTS = features.BASIC.union(
    features.SIZES,
    features.CLASS_MAX,
    features.WAITING_OUTSIDE,
    features.ARRIVALS,
    features.PATIENCE,
    features.BALKING,
    features.IMMEDIATE_SERVICE,
    features.SERVICE_BY_LOAD,
    features.PRIORITIES,
    features.WEIGHTS,
    features.CHOICES,
    features.SIMULATED_ONLY - features.TRACES,
)
_SCHEMA = "xsi:noNamespaceSchemaLocation"
_INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"


def write(network: Network) -> str:
    features.require_support(network, SUPPORTS, "the JMT writer")
    require_values(network)
    if not View(network).has_routing:
        network = with_routing(network)
    outline = Outline(View(network))
    if faults := [Fault(key, f"JMT cannot express {what}.") for key, what in obstacles(outline)]:
        lines = [fault.describe(network.source) for fault in faults[:50]]
        fix = "  Write TOML instead, or look for an equivalent model with `pfqn rewrite`."
        raise NotApplicableError("\n".join([*lines, fix]))
    root = _archive(outline)
    differences = *bas_differences(outline.parties()), *policy_differences(outline.view)
    for fault in (*differences, *_too_new(outline)):
        warnings.warn(fault.describe(network.source), PfqnWarning, stacklevel=3)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _too_new(outline: Outline) -> Iterator[Fault]:
    for i, name in enumerate(outline.view.names):
        rule = outline.discipline(i)
        if rule in PREEMPTIVE and put_strategy(outline, i) != "LCFSPRStrategy":
            yield Fault(f"node {name}", f"{rule} needs a later JMT than 1.2.1.")


def _archive(outline: Outline) -> Element:
    view, sections = outline.view, Sections(outline)
    title = printable(outline.network.name or "model")
    written = [i for i in range(view.size) if i not in outline.makers]
    parts = {outline.source: sections.of_arrivals()} if outline.entries else {}
    parts |= {view.names[i]: sections.of_station(i) for i in written}
    parts |= {name: sections.of_switch(*arc) for arc, name in outline.switches.items()}
    parts |= {} if view.is_closed else {outline.sink: [element("section", className="JobSink")]}
    arcs = [(view.names[i], name) for (i, _), name in outline.next_node.items()]
    arcs += [(name, view.names[j]) for (_, j), name in outline.switches.items()]
    arcs += [(outline.source, view.names[j]) for j in outline.entries]
    measures = [
        element(
            "measure", alpha="0.01", precision="0.03", name=f"{name}_{kind}", type=kind,
            nodeType="station", referenceNode=name, referenceUserClass="",
        )
        for name in (view.names[i] for i in written if i not in outline.streams)
        for kind in ("Throughput", "Number of Customers")
    ]  # fmt: skip
    simulation = element(
        "sim",
        *_classes(outline),
        *(element("node", *own, name=name) for name, own in parts.items()),
        *measures,
        *(element("connection", source=a, target=b) for a, b in arcs),
        *(_region(outline, *own) for own in outline.network.regions.items()),
        *_preload(outline),
        **{"name": title, "maxSamples": "1000000", _SCHEMA: "SIMmodeldefinition.xsd"},
    )
    picture = element(
        "jmodel",
        *(element("userClass", name=name, color="#FF0000FF") for name in outline.classes),
        *(element("station", _position(k), name=name) for k, name in enumerate(parts)),
        **{_SCHEMA: "JModelGUI.xsd"},
    )
    settings = {"xmlns:xsi": _INSTANCE, _SCHEMA: "Archive.xsd", "name": title, "timestamp": ""}
    return element("archive", simulation, picture, **settings)


def _classes(outline: Outline) -> Iterator[Element]:
    """JMT's priorities are whole, and start at 0."""
    view, network = outline.view, outline.network
    given = [network.scope.value(own.priority or 0) for own in network.classes.values()] or [0]
    for r, name in enumerate(outline.classes):
        owner = network.classes.get(name) or network
        settings = {"name": name, "priority": str(sorted(set(given)).index(given[r]))}
        if owner.population is None:
            others = (own for c in outline.classes for own in outline.sources_of(c))
            source = next(iter(outline.sources_of(name) or others), outline.source)
            yield element("userClass", **settings, type="open", referenceSource=source)
            continue
        visited = [i for i, own in enumerate(outline.visitors) if name in own] or [0]
        chains = (own for own in view.chains if r in own.classes and own.pairs)
        reference = next((reference_of(view, own) for own in chains), 0)
        station = view.names[reference if reference in visited else visited[0]]
        jobs = str(view.count(owner.population))
        yield element(
            "userClass", **settings, type="closed", customers=jobs, referenceSource=station
        )


def _region(outline: Outline, title: str, region: Region) -> Element:
    """JMT counts a class's limit in places, as it does the region's."""
    view = outline.view

    def limit(most: int, size: int = 1) -> str:
        return str(most * size if most < UNLIMITED else -1)

    def each(tag: str, attribute: str, entries: dict[str, str]) -> list[Element]:
        return [element(tag, jobClass=name, **{attribute: own}) for name, own in entries.items()]

    classes = outline.classes
    sizes = {k: view.count(region.size(region.stations[0], own)) for k, own in classes.items()}
    limits = {k: limit(view.count(region.class_max.get(k)), sizes[k]) for k in classes}
    drops = {k: str(not region.keeps(own)).lower() for k, own in classes.items()}
    return element(
        "blockingRegion",
        *(element("regionNode", nodeName=name) for name in region.stations),
        element("globalConstraint", maxJobs=limit(view.count(region.max))),
        element("globalMemoryConstraint", maxMemory="-1"),
        *each("classConstraint", "maxJobsPerClass", limits),
        *each("classMemoryConstraint", "maxMemoryPerClass", dict.fromkeys(classes, "-1")),
        *each("dropRules", "dropThisClass", drops),
        *each("classWeight", "weight", {k: str(size) for k, size in sizes.items()}),
        *each("classSize", "size", dict.fromkeys(classes, "1")),
        name=title,
        type="default",
    )


def _preload(outline: Outline) -> list[Element]:
    """Each closed class fills the stations that it visits, but none in a region or a fork."""
    view, network = outline.view, outline.network
    room, placed = view.room.copy(), []
    owners = {name: network.classes.get(name) or network for name in outline.classes}
    left = {name: view.count(owner.population or 0) for name, owner in owners.items()}
    shut = {name for own in network.regions.values() for name in own.stations}
    shut |= {name for name, _ in view.forks.with_tasks}
    for i, station in enumerate(view.names):
        own = []
        for name in outline.visitors[i] if station not in shut and not outline.is_fork(i) else ():
            if jobs := min(left[name], int(room[i])):
                own.append(element("classPopulation", refClass=name, population=str(jobs)))
                left[name], room[i] = left[name] - jobs, room[i] - jobs
        placed += [element("stationPopulations", *own, stationName=station)] * bool(own)
    if any(left.values()):
        raise NotApplicableError("No start was found for JMT that has room for every job.")
    return [element("preload", *placed)] * bool(placed)


def _position(k: int) -> Element:
    return element("position", x=f"{60 + 150 * (k % 8)}.0", y=f"{60 + 120 * (k // 8)}.0")
