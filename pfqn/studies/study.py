"""Points in the order that shares the most work between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.studies.points import Outcome, Point, Task, at_once, population_key
from pfqn.studies.workers import Workers

_RATES = (".rate", ".mean", ".arrival_rate")


def outcomes(
    network: Network | Process, task: Task, points: list[Point], workers: Workers
) -> Iterator[list[tuple[int, Outcome]]]:
    """Batches of the points' numbers and outcomes, as they finish."""
    if isinstance(network, Process):
        yield from ([own] for own in workers.solve(task, points))
        return
    names = list(points[0]) if points else []
    left = set(range(len(points)))
    key = population_key(network, names)
    if (
        key
        and not task.service_level
        and task.options.get("method", "auto") in ("auto", "convolution")
    ):
        for run in _runs(points, range(len(points)), key):
            jobs = {k: n for k in run if type(n := points[k][key]) is int and n > 0}
            found = at_once(task, points[run[0]], key, sorted(set(jobs.values())))
            if batch := [(k, found[n]) for k, n in jobs.items() if n in found]:
                left.difference_update(k for k, _ in batch)
                yield batch
    expressions = list(network.expressions()) if len(left) > 1 else []
    rate = next((name for name in reversed(names) if _sets_rates(expressions, name)), None)
    order = [k for run in _runs(points, sorted(left), rate) for k in run]
    for k, outcome in workers.solve(task, [points[k] for k in order]):
        yield [(order[k], outcome)]


def _runs(points: list[Point], numbers: Any, key: str | None) -> Iterator[list[int]]:
    """The sets of points that differ only in `key`."""
    runs = defaultdict(list)
    for k in numbers:
        runs[repr([value for name, value in points[k].items() if name != key])].append(k)
    return iter(runs.values())


def _sets_rates(expressions: list[tuple[str, Any]], name: str) -> bool:
    parameter = name.removeprefix("parameters.")
    uses = [key for key, own in expressions if parameter in own.names] or [name]
    return all(key.endswith(_RATES) for key in uses)
