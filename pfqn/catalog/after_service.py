"""The forms that allow blocking after service: two stations (PF1), and one blocked job (PF7).

In both, a state with blocked jobs is entered from and left to its neighbours in one line, so its
probability is a known multiple of that of the unblocked state with the same job counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.conditions import acts_as_repeated_service, mechanisms_of, nowhere
from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.weights import BlockedStates, Weights, repeated_service, standard_factors
from pfqn.model.mechanisms import Blocking
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


@condition("two stations")
def has_two_stations(view: View) -> Verdict:
    size = view.size
    return size == 2, f"there {'is' if size == 1 else 'are'} {size}"


@condition("a refused job has one place to go")
def waits_for_the_other(view: View) -> Verdict:
    if view.server_not_occupied.any():
        limit = int(view.room.sum()) - 2
        most = f"{view.jobs} jobs, and the limit is {limit}"
        named = view.named(view.server_not_occupied)
        return False, f"BBS-SNO at {named}: {most if view.size == 2 else 'too many jobs'}"
    choosy = ~acts_as_repeated_service(view) & ~view.uses(Blocking.BAS)
    if not view.has_classes:
        choosy &= ~view.uses(Blocking.BBS_O)
    if choosy.any():
        return False, f"{mechanisms_of(view, choosy)}, with more than one destination"
    return True, "or draws its destination anew"


@condition("at most one blocked job")
def at_most_one_blocked(view: View) -> Verdict:
    limit = int(view.room.min()) + 1
    if limit > UNLIMITED:
        return True, "no station is finite"
    jobs = view.jobs if view.jobs < UNLIMITED else "unlimited"
    return view.jobs <= limit, f"{jobs} jobs, and the limit is {limit}"


@condition("no random refusals")
def refuses_only_when_full(view: View) -> Verdict:
    fault = "the acceptance at {} is below 1"
    return nowhere(view, view.refuses_at_random, "only a full station refuses", fault)


@condition("limits that are the same for all classes")
def ignores_classes(view: View) -> Verdict:
    """Also what lets a blocked job of any class be counted at its destination."""
    if not view.has_classes:
        return True, "there is one class"
    if (own := ~classes.is_blind(view)).any():
        return False, f"a limit at {view.named(own)} depends on the class"
    looping = view.any_arc(view.senders == view.targets)
    if looping.any() and (view.size == 2 or (looping & view.refuses).any()):
        return False, f"with classes, {view.named(looping)} must not route to itself"
    if (view.refusable & view.uses(Blocking.BAS)).any() and (
        view.refuses_at_random.any()
        or view.jobs >= view.room.sum()
        or view.server_not_occupied.any()
    ):
        return False, "with classes, BAS needs a free place and no random refusals"
    return True, "no station tells them apart"


def after_service_weights(view: View) -> Weights:
    arithmetic = view.arithmetic
    holds = view.uses(Blocking.BAS)[view.senders] & view.refusable_arcs
    if (random := holds & view.refuses_at_random[view.targets]).any():
        raise view.error(
            f"stations.{view.names[view.targets[random][0]]}.acceptance",
            "it refuses at random, which has no meaning under BAS.",
            "Use a capacity, or RS or BBS blocking.",
        )
    transfers = repeated_service(view, view.refusable_arcs & ~holds)
    # BBS-O also suspends the service of a job that would come straight back.
    suspended = view.uses(Blocking.BBS_O) & view.refusable
    transfers = transfers._replace(
        free=np.where(suspended, arithmetic.number(0), transfers.free),
        shares=np.where(suspended[transfers.senders], arithmetic.number(1), transfers.shares),
    )
    weights = Weights(standard_factors(view), transfers)
    if not holds.any():
        return weights
    moves = view.moves
    leaving = arithmetic.sums(view.senders[moves], view.probabilities[moves], view.size)
    blocked_sets = [
        _blocked_set(view, weights, int(arc), leaving[view.targets[arc]])
        for arc in np.flatnonzero(holds)
    ]
    return weights._replace(blocked_sets=tuple(blocked_sets))


def _blocked_set(view: View, weights: Weights, arc: int, leaving: Any) -> BlockedStates:
    """The birth-death chain of the number of blocked servers along one arc."""
    arithmetic = view.arithmetic
    sender, target = int(view.senders[arc]), int(view.targets[arc])
    target_jobs = int(view.room[target])
    sender_jobs = view.jobs - target_jobs
    busy = min(sender_jobs, int(view.servers[sender]))
    view.budget.require(8 * arithmetic.bytes_per_number * busy, "Listing the blocked servers")

    accepted, useful, wasted = arithmetic.number(1), arithmetic.number(1), arithmetic.number(0)
    if sender in view.acceptances:  # then there are two stations, and the target repeats
        accepted = view.acceptances[sender].at(sender_jobs)
        share = weights.transfers.shares[0]
        useful = weights.transfers.free[target] + share * accepted
        wasted = share * view.refusals[sender].at(sender_jobs)
    up = _server_rate(view, sender, sender_jobs) * view.probabilities[arc]
    down = _server_rate(view, target, target_jobs) * min(target_jobs, int(view.servers[target]))
    held = np.arange(1, busy + 1).astype(arithmetic.dtype)
    steps = (busy + 1 - held) * (up / (down * leaving * accepted))
    logs = np.cumsum(arithmetic.log(steps))
    odds = arithmetic.exp(logs - logs.max())
    total = odds.sum()
    return BlockedStates(
        sender,
        target,
        sender_jobs,
        target_jobs,
        log_odds=logs.max() + arithmetic.log(total),
        held=(held * odds).sum() / total,
        active=((busy - held) * odds).sum() / total,
        useful=useful,
        wasted=wasted,
    )


def _server_rate(view: View, station: int, jobs: int) -> Any:
    factors = view.rate_factors.get(station)
    return view.rates[station] * (1 if factors is None else factors.at(jobs))
