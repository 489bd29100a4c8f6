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
from pfqn.model.mechanisms import KEEPS_DESTINATION, REDRAWS, Blocking
from pfqn.numerics.arithmetic import Flags
from pfqn.numerics.graph import lightest_cycle
from pfqn.structure.stations import UNLIMITED, StationArrays


class Deadlock(NamedTuple):
    """Stations that can all come to wait for each other, and the jobs that this takes.

    `counts` has the jobs at every station in such a state, where a search found one.
    """

    stations: list[int]
    jobs: int
    counts: tuple[int, ...] | None = None

    def describe(self, view: StationArrays) -> str:
        names = listing([view.names[i] for i in self.stations], 8)
        return f"{self.jobs} job{'s' * (self.jobs != 1)} can be blocked for ever at {names}"

    def error(self, view: StationArrays) -> DeadlockError:
        if not (view.refusable.any() or view.regions):
            names = listing([view.names[i] for i in self.stations], 8)
            cause = f"some jobs are never served at {names}, since others always go first."
            fault = Fault(f"stations.{view.names[self.stations[0]]}.discipline", cause, "Use FCFS.")
            return DeadlockError(fault, view.network.source)
        fix = ", or ".join(self._cures(view))
        fix = fix[0].upper() + fix[1:]
        key = "population" if view.is_closed else "stations"
        cause = f"the network can deadlock: {self.describe(view)}"
        counts = self.counts or view.room.tolist()
        held = [i for i, n in enumerate(counts) if n] if self.counts else self.stations
        state = listing([f"{view.names[i]} = {counts[i]}" for i in held], 8)
        exact = self.counts or self.jobs == sum(counts[i] for i in held)
        cause += f", in the state ({state})." if exact else "."
        fix += ". To see how soon it comes, use `time_to_deadlock`, or `pfqn times --deadlock`."
        return DeadlockError(Fault(key, cause, fix), view.network.source)

    def _cures(self, view: StationArrays) -> Iterator[str]:
        """Each of these leaves no cycle that the jobs can fill, here or elsewhere."""
        is_plain = len(view.classes) == 1 and not view.regions
        safe = _safe_population(view) if is_plain else 0
        has_source = any(station.saturated for station in view.stations)
        if view.is_closed and view.jobs > safe > 0:
            yield f"lower the population to {safe} or less"
        elif is_plain and safe > 0 and not (has_source or view.limits):
            yield f"admit at most {safe} job{'s' * (safe > 1)}, with `population_limits.max`"
        holds = view.uses(Blocking.BAS) | ~view.refusable
        can_swap = not (view.regions or view.limits_classes.any() or view.limits)
        if holds.all() and can_swap and view.network.deadlock != "swap":
            yield 'set `deadlock = "swap"` to let blocked jobs move together'
        limits = [own for own in (view.limits, *view.class_limits.values()) if own]
        if any(own.min or own.departure_factors for own in limits):
            yield "remove the capacities, acceptances and regions, and add them back one by one"
        elif not (view.is_closed or any(own.population for own in view.class_limits.values())):
            yield 'set `blocking = "Loss"` at every station, so that a refused job leaves'
        elif is_plain:
            yield f"give every station a capacity of {view.jobs + 1} or more"
        else:
            yield "remove the capacities, acceptances and regions, and add them back one by one"


def _safe_population(view: StationArrays) -> int:
    """With no more jobs than this, no cycle can be full. BBS-SNO takes a place at each station."""
    finite = np.append(view.room < UNLIMITED, False)
    arcs = view.moves & finite[view.senders] & finite[view.targets]
    rooms = np.maximum(view.room - view.uses(Blocking.BBS_SNO), 0).tolist()
    cycle = lightest_cycle(view.successors(arcs), rooms, UNLIMITED)
    redraws = (view.uses(*REDRAWS) | ~view.refusable).all() and not view.adaptive.any()
    if redraws and view.is_closed and view.jobs == view.room.sum():
        return view.jobs - 1
    return sum(rooms[i] for i in cycle) - 1 if cycle else 0


