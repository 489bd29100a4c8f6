"""Rules that add a constant to the job counts, or count holes instead."""

from __future__ import annotations

from functools import partial

import numpy as np

from pfqn.catalog.after_service import has_two_stations
from pfqn.catalog.conditions import (
    cannot_deadlock,
    has_fixed_routing,
    has_no_regions,
    is_closed,
    repeats_service,
)
from pfqn.equivalence.conditions import are_plain, has_no_classes, has_routing, is_cycle, is_plain
from pfqn.equivalence.mapping import affine
from pfqn.equivalence.rule import (
    CHAIN,
    CYCLE_TIME,
    DISTRIBUTION,
    MEASURES,
    THROUGHPUTS,
    Counts,
    Rule,
    Step,
    edited,
    with_room,
)
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import KEEPS_DESTINATION, Blocking, Discipline
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Flags, Integers
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SAME_CHAIN = (CHAIN, DISTRIBUTION, THROUGHPUTS)
CLOSED = (
    has_no_classes,
    is_closed,
    has_routing,
    has_no_regions,
    has_fixed_routing,
    cannot_deadlock,
)


def _step(
    view: View,
    network: Network,
    offsets: Integers,
    sign: int,
    anew: np.ndarray,
    preserves: tuple[str, ...] = SAME_CHAIN,
) -> Step:
    """The original's counts are `offsets` plus `sign` times the new ones."""
    forth = partial(_shifted, dict(zip(view.names, offsets.tolist(), strict=True)), sign)
    undo = partial(_shifted, dict(zip(view.names, (-sign * offsets).tolist(), strict=True)), sign)
    return Step(network, preserves, forth, partial(affine, view, offsets, sign, anew), undo)


def _shifted(offsets: dict[str, int], sign: int, counts: Counts) -> Counts:
    return counts._replace(jobs={own: sign * (counts.jobs[own] - k) for own, k in offsets.items()})


def _idle_jobs(view: View, binding: bool, to_empty: bool = False) -> Step | str:
    """Take out the jobs that a station never gets down to."""
    floor = view.servers.copy()
    steady = [
        not (s.rate_factors or s.acceptance) and s.discipline is Discipline.FCFS
        for s in view.stations
    ]
    if to_empty:  # while all the others are full, nothing can leave anyway
        idle = is_plain(view) & ~view.uses(Blocking.BAS) & ~view.any_arc(~view.moves)
        floor = np.where(
            idle & ~view.server_not_occupied.any() & (Blocking.BAS not in view.mechanisms),
            0,
            UNLIMITED,
        )
    if view.server_not_occupied.any() and not binding:  # BBS-SNO sees one that holds all jobs
        floor = np.where(view.room == view.jobs, UNLIMITED, floor)
    least = view.jobs - (view.most.sum() - view.most)
    spare = np.where(steady & ((view.room < view.jobs) == binding), least - floor, 0).clip(0)
    if not spare.any() or view.size < 2:
        kind = "can be full" if binding else "has room for all jobs"
        return f"needs a station that {kind}, and always has jobs waiting"
    changes = {
        view.names[i]: with_room(int(view.room[i] - spare[i]))
        for i in np.flatnonzero(spare)
        if binding
    }
    network = edited(view.network, changes, population=view.jobs - int(spare.sum()))
    return _step(
        view,
        network,
        spare,
        1,
        (spare > 0) & to_empty,
        SAME_CHAIN[int(to_empty and (view.destinations > 1).any()) :],
    )


def _draws_late(view: View, _: Step) -> bool:
    """A last job that has drawn its destination is a state that an empty station lacks."""
    return not (view.uses(*KEEPS_DESTINATION) & view.refusable & (view.destinations > 1)).any()


def _unreached(view: View) -> Flags:
    """The stations whose capacity never turns a job away, and takes no part in BBS-SNO."""
    is_source = np.array([station.saturated for station in view.stations])
    watched = np.isin(np.arange(view.size), view.targets[view.server_not_occupied[view.senders]])
    has_curve = np.array([station.acceptance is not None for station in view.stations])
    found: Flags = (view.room < UNLIMITED) & (is_source | ~(view.refuses | watched | has_curve))
    return found


