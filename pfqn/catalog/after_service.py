"""The forms that allow blocking after service: two stations (PF1), and one blocked job (PF7).

In both, a state with blocked jobs is entered from and left to its neighbours in one line, so its
probability is a known multiple of that of the unblocked state with the same job counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.conditions import acts_as_repeated_service, mechanisms_of, nowhere
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.catalog.weights import BlockedStates, Weights, repeated_service, standard_factors
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Blocking


@condition("two stations")
def has_two_stations(subject: Subject) -> Verdict:
    size = subject.layout.size
    return size == 2, f"there {'is' if size == 1 else 'are'} {size}"


@condition("a refused job has one place to go")
def waits_for_the_other(subject: Subject) -> Verdict:
    layout = subject.layout
    if layout.server_not_occupied.any():
        limit = int(layout.room.sum()) - 2
        most = f"{layout.jobs} jobs, and the limit is {limit}"
        named = layout.named(layout.server_not_occupied)
        return False, f"BBS-SNO at {named}: {most if layout.size == 2 else 'too many jobs'}"
    choosy = ~acts_as_repeated_service(subject) & ~layout.uses(Blocking.BAS)
    if not subject.has_classes:
        choosy &= ~layout.uses(Blocking.BBS_O)
    if choosy.any():
        return False, f"{mechanisms_of(layout, choosy)}, with more than one destination"
    return True, "or draws its destination anew"


@condition("at most one blocked job")
def at_most_one_blocked(subject: Subject) -> Verdict:
    layout = subject.layout
    limit = int(layout.room.min()) + 1
    if limit > UNLIMITED:
        return True, "no station is finite"
    jobs = layout.jobs if layout.jobs < UNLIMITED else "unlimited"
    return layout.jobs <= limit, f"{jobs} jobs, and the limit is {limit}"


@condition("no random refusals")
def refuses_only_when_full(subject: Subject) -> Verdict:
    layout = subject.layout
    fault = "the acceptance at {} is below 1"
    return nowhere(layout, layout.refuses_at_random, "only a full station refuses", fault)


@condition("limits that are the same for all classes")
def ignores_classes(subject: Subject) -> Verdict:
    """Also what lets a blocked job of any class be counted at its destination."""
    layout = subject.layout
    if not subject.has_classes:
        return True, "there is one class"
    if (own := ~classes.is_blind(subject)).any():
        return False, f"a limit at {layout.named(own)} depends on the class"
    looping = layout.any_arc(layout.senders == layout.targets)
    if looping.any() and (layout.size == 2 or (looping & layout.refuses).any()):
        return False, f"with classes, {layout.named(looping)} must not route to itself"
    if (layout.refusable & layout.uses(Blocking.BAS)).any() and (
        layout.refuses_at_random.any()
        or layout.jobs >= layout.room.sum()
        or layout.server_not_occupied.any()
    ):
        return False, "with classes, BAS needs a free place and no random refusals"
    return True, "no station tells them apart"


def after_service_weights(subject: Subject) -> Weights:
    layout, arithmetic = subject.layout, subject.arithmetic
    holds = layout.uses(Blocking.BAS)[layout.senders] & layout.refusable_arcs
    if (random := holds & layout.refuses_at_random[layout.targets]).any():
        raise layout.error(
            f"stations.{layout.names[layout.targets[random][0]]}.acceptance",
            "it refuses at random, which has no meaning under BAS.",
            "Use a capacity, or RS or BBS blocking.",
        )
    transfers = repeated_service(subject, layout.refusable_arcs & ~holds)
    # BBS-O also suspends the service of a job that would come straight back.
    suspended = layout.uses(Blocking.BBS_O) & layout.refusable
    transfers = transfers._replace(
        free=np.where(suspended, arithmetic.number(0), transfers.free),
        shares=np.where(suspended[transfers.senders], arithmetic.number(1), transfers.shares),
    )
    weights = Weights(standard_factors(subject), transfers)
    if not holds.any():
        return weights
    moves = layout.moves
    leaving = arithmetic.sums(layout.senders[moves], subject.probabilities[moves], layout.size)
    blocked_sets = [
        _blocked_set(subject, weights, int(arc), leaving[layout.targets[arc]])
        for arc in np.flatnonzero(holds)
    ]
    return weights._replace(blocked_sets=tuple(blocked_sets))


def _blocked_set(subject: Subject, weights: Weights, arc: int, leaving: Any) -> BlockedStates:
    """The birth-death chain of the number of blocked servers along one arc."""
    layout, arithmetic = subject.layout, subject.arithmetic
    sender, target = int(layout.senders[arc]), int(layout.targets[arc])
    target_jobs = int(layout.room[target])
    sender_jobs = layout.jobs - target_jobs
    busy = min(sender_jobs, int(layout.servers[sender]))
    layout.budget.require(8 * arithmetic.bytes_per_number * busy, "Listing the blocked servers")

    accepted, useful, wasted = arithmetic.number(1), arithmetic.number(1), arithmetic.number(0)
    if sender in subject.acceptances:  # then there are two stations, and the target repeats
        accepted = subject.acceptances[sender].at(sender_jobs)
        share = weights.transfers.shares[0]
        useful = weights.transfers.free[target] + share * accepted
        wasted = share * subject.refusals[sender].at(sender_jobs)
    up = _server_rate(subject, sender, sender_jobs) * subject.probabilities[arc]
    down = _server_rate(subject, target, target_jobs) * min(
        target_jobs, int(layout.servers[target])
    )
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


def _server_rate(subject: Subject, station: int, jobs: int) -> Any:
    factors = subject.rate_factors.get(station)
    return subject.rates[station] * (1 if factors is None else factors.at(jobs))
