"""The discipline of a JSIM queue, and the impatience of its jobs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pfqn.errors import listing
from pfqn.formats.jmt.elements import Findings
from pfqn.formats.jmt.names import ORDERS, PREEMPTIVE_ORDERS, SHARINGS
from pfqn.formats.jmt.nodes import Node
from pfqn.formats.jmt.parameters import Parameter
from pfqn.formats.jmt.times import law_of, ranges_of
from pfqn.model.mechanisms import Discipline

_LONGEST_BALKING = 100_000


def discipline_of(node: Node, priorities: Mapping[str, Any], findings: Findings) -> dict[str, Any]:
    """The station's keys. `priorities` are those of the classes that come here."""
    is_ranked = len(set(priorities.values())) > 1
    if node.server.kind == "PSServer":
        if is_ranked and node.server.find("PSPriorityUsed").text.strip() == "true":
            findings.lacks(node.key, "processor sharing with priorities ('PSPriorityUsed')")
        return {"discipline": _sharing(node, list(priorities), findings).value}
    given = node.entrance.find("QueuePutStrategy")
    kinds = {given.of_class(own).kind or "TailStrategy" for own in priorities}
    kinds = kinds if is_ranked else {own.removesuffix("Priority") for own in kinds}
    kind = _only(kinds, node, findings)
    order = kind.removesuffix("Priority")
    if (rule := (ORDERS | PREEMPTIVE_ORDERS).get(order)) is None:
        findings.lacks(node.key, f"the discipline {kind}", "Choose another.")
        return {}
    preempts = order in PREEMPTIVE_ORDERS and kind != "FCFSPRStrategy"
    if preempts and node.server.kind != "PreemptiveServer":
        findings.note(node.key, "JMT preempts only with a PreemptiveServer; pfqn does so here.")
    if kind == order:
        is_idle = len(priorities) == 1 and rule in (Discipline.SEPT, Discipline.LEPT)
        return {"discipline": (Discipline.FCFS if is_idle else rule).value}
    ranking = Discipline.PRIORITY_PR if preempts else Discipline.PRIORITY
    return {"discipline": ranking.value} | ({} if rule is Discipline.FCFS else {"ties": rule.value})


def _only(kinds: set[str], node: Node, findings: Findings) -> str:
    if len(kinds) > 1:
        feature = f"classes with different disciplines ({listing(sorted(kinds))})"
        findings.lacks(node.key, feature, "Choose one for all of them.")
    return min(kinds)


def _sharing(node: Node, visitors: list[str], findings: Findings) -> Discipline:
    kinds = {node.server.find("PSStrategy").of_class(own).kind or "EPSStrategy" for own in visitors}
    alike = {"GPSStrategy"} if len(visitors) == 1 else set()
    if len({node.server.find("serviceWeights").of_class(own).text for own in visitors}) == 1:
        alike.add("DPSStrategy")
    kind = _only({"EPSStrategy" if own in alike else own for own in kinds}, node, findings)
    if kind not in SHARINGS:
        findings.lacks(node.key, f"the discipline {kind}", "Choose another.")
    return SHARINGS.get(kind, Discipline.PS)


def impatience_of(
    node: Node, job_class: str, is_ranked: bool, findings: Findings
) -> dict[str, Any]:
    """`is_ranked` if the classes that come here differ in priority."""
    given = node.entrance.find("Impatience").of_class(job_class)
    if not given.parts or node.server.kind == "Delay":
        return {}
    if given.kind == "Reneging":
        return {"patience": law_of(given, findings)}
    if given.kind != "Balking":
        findings.lacks(node.key, f"the impatience {given.kind}")
    elif is_ranked and given.find("priorityActivated").text.strip() == "true":
        findings.lacks(node.key, "balking that counts jobs by priority ('priorityActivated')")
    elif node.server.kind != "PSServer":  # there JMT sees no job wait
        chances = _balking(given.find("LoadDependentStrategy"), findings)
        return {"balking": chances} if any(chances) else {}
    return {}


def _balking(strategy: Parameter, findings: Findings) -> list[Any]:
    chances: list[Any] = [0]
    for start, entry in ranges_of(strategy):
        if start > _LONGEST_BALKING:
            findings.lacks(entry.key, f"balking that starts beyond {_LONGEST_BALKING:,} jobs")
            break
        chances = (chances + chances[-1:] * start)[: max(start - 1, 0)]
        chances.append(min(entry.number("function", 0), 1))
    return chances
