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

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.solver import solve_chain
from pfqn.model.builders import tandem
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.structure.stability import require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.topology import recognize
from pfqn.structure.view import View

SUPPORTS = BASIC
# The exact chains are right to 1e-8.
MARGIN = 1e-7
ORDERLY = (Blocking.BAS, Blocking.BBS_SO, Blocking.BBS_O)
_MOST_STATES = 5000
_MOST_PARTS = 12


def monotone_order(view: View) -> list[int] | None:
    """The stations of a line or a cycle in their order, if more room can only help it."""
    if not view.is_within(SUPPORTS):
        return None
    if view.has_classes or not view.has_routing or view.regions or view.limits:
        return None
    in_order = view.uses(*ORDERLY) | ~view.refusable
    plain = all(
        s.discipline is Discipline.FCFS
        and not (s.rate_factors or s.acceptance)
        and s.service
        and s.service.is_renewal()
        for s in view.stations
    )
    if not (in_order.all() and plain) or view.server_not_occupied.any():
        return None
    if (view.servers == UNLIMITED).any() or (view.is_closed and not view.jobs):
        return None
    shape = recognize(view)
    return [view.index[name] for name in shape.tandem or shape.cycle or ()] or None


def ceiling(view: View) -> float:
    """What such a network's throughput tends to, or stays below, as the room grows."""
    means = (1 / view.rates).astype(float)
    limits = [*(view.servers / means), *view.arrival_rates.values()]
    return float(min(limits + [view.jobs / means.sum()] * view.is_closed))


def throughput_bounds(view: View) -> tuple[float, float] | None:
    if not (order := monotone_order(view)):
        return None
    arrivals = view.arrival_rates.values()
    # Some server is always at work, or else the line is empty and waits for an arrival.
    low = float(1 / ((1 / view.rates).sum() + sum(1 / rate for rate in arrivals)))
    high = ceiling(view)
    if not view.is_closed:
        if (view.room[order[bool(not arrivals) :]] == UNLIMITED).any():
            require_capacity(view)
        low = max([low, *_with_less_room(view, order)])
        high = min([high, *_of_parts(view, order)])
    return low * (1 - MARGIN), high * (1 + MARGIN)


def line_throughput(view: View, order: list[int], rooms: list[int], fed: bool) -> Iterator[float]:
    """That of these stations alone, if it is quick to find. Unless `fed`, they never starve."""
    if max(rooms) >= UNLIMITED:
        return
    rate = view.stations[order[0]].arrival_rate if fed else None
    mechanisms = [view.mechanisms[i] if view.refusable[i] else Blocking.BAS for i in order]
    settings = {"servers": view.servers[order], "parameters": dict(view.network.parameters)}
    line = tandem([1] * len(order), rooms, str(rate) if rate else None, mechanisms, **settings)
    stations = {
        name: replace(own, service=view.stations[i].service)
        for i, (name, own) in zip(order, line.stations.items(), strict=True)
    }
    budget = view.budget._replace(memory=min(view.budget.memory, 30_000_000))
    with suppress(NotApplicableError, TooLargeError):
        part = View(replace(line, stations=FrozenMap(stations)), budget)
        yield float(solve_chain(part, Arithmetic()).stations.columns["throughput"][-1])


def _of_parts(view: View, order: list[int]) -> Iterator[float]:
    """The slowest-looking stretches that are small enough to solve."""
    parts = []
    speeds = (view.rates * view.servers).astype(float)
    for first in range(len(order)):
        end, states = first + 1, 1.0
        while end < len(order) and (states := states * (view.room[order[end]] + 2)) <= _MOST_STATES:
            end += 1
        if len(own := order[first:end]) > 1:
            parts.append((np.mean(speeds[own] ** -4) * len(own) ** 0.25, own))
    for _, own in sorted(parts, reverse=True)[:_MOST_PARTS]:
        rooms = [int(view.servers[own[0]]), *view.room[own[1:]].tolist()]
        yield from line_throughput(view, own, rooms, False)


def _with_less_room(view: View, order: list[int]) -> Iterator[float]:
    fed = not view.stations[order[0]].saturated
    cap = int((20 * _MOST_STATES) ** (1 / len(order))) - 1
    if cap >= 1:
        rooms = np.clip(cap, view.servers, view.room)[order].tolist()
        yield from line_throughput(view, order, rooms, fed)
    exponential = all(s.service and s.service.is_exponential(view.scope) for s in view.stations)
    if exponential and not fed and (view.uses(Blocking.BAS) | ~view.refusable).all():
        # No slower than moving all jobs at once when the last is done: a sum above E[max S_i].
        rates = view.rates.astype(float)
        longest = (np.log(len(rates)) + 30) / rates.min()
        edges = np.concatenate([[0], np.geomspace(0.01 / rates.max(), longest, 2000)])
        below = np.prod([-np.expm1(-rate * edges[:-1]) for rate in rates], axis=0)
        yield 1 / float((1 - below) @ np.diff(edges) + (np.exp(-rates * edges[-1]) / rates).sum())