def _without_spare_room(view: View) -> Step | str:
    if not (spare := _unreached(view)).any():
        return "needs a capacity that never turns a job away"
    changes = {view.names[i]: with_room(None) for i in np.flatnonzero(spare)}
    return Step(edited(view.network, changes), SPARE_ROOM.preserves)


def _only_at_sources(view: View, _: Step) -> bool:
    return all(view.stations[i].saturated for i in np.flatnonzero(_unreached(view)))


def _dual(view: View) -> Step:
    rooms = np.where(view.room < UNLIMITED, view.room, view.jobs + 1)
    changes = {
        view.names[j]: with_room(int(rooms[j]))
        | {"service": view.stations[i].service, "routing": FrozenMap({view.names[i]: 1})}
        | {"blocking": None}
        for i, j in view.arc_list(view.moves)
    }
    used = [m for m, refused in zip(view.mechanisms, view.refusable, strict=True) if refused]
    blocking = used[0] if used and used[0] is not Blocking.BBS_SNO else Blocking.BBS_SO
    network = edited(
        view.network, changes, population=int(rooms.sum()) - view.jobs, blocking=blocking
    )
    servers = {view.names[i]: view.names[j] for i, j in view.arc_list(view.moves)}
    return _step(view, network, rooms, -1, rooms > 0)._replace(servers=servers)


def _always_repeats(view: View, _: Step) -> bool:
    return not view.uses(Blocking.BAS, Blocking.BBS_SNO).any()


def _levelled(view: View) -> Step | str:
    holds = view.uses(Blocking.BAS)
    if holds.any() != holds.all() or view.server_not_occupied.any():
        return "needs BAS at both stations or at neither, and no BBS-SNO"
    if view.room.max() > view.jobs - holds.all() or view.jobs >= view.room.sum():
        return f"needs capacities of at most N{' - 1' * int(holds.all())}, and a free place"
    total = int(view.room.sum())
    rooms = np.array([total - total // 2, total // 2])
    if (rooms == view.room).all():
        return "the capacities are level already"
    if None in view.mechanisms or view.uses(Blocking.BBS_SNO).any():
        return "needs a mechanism other than BBS-SNO at both stations"
    changes = {name: with_room(int(room)) for name, room in zip(view.names, rooms, strict=True)}
    return _step(
        view, edited(view.network, changes), view.room - rooms, 1, rooms > 0, LEVEL.preserves
    )


FEWER_JOBS = Rule(
    name="fewer-jobs",
    source="Onvural and Perros 1987, Theorem 3",
    summary="drop the jobs that always wait at a station with room for all",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=False),
    supports=BASIC,
)
LESS_ROOM = Rule(
    name="less-room",
    source="Onvural and Perros 1987, Theorem 4 and Corollary 1",
    summary="drop the jobs that always wait at a finite station, and their places",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=True),
    supports=BASIC,
)
LAST_JOB = Rule(
    name="last-job",
    source="Onvural and Perros 1987, Theorem 5",
    summary="as fewer-jobs, down to an empty station, where no job is blocked after service",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=False, to_empty=True),
    supports=BASIC,
    is_equivalence=_draws_late,
)
SPARE_ROOM: Rule = Rule(
    name="spare-room",
    source="the definition of a capacity",
    summary="drop each capacity that has room for all jobs, and that of a saturated station",
    preserves=(*SAME_CHAIN, MEASURES),
    conditions=(has_routing,),
    apply=_without_spare_room,
    supports=BASIC,
    is_general=_only_at_sources,
)
HOLES = Rule(
    name="holes",
    source="Gordon and Newell 1967",
    summary="the reversed cycle, whose jobs are the free places",
    preserves=SAME_CHAIN,
    conditions=(*CLOSED, is_cycle, repeats_service, are_plain),
    apply=_dual,
    supports=BASIC,
    is_general=_always_repeats,
)
LEVEL: Rule = Rule(
    name="level-capacities",
    source="Balsamo's survey, Theorem 3, corrected",
    summary="two stations share their capacity evenly",
    preserves=(*SAME_CHAIN, CYCLE_TIME),
    conditions=(has_two_stations, *CLOSED, is_cycle, are_plain),
    apply=_levelled,
    supports=BASIC,
)
