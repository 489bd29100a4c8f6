"""Conditions that several product forms share.

A station that is never refused meets any condition on mechanisms, since it never uses its own.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.form import Condition, Subject, Verdict, condition
from pfqn.errors import listing
from pfqn.model.arithmetic import Flags
from pfqn.model.layout import Layout
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.model.placements import floors_of
from pfqn.model.traffic import REVERSIBLE_WITHIN


def nowhere(layout: Layout, offending: Flags, fine: str, fault: str) -> Verdict:
    """Met if no station offends; else `fault`, with the stations in place of its braces."""
    if offending.any():
        return False, fault.format(layout.named(offending))
    return True, fine


def mechanisms_of(layout: Layout, stations: Flags) -> str:
    return listing(
        [f"{layout.names[i]} uses {layout.mechanisms[i]}" for i in np.flatnonzero(stations)]
    )


def acts_as_repeated_service(subject: Subject) -> Flags:
    """The stations whose chain is that of RS-RD: with one destination, so is BBS or RS-FD."""
    layout = subject.layout
    alike = layout.uses(Blocking.BBS_SO, Blocking.BBS_SNO, Blocking.BBS_O, Blocking.RS_FD)
    one_way = classes.has_one_way(subject) if subject.has_classes else layout.destinations == 1
    single: Flags = alike & one_way & ~layout.server_not_occupied
    return ~subject.refusable | layout.uses(*REDRAWS) | single


def not_exponential(subject: Subject) -> Flags:
    """With classes, also the stations at which they differ in rate."""
    if subject.has_classes:
        return ~classes.has_one_rate(subject)
    services = (station.service for station in subject.layout.stations)
    return np.array([s is not None and not s.is_exponential(subject.scope) for s in services])


def insensitive_stations(subject: Subject) -> Flags:
    """Where only the mean service time would matter to a product form (A-type stations)."""
    layout = subject.layout
    # A job blocked after service counts at its destination, which does not serve it.
    holds = subject.refusable & layout.uses(Blocking.BAS)
    held_for = np.isin(
        np.arange(layout.size), layout.targets[layout.refusable_arcs & holds[layout.senders]]
    )
    repeats = acts_as_repeated_service(subject) & ~holds.any()
    if subject.has_classes:
        repeats = acts_as_repeated_service(subject) | (holds & (layout.size == 2))
    insensitive: Flags = classes.is_symmetric(subject) & repeats & ~held_for
    return insensitive


@condition("one class of jobs")
def has_one_class(subject: Subject) -> Verdict:
    count = len(subject.layout.classes)
    return not subject.has_classes, f"the model has {count} class{'es' * (count > 1)}"


@condition("closed network")
def is_closed(subject: Subject) -> Verdict:
    layout = subject.layout
    if layout.is_closed:
        return True, f"the population is {layout.jobs}"
    return False, "jobs arrive from outside"


@condition("no limits on regions")
def has_no_regions(subject: Subject) -> Verdict:
    if names := list(subject.layout.regions):
        return False, f"the limits of {listing(names)} can bind"
    return True, "none can bind"


@condition("no deadlock")
def cannot_deadlock(subject: Subject) -> Verdict:
    if subject.deadlock:
        return False, subject.deadlock.describe(subject.layout)
    return True, "none follows from the capacities"


@condition("fixed routing probabilities")
def has_fixed_routing(subject: Subject) -> Verdict:
    layout = subject.layout
    return nowhere(
        layout, layout.adaptive, "none reads the state", "the routing at {} reads the state"
    )


@condition("exponential service")
def is_exponential(subject: Subject) -> Verdict:
    fault = "service at {} is not exponential" + " with one rate" * subject.has_classes
    return nowhere(subject.layout, not_exponential(subject), "at every station", fault)


@condition("exponential service, or a symmetric discipline")
def is_insensitive(subject: Subject) -> Verdict:
    layout = subject.layout
    general = not_exponential(subject)
    if not general.any():
        return True, "every station is exponential"
    return nowhere(
        layout,
        general & ~insensitive_stations(subject),
        f"only the mean service time matters at {layout.named(general)}",
        f"service at {{}} is not exponential{' with one rate' * subject.has_classes}; that needs "
        "independent times, PS, LCFS-PR or infinite servers, and no BAS",
    )


@condition("reversible routing")
def is_reversible(subject: Subject) -> Verdict:
    layout = subject.layout
    if not layout.has_routing:
        return False, "the model gives visits, not routing"
    if layout.adaptive.any():
        return False, f"the routing at {layout.named(layout.adaptive)} reads the state"
    imbalance = subject.flows.imbalance if subject.has_classes else subject.imbalance
    if imbalance is None or imbalance.size <= REVERSIBLE_WITHIN:
        return True, "between any two stations the flow is the same both ways"
    name = (
        subject.places.name if subject.has_classes else [*layout.names, "the outside"].__getitem__
    )
    sender, target, size = name(imbalance.sender), name(imbalance.target), float(imbalance.size)
    if size == np.inf:
        return False, f"{sender} sends to {target}, which does not send back"
    return (
        False,
        f"round a cycle through {sender} and {target}, the two directions differ by {size:.3g}",
    )


@condition("RS-RD, or BBS or RS-FD with one destination")
def repeats_service(subject: Subject) -> Verdict:
    layout = subject.layout
    if (others := ~acts_as_repeated_service(subject)).any():
        return False, mechanisms_of(layout, others)
    return True, "wherever a job can be refused"


def blocks_by(*mechanisms: Blocking) -> Condition:
    def test(subject: Subject) -> Verdict:
        layout = subject.layout
        others = subject.refusable & ~layout.uses(*mechanisms)
        if others.any():
            return False, mechanisms_of(layout, others)
        return True, "wherever a job can be refused"

    return Condition(f"{' or '.join(mechanisms)} blocking", test)


def uses_somewhere(mechanism: Blocking) -> Condition:
    def test(subject: Subject) -> Verdict:
        layout = subject.layout
        using = layout.uses(mechanism)
        if using.any():
            return True, f"at {layout.named(using)}"
        return False, "no station uses it"

    return Condition(f"{mechanism} at some station", test)


@condition("no limit can bind")
def nothing_binds(subject: Subject) -> Verdict:
    layout = subject.layout
    if layout.refuses_at_random.any():
        return False, f"the acceptance at {layout.named(layout.refuses_at_random)} is below 1"
    if subject.has_classes and any(subject.places.filters):
        name = subject.places.name(next(p for p, own in enumerate(subject.places.filters) if own))
        return False, f"{name} has a limit for its class"
    if subject.has_classes and not (layout.room < classes.most_arriving(subject)).any():
        return True, "every station has room for all jobs that can come to it"
    if not layout.refuses.any():
        return True, "every station has room for all jobs"
    if layout.room.min() >= layout.jobs:
        return False, f"BBS-SNO takes a place at {layout.named(layout.server_not_occupied)}"
    i = int(np.argmin(layout.room))
    jobs = f"{layout.jobs} jobs" if layout.is_closed else "an open network"
    return False, f"{jobs}, but {layout.names[i]} has room for {layout.room[i]}"


@condition("every state can be reached")
def is_connected(subject: Subject) -> Verdict:
    """A truncated product form covers the states that meet the limits, whether they link or not."""
    layout = subject.layout
    # With a `min`, Stop halts the jobs that could make room for an arrival.
    may_be_cut = subject.has_classes or (not layout.is_closed and floors_of(subject.places))
    if not layout.regions and not (may_be_cut and layout.refuses.any()):
        return True, "nothing can cut them apart"
    if not subject.layout.has_routing:
        return False, "visits do not say who is blocked"
    return subject.connection


@condition("no saturated station")
def is_not_saturated(subject: Subject) -> Verdict:
    saturated = np.array([station.saturated for station in subject.layout.stations])
    return nowhere(
        subject.layout, saturated, "jobs arrive at given rates, or stay", "{} is saturated"
    )


SHARED = (is_not_saturated, classes.buries_no_job, cannot_deadlock)
