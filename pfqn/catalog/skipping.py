"""PF10: where a refused job skips, the standard factors hold for any routing.

Take one job out. It then walks along the routing until a station takes it, which is the routing
chain watched only at the stations that do. Its law is the visit ratios times the acceptances.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import mechanisms_of
from pfqn.catalog.draining import can_be_drained, is_never_refused
from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.weights import Weights, repeated_service, standard_factors
from pfqn.model.mechanisms import Blocking
from pfqn.structure.view import View


@condition("Skip wherever a job can be refused")
def always_skips(view: View) -> Verdict:
    """Only a job that skips is offered to its own station as to any other."""
    skips = view.uses(Blocking.SKIP)
    if not skips.any():
        return False, "no station uses it"
    others = np.zeros(view.size, dtype=bool)
    for p in () if skips.all() else (p for p in view.pairs if not skips[view.station_of[p]]):
        i, targets = view.station_of[p], [*view.routes[p], *[p] * (p in view.entry_pairs)]
        others[i] |= not all(is_never_refused(view, view.pair_count, q) for q in targets)
    if others.any():
        return False, mechanisms_of(view, others)
    return view.has_routing, "so it is" if view.has_routing else "the model gives no routing"


@condition("no least population, and no d(n)")
def lets_jobs_leave(view: View) -> Verdict:
    is_held = not view.is_closed and any(map(view.departure_control, view.pairs))
    return not is_held, "there is one" if is_held else "there is none"


@condition("every state can be reached")
def is_connected(view: View) -> Verdict:
    if not view.is_one_closed_class:
        return can_be_drained(view, skips=True)
    has_a_hole = bool(view.jobs < view.room.sum())
    return has_a_hole, "a job can skip to any free place" if has_a_hole else "no place is free"


def skipping_weights(view: View) -> Weights:
    """No service is ever wasted."""
    no_arcs = np.zeros(len(view.senders), dtype=bool)
    return Weights(standard_factors(view), repeated_service(view, no_arcs))
