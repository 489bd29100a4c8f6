"""PF9: under BBS-O, a full station that all others send to is the only one at work.

So no second station ever fills. Each station then keeps its own balance of the network without
blocking, or has none to keep. A station with one place need not be stopped, as it is then empty.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import acts_as_repeated_service, mechanisms_of
from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.weights import Weights, repeated_service, standard_factors
from pfqn.model.mechanisms import Blocking
from pfqn.structure.view import View


@condition("BBS-O, or one destination, wherever there is more than one place")
def stops_when_refused(view: View) -> Verdict:
    has_one_way = (view.destinations == 1) & acts_as_repeated_service(view)
    stops = view.uses(Blocking.BBS_O) | has_one_way | ~view.can_be_refused | (view.room == 1)
    if (others := ~stops | view.server_not_occupied).any():
        return False, mechanisms_of(view, others)
    return True, "so a refusal stops a station altogether"


@condition("every station with more than one place sends to each one that can fill")
def all_send_to_the_finite(view: View) -> Verdict:
    is_roomy = view.room > 1
    arcs = view.moves & is_roomy[view.senders]
    senders = np.bincount(view.targets[arcs], minlength=view.size + 1)[: view.size]
    if (short := view.refuses & (senders < is_roomy.sum() - is_roomy)).any():
        return False, f"not all send to {view.named(short)}"
    if view.size < 3 or not view.refusable.any():
        return False, "there are only two stations, or none can fill, so the other forms say it all"
    if not ((view.destinations > 1) & view.refusable).any() and is_roomy.all():
        return False, "no job that can be refused has a choice, so the other forms say it all"
    return True, "so a full one stops all the others"


@condition("room for the jobs with at most one full station")
def at_most_one_full(view: View) -> Verdict:
    if not view.refuses.all():
        return True, f"{view.named(~view.refuses)} can take them all"
    limit = int((view.room - 1).sum()) + 1
    return view.jobs <= limit, f"{view.jobs} jobs, and the limit is {limit}"


def overall_weights(view: View) -> Weights:
    """A server is idle while any of k destinations is full, and those events are disjoint."""
    transfers = repeated_service(view)
    one = view.arithmetic.full(len(transfers.senders), 1)
    free = 1 - view.arithmetic.sums(transfers.senders, one, view.size)
    return Weights(
        standard_factors(view),
        transfers._replace(free=free, shares=one),
        one_full=bool(view.jobs >= np.sort(view.room)[:2].sum()),
    )
