"""A network as the arrays of `_kernels/common/packing.pxd`, which explains each column."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.markov.events import ORDERS, REACTIONS
from pfqn.dynamics.disciplines import Disciplines
from pfqn.dynamics.programs import Members, Programs, Span
from pfqn.dynamics.quantities import Quantities
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.ranges import MAX_JOBS
from pfqn.numerics.arithmetic import Array
from pfqn.structure.scaling import Allowed
from pfqn.structure.stations import UNLIMITED

RS_RD, RS_FD, BBS, BBS_O, BAS, LOSS = REACTIONS
UNORDERED, RANDOM, BEHIND, FIFO, LIFO = ORDERS
_REACTIONS = {
    Blocking.BAS: BAS,
    Blocking.BBS_SO: BBS,
    Blocking.BBS_SNO: BBS,
    Blocking.BBS_O: BBS_O,
    Blocking.RS_FD: RS_FD,
    Blocking.LOSS: LOSS,
}
_ORDERS = {Discipline.FCFS: FIFO, Discipline.RAND: RANDOM, Discipline.LCFS_PR: LIFO}
_NONE = (0, 0)
_MOST_FIELDS = 1_000_000


def reaction_of(mechanism: Blocking | None) -> int:
    return _REACTIONS.get(mechanism or Blocking.RS_RD, RS_RD)


class NotCompiledError(NotApplicableError):
    """Only the readable dynamics can build this chain."""


class Node(NamedTuple):
    servers: int
    ceiling: int
    floor: int
    reaction: int
    shares: int
    order: int
    recirculates: int
    room: int
    closes_with: int
    queue: int
    pairs: Span
    arcs: Span
    counters: Span
    line: Span


class PairRow(NamedTuple):
    """A place; or while a job is followed, one of its two copies."""

    station: int
    count_field: int = -1
    phases: int = 1
    own_phase: int = -1
    unbound: int = -1
    job_phases: int = 1
    draws_arc: int = 0
    matrices: int = 0
    marked: int = 0
    is_plain: int = 0
    arcs: Span = _NONE
    counters: Span = _NONE
    entries: Span = _NONE
    speed: Span = _NONE
    stop_factor: Span = _NONE
    leaving: Span = _NONE
    arriving: Span = _NONE


class Arc(NamedTuple):
    sender: int
    target: int
    checked: int
    bound: int
    held: int
    queue: int
    program: int
    scalings: Span


class Encoding:
    """`ceilings` cut queues off. The `pinned` stations behave as if their queues were endless.

    With `observes`, a state has a status field. With `follows`, each place p of a single class
    becomes 2p, and 2p + 1 for one marked job.
    """

    def __init__(
        self,
        quantities: Quantities,
        ceilings: Mapping[int, int] = EMPTY,
        pinned: Collection[int] = (),
        observes: bool = False,
        follows: bool = False,
    ) -> None:
        self.quantities = quantities
        self.view = view = quantities.view
        self.disciplines = Disciplines(quantities)
        self.follows, self.copies = follows, 1 + follows
        self.pinned = pinned
        self.ceilings = {**ceilings, **{i: int(view.servers[i]) for i in pinned}}
        self.most = [self.ceilings.get(i, most) for i, most in enumerate(view.most_at)]
        self.programs = Programs(quantities, self._fields_of, dict.fromkeys(pinned, MAX_JOBS))
        self.swaps = view.network.deadlock == "swap"
        self._largest = list(self.most)
        self._pool: list[float] = []
        self._matrices: dict[int, int] = {}
        self._clocks: dict[int, int] = {}
        self._probabilities: list[float] = []
        self.node_rows: list[Node] = []
        self.pair_rows: list[PairRow] = []
        self.arc_rows: list[Arc] = []
        for i in range(view.size):
            self._add_station(i)
        self.pair_rows.append(PairRow(view.size))
        self._add_entries()
        self._add_queues()
        self.status = self._new_fields(1, 1000)[0] if observes or follows else -1
        self._pack()

    def _new_fields(self, count: int, largest: int) -> Span:
        first = len(self._largest)
        if first + count > _MOST_FIELDS:
            raise TooLargeError("The chain has far more than 1e+15 states.")
        self._largest += [largest] * count
        return first, first + count

    def _fields_of(self, members: Members) -> list[int]:
        fields: dict[int, None] = {}
        inside = set(members)
        for p in members:
            i = self.view.station_of[p]
            whole = inside.issuperset(self.view.at[i])
            fields[i if whole else self.pair_rows[p].count_field] = None
        return list(fields)

    def _order(self, i: int) -> int:
        own, rule = self.view.at[i], self.disciplines.rules[i]
        if rule is Discipline.PS or self.view.servers[i] >= self.view.most_at[i]:
            return UNORDERED
        if len(own) * self.copies == 1 and not (
            rule is Discipline.LCFS_PR and self._remembers(own[0])
        ):
            return UNORDERED
        if rule is Discipline.LCFS_PR and self.view.servers[i] > 1:
            raise NotCompiledError(f"{self.view.names[i]} has LCFS-PR on several servers.")
        return BEHIND if self.follows and rule is Discipline.FCFS else _ORDERS[rule]

    def _remembers(self, p: int) -> bool:
        """Whether a job in service can have a phase or a destination."""
        return self.quantities.services[p].is_per_job or any(
            map(self._binds(p), self.view.routes[p])
        )

    def _binds(self, p: int) -> Any:
        keeps_target = self.view.mechanisms[self.view.station_of[p]] is Blocking.RS_FD
        keeps_target &= self.disciplines.choosing[p]
        return lambda q: self.disciplines.draws[p] or (keeps_target and self._is_refusable(p, q))

    def _is_refusable(self, p: int, q: int) -> bool:
        return self.view.must_have_room(p, q) >= 0 or bool(self.view.admission(p, q))

    def _add_station(self, i: int) -> None:
        view, own, most = self.view, self.view.at[i], self.most[i]
        servers, order = int(view.servers[i]), self._order(i)
        pairs = len(own) * self.copies
        tracks = pairs > 1 or any(map(self._remembers, own))
        is_shared = self.disciplines.rules[i] is Discipline.PS
        shares = order == UNORDERED and (pairs > 1 or (is_shared and tracks))
        counts = range(*self._new_fields(pairs, most)) if pairs > 1 else [i]
        for p in own:
            self._add_clock(p)
        first_pair, first_arc = len(self.pair_rows), len(self.arc_rows)
        first_counter = len(self._largest)
        for k, count in enumerate(counts[:pairs]):
            serving = most if shares else min(most, servers)
            self._add_pair(own[k // self.copies], k % self.copies, count, order, serving)
        counters = first_counter, len(self._largest)
        line = _NONE
        if order in (RANDOM, BEHIND):
            line = self._new_fields(pairs if order == RANDOM else 1, most + 1)
        elif order in (FIFO, LIFO):
            line = self._new_fields(most, pairs + (counters[1] - counters[0]) * (order == LIFO))
        closes = view.targets[view.senders == i][0] if view.server_not_occupied[i] else -1
        node = Node(
            servers=servers,
            ceiling=self.ceilings.get(i, UNLIMITED),
            floor=servers if view.stations[i].saturated or i in self.pinned else 0,
            reaction=reaction_of(view.mechanisms[i]),
            shares=shares,
            order=order,
            recirculates=view.mechanisms[i] is Blocking.RECIRCULATE,
            room=int(view.room[i]),
            closes_with=int(closes),
            queue=-1,
            pairs=(first_pair, len(self.pair_rows)),
            arcs=(first_arc, len(self.arc_rows)),
            counters=counters,
            line=line,
        )
        self.node_rows.append(node)

    def _add_clock(self, p: int) -> None:
        clock = self.quantities.clocks.get(p)
        if clock is not None and clock not in self._clocks:
            self._clocks[clock] = self._new_fields(1, self.quantities.services[p].size - 1)[0]

    def _add_pair(self, p: int, marked: int, count: int, order: int, serving: int) -> None:
        view, service, span = self.view, self.quantities.services[p], self.programs.span
        mechanism, draws = self.view.mechanisms[view.station_of[p]], self.disciplines.draws[p]
        job_phases = service.size if service.is_per_job else 1
        first_counter, first_arc = len(self._largest), len(self.arc_rows)
        counted = (service.is_per_job or order != UNORDERED) and not draws
        unbound = self._new_fields(job_phases, serving)[0] if counted else -1
        adaptive, binds = view.is_adaptive(p), self._binds(p)
        routing = {} if adaptive else self.quantities.routing(p, ())
        for q, share in view.routes[p].items():
            bound = self._new_fields(job_phases, serving)[0] if binds(q) else -1
            program = self.programs.share(p, share) if adaptive else -1
            self._add_arc(p, q, marked, routing.get(q, 0), bound, program)
        controls = view.departure_control
        pair = PairRow(
            station=view.station_of[p],
            count_field=count,
            phases=service.size,
            own_phase=self._clocks.get(self.quantities.clocks.get(p, -1), -1),
            unbound=unbound,
            job_phases=job_phases,
            draws_arc=draws,
            matrices=self._pooled(p),
            marked=marked,
            arcs=(first_arc, len(self.arc_rows)),
            counters=(first_counter, len(self._largest))
            if len(self._largest) > first_counter
            else _NONE,
            speed=span(view.speed(p)),
            stop_factor=span(controls(p) if mechanism is Blocking.STOP else ()),
            leaving=span(
                controls(p, Allowed.PROBABILITY) if mechanism is Blocking.RECIRCULATE else ()
            ),
            arriving=span(view.arrival_control(p) if p in view.arrivals else ()),
        )
        arcs = self.arc_rows[first_arc:]
        is_plain = (
            (count, service.size, adaptive) == (pair.station, 1, False)
            and pair.counters == pair.speed == pair.stop_factor == pair.leaving == _NONE
            and mechanism is not Blocking.LOSS
            and (mechanism is not Blocking.BBS_O or len(arcs) == 1)
            and (mechanism is not Blocking.BAS or all(arc.scalings == _NONE for arc in arcs))
        )
        self.pair_rows.append(pair._replace(is_plain=is_plain))

    def _add_arc(
        self, p: int, q: int, marked: int, chance: Any, bound: int = -1, program: int = -1
    ) -> None:
        sender, target = (k * self.copies + marked * (k < self.view.pair_count) for k in (p, q))
        scalings = self.programs.span(self.view.admission(p, q))
        self.arc_rows.append(
            Arc(sender, target, self.view.must_have_room(p, q), bound, -1, -1, program, scalings)
        )
        self._probabilities.append(float(chance))

    def _pooled(self, p: int) -> int:
        service = self.quantities.services[p]
        if id(service) not in self._matrices:
            self._matrices[id(service)] = len(self._pool)
            padded = ([*row, *[0] * (service.size - len(row))] for row in service.ending)
            rows = (*service.hidden, *padded, service.start)
            self._pool += [float(rate) for row in rows for rate in row]
        return self._matrices[id(service)]

    def _add_entries(self) -> None:
        """Arcs from outside, chain by chain; then, for recirculation, those of a marked job."""
        view, rates = self.view, self.quantities.arrival_rates
        self.arrivals = len(self.arc_rows), len(self.arc_rows) + len(rates)
        for marked in range(self.copies if rates else 0):
            for chain in view.chains:
                first = len(self.arc_rows)
                for q in (q for q in chain.pairs if q in rates):
                    self._add_arc(view.pair_count, q, marked, rates[q])
                for k in (p * self.copies + marked for p in chain.pairs):
                    self.pair_rows[k] = self.pair_rows[k]._replace(
                        entries=(first, len(self.arc_rows))
                    )

    def _add_queues(self) -> None:
        """Blocked jobs queue by destination; with regions, all in one queue."""
        pairs, regions = self.pair_rows, bool(self.view.region_pairs)
        groups: dict[int, list[int]] = {}
        for a, arc in enumerate(self.arc_rows[: self.arrivals[0]]):
            holds = self.node_rows[pairs[arc.sender].station].reaction == BAS
            if holds and (arc.checked >= 0 or arc.scalings != _NONE):
                groups.setdefault(0 if regions else pairs[arc.target].station, []).append(a)
        self.queue_rows: list[tuple[int, int, int]] = []
        for j, members in sorted(groups.items()):
            servers = {}
            for a in members:
                i = pairs[self.arc_rows[a].sender].station
                servers[i] = min(self.node_rows[i].servers, self.most[i])
                held = self._new_fields(1, servers[i])[0]
                self.arc_rows[a] = self.arc_rows[a]._replace(held=held, queue=len(self.queue_rows))
            for k in range(self.view.size) if regions else [j]:
                self.node_rows[k] = self.node_rows[k]._replace(queue=len(self.queue_rows))
            length = min(sum(servers.values()), self.view.jobs) if len(members) > 1 else 0
            self.queue_rows.append(
                (members[0], self._new_fields(length, members[-1] + 1)[0], length)
            )
        is_scaled = any(self.arc_rows[a].scalings != _NONE for own in groups.values() for a in own)
        self.cascades_locally = not (is_scaled or (groups and self.view.server_not_occupied.any()))

    def _pack(self) -> None:
        fields, word, shift = [], 0, 0
        for largest in self._largest:
            bits = max(1, largest.bit_length())
            if shift + bits > 64:
                word, shift = word + 1, 0
            fields.append((word, shift, (1 << bits) - 1))
            shift += bits
        self.words = word + 1
        self.fields = np.array(fields, np.int64)
        self.lasting = np.full(self.words, 2**64 - 1, np.uint64)
        for node in (node for node in self.node_rows if node.order == RANDOM):
            for word, shift, mask in fields[slice(*node.line)]:
                self.lasting[word] -= np.uint64(mask << shift)
        self.nodes, self.pairs = _matrix(self.node_rows), _matrix(self.pair_rows)
        self.arcs = _matrix(self.arc_rows)
        self.queues = np.array([*self.queue_rows, (0, 0, 0)], np.int64)
        self.pool, self.probabilities = np.array(self._pool), np.array(self._probabilities)
        starting = {pair.station for pair in self.pair_rows if pair.unbound >= 0 or pair.draws_arc}
        self.drawing = np.array(sorted(starting), np.int64)
        # Two events of one state can lead to the same state.
        self.repeats_arcs = len(fields) > self.view.size or not self.view.is_closed


def _matrix(rows: list[Any]) -> Array:
    plain = len([value for value in rows[0] if type(value) is not tuple])
    return np.array([row[:plain] + sum(row[plain:], ()) for row in rows], np.int64)
