"""The lowered network, with the fields that `_kernels/simulation/simulator.pyx` adds to it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pfqn._kernels.simulation.simulator import STRUCTS
from pfqn.dynamics.lowering import (
    BAS,
    FIFO,
    LIFO,
    UNORDERED,
    Lowering,
    PairRow,
    StationRow,
    structs,
)
from pfqn.dynamics.programs import Programs, Span
from pfqn.dynamics.quantities import Quantities
from pfqn.model.mechanisms import Discipline
from pfqn.simulation.samplers import sampler_of

_MOST_BINS = 4096
_ALL_BINS = 200_000


@dataclass(kw_only=True)
class Station(StationRow):
    shares: bool  # whether every job is in service
    is_saturated: bool
    queue: int  # the station that keeps the jobs blocked on the way here
    pair: int  # its first
    is_read: bool  # whether others' speeds can change with any job here
    is_plain: bool  # one server and one pair, and a service that nothing speeds up or slows
    senders: Span  # the stations whose service depends on the room here


@dataclass(kw_only=True)
class Pair(PairRow):
    kind: int = 0  # of the service time's distribution
    law: int = 0  # where its parameters start
    clock: int = -1  # the pair that keeps the phase of its MAP


class Plan:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.view = quantities, quantities.view
        view = self.view
        self.programs = Programs(quantities, list)
        lowering = Lowering(self.programs)
        self.fields = np.array([(p, 0, 2**62 - 1) for p in view.pairs], np.int64)
        self.bins = min(max(view.most_at) + 2, _MOST_BINS, max(16, _ALL_BINS // view.size))
        self.arrivals = lowering.arrivals
        self.arcs = structs(lowering.arcs, STRUCTS["Arc"])
        self.chances = np.array([arc.chance for arc in lowering.arcs])
        self.swaps = view.network.deadlock == "swap"
        far = bool(view.region_pairs) or bool(view.server_not_occupied.any())
        self.is_local = not (far or view.limits_classes.any() or view.refuses_at_random.any())
        controlled = any(view.arrival_control(p) or view.departure_control(p) for p in view.pairs)
        self.is_coupled = far or controlled or bool(view.adaptive.any())
        self._add_stations(lowering.stations, self._add_pairs(lowering.pairs))
        # At the start the first class is served first, as in the exact chain.
        stacks = [station.discipline is Discipline.LCFS_PR for station in view.stations]
        self.joining = [p for i, own in enumerate(view.at) for p in own[:: -1 if stacks[i] else 1]]

    def _add_pairs(self, rows: list[PairRow]) -> list[Pair]:
        view, scope = self.view, self.quantities.scope
        pairs: list[Pair] = []
        laws: list[float] = []
        owners: dict[str, int] = {}
        for p, row in enumerate(rows):
            service = view.service(p)
            kind, law = sampler_of(service, scope)
            is_shared = not (service.is_renewal() or service.is_exponential(scope))
            clock = owners.setdefault(view.key(p, "service"), p) if is_shared else -1
            pairs.append(Pair(**vars(row), kind=kind, law=len(laws), clock=clock))
            laws += law
        self.pairs = structs([*pairs, Pair(station=view.size)], STRUCTS["Pair"])
        self.laws = np.array(laws)
        return pairs

    def _add_stations(self, rows: list[StationRow], pairs: list[Pair]) -> None:
        view = self.view
        readers: list[list[int]] = [[] for _ in rows]
        for i, j in view.arc_list(view.refusable_arcs):
            readers[j] += [i] * (rows[i].reaction < BAS)
        stations, senders = [], [0]
        for i, (row, own) in enumerate(zip(rows, view.at, strict=True)):
            shares = view.stations[i].discipline is Discipline.PS
            # Jobs that nothing tells apart are only counted. Others need a line, even to pass by.
            if len(own) == 1 and row.order != LIFO:
                order = UNORDERED
            else:
                order = FIFO if row.order == UNORDERED else row.order
            is_plain = (
                order == UNORDERED
                and row.servers == 1
                and not (shares or self.is_coupled or view.speed(own[0]))
                and (row.reaction >= BAS or not view.refusable[i])
                and pairs[own[0]].clock < 0
            )
            station = Station(
                **vars(replace(row, order=order)),
                shares=shares,
                is_saturated=view.stations[i].saturated,
                queue=0 if view.region_pairs else i,
                pair=own[0] if own else 0,
                is_read=any(view.filters[p] for p in own),
                is_plain=is_plain,
                senders=(len(senders), len(senders) + len(readers[i])),
            )
            stations.append(station)
            senders += readers[i]
        self.stations = structs(stations, STRUCTS["Station"])
        self.senders = np.array(senders, np.int64)
