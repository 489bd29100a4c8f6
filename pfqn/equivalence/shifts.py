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
from pfqn.catalog.form import Subject
from pfqn.equivalence.conditions import are_plain, has_no_classes, has_routing, is_cycle, is_plain
from pfqn.equivalence.mapping import affine
from pfqn.equivalence.rule import (
    CHAIN,
    CYCLE_TIME,
    DISTRIBUTION,
    THROUGHPUTS,
    Counts,
    Rule,
    Step,
    edited,
    with_room,
)
from pfqn.model.arithmetic import Integers
from pfqn.model.frozen import FrozenMap
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.network import Network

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
    subject: Subject,
    network: Network,
    offsets: Integers,
    sign: int,
    anew: np.ndarray,
    preserves: tuple[str, ...] = SAME_CHAIN,
) -> Step:
    """The subject's counts are `offsets` plus `sign` times the new ones."""
    forth = partial(_shifted, dict(zip(subject.layout.names, offsets.tolist(), strict=True)), sign)
    return Step(network, preserves, forth, partial(affine, subject, offsets, sign, anew))


def _shifted(offsets: dict[str, int], sign: int, counts: Counts) -> Counts:
    return counts._replace(jobs={own: sign * (counts.jobs[own] - k) for own, k in offsets.items()})


def _idle_jobs(subject: Subject, binding: bool, to_empty: bool = False) -> Step | str:
    """Take out the jobs that a station never gets down to."""
    layout = subject.layout
    floor = layout.servers.copy()
    steady = [
        not (s.rate_factors or s.acceptance) and s.discipline is Discipline.FCFS
        for s in layout.stations
    ]
    if to_empty:  # while all the others are full, nothing can leave anyway
        idle = is_plain(subject) & ~layout.uses(Blocking.BAS) & ~layout.any_arc(~layout.moves)
        floor = np.where(
            idle & ~layout.server_not_occupied.any() & (Blocking.BAS not in layout.mechanisms),
            0,
            UNLIMITED,
        )
    if layout.server_not_occupied.any() and not binding:  # BBS-SNO sees one that holds all jobs
        floor = np.where(layout.room == layout.jobs, UNLIMITED, floor)
    least = layout.jobs - (layout.most.sum() - layout.most)
    spare = np.where(steady & ((layout.room < layout.jobs) == binding), least - floor, 0).clip(0)
    if not spare.any() or layout.size < 2:
        kind = "can be full" if binding else "has room for all jobs"
        return f"needs a station that {kind}, and always has jobs waiting"
    changes = {
        layout.names[i]: with_room(int(layout.room[i] - spare[i]))
        for i in np.flatnonzero(spare)
        if binding
    }
    network = edited(layout.network, changes, population=layout.jobs - int(spare.sum()))
    return _step(
        subject,
        network,
        spare,
        1,
        (spare > 0) & to_empty,
        SAME_CHAIN[int(to_empty and (layout.destinations > 1).any()) :],
    )


def _dual(subject: Subject) -> Step:
    layout = subject.layout
    rooms = np.where(layout.room < UNLIMITED, layout.room, layout.jobs + 1)
    changes = {
        layout.names[j]: with_room(int(rooms[j]))
        | {"service": layout.stations[i].service, "routing": FrozenMap({layout.names[i]: 1})}
        | {"blocking": None}
        for i, j in layout.arc_list(layout.moves)
    }
    used = [m for m, refused in zip(layout.mechanisms, layout.refusable, strict=True) if refused]
    blocking = used[0] if used and used[0] is not Blocking.BBS_SNO else Blocking.BBS_SO
    network = edited(
        layout.network, changes, population=int(rooms.sum()) - layout.jobs, blocking=blocking
    )
    return _step(subject, network, rooms, -1, rooms > 0)


def _levelled(subject: Subject) -> Step | str:
    layout = subject.layout
    holds = layout.uses(Blocking.BAS)
    if holds.any() != holds.all() or layout.server_not_occupied.any():
        return "needs BAS at both stations or at neither, and no BBS-SNO"
    if layout.room.max() > layout.jobs - holds.all() or layout.jobs >= layout.room.sum():
        return f"needs capacities of at most N{' - 1' * int(holds.all())}, and a free place"
    total = int(layout.room.sum())
    rooms = np.array([total - total // 2, total // 2])
    if (rooms == layout.room).all():
        return "the capacities are level already"
    if None in layout.mechanisms or layout.uses(Blocking.BBS_SNO).any():
        return "needs a mechanism other than BBS-SNO at both stations"
    changes = {name: with_room(int(room)) for name, room in zip(layout.names, rooms, strict=True)}
    return _step(
        subject, edited(layout.network, changes), layout.room - rooms, 1, rooms > 0, LEVEL.preserves
    )


FEWER_JOBS = Rule(
    name="fewer-jobs",
    source="Onvural and Perros 1987, Theorem 3",
    summary="drop the jobs that always wait at a station with room for all",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=False),
)
LESS_ROOM = Rule(
    name="less-room",
    source="Onvural and Perros 1987, Theorem 4 and Corollary 1",
    summary="drop the jobs that always wait at a finite station, and their places",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=True),
)
LAST_JOB = Rule(
    name="last-job",
    source="Onvural and Perros 1987, Theorem 5",
    summary="as fewer-jobs, down to an empty station, where no job is blocked after service",
    preserves=SAME_CHAIN,
    conditions=CLOSED,
    apply=partial(_idle_jobs, binding=False, to_empty=True),
)
HOLES = Rule(
    name="holes",
    source="Gordon and Newell 1967",
    summary="the reversed cycle, whose jobs are the free places",
    preserves=SAME_CHAIN,
    conditions=(*CLOSED, is_cycle, repeats_service, are_plain),
    apply=_dual,
)
LEVEL: Rule = Rule(
    name="level-capacities",
    source="Balsamo's survey, Theorem 3, corrected",
    summary="two stations share their capacity evenly",
    preserves=(*SAME_CHAIN, CYCLE_TIME),
    conditions=(has_two_stations, *CLOSED, is_cycle, are_plain),
    apply=_levelled,
)
