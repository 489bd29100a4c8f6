"""The totals that tie the stations of a product form together, and the weight of each value.

A closed chain's total is fixed, a region's lies within limits, and a controlled population has the
weight V(n) = Π a(k - 1) / d(k).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.curves import reads_classes
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array, Flags
from pfqn.structure.scaling import Allowed, Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

Members = tuple[int, ...]


class Axis(NamedTuple):
    """`logs[n]` is the log weight of n jobs at the `members`, where that is `allowed`."""

    members: Members
    logs: Array
    allowed: Flags
    is_chain: bool
    is_cut: bool

    @property
    def most(self) -> int:
        return len(self.logs) - 1


def bounds_of(view: View) -> dict[Members, int]:
    """The members of each axis, and the most jobs that they can hold."""
    sets = [chain.pairs for chain in view.chains if chain.population is not None]
    sets += [members for members, _, _ in view.region_pairs]
    sets += [scaling.members for own in controls(view) for scaling in own]
    bounds = {}
    for members in sets:
        rooms = sum(view.most_at[i] for i in {view.station_of[p] for p in members})
        limits = [most for own, _, most in view.region_pairs if own == members]
        bounds[members] = min(view.population_of(members), rooms, *limits, UNLIMITED)
    return bounds


def controls(view: View) -> tuple[list[Scaling], list[Scaling]]:
    """The distinct factors of a(n), and of d(n)."""
    if view.is_closed:
        return [], []
    returns = Blocking.STOP not in view.mechanisms
    allowed = Allowed.PROBABILITY if returns else Allowed.NOT_NEGATIVE
    rising = (
        g
        for p in view.pairs
        if not view.has_routing or p in view.arrivals
        for g in view.arrival_control(p)
    )
    falling = (g for p in view.pairs for g in view.departure_control(p, allowed))
    up, down = ({g._replace(key=g.key.split(".")[0]): g for g in own} for own in (rising, falling))
    return list(up.values()), list(down.values())


def axis(view: View, members: Members, most: int, is_cut: bool) -> Axis:
    arithmetic, counts = (view.arithmetic, np.arange(most + 1))
    closed = [c.population for c in view.chains if c.population is not None and c.pairs == members]
    allowed = counts == closed[0] if closed else counts >= 0
    for own, least, _ in view.region_pairs:
        allowed &= counts >= least * (own == members)
    scalings = [
        [scaling for scaling in own if scaling.members == members] for own in controls(view)
    ]
    logs = arithmetic.full(most + 1, 0)
    if not any(scalings):
        return Axis(members, logs, allowed, bool(closed), is_cut)
    if any(reads_classes(scaling.curve or ()) for own in scalings for scaling in own):
        raise NotApplicableError("A population limit reads the counts of single classes.")
    up, down = (
        np.prod([logs + 1, *(view.along(g, counts) for g in own)], axis=0) for own in scalings
    )
    fixed = sum(c.population or 0 for c in view.chains if set(c.pairs) <= set(members))
    with np.errstate(invalid="ignore"):
        top = fixed + int(np.argmin(np.append(up[fixed:-1] > 0, False)))
    reached = (counts >= fixed) & (counts <= top)
    for scaling in scalings[0]:
        view.require_in_range(
            scaling, view.along(scaling, counts), counts, reached & (counts < most)
        )
    for scaling in scalings[1]:
        view.require_in_range(scaling, view.along(scaling, counts), counts, reached & (counts > 0))
    bottom = int(np.flatnonzero((reached & (counts > 0) & (down == 0)) | (counts == fixed))[-1])
    if bottom == top and (top > fixed or (fixed and down[fixed] == 0)):
        raise NotApplicableError(f"With {top} jobs, none can come and none can leave.")
    steps = arithmetic.log(up[bottom:top] / down[bottom + 1 : top + 1])
    logs[bottom + 1 : top + 1] = np.cumsum(steps)
    allowed &= counts >= bottom
    return Axis(members, logs[: top + 1], allowed[: top + 1], bool(closed), is_cut and top == most)
