"""Conditions on the control of an open population by a(n) and d(n)."""

from __future__ import annotations

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.form import Verdict, condition
from pfqn.model.mechanisms import Blocking
from pfqn.structure.scaling import Scaling
from pfqn.structure.view import View


def _is_controlled(view: View) -> bool:
    if view.is_closed:
        return False
    samples = {view.class_of[p]: p for p in view.pairs}.values()
    return any(view.arrival_control(p) or view.departure_control(p) for p in samples)


@condition("limits on the population")
def is_present(view: View) -> Verdict:
    found = _is_controlled(view)
    return found, "it has some" if found else "it has none"


@condition("no limits on the population")
def is_absent(view: View) -> Verdict:
    found = _is_controlled(view)
    return not found, "it has some" if found else "it has none"


def _bare(scalings: list[Scaling]) -> tuple[Scaling, ...]:
    return tuple(scaling._replace(key="") for scaling in scalings)


@condition("d(n) acts through Stop at every station, or Recirculate at every exit")
def is_uniform(view: View) -> Verdict:
    if not _is_controlled(view):
        return True, "there is no d(n)"
    for chain in view.chains:
        entries = (p for p in chain.pairs if p in view.arrivals)
        if (
            len({_bare(view.arrival_control(p)) for p in entries}) > 1
            or len({_bare(view.departure_control(p)) for p in chain.pairs}) > 1
        ):
            return (
                False,
                f"the classes linked to {view.classes[chain.classes[0]]} differ in limits",
            )
    held = [p for p in view.pairs if view.departure_control(p)]
    stops, returns = view.uses(Blocking.STOP), view.uses(Blocking.RECIRCULATE)
    if any(stops[view.station_of[p]] for p in held):
        if others := [p for p in held if not stops[view.station_of[p]]]:
            return False, f"{view.pair_name(others[0])} does not use Stop"
        symmetric = classes.is_symmetric(view, with_stacks=False)
        for i in np.flatnonzero(~symmetric):
            if len({_bare(view.departure_control(p)) for p in view.at[i]}) > 1:
                return False, f"a stopped class would hold up the others at {view.names[i]}"
    elif others := [
        p for p in held if view.pair_count in view.routes[p] and not returns[view.station_of[p]]
    ]:
        return False, f"{view.pair_name(others[0])} uses neither"
    elif held and not view.has_routing:
        return False, "visits do not say where jobs leave"
    return True, "so it does" if held else "there is no d(n)"


@condition("no recirculation")
def never_recirculates(view: View) -> Verdict:
    if not _is_controlled(view):
        return True, "there is no d(n)"
    returns = view.uses(Blocking.RECIRCULATE)
    for p in view.pairs:
        if returns[view.station_of[p]] and view.departure_control(p):
            return False, f"{view.pair_name(p)} recirculates"
    return True, "no station does it"
