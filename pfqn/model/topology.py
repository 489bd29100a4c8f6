"""The shapes of routing that theorems ask for, whatever the order of the stations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.evaluation import UnboundParameterError
from pfqn.model.layout import UNLIMITED, Layout, layout_of
from pfqn.model.network import Network
from pfqn.model.traffic import Traffic


class Topology(NamedTuple):
    """Every shape that a network has.

    A cycle or a tandem is given as its stations in the order of the flow, and a central server,
    a split or a merge as its hub; each is None if the network does not have that shape.
    `reversible` is None where the routing has no fixed numbers to decide it by. Condition B says
    that each sender of a finite station has no other destination.
    """

    two_stations: bool
    cycle: tuple[str, ...] | None
    central_server: str | None
    tandem: tuple[str, ...] | None
    split: str | None
    merge: str | None
    reversible: bool | None
    condition_b: bool

    @property
    def shapes(self) -> list[str]:
        """The names of the shapes that the network has."""
        names = (name.replace("_", " ") for name, has in self._asdict().items() if has)
        words = {"reversible": "reversible routing", "condition b": "condition B"}
        return [words.get(name, name) for name in names]


def topology(network: Network) -> Topology:
    """Recognize the shapes that the arcs of all classes make together."""
    try:
        return recognize(Traffic(layout_of(network)))
    except UnboundParameterError as error:
        raise NotApplicableError(f"The topology is not known: {error.cause}") from None


def recognize(traffic: Traffic) -> Topology:
    layout = traffic.layout
    hubs = central_servers(layout)
    split, merge = _split_and_merge(layout)
    line = _line(layout)
    try:
        fixed = layout.has_routing and not layout.adaptive.any() and len(layout.classes) == 1
        reversible = traffic.is_reversible if fixed else None
    except UnboundParameterError:
        reversible = None
    finite = np.append(layout.room < UNLIMITED, False)[layout.targets] & layout.moves
    return Topology(
        two_stations=layout.size == 2,
        cycle=line if layout.is_closed else None,
        central_server=layout.names[hubs[0]] if hubs else None,
        tandem=None if layout.is_closed else line,
        split=split,
        merge=merge,
        reversible=reversible,
        condition_b=bool((layout.destinations[layout.any_arc(finite)] == 1).all()),
    )


def is_cycle(layout: Layout) -> bool:
    return layout.is_closed and layout.size > 1 and bool((layout.destinations == 1).all())


def central_servers(layout: Layout) -> list[int]:
    """The stations that send to all others, which send only to it. Two stations may both be."""
    if not (layout.is_closed and layout.has_routing and layout.size > 1):
        return []
    candidates = [0, 1] if layout.size == 2 else [int(np.argmax(layout.destinations))]
    return [hub for hub in candidates if ((layout.senders == hub) | (layout.targets == hub)).all()]


def _line(layout: Layout) -> tuple[str, ...] | None:
    """The stations in the order of the flow, if every job visits them all in that order."""
    is_tandem = len(layout.entries) == 1 and (layout.destinations == 1).all()
    if not (is_tandem or is_cycle(layout)):
        return None
    following = layout.targets.tolist()
    order = [layout.entries[0] if is_tandem else 0]
    while len(order) < layout.size and order[-1] < layout.size:
        order.append(following[order[-1]])
    return tuple(layout.names[i] for i in order) if set(order) == set(range(layout.size)) else None


def _split_and_merge(layout: Layout) -> tuple[str | None, str | None]:
    if layout.is_closed or layout.size < 2 or not layout.has_routing:
        return None, None
    senders, targets, outside = layout.senders, layout.targets, layout.size
    if not layout.entries:
        return None, None
    source = layout.entries[0]
    fans_out = np.where(senders == source, layout.moves, targets == outside).all()
    sink = int(senders[np.argmax(targets == outside)])
    fans_in = (targets == np.where(senders == sink, outside, sink)).all()
    return (
        layout.names[source] if fans_out and len(layout.entries) == 1 else None,
        layout.names[sink] if fans_in else None,
    )
