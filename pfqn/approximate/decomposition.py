"""The method `decomposition`: one of three approximations, by the kind of network."""

from __future__ import annotations

from typing import Any

from pfqn.approximate.linearizer import linearizer
from pfqn.approximate.lines import decompose_line
from pfqn.approximate.loops import decompose_loop
from pfqn.catalog.form import Subject
from pfqn.catalog.forms import BCMP
from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Array, Multiprecision
from pfqn.model.flows import Flows
from pfqn.model.layout import Layout
from pfqn.model.totals import stations_of
from pfqn.productform.lattice.solver import by_mean_values, obstacle_to_mva
from pfqn.productform.lattice.tails import require_stable
from pfqn.results import Result


class MeansOnly:
    def distribution(self, station: int, job_class: int | None = None) -> Array:
        raise NotApplicableError("Decomposition gives means only.\n  Use simulation.")

    def probability(self, counts: dict[int, int]) -> Any:
        return self.distribution(0)


def decompose(layout: Layout) -> Result:
    subject = Subject(layout)
    if subject.deadlock and not subject.has_classes:
        raise subject.deadlock.error(layout)
    if subject.has_classes or not layout.has_routing:
        if not BCMP.applies(subject) or obstacle_to_mva(subject):
            raise NotApplicableError(
                "With classes or visits, decomposition needs BCMP with single servers and delays."
                "\n  Use simulation."
            )
        require_stable(Flows(subject.places, Multiprecision(1)))
        totals, note = by_mean_values(subject.flows, linearizer)[0], "Linearizer"
    elif layout.regions or layout.adaptive.any():
        raise NotApplicableError(
            "Decomposition needs fixed routing, and no regions.\n  Use simulation."
        )
    else:
        totals, note = (
            decompose_loop(subject) if layout.is_closed else decompose_line(subject.flows)
        )
    return Result(
        method="decomposition",
        exact=False,
        product_form=None,
        steps=(f"decomposition: {note}; it has no error bound",),
        stations=stations_of(subject.places, totals, MeansOnly(), subject.arithmetic),
        delay_stations=layout.delays,
    )
