"""Deadlocks that the structure of a network proves, without listing its states.

A station is stuck on one full destination if it keeps that destination, or has no other. If such
stations form a cycle that the jobs can fill, some order of events fills it (Akyildiz and Kundu).
Stations that draw again are stuck only when all destinations are, so by themselves they need
every place taken. What lies between, `may_deadlock`, takes a search of the states.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfqn.errors import DeadlockError, Fault, listing
from pfqn.model.arithmetic import Flags
from pfqn.model.graph import lightest_cycle
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.mechanisms import KEEPS_DESTINATION, REDRAWS, Blocking
from pfqn.model.topology import is_cycle


class Deadlock(NamedTuple):
    """Stations that can all come to wait for each other, and the jobs that this takes.

    `counts` has the jobs at every station in such a state, where a search found one.
    """

    stations: list[int]
    jobs: int
    counts: tuple[int, ...] | None = None

    def describe(self, layout: Layout) -> str:
        names = listing([layout.names[i] for i in self.stations], 8)
        return f"{self.jobs} job{'s' * (self.jobs != 1)} can be blocked for ever at {names}"

    def error(self, layout: Layout) -> DeadlockError:
        fix = ", or ".join(self._cures(layout))
        fix = fix[0].upper() + fix[1:]
        key = "population" if layout.is_closed else "stations"
        cause = f"the network can deadlock: {self.describe(layout)}"
        counts = self.counts or layout.room.tolist()
        held = [i for i, n in enumerate(counts) if n] if self.counts else self.stations
        state = listing([f"{layout.names[i]} = {counts[i]}" for i in held], 8)
        exact = self.counts or self.jobs == sum(counts[i] for i in held)
        cause += f", in the state ({state})." if exact else "."
        return DeadlockError(Fault(key, cause, f"{fix}."), layout.network.source)

    def _cures(self, layout: Layout) -> Iterator[str]:
        """Each of these leaves no cycle that the jobs can fill, here or elsewhere."""
        is_plain = len(layout.classes) == 1 and not layout.regions
        safe = _safe_population(layout) if is_plain else 0
        has_source = any(station.saturated for station in layout.stations)
        if layout.is_closed and layout.jobs > safe > 0:
            yield f"lower the population to {safe} or less"
        elif is_plain and safe > 0 and not (has_source or layout.limits):
            yield f"admit at most {safe} job{'s' * (safe > 1)}, with `population_limits.max`"
        holds = layout.uses(Blocking.BAS) | ~layout.refusable
        can_swap = not (layout.regions or layout.limits_classes.any() or layout.limits)
        if holds.all() and can_swap and layout.network.deadlock != "swap":
            yield 'set `deadlock = "swap"` to let blocked jobs move together'
        limits = [own for own in (layout.limits, *layout.class_limits.values()) if own]
        if any(own.min or own.departure_factors for own in limits):
            yield "remove the capacities, acceptances and regions, and add them back one by one"
        elif not (layout.is_closed or any(own.population for own in layout.class_limits.values())):
            yield 'set `blocking = "Loss"` at every station, so that a refused job leaves'
        elif is_plain:
            yield f"give every station a capacity of {layout.jobs + 1} or more"
        else:
            yield "remove the capacities, acceptances and regions, and add them back one by one"


def _safe_population(layout: Layout) -> int:
    """With no more jobs than this, no cycle can be full. BBS-SNO takes a place at each station."""
    finite = np.append(layout.room < UNLIMITED, False)
    arcs = layout.moves & finite[layout.senders] & finite[layout.targets]
    rooms = np.maximum(layout.room - layout.uses(Blocking.BBS_SNO), 0).tolist()
    cycle = lightest_cycle(layout.successors(arcs), rooms, UNLIMITED)
    redraws = (layout.uses(*REDRAWS) | ~layout.refusable).all() and not layout.adaptive.any()
    if redraws and layout.is_closed and layout.jobs == layout.room.sum():
        return layout.jobs - 1
    return sum(rooms[i] for i in cycle) - 1 if cycle else 0


def certain_deadlock(layout: Layout) -> Deadlock | None:
    if not layout.refusable.any() or layout.regions or layout.adaptive.any():
        return None
    swaps = _swaps(layout)
    if is_cycle(layout):
        # Behind a full station, one with no job on its blocked server refuses one job sooner.
        unoccupied = min(int(layout.server_not_occupied.sum()), layout.size - 1)
        jobs = int(layout.room.sum()) - unoccupied
        stuck = layout.jobs >= jobs and not swaps.all()
        return Deadlock(list(range(layout.size)), jobs) if stuck else None
    if found := _shut_in(layout):
        return found
    if not (guards(layout).any() or layout.server_not_occupied.any()):
        waits = ~layout.uses(Blocking.LOSS, Blocking.RECIRCULATE)
        keeps_target = layout.uses(*KEEPS_DESTINATION) | (waits & _has_one_way_out(layout))
        if found := _filled_cycle(layout, keeps_target & ~swaps):
            return found
    if layout.is_closed and layout.jobs == layout.room.sum() and not swaps.all():
        return Deadlock(list(range(layout.size)), layout.jobs)
    return None


def may_deadlock(layout: Layout) -> bool:
    """False if the structure proves the network safe."""
    if layout.regions or layout.server_not_occupied.any():
        return True
    if len(layout.classes) > 1 and layout.refuses.any():  # the others can trap one class
        return True
    if not layout.adaptive.any():
        if (_swaps(layout) | ~layout.refusable).all():
            return False
        if (layout.uses(*REDRAWS) | ~layout.refusable).all():
            return layout.is_closed and layout.jobs == layout.room.sum()
    return _filled_cycle(layout, ~layout.uses(Blocking.LOSS)) is not None


def may_swap(layout: Layout) -> bool:
    """Whether there are enough jobs to fill a cycle of stations whose blocked jobs swap."""
    return _filled_cycle(layout, _swaps(layout)) is not None


def guards(layout: Layout) -> Flags:
    """The stations that can keep a cycle from ever filling up."""
    found: Flags = layout.uses(Blocking.BBS_O) & layout.refusable & (layout.destinations > 1)
    return found


def _shut_in(layout: Layout) -> Deadlock | None:
    """Under BBS-SNO a station with one place refuses, though empty, while its destination is full.

    If that destination holds all of the jobs and waits for this station, none moves again.
    """
    if not (layout.is_closed and layout.server_not_occupied.any()):
        return None
    arcs = layout.arc_list(layout.moves)
    waits = layout.uses(*KEEPS_DESTINATION, Blocking.BBS_O) | _has_one_way_out(layout)
    for i, j in arcs:
        is_shut = layout.server_not_occupied[i] and layout.room[i] == 1
        if is_shut and layout.room[j] == layout.jobs and waits[j] and (j, i) in arcs:
            return Deadlock([j], layout.jobs)
    return None


def _has_one_way_out(layout: Layout) -> Flags:
    others = np.bincount(layout.senders[layout.senders != layout.targets], minlength=layout.size)
    found: Flags = others == 1
    return found


def _swaps(layout: Layout) -> Flags:
    return layout.uses(Blocking.BAS) & (layout.network.deadlock == "swap")


def _filled_cycle(layout: Layout, members: Flags) -> Deadlock | None:
    eligible = np.append(members & (layout.room < min(layout.jobs, UNLIMITED)), False)
    arcs = layout.moves & eligible[layout.senders] & eligible[layout.targets]
    if not arcs.any():
        return None
    cycle = lightest_cycle(layout.successors(arcs), layout.room.tolist(), layout.jobs)
    return None if cycle is None else Deadlock(cycle, int(layout.room[cycle].sum()))
