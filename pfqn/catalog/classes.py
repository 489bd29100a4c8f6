"""Conditions on how stations treat the classes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.model.arithmetic import Flags, Integers
from pfqn.model.curves import reads_classes
from pfqn.model.mechanisms import Blocking, Discipline

if TYPE_CHECKING:
    from pfqn.model.places import Places


def most_arriving(subject: Subject) -> Integers:
    """For each station, the jobs of all the chains that come to it."""
    places = subject.places
    return np.array([places.population_of(own) for own in places.at])


def is_symmetric(subject: Subject, with_stacks: bool = True) -> Flags:
    """Independent service times under PS, under LCFS-PR on one server, or with no waiting."""
    layout = subject.layout
    most = subject.places.most_at if subject.has_classes else layout.most
    symmetric = []
    for station, servers, jobs in zip(layout.stations, layout.servers, most, strict=True):
        services = (own.service for own in (station, *station.classes.values()))
        stacks = with_stacks and station.discipline is Discipline.LCFS_PR and servers == 1
        shares = station.discipline is Discipline.PS or servers >= jobs
        symmetric.append((stacks or shares) and all(s is None or s.is_renewal() for s in services))
    return np.array(symmetric)


def has_one_rate(subject: Subject) -> Flags:
    """Exponential service at a rate that depends on nothing but the number of jobs."""
    places, scope = subject.places, subject.scope

    def is_plain(own: tuple[int, ...]) -> bool:
        services = {places.service(p) for p in own}
        return (
            all(service.is_exponential(scope) for service in services)
            and (len(services) < 2 or len({service.mean(scope) for service in services}) == 1)
            and (len(own) < 2 or _has_one_curve(places, own))
        )

    return np.array([is_plain(own) for own in places.at])


def _has_one_curve(places: Places, own: tuple[int, ...]) -> bool:
    curves = {next((scaling.curve for scaling in places.speed(p)), None) for p in own}
    return len(curves) < 2 and not any(curve and reads_classes(curve) for curve in curves)


def is_blind(subject: Subject) -> Flags:
    """The stations that refuse a job whatever its class, and whatever those of the others."""
    return np.array([is_blind_at(subject.places, own) for own in subject.places.at])


def is_blind_at(places: Places, own: tuple[int, ...]) -> bool:
    scalings = (scaling for p in own for scaling in places.filters[p])
    return all(g.members == own and not reads_classes(g.curve or ()) for g in scalings)


def has_one_way(subject: Subject) -> Flags:
    """Where a job that waits for its destination can keep no other job from moving."""
    places, layout = subject.places, subject.layout
    blind = np.append(is_blind(subject), True)[layout.targets]
    together = (layout.destinations == 1) & layout.any_arc(blind)
    alone = np.array([all(len(places.routes[p]) == 1 for p in own) for own in places.at])
    # Where the next class is drawn from the state, it matters when it is drawn.
    together &= alone | ~(layout.uses(Blocking.BBS_O) | layout.adaptive)
    one_way: Flags = together | (alone & is_symmetric(subject))
    return one_way


def interdependent(places: Places) -> list[int]:
    """The stations whose factors are not visibly a product of functions of single counts."""
    return [
        i
        for i, own in enumerate(places.at)
        if len(own) > 1
        and (
            not _has_one_curve(places, own)
            or any(reads_classes(scaling.curve or ()) for p in own for scaling in places.filters[p])
        )
    ]


@condition("no job stays at the bottom of a stack")
def buries_no_job(subject: Subject) -> Verdict:
    if subject.has_classes and (buried := subject.places.buried):
        return False, f"{subject.layout.names[buried[0]]} uses LCFS-PR and is never empty"
    return True, "each is served in the end"


@condition("several classes")
def are_several(subject: Subject) -> Verdict:
    count = len(subject.layout.classes)
    return count > 1, f"there {'is' if count == 1 else 'are'} {count}"


@condition("no class switching")
def are_fixed(subject: Subject) -> Verdict:
    classes = subject.layout.classes
    for chain in subject.places.chains if subject.has_classes else ():
        if len(chain.classes) > 1:
            return False, f"{classes[chain.classes[0]]} and {classes[chain.classes[1]]} are linked"
    return True, "each job keeps its class"


@condition("acceptances by class, group and station, and rate factors by station")
def is_separable(subject: Subject) -> Verdict:
    if subject.has_classes and (stations := interdependent(subject.places)):
        return False, f"those at {subject.layout.names[stations[0]]} tie the classes together"
    return True, "each reads one count"


@condition("station factors that are the same along every path")
def is_invariant(subject: Subject) -> Verdict:
    if not subject.has_classes or not (
        interdependent(subject.places) or subject.layout.adaptive.any()
    ):
        return True, "each rate factor and acceptance reads one count"
    return subject.invariance
