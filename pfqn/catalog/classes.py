"""Conditions on how stations treat the classes."""

from __future__ import annotations

import numpy as np

from pfqn.catalog.form import Verdict, condition
from pfqn.model.expressions.curves import reads_classes
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.numerics.arithmetic import Flags, Integers
from pfqn.structure.view import View


def most_arriving(view: View) -> Integers:
    """For each station, the jobs of all the chains that come to it."""
    return np.array([view.population_of(own) for own in view.at])


def is_symmetric(view: View, with_stacks: bool = True) -> Flags:
    """Independent service times under PS, under LCFS-PR on one server, or with no waiting."""
    most = view.most_at if view.has_classes else view.most
    symmetric = []
    for station, servers, jobs in zip(view.stations, view.servers, most, strict=True):
        services = (own.service for own in (station, *station.classes.values()))
        stacks = with_stacks and station.discipline is Discipline.LCFS_PR and servers == 1
        shares = station.discipline is Discipline.PS or servers >= jobs
        symmetric.append((stacks or shares) and all(s is None or s.is_renewal() for s in services))
    return np.array(symmetric)


def has_one_rate(view: View) -> Flags:
    """Exponential service at a rate that depends on nothing but the number of jobs."""
    scope = view.scope

    def is_plain(own: tuple[int, ...]) -> bool:
        services = {view.service(p) for p in own}
        return (
            all(service.is_exponential(scope) for service in services)
            and (len(services) < 2 or len({service.mean(scope) for service in services}) == 1)
            and (len(own) < 2 or _has_one_curve(view, own))
        )

    return np.array([is_plain(own) for own in view.at])


def _has_one_curve(view: View, own: tuple[int, ...]) -> bool:
    curves = {next((scaling.curve for scaling in view.speed(p)), None) for p in own}
    return len(curves) < 2 and not any(curve and reads_classes(curve) for curve in curves)


def is_blind(view: View) -> Flags:
    """The stations that refuse a job whatever its class, and whatever those of the others."""
    return np.array([is_blind_at(view, own) for own in view.at])


def is_blind_at(view: View, own: tuple[int, ...]) -> bool:
    scalings = (scaling for p in own for scaling in view.filters[p])
    return all(g.members == own and not reads_classes(g.curve or ()) for g in scalings)


def has_one_way(view: View) -> Flags:
    """Where a job that waits for its destination can keep no other job from moving."""
    blind = np.append(is_blind(view), True)[view.targets]
    together = (view.destinations == 1) & view.any_arc(blind)
    alone = np.array([all(len(view.routes[p]) == 1 for p in own) for own in view.at])
    # Where the next class is drawn from the state, it matters when it is drawn.
    together &= alone | ~(view.uses(Blocking.BBS_O) | view.adaptive)
    one_way: Flags = together | (alone & is_symmetric(view))
    return one_way


def interdependent(view: View) -> list[int]:
    """The stations whose factors are not visibly a product of functions of single counts."""
    return [
        i
        for i, own in enumerate(view.at)
        if len(own) > 1
        and (
            not _has_one_curve(view, own)
            or any(reads_classes(scaling.curve or ()) for p in own for scaling in view.filters[p])
        )
    ]


@condition("no job stays at the bottom of a stack")
def buries_no_job(view: View) -> Verdict:
    if view.has_classes and (buried := view.buried):
        return False, f"{view.names[buried[0]]} uses LCFS-PR and is never empty"
    return True, "each is served in the end"


@condition("several classes")
def are_several(view: View) -> Verdict:
    count = len(view.classes)
    return count > 1, f"there {'is' if count == 1 else 'are'} {count}"


@condition("no class switching")
def are_fixed(view: View) -> Verdict:
    classes = view.classes
    for chain in view.chains if view.has_classes else ():
        if len(chain.classes) > 1:
            return False, f"{classes[chain.classes[0]]} and {classes[chain.classes[1]]} are linked"
    return True, "each job keeps its class"


@condition("acceptances by class, group and station, and rate factors by station")
def is_separable(view: View) -> Verdict:
    if view.has_classes and (stations := interdependent(view)):
        return False, f"those at {view.names[stations[0]]} tie the classes together"
    return True, "each reads one count"
