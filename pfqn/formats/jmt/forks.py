"""JSIM's forks and joins."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from typing import Any

from pfqn.errors import quote
from pfqn.formats.jmt.elements import Findings, Pair, number, plain
from pfqn.formats.jmt.nodes import Node
from pfqn.formats.jmt.parameters import Parameter


def branches_of(node: Node, job_class: str, findings: Findings) -> dict[Pair, Any]:
    """The `tasks` for each node and class that gets any."""
    fork = node.router
    if fork.find("isSimplifiedFork").text.strip() != "false":
        return {(name, job_class): fork.number("jobsPerLink", 0) for name in node.outputs}
    strategy = fork.find("ForkStrategy").of_class(job_class)
    entries = [entry for own in strategy.parts for entry in own.parts]
    found: dict[Pair, Any] = {}
    if strategy.kind == "ProbabilitiesFork":
        for entry in entries:
            link = entry.find("outUnitProbability")
            found[link.find("stationName").text, job_class] = _counts(link, entry)
    elif strategy.kind in ("ClassSwitchFork", "MultiBranchClassSwitchFork"):
        for entry in entries:
            classes, counts = entry.find("Classes").parts, entry.find("Numbers").parts
            for becomes, count in zip(classes, counts, strict=False):
                step = entry.find("stationName").text, becomes.text
                found[step] = number(count.text, f"{node.key}, numberOfJobs", 0)
    else:
        findings.lacks(node.key, f"the fork {quote(strategy.kind)}", "Choose another strategy.")
    if not any(found.values()):
        findings.lacks(node.key, f"a fork that sends no task of the class {quote(job_class)}")
    return {step: tasks for step, tasks in found.items() if tasks}


def _counts(link: Parameter, entry: Parameter) -> Any:
    chosen = link.find("probability").share
    chances: dict[int, Fraction] = defaultdict(Fraction, {0: 1 - chosen})
    for own in entry.find("JobsPerLinkDis").parts:
        chances[own.number("numbers", 0)] += chosen * own.find("probability").share
    possible = {count: chance for count, chance in chances.items() if chance}
    if list(possible.values()) == [1]:
        return next(iter(possible))
    return {str(count): plain(chance) for count, chance in possible.items()}


def limit_of(fork: Node) -> dict[str, Any]:
    most = fork.router.number("block")
    return {"max_forked": most} if most >= 0 else {}


def quorum_of(join: Node, job_class: str, findings: Findings) -> Any:
    strategy = join.entrance.find("JoinStrategy").of_class(job_class)
    if strategy.kind == "PartialJoin":
        return strategy.number("numRequired", 1)
    if strategy.kind not in ("NormalJoin", ""):
        fix = "Choose a standard join or a quorum."
        findings.lacks(join.key, f"the join {quote(strategy.kind)}", fix)
    return "all"
