"""The shapes of routing that theorems ask for, whatever the order of the stations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.features import BASIC, require_support
from pfqn.model.network import Network, require_network
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SUPPORTS = BASIC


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
    """Recognize the shapes that the routes of all classes make together.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.

    Returns:
        `shapes` names them, such as a cycle, a central server or reversible routing.

    Example:
        >>> "cycle" in pfqn.topology(pfqn.cyclic([1, 2, 3], population=2)).shapes
        True

    Source:
        Balsamo's survey of queueing networks with finite capacities, whose tables are ordered by
        these shapes.
    """
    require_network(network)
    require_support(network, SUPPORTS, "the topology")
    try:
        return recognize(View(network))
    except UnboundParameterError as error:
        raise NotApplicableError(f"The topology is not known: {error.cause}") from None


def recognize(view: View) -> Topology:
    hubs = central_servers(view)
    split, merge = _split_and_merge(view)
    line = _line(view)
    try:
        fixed = view.has_routing and not view.adaptive.any() and len(view.classes) == 1
        reversible = view.is_reversible if fixed else None
    except UnboundParameterError:
        reversible = None
    finite = np.append(view.room < UNLIMITED, False)[view.targets] & view.moves
    return Topology(
        two_stations=view.size == 2,
        cycle=line if view.is_closed else None,
        central_server=view.names[hubs[0]] if hubs else None,
        tandem=None if view.is_closed else line,
        split=split,
        merge=merge,
        reversible=reversible,
        condition_b=bool((view.destinations[view.any_arc(finite)] == 1).all()),
    )


def central_servers(view: View) -> list[int]:
    """The stations that send to all others, which send only to it. Two stations may both be."""
    if not (view.is_closed and view.has_routing and view.size > 1):
        return []
    candidates = [0, 1] if view.size == 2 else [int(np.argmax(view.destinations))]
    return [hub for hub in candidates if ((view.senders == hub) | (view.targets == hub)).all()]


def _line(view: View) -> tuple[str, ...] | None:
    """The stations in the order of the flow, if every job visits them all in that order."""
    is_tandem = len(view.entries) == 1 and (view.destinations == 1).all()
    if not (is_tandem or view.is_cycle):
        return None
    following = view.targets.tolist()
    order = [view.entries[0] if is_tandem else 0]
    while len(order) < view.size and order[-1] < view.size:
        order.append(following[order[-1]])
    return tuple(view.names[i] for i in order) if set(order) == set(range(view.size)) else None


def _split_and_merge(view: View) -> tuple[str | None, str | None]:
    if view.is_closed or view.size < 2 or not view.has_routing:
        return None, None
    senders, targets, outside = view.senders, view.targets, view.size
    if not view.entries:
        return None, None
    source = view.entries[0]
    fans_out = np.where(senders == source, view.moves, targets == outside).all()
    sink = int(senders[np.argmax(targets == outside)])
    fans_in = (targets == np.where(senders == sink, outside, sink)).all()
    return (
        view.names[source] if fans_out and len(view.entries) == 1 else None,
        view.names[sink] if fans_in else None,
    )
