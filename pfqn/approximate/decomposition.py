"""The method `decomposition`: one of three approximations, by the kind of network."""

from __future__ import annotations

from typing import Any

from pfqn.approximate.linearizer import linearizer
from pfqn.approximate.lines import decompose_line
from pfqn.approximate.loops import decompose_loop
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array, Multiprecision
from pfqn.productform.lattice.solver import by_mean_values, obstacle_to_mva
from pfqn.productform.lattice.tails import require_stable
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.view import View


class MeansOnly:
    def distribution(self, station: int, job_class: int | None = None) -> Array:
        raise NotApplicableError("Decomposition gives means only.\n  Use simulation.")

    def probability(self, counts: dict[int, int]) -> Any:
        return self.distribution(0)


def decompose(view: View) -> Result:
    view.require_no_deadlock()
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
    else:
        totals, note = decompose_loop(view) if view.is_closed else decompose_line(view)
    return Result(
        method="decomposition",
        exact=False,
        product_form=None,
        steps=(f"decomposition: {note}; it has no error bound",),
        stations=stations_of(view, totals, MeansOnly(), view.arithmetic),
        delay_stations=view.delays,
    )
