"""A network as the arrays of `_kernels/simulation/simulator.pyx`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pfqn._kernels.simulation.simulator import LAWS, STRUCTS
from pfqn.dynamics.lowering import (
    BAS,
    FIFO,
    NO_ROWS,
    RANDOM,
    RANKED,
    UNORDERED,
    Lowering,
    PairRow,
    structs,
)
from pfqn.dynamics.programs import Programs, Span
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.timer import FIRST_BIN, WAITING, Timer
from pfqn.model.mechanisms import BY_SIZE, Choice, Discipline
from pfqn.model.service import Service
from pfqn.simulation.rows import NO_TIME, Arc, Load, Mode, Pair, Station, Time
from pfqn.simulation.samplers import sampler_of

_MOST_BINS = 4096
_ALL_BINS = 200_000
_BY_LAST_JOB = {Choice.SHORTEST_RESPONSE_TIME, Choice.FASTEST_SERVICE}


class Plan:
    """With a `timer`, the jobs' times are put into bins that start at the `time_unit`."""

    def __init__(self, quantities: Quantities, timer: Timer | None = None) -> None:
        self.quantities, self.view, self.timer = quantities, quantities.view, timer
        view = self.view
        self.time_unit = FIRST_BIN * timer.scale(view) if timer else 0
        self.programs = Programs(quantities, list)
        self._lowering = lowering = Lowering(self.programs)
        self._laws: list[float] = []
        self._times: dict[Service, Time] = {}
        self._owners: dict[str, int] = {}
        self._arcs = [Arc(**vars(row)) for row in lowering.arcs]
        self._loads, self._modes = [Load(0, NO_TIME, NO_ROWS)], [Mode(NO_TIME, NO_TIME, False)]
        self.fields = np.array([(p, 0, 2**62 - 1) for p in view.pairs], np.int64)
        self.bins = min(max(view.most_at) + 2, _MOST_BINS, max(16, _ALL_BINS // view.size))
        self.arrivals = lowering.arrivals
        self.swaps, self.has_forks = view.network.deadlock == "swap", view.has_forks
        self.checks_entry = bool(view.balking or view.gates or view.has_forks)
        far = bool(view.region_pairs) or bool(view.server_not_occupied.any())
        self.is_local = not (far or view.limits_classes.any() or view.refuses_at_random.any())
        controlled = any(view.arrival_control(p) or view.departure_control(p) for p in view.pairs)
        repeats = np.array([row.reaction < BAS for row in lowering.stations]) & view.refusable
        self.is_coupled = far or controlled or bool((view.adaptive | view.chooses & repeats).any())
        pairs = [self._pair(p, row) for p, row in enumerate(lowering.pairs)]
        self._add_stations(pairs)
        self.pairs = structs([*pairs, Pair(station=view.size)], STRUCTS["Pair"])
        self.weights = np.array([pair.weight for pair in pairs], float)
        self.arcs = structs(self._arcs, STRUCTS["Arc"])
        self.chances = np.array([arc.chance for arc in self._arcs])
        self.loads = structs(self._loads, STRUCTS["Load"])
        self.modes = structs(self._modes, STRUCTS["Mode"])
        self.laws, self.numbers = np.array(self._laws), np.array(lowering.numbers)
        self.has_traces = any(time.kind == "trace" for time in self._times)
        # At the start the first class is served first, as in the exact chain.
        stacks = [order.ties in (Discipline.LCFS, Discipline.LCFS_PR) for order in view.orders]
        self.joining = [p for i, own in enumerate(view.at) for p in own[:: -1 if stacks[i] else 1]]

    def _time(self, time: Service | None) -> Time:
        if time is None:
            return NO_TIME
        if time not in self._times:
            kind, law = sampler_of(time, self.quantities.scope)
            is_modulated = time.kind == "map" and kind == LAWS["phases"]
            self._times[time] = LAWS["modulated"] if is_modulated else kind, len(self._laws)
            self._laws += law
        return self._times[time]

    def _pair(self, p: int, row: PairRow) -> Pair:
        view, span = self.view, self.programs.span
        pair = Pair(**vars(row), time=self._time(view.service(p)))
        if pair.time[0] == LAWS["modulated"]:
            pair.clock = self._owners.setdefault(view.key(p, "service"), p)
        pair.is_watched = self.timer is not None and p in self.timer.pairs
        pair.stream = self._time(view.streams.get(p))
        pair.patience = self._time(view.setting(p, "patience"))
        if entries := view.by_load[p]:
            pair.loads = len(self._loads), len(self._loads) + len(entries)
            for entry in entries:
                time = self._time(entry.service or view.service(p))
                self._loads.append(Load(view.count(entry.jobs), time, span(view.scale(p, entry))))
        if view.skips or view.gates:
            pair.offer = len(self._arcs)
            self._arcs.append(Arc(**vars(self._lowering.arc(view.pair_count, p, 0))))
        if (g := view.gate_of[p]) >= 0:
            pair.gate, pair.fit, pair.waits = (
                g,
                span(view.gates[g].fit(p)),
                p in view.gates[g].waiting,
            )
            pair.priority = sorted(set(view.priorities)).index(view.priorities[p])
        if view.choices[p] is Choice.FORK:
            self._add_fork(p, pair)
        if view.has_forks and (quorum := view.setting(p, "join")):
            pair.quorum = view.count(quorum)
        return pair

    def _add_fork(self, p: int, pair: Pair) -> None:
        view, r = self.view, self.view.class_of[p]
        if join := view.forks.join_of((view.names[pair.station], view.classes[r])):
            pair.joins_at = view.pair_index[view.index[join], r]
        tasks = view.setting(p, "tasks") or (1,)
        for k, arc in enumerate(self._arcs[slice(*pair.arcs)]):
            given = tasks[k % len(tasks)]
            ways = given if isinstance(given, Mapping) else {view.count(given): 1}
            chances = map(self.quantities.scope.value, ways.values())
            arc.tasks = self._lowering.pooled([*chances, *map(int, ways)])

    def _add_stations(self, pairs: list[Pair]) -> None:
        view, rows = self.view, self._lowering.stations
        readers: list[list[int]] = [[] for _ in rows]
        for i, j in view.arc_list(view.refusable_arcs):
            readers[j] += [i] * (rows[i].reaction < BAS)
        follows_jobs = view.has_forks or not _BY_LAST_JOB.isdisjoint(view.choices)
        stations, senders, self.failing_servers = [], [0], 0
        for i, (row, own) in enumerate(zip(rows, view.at, strict=True)):
            station = view.stations[i]
            is_impatient = any(pairs[p].patience != NO_TIME for p in own)
            order = self._order(i, is_impatient, follows_jobs or self._is_timed(i))
            modes = self._add_modes(i)
            is_plain = (
                order == UNORDERED
                and row.servers == 1
                and not (row.sharing or self.is_coupled or view.speed(own[0]))
                and (row.reaction >= BAS or not view.refusable[i])
                and view.service(own[0]).is_renewal()
                and modes == pairs[own[0]].loads == NO_ROWS
            )
            stations.append(
                Station(
                    **vars(replace(row, order=order)),
                    is_saturated=station.saturated,
                    queue=0 if view.region_pairs else i,
                    pair=own[0] if own else 0,
                    pairs=(own[0], own[-1] + 1) if own else NO_ROWS,
                    is_read=any(view.filters[p] for p in own),
                    is_plain=is_plain,
                    senders=(len(senders), len(senders) + len(readers[i])),
                    is_impatient=is_impatient,
                    max_forked=view.count(station.max_forked),
                    modes=modes,
                    first_server=self.failing_servers,
                )
            )
            senders += readers[i]
            self.failing_servers += row.servers * (modes != NO_ROWS)
        view.budget.require(1000 * self.failing_servers, "Simulation of these failing servers")
        self.stations = structs(stations, STRUCTS["Station"])
        self.senders = np.array(senders, np.int64)

    def _is_timed(self, i: int) -> bool:
        """Whether a job can be here while its time runs."""
        return self.timer is not None and (self.timer.kind != WAITING or self.timer.goal == i)

    def _order(self, i: int, is_impatient: bool, follows_jobs: bool) -> int:
        """Jobs that nothing tells apart are only counted. Others need a line, even to pass by."""
        view, row = self.view, self._lowering.stations[i]
        if any(view.choices[p] is Choice.FORK for p in view.at[i]):
            return RANKED
        if is_impatient and not row.sharing:
            return RANDOM if row.order == RANDOM else RANKED
        is_alike = len(view.at[i]) == 1 and not (is_impatient or follows_jobs)
        if row.order == UNORDERED:
            return UNORDERED if is_alike else FIFO
        is_counted = is_alike and not row.preempts and view.orders[i].ties not in BY_SIZE
        return UNORDERED if is_counted else row.order

    def _add_modes(self, i: int) -> Span:
        first = len(self._modes)
        for mode in self.view.stations[i].failure_modes:
            self._modes.append(
                Mode(self._time(mode.up), self._time(mode.down), mode.clock != "work")
            )
        return (first, len(self._modes)) if len(self._modes) > first else NO_ROWS
