"""A picture of the network in Graphviz's language. It is written, and never read."""

from __future__ import annotations

from collections.abc import Iterator

from pfqn.errors import printable
from pfqn.model.description import station_facts
from pfqn.model.features import MARKOVIAN, SIMULATED_ONLY, require_support
from pfqn.model.network import Network
from pfqn.model.routes import is_entry, taken
from pfqn.model.schema import EXIT

SUPPORTS = MARKOVIAN | SIMULATED_ONLY


def _label(*lines: object) -> str:
    """Graphviz reads backslashes and HTML entities in a label."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return 'label="' + "\\n".join(printable(str(own)).translate(escapes) for own in lines) + '"'


def write(network: Network) -> str:
    require_support(network, SUPPORTS, "the picture")
    lines = ["rankdir=LR", "node [shape=box, style=rounded]", *_statements(network)]
    if network.name:
        lines.insert(0, _label(network.name))
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _statements(network: Network) -> Iterator[str]:
    nodes = {name: f"s{i}" for i, name in enumerate(network.stations)}
    for name, station in network.stations.items():
        node, facts = nodes[name], station_facts(network, station)
        yield f"{node} [{_label(name, *(f'{key} {value}' for key, value in facts.items()))}]"
        classes: list[str | None] = [*network.classes] or [None]
        if not station.saturated and any(is_entry(network, station, own) for own in classes):
            yield from (f"to_{node} [shape=point]", f"to_{node} -> {node}")
        for job_class, workload in [("", station), *station.classes.items()]:
            for key, share in taken(network, workload.routing):
                target, becomes = network.target(key)
                if target == EXIT:
                    yield f"from_{node} [shape=point]"
                by = workload.choice or (share != 1 and str(share))
                words = job_class, becomes and f"as {becomes}", by
                label = _label(" ".join(word for word in words if word))
                yield f"{node} -> {nodes.get(target, f'from_{node}')} [{label}]"
    for k, (name, region) in enumerate(network.regions.items()):
        members = "; ".join(nodes[own] for own in region.stations)
        unit = "places" if region.sizes else "jobs"
        limits = f"{region.min or 0} to {region.max or 'any number of'} {unit}"
        limits += "".join(f", {most} of {own}" for own, most in region.class_max.items())
        limits += "; others wait outside" * bool(region.waiting)
        yield f"subgraph cluster_{k} {{ {_label(name, limits)}; {members} }}"
