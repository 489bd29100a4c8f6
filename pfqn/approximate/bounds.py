"""Bounds that are always cheap.

In a line or a cycle that keeps its jobs in order, each departure time is a maximum of sums of
service times, so less room can only delay it (Shanthikumar and Yao 1989). A part of a line, which
is never starved or blocked, has more room; a line with its buffers cut down has less.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pfqn.approximate.aggregation import aggregation_bounds
from pfqn.catalog.form import Subject
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.solver import solve_chain
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.builders import tandem
from pfqn.model.layout import UNLIMITED, Layout, layout_of
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.topology import recognize

Interval = tuple[float, float]
# The exact chains are right to 1e-8.
_MARGIN = 1e-7
_MOST_STATES = 5000
_MOST_PARTS = 12


def cheap_bounds(layout: Layout, stations: list[int], metrics: list[str]) -> tuple[dict[int, dict[str, Interval]], str]:
    subject = Subject(layout)
    if subject.deadlock and not subject.has_classes:
        raise subject.deadlock.error(layout)
    found: dict[int, dict[str, Interval]] = {i: {} for i in stations}
    methods = []
    if flow := _throughput(subject):
        methods.append("less and more room")
        for i in stations:
            work = float(1 / (subject.rates[i] * layout.servers[i]))
            found[i] = {"throughput": flow, "utilization": (flow[0] * work, min(1.0, flow[1] * work))}
    with suppress(NotApplicableError, TooLargeError):
        for i, own in aggregation_bounds(layout, stations):
            methods.append("bounded aggregation")
            for metric, (low, high) in own.items():
                known = found[i].get(metric, (0, math.inf))
                found[i][metric] = max(low, known[0]), min(high, known[1])
    wanted = {i: {m: own[m] for m in metrics if m in own} for i, own in found.items()}
    return wanted, ", ".join(dict.fromkeys(methods))


def _throughput(subject: Subject) -> Interval | None:
    layout = subject.layout
    if subject.has_classes or not layout.has_routing or layout.regions or layout.limits:
        return None
    shape = recognize(subject)
    in_order = layout.uses(Blocking.BAS, Blocking.BBS_SO, Blocking.BBS_O) | ~layout.refusable
    plain = all(
        s.discipline is Discipline.FCFS and not (s.rate_factors or s.acceptance) and s.service and s.service.is_renewal()
        for s in layout.stations
    )
    if not ((shape.tandem or shape.cycle) and in_order.all() and plain) or layout.server_not_occupied.any():
        return None
    if (layout.servers == UNLIMITED).any() or (layout.is_closed and not layout.jobs):
        return None
    means = (1 / subject.rates).astype(float)
    arrivals = [float(rate) for rate in subject.flows.arrivals.values()]
    # Some server is always at work, or else the line is empty and waits for an arrival.
    low, high = 1 / (means.sum() + sum(1 / rate for rate in arrivals)), min([*(layout.servers / means), *arrivals])
    if shape.cycle:
        high = min(high, layout.jobs / means.sum())
    elif shape.tandem:
        order = [layout.index[name] for name in shape.tandem]
        if (layout.room[order[bool(not arrivals) :]] == UNLIMITED).any():
            subject.flows.require_capacity()
        low, high = max([low, *_with_less_room(subject, order)]), min([high, *_of_parts(subject, order)])
    return float(low * (1 - _MARGIN)), float(high * (1 + _MARGIN))


def _line(subject: Subject, order: list[int], rooms: list[int], fed: bool) -> Iterator[float]:
    layout = subject.layout
    rate = layout.stations[order[0]].arrival_rate if fed else None
    mechanisms = [layout.mechanisms[i] or Blocking.BAS for i in order]
    data = tandem([1] * len(order), rooms, rate, mechanisms, servers=layout.servers[order], parameters=dict(layout.network.parameters)).to_dict()
    written = layout.network.to_dict()["stations"]
    for i, table in zip(order, data["stations"].values(), strict=True):
        del table["rate"]
        table |= {key: written[layout.names[i]].get(key) for key in ("rate", "mean", "service")}
    budget = layout.budget._replace(memory=min(layout.budget.memory, 30_000_000))
    with suppress(NotApplicableError, TooLargeError):
        part = layout_of(type(layout.network).from_dict(data), budget)
        yield float(solve_chain(part, Arithmetic()).stations.columns["throughput"][-1])


def _of_parts(subject: Subject, order: list[int]) -> Iterator[float]:
    """The slowest-looking stretches that are small enough to solve."""
    layout, parts = subject.layout, []
    speeds = (subject.rates * layout.servers).astype(float)
    for first in range(len(order) if not layout.network.classes else 0):
        end, states = first + 1, 1.0
        while end < len(order) and (states := states * (layout.room[order[end]] + 2)) <= _MOST_STATES:
            end += 1
        if end - first > 1:
            parts.append((np.mean(speeds[order[first:end]] ** -4) * (end - first) ** 0.25, order[first:end]))
    for _, own in sorted(parts, reverse=True)[:_MOST_PARTS]:
        yield from _line(subject, own, [int(layout.servers[own[0]]), *layout.room[own[1:]].tolist()], False)


def _with_less_room(subject: Subject, order: list[int]) -> Iterator[float]:
    layout, fed = subject.layout, not subject.layout.stations[order[0]].saturated
    cap = int((20 * _MOST_STATES) ** (1 / len(order))) - 1
    if cap >= 1 and not layout.network.classes:
        yield from _line(subject, order, np.clip(cap, layout.servers, layout.room)[order].tolist(), fed)
    exponential = all(s.service and s.service.is_exponential(subject.scope) for s in layout.stations)
    if exponential and not fed and (layout.uses(Blocking.BAS) | ~layout.refusable).all():
        # No slower than moving all jobs at once when the last is done: a sum above E[max S_i].
        rates = subject.rates.astype(float)
        edges = np.concatenate([[0], np.geomspace(0.01 / rates.max(), (np.log(len(rates)) + 30) / rates.min(), 2000)])
        below = np.prod([-np.expm1(-rate * edges[:-1]) for rate in rates], axis=0)
        yield 1 / float((1 - below) @ np.diff(edges) + (np.exp(-rates * edges[-1]) / rates).sum())
