"""Conditions on the control of an open population by a(n) and d(n)."""

from __future__ import annotations

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.model.mechanisms import Blocking
from pfqn.model.places import Scaling


def _is_controlled(subject: Subject) -> bool:
    if subject.layout.is_closed:
        return False
    places = subject.places
    samples = {places.kind[p]: p for p in places.everywhere}.values()
    return any(places.arrival_control(p) or places.departure_control(p) for p in samples)


@condition("limits on the population")
def is_present(subject: Subject) -> Verdict:
    found = _is_controlled(subject)
    return found, "it has some" if found else "it has none"


@condition("no limits on the population")
def is_absent(subject: Subject) -> Verdict:
    found = _is_controlled(subject)
    return not found, "it has some" if found else "it has none"


def _bare(scalings: list[Scaling]) -> tuple[Scaling, ...]:
    return tuple(scaling._replace(key="") for scaling in scalings)


@condition("d(n) acts through Stop at every station, or Recirculate at every exit")
def is_uniform(subject: Subject) -> Verdict:
    if not _is_controlled(subject):
        return True, "there is no d(n)"
    places, layout = subject.places, subject.layout
    for chain in places.chains:
        entries = (p for p in chain.places if p in places.arrivals)
        if (
            len({_bare(places.arrival_control(p)) for p in entries}) > 1
            or len({_bare(places.departure_control(p)) for p in chain.places}) > 1
        ):
            return (
                False,
                f"the classes linked to {layout.classes[chain.classes[0]]} differ in limits",
            )
    held = [p for p in places.everywhere if places.departure_control(p)]
    stops, returns = layout.uses(Blocking.STOP), layout.uses(Blocking.RECIRCULATE)
    if any(stops[places.station[p]] for p in held):
        if others := [p for p in held if not stops[places.station[p]]]:
            return False, f"{places.name(others[0])} does not use Stop"
        symmetric = classes.is_symmetric(subject, with_stacks=False)
        for i in np.flatnonzero(~symmetric):
            if len({_bare(places.departure_control(p)) for p in places.at[i]}) > 1:
                return False, f"a stopped class would hold up the others at {layout.names[i]}"
    elif others := [
        p for p in held if places.size in places.routes[p] and not returns[places.station[p]]
    ]:
        return False, f"{places.name(others[0])} uses neither"
    elif held and not layout.has_routing:
        return False, "visits do not say where jobs leave"
    return True, "so it does" if held else "there is no d(n)"


@condition("no recirculation")
def never_recirculates(subject: Subject) -> Verdict:
    if not _is_controlled(subject):
        return True, "there is no d(n)"
    places, returns = subject.places, subject.layout.uses(Blocking.RECIRCULATE)
    for p in places.everywhere:
        if returns[places.station[p]] and places.departure_control(p):
            return False, f"{places.name(p)} recirculates"
    return True, "no station does it"
