"""A network as rows of whole numbers: the one form in which the kernels get the dynamics.

The compiled chain and the simulator each add fields of their own to these rows. A kernel's structs
take the fields by name, so their order is the kernel's affair alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from pfqn._kernels.markov.events import CHOICES, KEYS, ORDERS, REACTIONS, SHARINGS
from pfqn.dynamics.programs import Programs, Span
from pfqn.model.mechanisms import DRAWS_FIRST, Blocking, Discipline
from pfqn.numerics.arithmetic import Integers
from pfqn.structure.scaling import Allowed

RS_RD, RS_FD, BBS, BBS_O, BAS, LOSS, SKIP = REACTIONS
UNORDERED, RANDOM, BEHIND, FIFO, LIFO, RANKED = ORDERS
FIRST, LAST, ANY, SHORTEST, LONGEST, REMAINING = KEYS
NO_ROWS = (0, 0)

_REACTIONS = {
    None: RS_RD,
    Blocking.BAS: BAS,
    Blocking.BBS_SO: BBS,
    Blocking.BBS_SNO: BBS,
    Blocking.BBS_O: BBS_O,
    Blocking.RS_RD: RS_RD,
    Blocking.RS_FD: RS_FD,
    Blocking.STOP: RS_RD,
    Blocking.RECIRCULATE: RS_RD,
    Blocking.LOSS: LOSS,
    Blocking.SKIP: SKIP,
}
_ORDERS = {Discipline.FCFS: FIFO, Discipline.RAND: RANDOM, Discipline.LCFS_PR: LIFO}
_KEYS = {
    Discipline.LCFS: LAST,
    Discipline.LCFS_PR: LAST,
    Discipline.RAND: ANY,
    Discipline.SJF: SHORTEST,
    Discipline.LJF: LONGEST,
    Discipline.SRPT: REMAINING,
}


@dataclass(kw_only=True)
class StationRow:
    servers: int
    room: int
    reaction: int  # to a refusal
    order: int  # of the waiting jobs; UNORDERED if none can wait
    key: int  # that orders the jobs of one rank in a RANKED line
    preempts: bool
    sharing: int  # how the jobs divide the servers, if all are in service; else 0
    recirculates: bool
    closes_with: int  # under BBS-SNO the destination, and else -1


@dataclass(kw_only=True)
class PairRow:
    """The spans from `speed` on are of scalings."""

    station: int
    draws_arc: bool = False  # whether a job draws its destination when its service starts
    rank: int = 0  # the lowest is served first
    choice: int = 0  # among the arcs; 0 goes by their chances
    weight: float = 1
    balking: Span = NO_ROWS  # of the `numbers`: the chance at 1, 2, ... jobs beyond the servers
    arcs: Span = NO_ROWS
    entries: Span = NO_ROWS  # the arcs by which a recirculated job comes back
    speed: Span = NO_ROWS
    stop_factor: Span = NO_ROWS
    leaving: Span = NO_ROWS
    arriving: Span = NO_ROWS


@dataclass(kw_only=True)
class ArcRow:
    sender: int  # a pair or the outside, as is the target
    target: int
    chance: float  # from the outside, a rate
    program: int  # of a chance that reads the state, and else -1
    checked: int  # the station that must have room, or -1
    scalings: Span  # of the chance that the target takes the job


class Lowering:
    """The arcs are those of each pair in turn, and then the `arrivals`, chain by chain."""

    def __init__(self, programs: Programs) -> None:
        self.programs, self.quantities, self.view = programs, programs.quantities, programs.view
        self.arcs: list[ArcRow] = []
        self.numbers = [0.0]
        self.stations = [self._station(i) for i in range(self.view.size)]
        self.pairs = [self._pair(p) for p in self.view.pairs]
        rates, outside, arrivals = self.quantities.arrival_rates, len(self.pairs), len(self.arcs)
        for chain in self.view.chains if rates else ():
            first = len(self.arcs)
            self.arcs += [self.arc(outside, q, rates[q]) for q in chain.pairs if q in rates]
            for p in chain.pairs:
                self.pairs[p].entries = first, len(self.arcs)
        self.arrivals = arrivals, len(self.arcs)

    def _station(self, i: int) -> StationRow:
        view = self.view
        servers, mechanism = int(view.servers[i]), view.mechanisms[i]
        order, rule = view.orders[i], view.stations[i].discipline
        line = RANKED if order.is_ranked else _ORDERS.get(order.ties, RANKED)
        if order.ties is Discipline.RAND and rule is not Discipline.RAND:
            line = RANKED
        can_wait = servers < view.most_at[i] or view.stations[i].failure_modes
        is_idle = mechanism is Blocking.SKIP and not view.skips
        closes = view.targets[view.senders == i][0] if view.server_not_occupied[i] else -1
        return StationRow(
            servers=servers,
            room=int(view.room[i]),
            reaction=RS_RD if is_idle else _REACTIONS[mechanism],
            order=line if can_wait and not order.shares else UNORDERED,
            key=_KEYS.get(order.ties, FIRST),
            preempts=order.preempts,
            sharing=SHARINGS.get(order.ties, 0),
            recirculates=mechanism is Blocking.RECIRCULATE,
            closes_with=int(closes),
        )

    def _pair(self, p: int) -> PairRow:
        view, span, first = self.view, self.programs.span, len(self.arcs)
        mechanism, route = view.mechanisms[view.station_of[p]], view.routes[p]
        if view.is_adaptive(p):
            self.arcs += [self.arc(p, q, 0, self.programs.share(p, route[q])) for q in route]
        else:
            chances = self.quantities.routing(p, ())
            self.arcs += [self.arc(p, q, chances.get(q, 0)) for q in route]
        stops, recirculates = mechanism is Blocking.STOP, mechanism is Blocking.RECIRCULATE
        return PairRow(
            station=view.station_of[p],
            draws_arc=mechanism in DRAWS_FIRST and len(route) > 1,
            rank=view.ranks[p],
            choice=CHOICES.get(view.choices[p] or "", 0),
            weight=float(view.weights[p]) if view.orders[view.station_of[p]].shares else 1,
            balking=self.pooled(view.balking[p]) if p in view.balking else NO_ROWS,
            arcs=(first, len(self.arcs)),
            speed=span(view.speed(p)),
            stop_factor=span(view.departure_control(p) if stops else ()),
            leaving=span(view.departure_control(p, Allowed.PROBABILITY) if recirculates else ()),
            arriving=span(view.arrival_control(p) if p in view.arrivals else ()),
        )

    def pooled(self, numbers: Iterable[Any]) -> Span:
        first = len(self.numbers)
        self.numbers += map(float, numbers)
        return first, len(self.numbers)

    def arc(self, p: int, q: int, chance: float, program: int = -1) -> ArcRow:
        return ArcRow(
            sender=p,
            target=q,
            chance=float(chance),
            program=program,
            checked=self.view.must_have_room(p, q),
            scalings=self.programs.span(self.view.admission(p, q)),
        )


def structs(rows: Sequence[object], names: Iterable[str]) -> Integers:
    """The rows as an array of a kernel's struct, whose fields have these names."""
    flat: list[int] = []
    for values in map(attrgetter(*names), rows):
        for value in values:
            flat += value if type(value) is tuple else (value,)
    return np.array(flat, np.int64).reshape(len(rows), -1)
