"""The method `decomposition`: one of four approximations, by the kind of network."""

from __future__ import annotations

from typing import Any

from pfqn.approximate.linearizer import linearizer
from pfqn.approximate.lines import decompose_line
from pfqn.approximate.loops import decompose_loop
from pfqn.approximate.repairs import service_moments
from pfqn.approximate.unreliable import decompose_unreliable
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.errors import NotApplicableError
from pfqn.model.features import BASIC
from pfqn.numerics.arithmetic import Array, Multiprecision
from pfqn.productform.lattice.solver import by_mean_values, obstacle_to_mva
from pfqn.productform.lattice.tails import require_stable
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.lines import bas_line
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# A line is almost a fluid if one squared coefficient of variation is below the first of these,
# and all are below the second.
_STEADIEST, _STEADY = 0.1, 0.35


class MeansOnly:
    def distribution(self, station: int, job_class: int | None = None) -> Array:
        raise NotApplicableError("Decomposition gives means only.\n  Use simulation.")

    def probability(self, counts: dict[int, int]) -> Any:
        return self.distribution(0)


def fluid_order(view: View) -> list[int] | None:
    """The stations of a line that is better taken as one of continuous flow."""
    fails = any(station.failure_modes for station in view.stations)
    if not fails and any(view.service(i).is_exponential(view.scope) for i in view.pairs):
        return None
    order = bas_line(view, with_scrap=True)
    if not order or len(order) + len(view.arrivals) < 2 or (view.servers > view.room).any():
        return None
    scvs = service_moments(view)[1]
    is_steady = scvs.min() < _STEADIEST and scvs.max() < _STEADY and not view.arrivals
    return order if (fails or is_steady) and view.servers.max() < UNLIMITED else None


def decompose(view: View) -> Result:
    view.require_no_deadlock()
    cautions: list[str] = []
    if view.is_closed or view.has_classes or not view.has_routing:
        view.require_support(BASIC, "the decomposition of closed networks and of classes")
    if view.has_classes or not view.has_routing:
        if not form_of(view, Property.MEAN_VALUES) or obstacle_to_mva(view):
            raise NotApplicableError(
                "With classes or visits, decomposition needs single servers, delays and no limits."
                "\n  Use simulation."
            )
        require_stable(view.using(Multiprecision(1)))
        totals, note = by_mean_values(view, linearizer)[0], "Linearizer"
    elif view.regions or view.adaptive.any():
        raise NotApplicableError(
            "Decomposition needs fixed routing, and no regions.\n  Use simulation."
        )
    elif order := fluid_order(view):
        totals, note, cautions = decompose_unreliable(view, order)
    else:
        totals, note = decompose_loop(view) if view.is_closed else decompose_line(view)
    return Result(
        method="decomposition",
        exact=False,
        product_form=None,
        steps=(f"decomposition: {note}; it has no error bound", *cautions),
        stations=stations_of(view, totals, MeansOnly(), view.arithmetic),
        delay_stations=view.delays,
    )
