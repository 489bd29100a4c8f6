"""Mechanisms that act alike, station by station (the survey's Tables IV to VI)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.conditions import has_no_regions, not_exponential
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of, has_form
from pfqn.equivalence.conditions import has_limit, has_routing, limited_arcs
from pfqn.equivalence.mapping import state_by_state
from pfqn.equivalence.rule import (
    CHAIN,
    DISTRIBUTION,
    MEASURES,
    THROUGHPUTS,
    Rule,
    Step,
    with_mechanisms,
)
from pfqn.errors import ModelError, NotApplicableError, listing
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import DRAWS_FIRST, Blocking, Discipline
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Flags
from pfqn.structure.view import View, finding

EVERYTHING = (CHAIN, DISTRIBUTION, THROUGHPUTS, MEASURES)
_BAS, _SO, _SNO, _O, _RD, _FD, _STOP, _RECIRCULATE, _LOSS, *_ = Blocking


def takes_a_place(view: View) -> Flags:
    """The stations at which BBS-SNO could differ from BBS-SO."""
    return view.any_arc(view.tight_arcs)


class Identity(NamedTuple):
    """Two mechanisms, the stations `where` they act alike, and the survey's `table` for it."""

    table: str
    first: Blocking
    second: Blocking
    where: Flags


def _identities(view: View, any_size: bool = False) -> list[Identity]:
    """With `any_size`, only where they hold whatever the population and the finite capacities."""
    memoryless, one_way = ~not_exponential(view), view.destinations == 1
    restarts = memoryless | np.array(
        [s.discipline is not Discipline.LCFS_PR for s in view.stations]
    )
    if view.has_classes:
        memoryless = np.array(
            [all(view.service(p).is_exponential(view.scope) for p in own) for own in view.at]
        )
        one_way = classes.has_one_way(view) & ~view.refuses_at_random.any()
        # A job that rejoins a queue changes its order, which only a product form can ignore.
        restarts = classes.is_symmetric(view) | (
            bool(form_of(view, Property.EXCHANGEABLE)) and _BAS not in view.mechanisms
        )
    unheld = np.full(
        view.size,
        view.is_closed or not any(map(view.departure_control, view.pairs)),
    )
    never_refused, is_open = ~view.can_be_refused, not view.is_closed
    spares_a_place = ~takes_a_place(view)
    if any_size:
        meets_limit = view.any_arc(limited_arcs(view))
        never_refused &= ~meets_limit & (not view.network.regions)
        spares_a_place &= ~(has_limit(view) & meets_limit)
    return [
        Identity("Tables IV and V; Table VI under condition B", _SO, _O, one_way),
        Identity("Tables IV and VI", _SO, _SNO, spares_a_place),
        Identity("Table VI, any topology", _SO, _FD, memoryless & ~view.adaptive),
        Identity("Tables IV and V; Table VI under condition B", _FD, _RD, one_way & restarts),
        Identity("Table VI, reversible routing; we need no d(n)", _RD, _STOP, unheld),
        # The tables use these for the stations whose destinations all have room.
        Identity("Tables IV and V", _RD, _BAS, never_refused),
        Identity("Tables IV and V", _RD, _SO, never_refused & ~view.adaptive),
        Identity("Tables IV and V", _RD, _O, never_refused),
        Identity("Tables IV and V", _RD, _FD, never_refused),
        Identity("no table: Loss is not in the survey", _RD, _LOSS, never_refused & is_open),
        Identity("Table VI, open networks; we need no d(n)", _RD, _RECIRCULATE, unheld & is_open),
    ]


@finding
def _alike(view: View) -> dict[Blocking, Flags]:
    return _alike_by(view, _identities(view))


def _alike_by(view: View, identities: list[Identity]) -> dict[Blocking, Flags]:
    """For each mechanism, the stations at which it acts as their own does."""
    own = np.array([mechanism or _RD for mechanism in view.mechanisms])
    alike = {mechanism: own == mechanism for mechanism in Blocking}
    for _, first, second, where in identities * 6:
        both = (alike[first] | alike[second]) & where
        alike[first] |= both
        alike[second] |= both
    return alike


def acts_alike(view: View, mechanism: Blocking | None) -> Flags:
    """The stations at which a mechanism acts as their own does."""
    return _alike(view)[mechanism or _RD]


def _becomes(target: Blocking, view: View) -> Step | str:
    changing = _alike(view)[target] & ~view.uses(target)
    left = ~_alike(view)[target]
    # Where some must keep their own, a change that no refused job would notice is no news.
    if not (changing & view.can_be_refused if left.any() else changing).any():
        return obstacle(view, target)
    mechanisms = [
        target if new else old for new, old in zip(changing, view.mechanisms, strict=True)
    ]
    # A drawn destination, or a job's position, is part of the state under some of them only.
    remembered = view.uses(_SO, _SNO, _FD) | (target in (_SO, _SNO, _FD))
    states_differ = view.has_classes or (changing & remembered & (view.destinations > 1)).any()
    return Step(with_mechanisms(view.network, mechanisms), EVERYTHING[int(states_differ) :])


