"""Throughput bounds from networks with less and more room.

In a line or a cycle that keeps its jobs in order, each departure time is a maximum of sums of
service times, so less room can only delay it (Shanthikumar and Yao 1989). A part of a line, which
is never starved or blocked, has more room; a line with its buffers cut down has less.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pfqn.catalog.form import Subject
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.solver import solve_chain
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.builders import tandem
from pfqn.model.frozen import FrozenMap
from pfqn.model.layout import UNLIMITED, layout_of
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.topology import recognize

# The exact chains are right to 1e-8.
MARGIN = 1e-7
ORDERLY = (Blocking.BAS, Blocking.BBS_SO, Blocking.BBS_O)
_MOST_STATES = 5000
_MOST_PARTS = 12


def monotone_order(subject: Subject) -> list[int] | None:
    """The stations of a line or a cycle in their order, if more room can only help it."""
    layout = subject.layout
    if subject.has_classes or not layout.has_routing or layout.regions or layout.limits:
        return None
    in_order = layout.uses(*ORDERLY) | ~layout.refusable
    plain = all(
        s.discipline is Discipline.FCFS
        and not (s.rate_factors or s.acceptance)
        and s.service
        and s.service.is_renewal()
        for s in layout.stations
    )
    if not (in_order.all() and plain) or layout.server_not_occupied.any():
        return None
    if (layout.servers == UNLIMITED).any() or (layout.is_closed and not layout.jobs):
        return None
    shape = recognize(subject)
    return [layout.index[name] for name in shape.tandem or shape.cycle or ()] or None


def ceiling(subject: Subject) -> float:
    """What such a network's throughput tends to, or stays below, as the room grows."""
    layout, means = subject.layout, (1 / subject.rates).astype(float)
    limits = [*(layout.servers / means), *subject.flows.arrivals.values()]
    return float(min(limits + [layout.jobs / means.sum()] * layout.is_closed))


def throughput_bounds(subject: Subject) -> tuple[float, float] | None:
    if not (order := monotone_order(subject)):
        return None
    layout, arrivals = subject.layout, subject.flows.arrivals.values()
    # Some server is always at work, or else the line is empty and waits for an arrival.
    low = float(1 / ((1 / subject.rates).sum() + sum(1 / rate for rate in arrivals)))
    high = ceiling(subject)
    if not layout.is_closed:
        if (layout.room[order[bool(not arrivals) :]] == UNLIMITED).any():
            subject.flows.require_capacity()
        low = max([low, *_with_less_room(subject, order)])
        high = min([high, *_of_parts(subject, order)])
    return low * (1 - MARGIN), high * (1 + MARGIN)


def line_throughput(
    subject: Subject, order: list[int], rooms: list[int], fed: bool
) -> Iterator[float]:
    """That of these stations alone, if it is quick to find. Unless `fed`, they never starve."""
    layout = subject.layout
    if max(rooms) >= UNLIMITED:
        return
    rate = layout.stations[order[0]].arrival_rate if fed else None
    mechanisms = [layout.mechanisms[i] if layout.refusable[i] else Blocking.BAS for i in order]
    settings = {"servers": layout.servers[order], "parameters": dict(layout.network.parameters)}
    line = tandem([1] * len(order), rooms, rate, mechanisms, **settings)
    stations = {
        name: replace(own, service=layout.stations[i].service)
        for i, (name, own) in zip(order, line.stations.items(), strict=True)
    }
    budget = layout.budget._replace(memory=min(layout.budget.memory, 30_000_000))
    with suppress(NotApplicableError, TooLargeError):
        part = layout_of(replace(line, stations=FrozenMap(stations)), budget)
        yield float(solve_chain(part, Arithmetic()).stations.columns["throughput"][-1])


def _of_parts(subject: Subject, order: list[int]) -> Iterator[float]:
    """The slowest-looking stretches that are small enough to solve."""
    layout, parts = subject.layout, []
    speeds = (subject.rates * layout.servers).astype(float)
    for first in range(len(order)):
        end, states = first + 1, 1.0
        while (
            end < len(order) and (states := states * (layout.room[order[end]] + 2)) <= _MOST_STATES
        ):
            end += 1
        if len(own := order[first:end]) > 1:
            parts.append((np.mean(speeds[own] ** -4) * len(own) ** 0.25, own))
    for _, own in sorted(parts, reverse=True)[:_MOST_PARTS]:
        rooms = [int(layout.servers[own[0]]), *layout.room[own[1:]].tolist()]
        yield from line_throughput(subject, own, rooms, False)


def _with_less_room(subject: Subject, order: list[int]) -> Iterator[float]:
    layout, fed = subject.layout, not subject.layout.stations[order[0]].saturated
    cap = int((20 * _MOST_STATES) ** (1 / len(order))) - 1
    if cap >= 1:
        rooms = np.clip(cap, layout.servers, layout.room)[order].tolist()
        yield from line_throughput(subject, order, rooms, fed)
    exponential = all(
        s.service and s.service.is_exponential(subject.scope) for s in layout.stations
    )
    if exponential and not fed and (layout.uses(Blocking.BAS) | ~layout.refusable).all():
        # No slower than moving all jobs at once when the last is done: a sum above E[max S_i].
        rates = subject.rates.astype(float)
        longest = (np.log(len(rates)) + 30) / rates.min()
        edges = np.concatenate([[0], np.geomspace(0.01 / rates.max(), longest, 2000)])
        below = np.prod([-np.expm1(-rate * edges[:-1]) for rate in rates], axis=0)
        yield 1 / float((1 - below) @ np.diff(edges) + (np.exp(-rates * edges[-1]) / rates).sum())
