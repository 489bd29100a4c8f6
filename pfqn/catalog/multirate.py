"""PF11: regions in which jobs take different numbers of places.

Such limits cut the standard factors off and change nothing else, if every move can be undone, or
if they only ever refuse an arrival.
"""

from __future__ import annotations

from pfqn.catalog.conditions import blocks_by, is_reversible
from pfqn.catalog.draining import can_be_drained, is_never_refused
from pfqn.catalog.form import Verdict, condition
from pfqn.model.mechanisms import Blocking
from pfqn.structure.view import View


@condition("a region with sizes or limits by class, and none with a min")
def has_sizes(view: View) -> Verdict:
    regions = view.network.regions.values()
    if not any(own.sizes or own.class_max for own in regions):
        return False, "no region has them"
    if any(view.count(own.min or 0) for own in regions):
        return False, "a region has a min"
    return view.has_routing, "so it is" if view.has_routing else "the model gives no routing"


@condition("reversible routing under RS-RD, or jobs that keep their places until they leave")
def is_truncated(view: View) -> Verdict:
    limits = [limit for name in view.regions for limit in view.limits_of_region(name)]
    moves = [(p, q) for p in view.pairs for q in view.routes[p] if q < view.pair_count]
    keep = all(limit.size(p) == limit.size(q) for limit in limits for p, q in moves)
    is_free = not (view.refuses.any() or any(view.filters) or view.adaptive.any())
    if keep and is_free and all(is_never_refused(view, *move) for move in moves):
        return True, "a job is refused only when it arrives"
    for check in (
        own.check(view) for own in (is_reversible, blocks_by(Blocking.RS_RD, Blocking.STOP))
    ):
        if not check.met:
            return None if check.status == "undecided" else False, check.reason
    return True, "every move can be undone"


@condition("every state can be reached")
def is_connected(view: View) -> Verdict:
    return can_be_drained(view, skips=False)