def certain_deadlock(view: StationArrays) -> Deadlock | None:
    if not view.refusable.any() or view.regions or view.adaptive.any():
        return None
    if view.chooses.any() or view.is_impatient.any() or Blocking.SKIP in view.mechanisms:
        return None
    if "regions.waiting" in view.features:
        return None
    swaps = _swaps(view)
    if view.is_cycle:
        # Behind a full station, one with no job on its blocked server refuses one job sooner.
        unoccupied = min(int(view.server_not_occupied.sum()), view.size - 1)
        jobs = int(view.room.sum()) - unoccupied
        stuck = view.jobs >= jobs and not swaps.all()
        return Deadlock(list(range(view.size)), jobs) if stuck else None
    if found := _shut_in(view):
        return found
    if not (guards(view).any() or view.server_not_occupied.any()):
        waits = ~view.uses(Blocking.LOSS, Blocking.RECIRCULATE)
        keeps_target = view.uses(*KEEPS_DESTINATION) | (waits & _has_one_way_out(view))
        if found := _filled_cycle(view, keeps_target & ~swaps):
            return found
    if view.is_closed and view.jobs == view.room.sum() and not swaps.all():
        return Deadlock(list(range(view.size)), view.jobs)
    return None


def may_deadlock(view: StationArrays) -> bool:
    """False if the structure proves the network safe."""
    if view.uses(Blocking.SKIP).all() and len(view.classes) == 1 and not view.regions:
        return view.is_closed and view.jobs == view.room.sum()
    if view.regions or view.server_not_occupied.any():
        return True
    if len(view.classes) > 1 and view.refuses.any():  # the others can trap one class
        return True
    if not (view.adaptive | view.chooses).any():
        if (_swaps(view) | ~view.refusable).all():
            return False
        if (view.uses(*REDRAWS) | ~view.refusable).all():
            return view.is_closed and view.jobs == view.room.sum()
    return _filled_cycle(view, ~view.uses(Blocking.LOSS)) is not None


def may_swap(view: StationArrays) -> bool:
    """Whether there are enough jobs to fill a cycle of stations whose blocked jobs swap."""
    return _filled_cycle(view, _swaps(view)) is not None


def guards(view: StationArrays) -> Flags:
    """The stations that can keep a cycle from ever filling up."""
    found: Flags = view.uses(Blocking.BBS_O) & view.refusable & (view.destinations > 1)
    return found


def _shut_in(view: StationArrays) -> Deadlock | None:
    """Under BBS-SNO a station with one place refuses, though empty, while its destination is full.

    If that destination holds all of the jobs and waits for this station, none moves again.
    """
    if not (view.is_closed and view.server_not_occupied.any()):
        return None
    arcs = view.arc_list(view.moves)
    waits = view.uses(*KEEPS_DESTINATION, Blocking.BBS_O) | _has_one_way_out(view)
    for i, j in arcs:
        is_shut = view.server_not_occupied[i] and view.room[i] == 1
        if is_shut and view.room[j] == view.jobs and waits[j] and (j, i) in arcs:
            return Deadlock([j], view.jobs)
    return None


def _has_one_way_out(view: StationArrays) -> Flags:
    others = np.bincount(view.senders[view.senders != view.targets], minlength=view.size)
    found: Flags = others == 1
    return found


def _swaps(view: StationArrays) -> Flags:
    return view.uses(Blocking.BAS) & (view.network.deadlock == "swap")


def _filled_cycle(view: StationArrays, members: Flags) -> Deadlock | None:
    eligible = np.append(members & (view.room < min(view.jobs, UNLIMITED)), False)
    arcs = view.moves & eligible[view.senders] & eligible[view.targets]
    if not arcs.any():
        return None
    cycle = lightest_cycle(view.successors(arcs), view.room.tolist(), view.jobs)
    return None if cycle is None else Deadlock(cycle, int(view.room[cycle].sum()))
