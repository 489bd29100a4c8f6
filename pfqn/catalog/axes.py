"""The totals that tie the stations of a product form together, and the weight of each value.

A closed chain's total is fixed, a region's lies within limits, and a controlled population has the
weight V(n) = Π a(k - 1) / d(k).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Array, Flags
from pfqn.model.curves import reads_classes
from pfqn.model.flows import Flows
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Blocking
from pfqn.model.places import Allowed, Scaling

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


def bounds_of(flows: Flows) -> dict[Members, int]:
    """The members of each axis, and the most jobs that they can hold."""
    places = flows.places
    sets = [chain.places for chain in places.chains if chain.population is not None]
    sets += [members for members, _, _ in places.regions]
    sets += [scaling.members for own in controls(flows) for scaling in own]
    bounds = {}
    for members in sets:
        rooms = sum(places.most_at[i] for i in {places.station[p] for p in members})
        limits = [most for own, _, most in places.regions if own == members]
        bounds[members] = min(places.population_of(members), rooms, *limits, UNLIMITED)
    return bounds


def controls(flows: Flows) -> tuple[list[Scaling], list[Scaling]]:
    """The distinct factors of a(n), and of d(n)."""
    places = flows.places
    if flows.layout.is_closed:
        return [], []
    returns = Blocking.STOP not in flows.layout.mechanisms
    allowed = Allowed.PROBABILITY if returns else Allowed.NOT_NEGATIVE
    rising = (
        g
        for p in places.everywhere
        if not flows.layout.has_routing or p in places.arrivals
        for g in places.arrival_control(p)
    )
    falling = (g for p in places.everywhere for g in places.departure_control(p, allowed))
    up, down = ({g._replace(key=g.key.split(".")[0]): g for g in own} for own in (rising, falling))
    return list(up.values()), list(down.values())


def axis(flows: Flows, members: Members, most: int, is_cut: bool) -> Axis:
    places, arithmetic, counts = flows.places, flows.arithmetic, np.arange(most + 1)
    closed = [
        c.population for c in places.chains if c.population is not None and c.places == members
    ]
    allowed = counts == closed[0] if closed else counts >= 0
    for own, least, _ in places.regions:
        allowed &= counts >= least * (own == members)
    scalings = [
        [scaling for scaling in own if scaling.members == members] for own in controls(flows)
    ]
    logs = arithmetic.full(most + 1, 0)
    if not any(scalings):
        return Axis(members, logs, allowed, bool(closed), is_cut)
    if any(reads_classes(scaling.curve or ()) for own in scalings for scaling in own):
        raise NotApplicableError("A population limit reads the counts of single classes.")
    up, down = (
        np.prod([logs + 1, *(flows.along(g, counts) for g in own)], axis=0) for own in scalings
    )
    fixed = sum(c.population or 0 for c in places.chains if set(c.places) <= set(members))
    with np.errstate(invalid="ignore"):
        top = fixed + int(np.argmin(np.append(up[fixed:-1] > 0, False)))
    reached = (counts >= fixed) & (counts <= top)
    for scaling in scalings[0]:
        flows.checked(scaling, flows.along(scaling, counts), counts, reached & (counts < most))
    for scaling in scalings[1]:
        flows.checked(scaling, flows.along(scaling, counts), counts, reached & (counts > 0))
    bottom = int(np.flatnonzero((reached & (counts > 0) & (down == 0)) | (counts == fixed))[-1])
    if bottom == top and (top > fixed or (fixed and down[fixed] == 0)):
        raise NotApplicableError(f"With {top} jobs, none can come and none can leave.")
    steps = arithmetic.log(up[bottom:top] / down[bottom + 1 : top + 1])
    logs[bottom + 1 : top + 1] = np.cumsum(steps)
    allowed &= counts >= bottom
    return Axis(members, logs[: top + 1], allowed[: top + 1], bool(closed), is_cut and top == most)
