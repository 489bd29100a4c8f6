"""Conditions that several product forms share.

A station that is never refused meets any condition on mechanisms, since it never uses its own.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.form import Condition, Verdict, condition
from pfqn.errors import listing
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.numerics.arithmetic import Flags
from pfqn.structure.view import View


def nowhere(view: View, offending: Flags, fine: str, fault: str) -> Verdict:
    """Met if no station offends; else `fault`, with the stations in place of its braces."""
    if offending.any():
        return False, fault.format(view.named(offending))
    return True, fine


def mechanisms_of(view: View, stations: Flags) -> str:
    return listing([f"{view.names[i]} uses {view.mechanisms[i]}" for i in np.flatnonzero(stations)])


def acts_as_repeated_service(view: View) -> Flags:
    """The stations whose chain is that of RS-RD: with one destination, so is BBS or RS-FD."""
    alike = view.uses(Blocking.BBS_SO, Blocking.BBS_SNO, Blocking.BBS_O, Blocking.RS_FD)
    one_way = classes.has_one_way(view) if view.has_classes else view.destinations == 1
    single: Flags = alike & one_way & ~view.server_not_occupied
    return ~view.can_be_refused | view.uses(*REDRAWS) | single


def not_exponential(view: View) -> Flags:
    """With classes, also the stations at which they differ in rate."""
    if view.has_classes:
        return ~classes.has_one_rate(view)
    services = (station.service for station in view.stations)
    return np.array([s is not None and not s.is_exponential(view.scope) for s in services])


def insensitive_stations(view: View) -> Flags:
    """Where only the mean service time would matter to a product form (A-type stations)."""
    # A job blocked after service counts at its destination, which does not serve it.
    holds = view.can_be_refused & view.uses(Blocking.BAS)
    held_for = np.isin(
        np.arange(view.size), view.targets[view.refusable_arcs & holds[view.senders]]
    )
    repeats = acts_as_repeated_service(view) & ~holds.any()
    if view.has_classes:
        repeats = acts_as_repeated_service(view) | (holds & (view.size == 2))
    repeats |= view.uses(Blocking.SKIP)  # it repeats no service
    insensitive: Flags = classes.is_symmetric(view) & repeats & ~held_for
    return insensitive


@condition("one class of jobs")
def has_one_class(view: View) -> Verdict:
    count = len(view.classes)
    return not view.has_classes, f"the model has {count} class{'es' * (count > 1)}"


@condition("closed network")
def is_closed(view: View) -> Verdict:
    if view.is_closed:
        return True, f"the population is {view.jobs}"
    return False, "jobs arrive from outside"


@condition("no limits on regions")
def has_no_regions(view: View) -> Verdict:
    if names := list(view.regions):
        return False, f"the limits of {listing(names)} can bind"
    return True, "none can bind"


@condition("no deadlock")
def cannot_deadlock(view: View) -> Verdict:
    if view.deadlock:
        return False, view.deadlock.describe(view)
    return True, "none follows from the capacities"


@condition("fixed routing probabilities")
def has_fixed_routing(view: View) -> Verdict:
    return nowhere(view, view.adaptive, "none reads the state", "the routing at {} reads the state")


@condition("exponential service")
def is_exponential(view: View) -> Verdict:
    fault = "service at {} is not exponential" + " with one rate" * view.has_classes
    return nowhere(view, not_exponential(view), "at every station", fault)


@condition("exponential service, or a symmetric discipline")
def is_insensitive(view: View) -> Verdict:
    general = not_exponential(view)
    if not general.any():
        return True, "every station is exponential"
    return nowhere(
        view,
        general & ~insensitive_stations(view),
        f"only the mean service time matters at {view.named(general)}",
        f"service at {{}} is not exponential{' with one rate' * view.has_classes}; that needs "
        "independent times, PS, LCFS-PR or infinite servers, and no BAS",
    )


@condition("reversible routing")
def is_reversible(view: View) -> Verdict:
    if not view.has_routing:
        return False, "the model gives visits, not routing"
    if view.adaptive.any():
        return False, f"the routing at {view.named(view.adaptive)} reads the state"
    if view.is_reversible or not (imbalance := view.imbalance):
        return True, "between any two stations the flow is the same both ways"
    (sender, target), size = map(view.pair_name, imbalance[:2]), float(imbalance.size)
    if size == np.inf:
        return False, f"{sender} sends to {target}, which does not send back"
    return (
        False,
        f"round a cycle through {sender} and {target}, the two directions differ by {size:.3g}",
    )


@condition("RS-RD, or BBS or RS-FD with one destination")
def repeats_service(view: View) -> Verdict:
    if (others := ~acts_as_repeated_service(view)).any():
        return False, mechanisms_of(view, others)
    return True, "wherever a job can be refused"


def blocks_by(*mechanisms: Blocking) -> Condition:
    def test(view: View) -> Verdict:
        others = view.can_be_refused & ~view.uses(*mechanisms)
        if others.any():
            return False, mechanisms_of(view, others)
        return True, "wherever a job can be refused"

    return Condition(f"{' or '.join(mechanisms)} blocking", test)


def uses_somewhere(mechanism: Blocking) -> Condition:
    def test(view: View) -> Verdict:
        using = view.uses(mechanism)
        if using.any():
            return True, f"at {view.named(using)}"
        return False, "no station uses it"

    return Condition(f"{mechanism} at some station", test)


@condition("no limit can bind")
def nothing_binds(view: View) -> Verdict:
    if view.refuses_at_random.any():
        return False, f"the acceptance at {view.named(view.refuses_at_random)} is below 1"
    if view.has_classes and any(view.filters):
        name = view.pair_name(next(p for p, own in enumerate(view.filters) if own))
        return False, f"{name} has a limit for its class"
    if view.has_classes and not (view.room < classes.most_arriving(view)).any():
        return True, "every station has room for all jobs that can come to it"
    if not view.refuses.any():
        return True, "every station has room for all jobs"
    if view.room.min() >= view.jobs:
        return False, f"BBS-SNO takes a place at {view.named(view.server_not_occupied)}"
    i = int(np.argmin(view.room))
    jobs = f"{view.jobs} jobs" if view.is_closed else "an open network"
    return False, f"{jobs}, but {view.names[i]} has room for {view.room[i]}"


@condition("no saturated station")
def is_not_saturated(view: View) -> Verdict:
    saturated = np.array([station.saturated for station in view.stations])
    return nowhere(view, saturated, "jobs arrive at given rates, or stay", "{} is saturated")


SHARED = (is_not_saturated, classes.buries_no_job, cannot_deadlock)
