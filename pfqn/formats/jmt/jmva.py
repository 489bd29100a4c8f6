"""JMVA's models: mean service times and visits, with no routing and no capacities."""

from __future__ import annotations

from typing import Any
from xml.etree.ElementTree import Element

from pfqn.errors import quote
from pfqn.formats.jmt.elements import Findings, by_name, gathered, number

_STATIONS = ("listation", "ldstation", "delaystation")


def read_jmva(root: Element, findings: Findings) -> dict[str, Any]:
    given = by_name(root.iterfind("parameters/classes/*"), "class")
    stations = {
        name: _station(element, f"station {name}", findings)
        for name, element in by_name(root.iterfind("parameters/stations/*"), "station").items()
    }
    if len({element.get("priority", "0") for element in given.values()}) > 1:
        findings.lacks("classes", "priorities", "Give every class the same priority.")
    if root.find("whatIf") is not None:
        findings.note("whatIf", "the base model is read; `pfqn sweep` varies it.")
    classes: dict[str, Any] = {}
    for name, element in given.items():
        key = f"class {name}"
        if element.tag == "closedclass":
            classes[name] = {"population": number(element.get("population"), key, 0)}
            continue
        classes[name], rate = {}, number(element.get("rate"), key, 0)
        visited = [own["classes"][name] for own in stations.values() if name in own["classes"]]
        for first in visited[:1]:
            first["arrival_rate"] = rate
    return {"classes": classes, "stations": stations}


def _station(element: Element, key: str, findings: Findings) -> dict[str, Any]:
    if element.tag not in _STATIONS:
        findings.lacks(key, f"a station of the kind {quote(element.tag)}")
    visits = {own.get("customerclass"): own.text for own in element.iterfind("visits/*")}
    classes = {}
    for times in element.iterfind("servicetimes/*"):
        name = times.get("customerclass", "")
        means = [number(own, key, 0) for own in (times.text or "").strip("; \n\t").split(";")]
        if not (count := number(visits.get(name), f"{key}, visits", 0)):
            continue
        if not any(means):
            findings.note(key, f"{name} needs no time here, so its visits are left out.")
        elif not all(means):
            findings.lacks(key, "a service time of zero at some populations")
        else:
            classes[name] = {"mean": means[0], "visits": count}
            if len(set(means)) > 1:
                classes[name]["rate_factors"] = [f"{means[0]!r}/{mean!r}" for mean in means]
    servers = number(element.get("servers", "1"), f"{key}, servers", 1)
    if element.tag == "ldstation" and servers != 1:
        findings.lacks(key, "both servers and load-dependent times", "Set the servers to 1.")
    table = gathered({"servers": "inf" if element.tag == "delaystation" else servers}, classes)
    if not classes:
        return table | {"mean": 1, "visits": 0}
    # MVA takes classes with different times to share the server.
    return table if "mean" in table or table["servers"] == "inf" else table | {"discipline": "PS"}
