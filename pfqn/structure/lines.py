"""Whether a network is a production line."""

from __future__ import annotations

from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.structure.view import View


def bas_line(view: View, with_scrap: bool = False) -> list[int] | None:
    """The stations in order, if all jobs pass each once, and nothing but BAS holds them up.

    Service must be renewal, at a constant rate, and in turn. Only arrivals can be lost.
    `with_scrap`, a share of the jobs may exit after any station.
    """
    if view.is_closed or view.has_classes or view.regions or view.limits:
        return None
    if len(view.entries) != 1 or view.refuses_at_random.any():
        return None
    if (view.refusable & ~view.uses(Blocking.BAS)).any() or view.adaptive.any():
        return None
    for i, station in enumerate(view.stations):
        in_turn = station.discipline in (Discipline.FCFS, Discipline.RAND)
        if station.rate_factors or not (in_turn and view.service(i).is_renewal()):
            return None
    arcs = view.arc_list(view.targets < view.size)
    following, order = dict(arcs), [view.entries[0]]
    if len(arcs) != view.size - 1 or not (with_scrap or (view.destinations == 1).all()):
        return None
    while order[-1] in following and len(order) <= view.size:
        order.append(following[order[-1]])
    return order if len(order) == view.size else None
