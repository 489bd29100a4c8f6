"""The lowered network, with its states as bit fields; see `_kernels/common/packing.pxd`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from pfqn._kernels.markov.events import STRUCTS
from pfqn.dynamics.failures import conditions_of
from pfqn.dynamics.lowering import (
    BAS,
    BBS_O,
    BEHIND,
    FIFO,
    FIRST,
    LAST,
    LIFO,
    LOSS,
    NO_ROWS,
    RANDOM,
    RANKED,
    RS_FD,
    UNORDERED,
    ArcRow,
    Lowering,
    structs,
)
from pfqn.dynamics.programs import Members, Programs, Span
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.timer import Timer
from pfqn.errors import TooLargeError
from pfqn.markov.rows import LINES, Arc, Jump, Node, NotCompiledError, Pair, require_compiled
from pfqn.model.frozen import EMPTY
from pfqn.model.ranges import MAX_JOBS
from pfqn.structure.stations import UNLIMITED

_MOST_FIELDS = 1_000_000
_MOST_CONDITIONS = 200


class Encoding:
    """`ceilings` cut queues off. The `pinned` stations behave as if their queues were endless.

    With a `timer`, a state counts the jobs that have just started it. If it also `follows` one of
    them, each pair p becomes 2p, and 2p + 1 for that marked job.
    """

    def __init__(
        self,
        quantities: Quantities,
        ceilings: Mapping[int, int] = EMPTY,
        pinned: Collection[int] = (),
        timer: Timer | None = None,
        follows: bool = False,
    ) -> None:
        require_compiled(quantities)
        self.quantities = quantities
        self.view = view = quantities.view
        self.timer, self.follows, self.copies = timer, follows, 1 + follows
        self.pinned = pinned
        self.ceilings = {**ceilings, **{i: int(view.servers[i]) for i in pinned}}
        self.most = [self.ceilings.get(i, most) for i, most in enumerate(view.most_at)]
        self.programs = Programs(quantities, self._fields_of, dict.fromkeys(pinned, MAX_JOBS))
        self.lowering = Lowering(self.programs)
        self.swaps = view.network.deadlock == "swap"
        self._largest = list(self.most)
        self._pool: list[float] = []
        self._matrices: dict[int, int] = {}
        self._clocks: dict[int, int] = {}
        self.node_rows: list[Node] = []
        self.pair_rows: list[Pair] = []
        self.arc_rows: list[Arc] = []
        for i in range(view.size):
            self._add_station(i)
        self.pair_rows.append(Pair(station=view.size))
        self._add_entries()
        self._add_queues()
        self._add_jumps()
        self.status = self._new_fields(1, 7)[0] if follows else -1
        self.entries = self._new_fields(1, 255)[0] if timer else -1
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
            copies = self.pair_rows[p * self.copies : (p + 1) * self.copies]
            fields |= dict.fromkeys([i] if whole else [pair.count_field for pair in copies])
        return list(fields)

    def _order(self, i: int) -> int:
        own, row = self.view.at[i], self.lowering.stations[i]
        if len(own) * self.copies == 1 and not (row.preempts and self._remembers(own[0])):
            return UNORDERED
        if row.order == LIFO and row.servers > 1:
            raise NotCompiledError(f"{self.view.names[i]} has LCFS-PR on several servers.")
        if row.order == RANKED and (row.preempts or row.key not in (FIRST, LAST)):
            raise NotCompiledError(f"{self.view.names[i]} preempts or draws lots by priority.")
        return BEHIND if self.follows and row.order == FIFO and len(own) == 1 else row.order

    def _arcs(self, p: int) -> list[ArcRow]:
        return self.lowering.arcs[slice(*self.lowering.pairs[p].arcs)]

    def _remembers(self, p: int) -> bool:
        """Whether a job in service can have a phase or a destination."""
        return self.quantities.services[p].is_per_job or any(map(self._binds, self._arcs(p)))

    def _binds(self, arc: ArcRow) -> bool:
        """Whether a job in service can be bound to this arc."""
        pair = self.lowering.pairs[arc.sender]
        insists = self.lowering.stations[pair.station].reaction == RS_FD
        has_choice = pair.arcs[1] - pair.arcs[0] > 1
        return pair.draws_arc or (insists and has_choice and _is_refusable(arc))

    def _add_station(self, i: int) -> None:
        view, own, most, row = self.view, self.view.at[i], self.most[i], self.lowering.stations[i]
        servers, order = row.servers, self._order(i)
        pairs = len(own) * self.copies
        tracks = pairs > 1 or any(map(self._remembers, own))
        is_shared = view.orders[i].shares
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
        line = NO_ROWS
        if order in (RANDOM, BEHIND):
            line = self._new_fields(pairs if order == RANDOM else 1, most + 1)
        elif order in LINES:
            line = self._new_fields(most, pairs + (counters[1] - counters[0]) * (order == LIFO))
        node = Node(
            **vars(replace(row, order=order)),
            ceiling=self.ceilings.get(i, UNLIMITED),
            floor=servers if view.stations[i].saturated or i in self.pinned else 0,
            shares=shares,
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
        row, service = self.lowering.pairs[p], self.quantities.services[p]
        job_phases = service.size if service.is_per_job else 1
        first_counter, first_arc = len(self._largest), len(self.arc_rows)
        counted = (service.is_per_job or order != UNORDERED) and not row.draws_arc
        unbound = self._new_fields(job_phases, serving)[0] if counted else -1
        for arc in (arcs := self._arcs(p)):
            bound = self._new_fields(job_phases, serving)[0] if self._binds(arc) else -1
            self._add_arc(arc, marked, bound)
        has_counters = len(self._largest) > first_counter
        reaction = self.lowering.stations[row.station].reaction
        is_plain = (
            (count, service.size, has_counters) == (row.station, 1, False)
            and row.speed == row.stop_factor == row.leaving == NO_ROWS
            and all(arc.program < 0 for arc in arcs)
            and reaction != LOSS
            and not (row.choice or self.view.stations[row.station].failure_modes)
            and (reaction != BBS_O or len(arcs) == 1)
            and (reaction != BAS or all(arc.scalings == NO_ROWS for arc in arcs))
        )
        pair = Pair(
            **vars(replace(row, arcs=(first_arc, len(self.arc_rows)))),
            count_field=count,
            phases=service.size,
            own_phase=self._clocks.get(self.quantities.clocks.get(p, -1), -1),
            unbound=unbound,
            job_phases=job_phases,
            matrices=self._pooled(p),
            marked=marked,
            is_watched=self.timer is not None and p in self.timer.pairs,
            is_plain=is_plain,
            patience=self._patience(p, order),
            counters=(first_counter, len(self._largest)) if has_counters else NO_ROWS,
        )
        self.pair_rows.append(pair)

    def _patience(self, p: int, order: int) -> int:
        if (time := self.quantities.patience.get(p)) is None:
            return -1
        if (
            time.size > 1
            or order in (RANDOM, LIFO)
            or self.view.orders[self.view.station_of[p]].shares
        ):
            raise NotCompiledError(f"Patience at {self.view.pair_name(p)} adds to the state.")
        return self.lowering.pooled(time.ending[0])[0]

    def _add_jumps(self) -> None:
        """The fields that change by themselves: for failures, arrivals and round robin."""
        self.jump_rows = [Jump(0, 0, False, 0)]
        self.down_fields: list[int] = []
        for i, node in enumerate(self.node_rows):
            if self.view.stations[i].failure_modes:
                self._add_failures(i, node)
        for p, stream in self.quantities.streams.items():
            pair, first = self.pair_rows[p * self.copies], len(self.jump_rows)
            pair.stream = self._new_fields(1, stream.size - 1)[0]
            for arrives, matrix in ((False, stream.hidden), (True, stream.ending)):
                for k, row in enumerate(matrix):
                    self.jump_rows += (Jump(k, to, arrives, x) for to, x in enumerate(row) if x)
            pair.jumps = first, len(self.jump_rows)
        for p in self.quantities.turns:
            turn = self._new_fields(1, len(self.view.routes[p]) - 1)[0]
            for pair in self.pair_rows[p * self.copies : (p + 1) * self.copies]:
                pair.turn = turn

    def _add_failures(self, i: int, node: Node) -> None:
        own, first = conditions_of(self.quantities, i), len(self.jump_rows)
        is_counted = (
            node.order == UNORDERED and not node.shares and node.counters[0] == node.counters[1]
        )
        has_ages = own.is_down.count(False) > 1 or own.always[0]
        if len(own.is_down) > _MOST_CONDITIONS or (
            node.servers > 1 and (has_ages or not is_counted)
        ):
            raise NotCompiledError(f"The servers of {self.view.names[i]} must be told apart.")
        node.conditions = self._new_fields(len(own.is_down) - 1, node.servers)
        fields = [-1, *range(*node.conditions)]
        self.down_fields += [field for field, down in zip(fields, own.is_down, strict=True) if down]
        for works, rows in ((False, own.always), (True, own.working)):
            for field, row in zip(fields, rows, strict=True):
                self.jump_rows += (Jump(field, fields[k], works, x) for k, x in row.items())
        node.jumps = first, len(self.jump_rows)

    def _add_arc(self, row: ArcRow, marked: int, bound: int = -1) -> None:
        arc = Arc(**vars(row), bound=bound)
        if self.follows:
            outside = self.view.pair_count
            arc.sender, arc.target = (
                2 * k + marked * (k < outside) for k in (row.sender, row.target)
            )
        self.arc_rows.append(arc)

    def _pooled(self, p: int) -> int:
        service = self.quantities.services[p]
        if id(service) not in self._matrices:
            self._matrices[id(service)] = len(self._pool)
            padded = ([*row, *[0] * (service.size - len(row))] for row in service.ending)
            rows = (*service.hidden, *padded, service.start)
            self._pool += [float(rate) for row in rows for rate in row]
        return self._matrices[id(service)]

    def _add_entries(self) -> None:
        """Arcs from outside; then, for recirculation, those of a marked job."""
        first, end = self.lowering.arrivals
        self.arrivals = len(self.arc_rows), len(self.arc_rows) + end - first
        for marked in range(self.copies if end > first else 0):
            shift = len(self.arc_rows) - first
            for arc in self.lowering.arcs[first:end]:
                self._add_arc(arc, marked)
            for pair in self.pair_rows[marked : -1 : self.copies]:
                pair.entries = pair.entries[0] + shift, pair.entries[1] + shift

    def _add_queues(self) -> None:
        """Blocked jobs queue by destination; with regions, all in one queue."""
        pairs, regions = self.pair_rows, bool(self.view.region_pairs)
        groups: dict[int, list[int]] = {}
        for a, arc in enumerate(self.arc_rows[: self.arrivals[0]]):
            holds = self.node_rows[pairs[arc.sender].station].reaction == BAS
            if holds and _is_refusable(arc):
                groups.setdefault(0 if regions else pairs[arc.target].station, []).append(a)
        self.queue_rows: list[tuple[int, int, int]] = []
        for j, members in sorted(groups.items()):
            servers = {}
            for a in members:
                i = pairs[self.arc_rows[a].sender].station
                servers[i] = min(self.node_rows[i].servers, self.most[i])
                self.arc_rows[a].held = self._new_fields(1, servers[i])[0]
                self.arc_rows[a].queue = len(self.queue_rows)
            for k in range(self.view.size) if regions else [j]:
                self.node_rows[k].queue = len(self.queue_rows)
            length = min(sum(servers.values()), self.view.jobs) if len(members) > 1 else 0
            self.queue_rows.append(
                (members[0], self._new_fields(length, members[-1] + 1)[0], length)
            )
        is_scaled = any(
            self.arc_rows[a].scalings != NO_ROWS for own in groups.values() for a in own
        )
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
        passing = [k for node in self.node_rows if node.order == RANDOM for k in range(*node.line)]
        for word, shift, mask in (fields[k] for k in passing + [self.entries] * self.follows):
            self.lasting[word] -= np.uint64(mask << shift)
        self.nodes = structs(self.node_rows, STRUCTS["Node"])
        self.pairs = structs(self.pair_rows, STRUCTS["Pair"])
        self.arcs = structs(self.arc_rows, STRUCTS["Arc"])
        self.queues = np.array([*self.queue_rows, (0, 0, 0)], np.int64)
        self.jumps = np.array([jump[:3] for jump in self.jump_rows], np.int64)
        self.jump_rates = np.array([float(jump.rate) for jump in self.jump_rows])
        self.is_down = np.zeros(len(fields), np.int64)
        self.is_down[self.down_fields] = 1
        self.numbers = np.array(self.lowering.numbers)
        self.weights = np.array([pair.weight for pair in self.pair_rows], float)
        self.pool = np.array(self._pool)
        self.probabilities = np.array([arc.chance for arc in self.arc_rows])
        starting = {pair.station for pair in self.pair_rows if pair.unbound >= 0 or pair.draws_arc}
        self.drawing = np.array(sorted(starting), np.int64)
        # Two events of one state can lead to the same state.
        self.repeats_arcs = len(fields) > self.view.size or not self.view.is_closed


def _is_refusable(arc: ArcRow) -> bool:
    return arc.checked >= 0 or arc.scalings != NO_ROWS
