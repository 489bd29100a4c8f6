"""PF9: under BBS-O, a full station that all others send to is the only one at work.

Each station then keeps its own balance of the network without blocking, or has none to keep.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.catalog.weights import Weights, repeated_service, standard_factors


@condition("every station sends to each one that can fill")
def all_send_to_the_finite(subject: Subject) -> Verdict:
    layout = subject.layout
    senders = np.bincount(layout.targets[layout.moves], minlength=layout.size)
    if (short := layout.refuses & (senders < layout.size - 1)).any():
        return False, f"not all send to {layout.named(short)}"
    if layout.size < 3 or not (layout.refusable & (layout.destinations > 1)).any():
        return False, "no job that can be refused has a choice, so the other forms say it all"
    return True, "so a full one stops all the others"


@condition("at most one full station")
def at_most_one_full(subject: Subject) -> Verdict:
    layout = subject.layout
    limit = int(np.sort(layout.room)[:2].sum()) - 1
    return layout.jobs <= limit, f"{layout.jobs} jobs, and the limit is {min(limit, 10**9)}"


def overall_weights(subject: Subject) -> Weights:
    """A server is idle while any of k destinations is full, and those events are disjoint."""
    transfers = repeated_service(subject)
    one = subject.arithmetic.full(len(transfers.senders), 1)
    free = 1 - subject.arithmetic.sums(transfers.senders, one, subject.layout.size)
    return Weights(standard_factors(subject), transfers._replace(free=free, shares=one))
