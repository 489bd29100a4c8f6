"""PF9: under BBS-O, a full station that all others send to is the only one at work.

Each station then keeps its own balance of the network without blocking, or has none to keep.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.weights import Weights, repeated_service, standard_factors
from pfqn.structure.view import View


@condition("every station sends to each one that can fill")
def all_send_to_the_finite(view: View) -> Verdict:
    senders = np.bincount(view.targets[view.moves], minlength=view.size)
    if (short := view.refuses & (senders < view.size - 1)).any():
        return False, f"not all send to {view.named(short)}"
    if view.size < 3 or not (view.refusable & (view.destinations > 1)).any():
        return False, "no job that can be refused has a choice, so the other forms say it all"
    return True, "so a full one stops all the others"


@condition("at most one full station")
def at_most_one_full(view: View) -> Verdict:
    limit = int(np.sort(view.room)[:2].sum()) - 1
    return view.jobs <= limit, f"{view.jobs} jobs, and the limit is {min(limit, 10**9)}"


def overall_weights(view: View) -> Weights:
    """A server is idle while any of k destinations is full, and those events are disjoint."""
    transfers = repeated_service(view)
    one = view.arithmetic.full(len(transfers.senders), 1)
    free = 1 - view.arithmetic.sums(transfers.senders, one, view.size)
    return Weights(standard_factors(view), transfers._replace(free=free, shares=one))
