"""Bounds that are always cheap: the best of two kinds."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pfqn.bounding.aggregation import aggregation_bounds
from pfqn.bounding.monotone import throughput_bounds
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.features import BASIC
from pfqn.results.measures import linear_measures, sharing
from pfqn.structure.view import View

Interval = tuple[float, float]


def cheap_bounds(
    view: View, stations: list[int], metrics: list[str]
) -> tuple[dict[int, dict[str, Interval]], str]:
    if view.is_within(BASIC):
        view.require_no_deadlock()
    found: dict[int, dict[str, Interval]] = {i: {} for i in stations}
    methods = []
    if flow := throughput_bounds(view):
        methods.append("less and more room")
        for i in stations:
            ends = np.array(flow)
            useful = np.minimum(ends / float(view.rates[i]), view.servers[i])
            measures = linear_measures({"leaving": ends, "useful": useful}, sharing(view)[i])
            found[i] = {name: (float(low), float(high)) for name, (low, high) in measures.items()}
    with suppress(NotApplicableError, TooLargeError):
        for i, own in aggregation_bounds(view, stations):
            methods.append("bounded aggregation")
            for metric, (low, high) in own.items():
                known = found[i].get(metric, (0, math.inf))
                found[i][metric] = max(low, known[0]), min(high, known[1])
    wanted = {i: {m: own[m] for m in metrics if m in own} for i, own in found.items()}
    return wanted, ", ".join(dict.fromkeys(methods))
