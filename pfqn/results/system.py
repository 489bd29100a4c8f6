"""The measures of a network as a whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfqn.numerics.arithmetic import Arithmetic
from pfqn.results.flows import Flows, flows_by_class, reference_of
from pfqn.results.measures import SYSTEM_MEASURES
from pfqn.results.stations import Stations
from pfqn.structure.view import View

Ratio = tuple[Any, Any]


@dataclass(frozen=True, kw_only=True)
class SystemMeasures:
    """Those of all jobs, or of one class. A figure that the method cannot give is None."""

    throughput: Any
    jobs: Any
    response_time: Any
    loss_probability: Any
    intervals: Mapping[str, tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class System(SystemMeasures):
    """`reference` is the station at which the cycles of closed classes are counted."""

    classes: Mapping[str, SystemMeasures]
    reference: str | None


def system_of(stations: Stations, arithmetic: Arithmetic) -> System:
    if stations.view is None:
        return System(**dict.fromkeys(SYSTEM_MEASURES), intervals={}, classes={}, reference=None)
    view, parts = stations.view.using(arithmetic), list(stations.classes.values())
    found = [stations.figures.system, *(own.system for own in parts)]
    if not stations.figures.system:
        columns = [
            {name: arithmetic.taken(column) for name, column in own.columns.items()}
            for own in parts or [stations.figures]
        ]
        flows = flows_by_class(view, columns)
        found = [
            {name: (_published(own, arithmetic),) for name, own in ratios(view, flows, r).items()}
            for r in (None, *range(len(parts)))
        ]
    whole, *each = (
        {name: own[name][0] for name in SYSTEM_MEASURES}
        | {"intervals": {name: own[name][1:] for name in SYSTEM_MEASURES if own[name][1:]}}
        for own in found
    )
    classes = {
        name: SystemMeasures(**own) for name, own in zip(stations.classes, each, strict=True)
    }
    closed = (chain for chain in view.chains if chain.population is not None)
    references = {view.names[reference_of(view, chain)] for chain in closed}
    return System(
        **whole, classes=classes, reference=references.pop() if len(references) == 1 else None
    )


def ratios(view: View, flows: Sequence[Flows], kind: int | None) -> dict[str, Ratio | None]:
    """Each measure of one class, or for None of all, as a numerator and a denominator.

    Where jobs switch class, a class has its part of the time and the losses of its whole chain.
    """
    chains = [chain for chain in view.chains if kind is None or kind in chain.classes]
    related = [flows[r] for chain in chains for r in chain.classes]
    own = related if kind is None else [flows[kind]]

    def total(name: str, among: Sequence[Flows]) -> Any:
        terms = [getattr(part, name) for part in among]
        return None if any(term is None for term in terms) else sum(terms)

    lost, offered = total("lost", own), total("offered", related)
    found = {
        "throughput": (total("throughput", own), 1),
        "jobs": (total("jobs", own), 1),
        "response_time": (total("jobs", own), total("admitted", related)),
        "loss_probability": (lost, 1 if offered is None and not np.any(lost) else offered),
    }
    return {
        name: None if top is None or bottom is None else (top, bottom)
        for name, (top, bottom) in found.items()
    }


def _published(ratio: Ratio | None, arithmetic: Arithmetic) -> Any:
    if ratio is None:
        return None
    top, bottom = ratio
    return arithmetic.published(np.array([top / bottom if bottom else 0 * top])).item()
