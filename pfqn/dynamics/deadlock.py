"""Deadlocks that only a search of the states can prove."""

from __future__ import annotations

import numpy as np

from pfqn.dynamics.chain import Chain
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.deadlock import Deadlock
from pfqn.model.expression import ExpressionError
from pfqn.model.mechanisms import DRAWS_FIRST
from pfqn.model.single_class import SingleClass

# The search gives up after about a second.
_MOST_WORK = 40_000


def search_for_deadlock(layout: SingleClass) -> Deadlock | None:
    """A deadlock that the network can reach. None also if its chain is too large to tell."""
    most_states = _MOST_WORK // (layout.size + len(layout.senders))
    # The draws of many servers multiply within a single step.
    drawing = np.minimum(layout.servers, layout.most)[layout.uses(*DRAWS_FIRST)]
    if most_states < layout.size or drawing.max(initial=0) > 6:
        return None
    try:
        return Chain(layout, float, most_states=most_states).deadlock
    except (NotApplicableError, TooLargeError, ExpressionError, OverflowError):
        return None
