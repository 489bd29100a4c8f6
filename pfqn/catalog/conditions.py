"""Conditions that several product forms share.

A station that is never refused meets any condition on mechanisms, since it never uses its own.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.form import Condition, Subject, Verdict, condition
from pfqn.errors import listing
from pfqn.model.arithmetic import Flags
from pfqn.model.mechanisms import REDRAWS, Blocking, Discipline
from pfqn.model.layout import SingleClass

SINGLE_CLASS = "one class of jobs"


def nowhere(layout: SingleClass, offending: Flags, fine: str, fault: str) -> Verdict:
    """Met if no station offends; else `fault`, with the stations in place of its braces."""
    if offending.any():
        return False, fault.format(layout.named(offending))
    return True, fine


def mechanisms_of(layout: SingleClass, stations: Flags) -> str:
    return listing(
        [f"{layout.names[i]} uses {layout.mechanisms[i]}" for i in np.flatnonzero(stations)]
    )


def acts_as_repeated_service(layout: SingleClass) -> Flags:
    """The stations whose chain is that of RS-RD: with one destination, so is BBS or RS-FD."""
    alike = layout.uses(Blocking.BBS_SO, Blocking.BBS_SNO, Blocking.BBS_O, Blocking.RS_FD)
    single: Flags = alike & (layout.destinations == 1) & ~layout.server_not_occupied
    return ~layout.refusable | layout.uses(*REDRAWS) | single


def not_exponential(subject: Subject) -> Flags:
    services = (station.service for station in subject.layout.stations)
    return np.array([s is not None and not s.is_exponential(subject.scope) for s in services])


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
    fault = "service at {} is not exponential"
    return nowhere(subject.layout, not_exponential(subject), "at every station", fault)


@condition("exponential service, or a symmetric discipline")
def is_insensitive(subject: Subject) -> Verdict:
    """Only the mean matters under PS, LCFS-PR or with a server for each job (A-type stations)."""
    layout = subject.layout
    general = not_exponential(subject)
    if not general.any():
        return True, "every station is exponential"
    symmetric = np.array(
        [
            station.service is not None
            and station.service.is_renewal()
            and (
                station.discipline is Discipline.PS
                or (station.discipline is Discipline.LCFS_PR and servers == 1)
                or servers >= most
            )
            for station, servers, most in zip(
                layout.stations, layout.servers, layout.most, strict=True
            )
        ]
    )
    # Suspending a general service is not the same as repeating it, and BAS adds states.
    holds = (layout.refusable & layout.uses(Blocking.BAS)).any()
    repeats = (~layout.refusable | layout.uses(*REDRAWS)) & ~holds
    return nowhere(
        layout,
        general & ~(symmetric & repeats),
        f"only the mean service time matters at {layout.named(general)}",
        "service at {} is not exponential; that needs independent times, PS, LCFS-PR or "
        "infinite servers, and RS-RD or Stop",
    )


@condition("reversible routing")
def is_reversible(subject: Subject) -> Verdict:
    layout = subject.layout
    if not layout.has_routing:
        return False, "the model gives visits, not routing"
    if layout.adaptive.any():
        return False, f"the routing at {layout.named(layout.adaptive)} reads the state"
    if subject.imbalance is None or subject.is_reversible:
        return True, "between any two stations the flow is the same both ways"
    names = [*layout.names, "the outside"]
    sender, target = names[subject.imbalance.sender], names[subject.imbalance.target]
    if subject.imbalance.size == np.inf:
        return False, f"{sender} sends to {target}, which does not send back"
    size = float(subject.imbalance.size)
    return (
        False,
        f"round a cycle through {sender} and {target}, the two directions differ by {size:.3g}",
    )


@condition("RS-RD, or BBS or RS-FD with one destination")
def repeats_service(subject: Subject) -> Verdict:
    layout = subject.layout
    if (others := ~acts_as_repeated_service(layout)).any():
        return False, mechanisms_of(layout, others)
    return True, "wherever a job can be refused"


def blocks_by(*mechanisms: Blocking) -> Condition:
    def test(subject: Subject) -> Verdict:
        layout = subject.layout
        others = layout.refusable & ~layout.uses(*mechanisms)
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
    if not layout.refuses.any():
        return True, "every station has room for all jobs"
    if layout.room.min() >= layout.jobs:
        return False, f"BBS-SNO takes a place at {layout.named(layout.server_not_occupied)}"
    i = int(np.argmin(layout.room))
    jobs = f"{layout.jobs} jobs" if layout.is_closed else "an open network"
    return False, f"{jobs}, but {layout.names[i]} has room for {layout.room[i]}"


SHARED = (is_closed, has_no_regions, cannot_deadlock)
