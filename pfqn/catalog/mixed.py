"""PF12: one job more than the smallest capacity, where some senders hold it and others repeat.

Without blocking, a station j that is full gains the last job, and sends one on along its routing.
Under BAS that still happens. A job that repeats its service stays where it is instead. If such jobs
come from just where j would have sent as many, no other state's balance changes.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import acts_as_repeated_service, mechanisms_of
from pfqn.catalog.form import Verdict, condition
from pfqn.model.mechanisms import Blocking
from pfqn.structure.traffic import REVERSIBLE_WITHIN
from pfqn.structure.view import View


@condition("BAS or repeated service, and not BAS alone")
def holds_or_repeats(view: View) -> Verdict:
    holds = view.uses(Blocking.BAS)
    if (others := ~(holds | acts_as_repeated_service(view)) | view.server_not_occupied).any():
        return False, mechanisms_of(view, others)
    if view.size < 3 or not (view.refusable & ~holds).any():
        return False, "no service is repeated among three stations, so the other forms say it all"
    if not view.has_routing or view.has_classes:
        return False, "it is examined only for one class with routing"
    for i, j in view.arc_list(view.refusable_arcs & holds[view.senders]):
        if view.room[i] == 1 and i in view.routes[j]:
            return False, f"{view.names[j]} sends to {view.names[i]}, which a blocked job fills"
    return True, "wherever a job can be refused"


@condition("repeated jobs come from where the full station sends")
def refusals_cancel(view: View) -> Verdict:
    if view.has_classes or not view.is_closed or not view.has_routing or view.adaptive.any():
        return False, "it is examined only for one closed class with fixed routing"
    if view.jobs > view.room.min() + 1:
        return False, "it is examined only where at most one job can be refused"
    repeating = view.moves & ~view.uses(Blocking.BAS)[view.senders]
    chances, flows = view.probabilities, view.visits[view.senders] * view.probabilities
    for j in np.flatnonzero(view.refuses):
        into, out = repeating & (view.targets == j), view.moves & (view.senders == j)
        refused = dict(zip(view.senders[into].tolist(), flows[into], strict=True))
        sent = dict(zip(view.targets[out].tolist(), chances[out], strict=True))
        ratios = [refused[k] / sent[k] for k in sent] if refused.keys() == sent.keys() else []
        if refused and not (ratios and max(ratios) / min(ratios) - 1 <= _tolerance(view)):
            return False, f"the flows that {view.names[j]} refuses are not in its own proportions"
    return True, "and in the same proportions"


def _tolerance(view: View) -> float:
    digits = view.arithmetic.digits
    return (
        min(REVERSIBLE_WITHIN, view.arithmetic.number(10) ** -digits)
        if digits
        else REVERSIBLE_WITHIN
    )