def _follows(view: View, step: Step, identities: list[Identity]) -> bool:
    """Whether these identities alone allow a change of mechanisms."""
    alike = _alike_by(view, identities)
    new = (step.network.mechanism(station) for station in step.network.stations.values())
    return all(alike[mechanism or _RD][i] for i, mechanism in enumerate(new))


def _in_one_order(view: View) -> list[Identity]:
    """With classes, it can show whether a refused job keeps its server or rejoins the queue."""
    reorders = (_FD, _RD) if view.has_classes else None
    return [own for own in _identities(view) if (own.first, own.second) != reorders]


def _keeps_order(view: View, step: Step) -> bool:
    return not view.has_classes or _follows(view, step, _in_one_order(view))


def are_interchangeable(first: View, second: View) -> bool:
    """Whether two networks that differ in their mechanisms alone are equivalent by an identity."""
    if not (first.has_routing and first.is_within(BASIC) and second.is_within(BASIC)):
        return False
    try:
        return _follows(first, Step(second.network, ()), _in_one_order(first))
    except (ModelError, NotApplicableError):  # BBS-SNO has no known meaning here
        return False


def _holds_at_any_size(view: View, step: Step) -> bool:
    return not view.has_classes and _follows(view, step, _identities(view, any_size=True))


def drawing_late(view: View) -> Network:
    """With no destination drawn before it matters, where that changes nothing that can be seen."""
    draws = view.uses(*DRAWS_FIRST) & ((view.destinations > 1) | view.has_classes)
    if draws.any() and view.is_within(BASIC):
        draws &= _alike_by(view, _in_one_order(view))[_FD]
    elif draws.any():
        # A server that repeats a service wears, and one that waits does not.
        forgets = [
            all(view.service(p).is_exponential(view.scope) for p in own)
            and all(mode.clock == "calendar" for mode in station.failure_modes)
            for own, station in zip(view.at, view.stations, strict=True)
        ]
        draws &= ~(view.adaptive | view.chooses | view.server_not_occupied)
        draws &= np.array(forgets) | ~view.can_be_refused
    mechanisms = [_FD if new else old for new, old in zip(draws, view.mechanisms, strict=True)]
    return with_mechanisms(view.network, mechanisms) if draws.any() else view.network


def obstacle(view: View, target: Blocking) -> str:
    """Why some stations cannot take a mechanism."""
    left = np.flatnonzero(~_alike(view)[target])
    if not len(left):
        return f"every station uses {target}"
    i = left[0]
    own = view.mechanisms[i]
    if _BAS in (own, target) or _LOSS in (own, target):
        why = "its jobs can be refused"
    elif _SNO in (own, target) and takes_a_place(view)[i]:
        why = f"there {'may be' if view.hides_room.any() else 'are'} enough jobs to fill it"
        why += " and its destination"
    elif view.destinations[i] > 1:
        why = "it has several destinations"
    else:
        why = "its service has a memory, its classes differ, or d(n) holds its jobs"
    return f"{own} is not {target} at {listing([view.names[k] for k in left], 3)}: {why}"


def _exchanged(view: View) -> Step | str:
    for old, new in ((_STOP, _RECIRCULATE), (_RECIRCULATE, _STOP)):
        if view.uses(old).all():
            network = with_mechanisms(view.network, [new] * view.size)
            other = View(network)
            scalings = [g for p in view.pairs for g in view.departure_control(p)]
            counts = np.arange(1, min(view.jobs, 10_000) + 1)
            if any((view.along(scaling, counts) > 1).any() for scaling in set(scalings)):
                return "needs d(n) to be a probability (it exceeds 1)"
            if scalings and form_of(other, Property.CONTROL):
                return Step(network, (DISTRIBUTION,), back=partial(state_by_state, view, 1))
    return "needs a d(n), with Stop at every station or Recirculate at every station"


IDENTITIES = {
    mechanism: Rule(
        name=f"to-{mechanism}",
        source="Balsamo's survey, Tables IV to VI",
        summary=f"{mechanism} wherever it acts as a station's own mechanism does",
        preserves=EVERYTHING,
        conditions=(has_routing,),
        apply=partial(_becomes, mechanism),
        supports=BASIC,
        is_equivalence=_keeps_order,
        is_general=_holds_at_any_size,
    )
    for mechanism in Blocking
    if f"blocking={mechanism}" in BASIC
}
STOP_AND_RECIRCULATE = Rule(
    name="stop-recirculate",
    source="Balsamo's survey, Table VI",
    summary="Stop for Recirculate, or the reverse",
    preserves=(DISTRIBUTION,),
    conditions=(has_routing, has_no_regions, has_form(Property.CONTROL)),
    apply=_exchanged,
    supports=BASIC,
)
