"""The way back from blocking before service to BAS, with one place fewer at each destination."""

from __future__ import annotations

from functools import partial

import numpy as np

from pfqn.catalog.conditions import has_fixed_routing, has_no_regions
from pfqn.equivalence.after_service import ONE_MORE_PLACE
from pfqn.equivalence.conditions import has_no_classes, has_routing
from pfqn.equivalence.identities import acts_alike
from pfqn.equivalence.mapping import shared_out
from pfqn.equivalence.rule import Counts, Rule, Step, edited, with_mechanisms, with_room
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import Blocking
from pfqn.structure.view import View


def _with_bas(view: View) -> View | str:
    """The one network that `one-more-place` might turn into this one."""
    arcs = view.refusable_arcs & ~view.uses(Blocking.BAS)[view.senders]
    if not arcs.any() or view.uses(Blocking.BAS)[view.refusable].any() or view.limits:
        return "needs jobs that can be refused, none of them under BAS, and no population limits"
    if not (acts_alike(view, Blocking.BBS_SNO) | (view.destinations > 1))[view.refusable].all():
        return "needs BBS-SNO, or a mechanism that acts as it does, wherever jobs can be refused"
    targets = np.unique(view.targets[arcs])
    if (small := view.room[targets] <= view.servers[targets]).any():
        return f"needs a waiting place at {view.names[targets[small][0]]}"
    if view.is_closed and view.jobs >= view.room.sum() - len(targets):
        return "needs a free place when the capacities are lowered"
    changes = {view.names[j]: with_room(int(view.room[j]) - 1) for j in targets}
    network = with_mechanisms(edited(view.network, changes), [Blocking.BAS] * view.size)
    return View(network, view.budget)


def _one_place_fewer(view: View) -> Step | str:
    if isinstance(smaller := _with_bas(view), str):
        return smaller
    if isinstance(inverse := ONE_MORE_PLACE.step(smaller), str):
        return inverse
    again = View(inverse.network, view.budget)
    stations = enumerate(again.mechanisms)
    if (again.room != view.room).any() or not all(acts_alike(view, m)[i] for i, m in stations):
        return "needs BBS-SNO in a line, and BBS-O at a hub"
    back = partial(shared_out, view, partial(_jobs_under_bas, view.names, inverse))
    return Step(smaller.network, ONE_PLACE_FEWER.preserves, inverse.undo, back, inverse.forth)


def _jobs_under_bas(names: list[str], inverse: Step, jobs: tuple[int, ...]) -> tuple[int, ...]:
    found = inverse.undo(Counts(dict(zip(names, jobs, strict=True))))
    return tuple(found.jobs[name] for name in names)


def _is_general(view: View, step: Step) -> bool:
    smaller = View(step.network, view.budget)
    uses_the_rule = view.uses(Blocking.BBS_SNO)[view.refusable].all()
    return bool(uses_the_rule) and ONE_MORE_PLACE.is_general(smaller, step)


ONE_PLACE_FEWER: Rule = Rule(
    name="one-place-fewer",
    source=ONE_MORE_PLACE.source,
    summary="BBS-SNO, or BBS-O at a hub, becomes BAS with one place fewer at each destination",
    preserves=ONE_MORE_PLACE.preserves,
    conditions=(has_no_classes, has_routing, has_no_regions, has_fixed_routing),
    apply=_one_place_fewer,
    supports=BASIC,
    is_general=_is_general,
)
