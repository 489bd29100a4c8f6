"""Where no exact algorithm fits a product form with classes: Linearizer, within sure bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.approximate.decomposition import MeansOnly
from pfqn.approximate.linearizer import approximate_mva
from pfqn.bounding.classes import BYTES_PER_DEMAND, ChainBounds, chain_bounds, widened
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.multichain.network import Demands, obstacle_to_demands
from pfqn.results import Figures, Result
from pfqn.results.building import by_class, stations_of
from pfqn.results.measures import by_station, columns_of, sharing
from pfqn.structure.view import View


class Estimate(NamedTuple):
    throughputs: Array
    queues: Array
    bounds: ChainBounds
    name: str


def estimate(demands: Array, servers: Integers, populations: Integers, budget: Budget) -> Estimate:
    """By station and chain. A figure that falls outside its bounds is moved onto them."""
    budget.require(
        BYTES_PER_DEMAND * demands.size, "Linearizer with its bounds", "Raise max_memory."
    )
    (_, throughputs, queues), name = approximate_mva(demands, servers, populations, budget)
    bounds = chain_bounds(demands, servers, populations)
    throughputs, queues = np.clip(throughputs, *bounds.throughputs), np.clip(queues, *bounds.queues)
    return Estimate(throughputs, queues, bounds, name)


def plain_demands(view: View) -> Demands | None:
    """Those of a closed product form with constant servers and no limits."""
    if not form_of(view, Property.MEAN_VALUES) or obstacle_to_demands(view):
        return None
    demands = Demands(view)
    return demands if demands.is_plain else None


def intervals_of(demands: Demands, bounds: ChainBounds, kind: int | None) -> dict[str, Array]:
    """For one class or for all: rows of (lower, upper), by measure."""
    view, at = demands.view, (demands.stations, demands.chains)
    ends = [demands.plain_totals(bounds.throughputs[k], bounds.queues[k]) for k in (0, 1)]
    low, high = (columns_of(view, by_station(view, own, kind)) for own in ends)
    jobs = np.minimum(high["queue_length"], view.jobs)
    found = {name: [low[name], high[name]] for name in ("throughput", "occupancy", "utilization")}
    found["queue_length"] = [low["queue_length"], jobs]
    # The response time is a mean over the pairs, and also the jobs over the flow.
    chosen = [kind in (None, own) for own in view.class_of] & (ends[1]["leaving"] > 0)
    shortest, longest = np.full(view.size, np.inf, np.longdouble), 0 * jobs
    times = (bounds.stretches[(slice(None), *at)] / view.rates)[:, chosen]
    np.minimum.at(shortest, demands.stations[chosen], times[0])
    np.maximum.at(longest, demands.stations[chosen], times[1])
    least, most = (np.where(own["throughput"] > 0, own["throughput"], 1) for own in (low, high))
    shortest = np.maximum(np.minimum(shortest, longest), low["queue_length"] / most)
    found["response_time"] = [shortest, np.minimum(longest, jobs / least)]
    intervals = {name: widened(np.array(own)).astype(float).T for name, own in found.items()}
    for name in ("occupancy", "utilization"):
        intervals[name] = np.minimum(intervals[name], (view.servers / sharing(view))[:, None])
    return intervals


def linearized(demands: Demands, steps: tuple[str, ...] = ()) -> Result:
    view = demands.view
    with np.errstate(under="ignore"):
        found = estimate(demands.matrix, view.servers, demands.populations, view.budget)
        totals = demands.plain_totals(found.throughputs, found.queues)
        plain = stations_of(view, totals, MeansOnly(), view.arithmetic)

        def figures(kind: int | None) -> Figures:
            own = plain.figures if kind is None else plain.classes[view.classes[kind] or ""]
            intervals = intervals_of(demands, found.bounds, kind)
            inside = {name: np.clip(own.columns[name], *ends.T) for name, ends in intervals.items()}
            return Figures({**own.columns, **inside}, intervals)

        stations = by_class(view, figures, MeansOnly())
    return Result(
        method="decomposition",
        exact=False,
        product_form=None,
        steps=(*steps, f"decomposition: {found.name}", "the intervals are guaranteed bounds"),
        stations=stations,
        delay_stations=view.delays,
    )
