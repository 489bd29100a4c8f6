"""A node of JSIM: sections that take jobs in, serve them, and send them on."""

from __future__ import annotations

import math
from collections.abc import Collection
from xml.etree.ElementTree import Element

from pfqn.errors import ModelError, quote
from pfqn.formats.jmt.elements import Findings, number
from pfqn.formats.jmt.parameters import Parameter

SERVERS = ("Server", "PSServer", "PreemptiveServer", "Delay")
_PASSAGES = ("ServiceTunnel", "LogTunnel", "ClassSwitch")
_SECTIONS = ("Queue", "RandomSource", "JobSink", "Join"), (*SERVERS, *_PASSAGES), ("Router", "Fork")
_OTHER_MODELS = dict.fromkeys(
    ("Storage", "Linkage", "Enabling", "Timing", "Firing"),
    "the places and transitions of a Petri net",
) | {"Cache": "a cache"}
# The others act only under disciplines that are refused by their names.
_TAGS = ("section", "classSoftDeadlines", "quantumSize", "quantumSwitchoverTime")
# These are read, or mean nothing by themselves.
_SETTINGS = (
    *("size", "dropStrategies", "retrialDistributions", "FCFSstrategy", "QueuePutStrategy"),
    *("Impatience", "maxJobs", "ServiceStrategy", "ServerStrategy", "PSStrategy"),
    *("serviceWeights", "PSPriorityUsed", "serverNames", "schedulingPolicy", "JoinStrategy"),
)
# Any other is harmless only with these values, or as these classes.
_NEUTRAL = {
    "numberOfVisits": ("1",),
    "classParallelism": ("1",),
    "serverCompatibilities": ("true",),
    "maxRunning": ("-1",),
}
_NOTHING = ("ZeroServiceTimeStrategy", "DisabledServiceTimeStrategy")


class Node:
    def __init__(self, name: str, element: Element) -> None:
        self.key, self.element = f"node {name}", element
        self.sections = Parameter(element, self.key).parts
        missing = [Parameter(Element("missing"), self.key)] * 3
        self.entrance, self.server, self.router = (self.sections + missing)[:3]
        self.is_sink = self.entrance.kind == "JobSink"
        self.is_source = self.entrance.kind == "RandomSource"
        self.is_fork = self.router.kind == "Fork"
        self.is_join = self.entrance.kind == "Join"
        self.outputs: list[str] = []
        for kind in (_OTHER_MODELS[s.kind] for s in self.sections if s.kind in _OTHER_MODELS):
            raise ModelError(f"this model has {kind}, so it is no queueing network.")

    @property
    def size(self) -> float:
        size = number(self.entrance.find("size").text or "-1", f"{self.key}, size")
        return math.inf if size < 0 else size

    def service(self, job_class: str) -> Parameter:
        section = self.entrance if self.is_source else self.server
        return section.find("ServiceStrategy").of_class(job_class)

    def takes_no_time(self, job_class: str) -> bool:
        at_once = self.service(job_class).kind == "ZeroServiceTimeStrategy"
        return self.server.kind in _PASSAGES or (self.server.kind == "Delay" and at_once)

    def check_sections(self, findings: Findings) -> None:
        for section, kinds in zip(self.sections, _SECTIONS, strict=False):
            if section.kind not in kinds:
                findings.lacks(self.key, f"the section {quote(section.kind)}")

    def check_settings(self, visitors: Collection[str], findings: Findings) -> None:
        """A setting that is not read must be switched off, at least for the `visitors`."""
        settings = [*self.entrance.parts, *self.server.parts * (self.server.kind in SERVERS)]
        names = [own.name for own in settings if not _is_harmless(own, visitors)]
        if (taking := self.entrance.find("FCFSstrategy").kind) not in ("", "FCFSstrategy"):
            names.append(taking)
        for name in (*names, *(own.tag for own in self.element if own.tag not in _TAGS)):
            findings.lacks(self.key, f"the setting {quote(name)}")


def _is_harmless(setting: Parameter, visitors: Collection[str]) -> bool:
    if setting.name in _SETTINGS or setting.kind == "QueuePutStrategy":
        return True
    if setting.name == "serversPerServerType":
        return len(setting.parts) < 2
    if setting.name in _NEUTRAL and setting.element.find("refClass") is not None:
        return all(setting.of_class(own).text in ("", *_NEUTRAL[setting.name]) for own in visitors)
    values = {(own.text or "").strip() for own in setting.element.iter("value")}
    idle = setting.parts or values or setting.element.get("array") == "true"
    nested = (own for own in setting.parts if not (own.parts or own.text or own.kind in _NOTHING))
    return bool(idle) and values <= {"null", *_NEUTRAL.get(setting.name, ())} and not any(nested)
