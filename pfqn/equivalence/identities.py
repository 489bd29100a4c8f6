"""Mechanisms that act alike, station by station (the survey's Tables IV to VI)."""

from __future__ import annotations

from functools import partial

import numpy as np

from pfqn.catalog import classes
from pfqn.catalog.conditions import not_exponential
from pfqn.catalog.form import Subject
from pfqn.catalog.forms import PF1, PF8
from pfqn.equivalence.conditions import has_routing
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
from pfqn.errors import listing
from pfqn.model.arithmetic import Flags
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.mechanisms import Blocking, Discipline

EVERYTHING = (CHAIN, DISTRIBUTION, THROUGHPUTS, MEASURES)
_BAS, _SO, _SNO, _O, _RD, _FD, _STOP, _RECIRCULATE, _LOSS = Blocking


def takes_a_place(layout: Layout) -> Flags:
    """The stations at which BBS-SNO would differ from BBS-SO."""
    senders, targets = layout.senders[layout.moves], layout.targets[layout.moves]
    back = np.isin(targets * layout.size + senders, senders * layout.size + targets)
    rooms = layout.room[senders] + layout.room[targets]
    bites = (rooms < UNLIMITED) & (layout.jobs >= rooms - back)
    found: Flags = np.bincount(senders[bites], minlength=layout.size) > 0
    return found


def _links(subject: Subject) -> list[tuple[Blocking, Blocking, Flags]]:
    """Pairs of mechanisms, each with the stations at which they act alike."""
    layout = subject.layout
    memoryless, one_way = ~not_exponential(subject), layout.destinations == 1
    restarts = memoryless | np.array(
        [s.discipline is not Discipline.LCFS_PR for s in layout.stations]
    )
    if subject.has_classes:
        places, scope = subject.places, subject.scope
        memoryless = np.array(
            [all(places.service(p).is_exponential(scope) for p in own) for own in places.at]
        )
        one_way = classes.has_one_way(subject) & ~layout.refuses_at_random.any()
        # A job that rejoins a queue changes its order, which only a product form can ignore.
        restarts = classes.is_symmetric(subject) | (
            PF1.applies(subject) and _BAS not in layout.mechanisms
        )
    unheld = np.full(
        layout.size,
        layout.is_closed
        or not any(map(subject.places.departure_control, subject.places.everywhere)),
    )
    return [
        (_SO, _O, one_way),
        (_SO, _SNO, ~takes_a_place(layout)),
        (_SO, _FD, memoryless & ~layout.adaptive),
        (_FD, _RD, one_way & restarts),
        (_RD, _STOP, unheld),
        (_RD, _BAS, ~subject.refusable),
        (_RD, _SO, ~subject.refusable & ~layout.adaptive),
        (_RD, _O, ~subject.refusable),
        (_RD, _FD, ~subject.refusable),
        (_RD, _LOSS, ~subject.refusable & (not layout.is_closed)),
        (_RD, _RECIRCULATE, unheld & (not layout.is_closed)),
    ]


def _alike(subject: Subject) -> dict[Blocking, Flags]:
    """For each mechanism, the stations at which it acts as their own does."""
    if "alike" not in subject.findings:
        layout, links = subject.layout, _links(subject)
        own = np.array([mechanism or _RD for mechanism in layout.mechanisms])
        alike = {mechanism: own == mechanism for mechanism in Blocking}
        for first, second, where in links * 6:
            both = (alike[first] | alike[second]) & where
            alike[first] |= both
            alike[second] |= both
        subject.findings["alike"] = alike
    found: dict[Blocking, Flags] = subject.findings["alike"]
    return found


def _becomes(target: Blocking, subject: Subject) -> Step | str:
    layout = subject.layout
    changing = _alike(subject)[target] & ~layout.uses(target)
    left = ~_alike(subject)[target]
    # Where some must keep their own, a change that no refused job would notice is no news.
    if not (changing & subject.refusable if left.any() else changing).any():
        return obstacle(subject, target)
    mechanisms = [
        target if new else old for new, old in zip(changing, layout.mechanisms, strict=True)
    ]
    # A drawn destination, or a job's position, is part of the state under some of them only.
    remembered = layout.uses(_SO, _SNO, _FD) | (target in (_SO, _SNO, _FD))
    states_differ = subject.has_classes or (changing & remembered & (layout.destinations > 1)).any()
    return Step(with_mechanisms(layout.network, mechanisms), EVERYTHING[int(states_differ) :])


def obstacle(subject: Subject, target: Blocking) -> str:
    """Why some stations cannot take a mechanism."""
    layout, left = subject.layout, np.flatnonzero(~_alike(subject)[target])
    if not len(left):
        return f"every station uses {target}"
    i = left[0]
    own = layout.mechanisms[i]
    if _BAS in (own, target) or _LOSS in (own, target):
        why = "its jobs can be refused"
    elif _SNO in (own, target) and takes_a_place(layout)[i]:
        why = "there are enough jobs to fill it and its destination"
    elif layout.destinations[i] > 1:
        why = "it has several destinations"
    else:
        why = "its service has a memory, its classes differ, or d(n) holds its jobs"
    return f"{own} is not {target} at {listing([layout.names[k] for k in left], 3)}: {why}"


def _exchanged(subject: Subject) -> Step | str:
    layout = subject.layout
    for old, new in ((_STOP, _RECIRCULATE), (_RECIRCULATE, _STOP)):
        if layout.uses(old).all():
            network = with_mechanisms(layout.network, [new] * layout.size)
            other = Subject(type(layout)(network))
            scalings = [
                g for p in subject.places.everywhere for g in subject.places.departure_control(p)
            ]
            counts = np.arange(1, min(layout.jobs, 10_000) + 1)
            if any((subject.flows.along(scaling, counts) > 1).any() for scaling in set(scalings)):
                return "needs d(n) to be a probability (it exceeds 1)"
            if scalings and PF8.applies(other):
                return Step(network, (DISTRIBUTION,), back=partial(state_by_state, subject, 1))
    return "needs a d(n), with Stop at every station or Recirculate at every station"


IDENTITIES = {
    mechanism: Rule(
        name=f"to-{mechanism}",
        source="Balsamo's survey, Tables IV to VI",
        summary=f"{mechanism} wherever it acts as a station's own mechanism does",
        preserves=EVERYTHING,
        conditions=(has_routing,),
        apply=partial(_becomes, mechanism),
    )
    for mechanism in Blocking
}
STOP_AND_RECIRCULATE = Rule(
    name="stop-recirculate",
    source="Balsamo's survey, Table VI",
    summary="Stop for Recirculate, or the reverse",
    preserves=(DISTRIBUTION,),
    conditions=(has_routing, *PF8.conditions),
    apply=_exchanged,
)
