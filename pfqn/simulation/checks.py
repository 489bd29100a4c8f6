"""What a run can show of a network that has no long run: growth, stuck jobs, and deadlock."""

from __future__ import annotations

import numpy as np

from pfqn.dynamics.start import has_other_starts, undecided
from pfqn.dynamics.state import Counts
from pfqn.errors import (
    Fault,
    NotApplicableError,
    TooLargeError,
    UndecidedError,
    UnstableError,
    listing,
)
from pfqn.markov.solver import running_start
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.graph import lightest_cycle
from pfqn.results.measures import by_station
from pfqn.simulation.estimates import queues_of
from pfqn.simulation.replications import Round
from pfqn.structure.deadlock import Deadlock
from pfqn.structure.stability import conserves_jobs, relief
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_GROWING_JOBS = 5000


class BadStartError(Exception):
    """The start leads to a deadlock that the running network, with these counts, never meets."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts


def check_growth(view: View, before: Round, latest: Round, growth: Array) -> Array:
    """For how many rounds each queue with no limit has grown in proportion to the time."""
    first, second = (queues_of(view, own).mean(axis=0) for own in (before, latest))
    endless = np.array(view.most_at) >= UNLIMITED
    endless[[view.station_of[q] for gate in view.gates for q in gate.waiting]] = not view.is_closed
    endless &= second > 1
    growth = np.where(endless & (second > 1.7 * first), growth + 1, 0)
    for i in np.flatnonzero((growth >= 4) & (second > _GROWING_JOBS)).tolist():
        # More jobs may bring more speed; and with no blocking, the loads have been checked.
        is_free = conserves_jobs(view) and not view.refusable.any()
        may_speed_up = view.servers[i] > second[i] or any(map(view.speed, view.at[i]))
        is_held_out = any(view.gate_of[p] >= 0 for p in view.at[i])
        if is_free or view.is_impatient[i] or (may_speed_up and not is_held_out):
            continue
        name = view.names[i]
        cause = f"the network seems unstable: the queue grew steadily, past {second[i]:,.0f} jobs."
        fix = relief(view, i, blocked=bool(latest.totals["wasted"].any()))
        raise UnstableError(Fault(f"stations.{name}", cause, fix), view.network.source)
    return growth


def require_departures(view: View, kept: Round) -> None:
    """Jobs that stay at one pair for a whole replication, or for as long as any was there."""
    totals = kept.totals
    going = np.where(view.only_loops, totals["leaving"], totals["moving"])
    abandoned = totals.get("abandoned", 0 * going)
    going = going + abandoned
    is_stuck = ((totals["jobs"] > (1 - 1e-9) * kept.duration) & (going == 0)).any(axis=0)
    is_stuck |= totals["jobs"].any(axis=0) & ~(totals["leaving"] + abandoned).any(axis=0)
    if stuck := [view.pair_name(p) for p in np.flatnonzero(is_stuck).tolist()]:
        raise NotApplicableError(
            f"In the simulation jobs never left {listing(stuck)}: they are stuck, or far slower "
            "than the rest.\n  The method markov tells which."
        )


def is_cleared_of_deadlock(view: View, latest: Round) -> bool:
    """Examine stations that did no useful work for a whole round, and wait for each other.

    They may only wait for a very slow one. The chain decides, unless there is none to wait for.
    """
    totals = by_station(view, latest.totals)
    stuck = (totals["useful"] == 0) & (totals["jobs"] > 0) & (totals["leaving"] == 0)
    # A repair ends, and a job that abandons makes room.
    is_changing = (totals["down"] + totals["abandoned"]).any(axis=1)
    for k in np.flatnonzero(stuck.any(axis=1) & ~is_changing):
        own = np.append(stuck[k], False)
        arcs = view.successors(view.moves & own[view.senders] & own[view.targets])
        cycle, is_still = (
            lightest_cycle(arcs, [1] * view.size, view.size),
            not totals["useful"][k].any(),
        )
        if not (cycle or is_still):
            continue
        counts = np.bincount(view.station_of[:-1], latest.counts[k], view.size).astype(int)
        stations = cycle or np.flatnonzero(stuck[k]).tolist()
        deadlock = Deadlock(stations, int(counts[stations].sum()), tuple(counts.tolist()))
        is_shut = own[view.targets[view.moves & own[view.senders]]].all()
        is_unforeseen = view.has_forks or view.is_impatient.any()
        if (is_still or is_shut) and not (has_other_starts(view) or view.limits or is_unforeseen):
            raise deadlock.error(view)
        try:
            with view.budget.part(0.5).enforced("The chain"):
                start = running_start(view)
        except UndecidedError:
            raise
        except (NotApplicableError, TooLargeError) as error:
            raise undecided(view, deadlock, str(error).partition("\n")[0]) from None
        if start is None:
            return True
        raise BadStartError(start)
    return False
