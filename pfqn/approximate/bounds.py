"""Bounds that are always cheap: the best of two kinds."""

from __future__ import annotations

import math
from contextlib import suppress

from pfqn.approximate.aggregation import aggregation_bounds
from pfqn.approximate.room import throughput_bounds
from pfqn.catalog.form import Subject
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.layout import Layout

Interval = tuple[float, float]


def cheap_bounds(
    layout: Layout, stations: list[int], metrics: list[str]
) -> tuple[dict[int, dict[str, Interval]], str]:
    subject = Subject(layout)
    if subject.deadlock and not subject.has_classes:
        raise subject.deadlock.error(layout)
    found: dict[int, dict[str, Interval]] = {i: {} for i in stations}
    methods = []
    if flow := throughput_bounds(subject):
        methods.append("less and more room")
        for i in stations:
            work = float(1 / (subject.rates[i] * layout.servers[i]))
            found[i] = {
                "throughput": flow,
                "utilization": (flow[0] * work, min(1.0, flow[1] * work)),
            }
    with suppress(NotApplicableError, TooLargeError):
        for i, own in aggregation_bounds(layout, stations):
            methods.append("bounded aggregation")
            for metric, (low, high) in own.items():
                known = found[i].get(metric, (0, math.inf))
                found[i][metric] = max(low, known[0]), min(high, known[1])
    wanted = {i: {m: own[m] for m in metrics if m in own} for i, own in found.items()}
    return wanted, ", ".join(dict.fromkeys(methods))
