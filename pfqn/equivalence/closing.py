"""An open network with a limited population, as a closed one with a station for the outside."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import partial

from pfqn.catalog.conditions import has_no_regions, is_not_saturated
from pfqn.catalog.form import Verdict, condition
from pfqn.dynamics.quantities import Quantities
from pfqn.equivalence.conditions import has_limit, has_no_classes, has_routing
from pfqn.equivalence.identities import EVERYTHING
from pfqn.equivalence.mapping import with_totals
from pfqn.equivalence.rule import Counts, Rule, Step
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network
from pfqn.model.schema import EXIT
from pfqn.results import Result
from pfqn.results.measures import totals_of
from pfqn.structure.scaling import Scaling
from pfqn.structure.view import View

_MOST_JOBS = 100_000


@condition("an open network with a `max`, whose arrivals are never refused")
def is_limited(view: View) -> Verdict:
    if view.is_closed or not 0 < view.jobs <= _MOST_JOBS:
        return False, f"it is closed, or has no max from 1 to {_MOST_JOBS:,}"
    if view.refuses[view.entries].any() or (view.refusable & view.uses(Blocking.LOSS)).any():
        return False, "jobs can be lost"
    return True, f"the max is {view.jobs}"


@condition("for d(n): Stop, no capacity that binds, and an exit at every station")
def stops_as_one(view: View) -> Verdict:
    if not view.departure_control(0):
        return True, "there is no d(n)"
    if not view.uses(Blocking.STOP).all() or view.refuses.any() or view.adaptive.any():
        return False, "a station uses another mechanism, refuses jobs, or reads the state"
    if (inner := ~view.any_arc(view.targets == view.size)).any():
        return False, f"{view.named(inner)} has no exit"
    return True, "it is so"


def _closed(view: View) -> Step | str:
    quantities, most, held = Quantities(view), view.jobs, view.departure_control(0)
    least = view.count(view.limits.min or 0) if view.limits else 0

    def factors(scalings: list[Scaling], counts: range) -> list[Fraction]:
        alone = [scaling._replace(members=(0,)) for scaling in scalings]
        return [quantities.factor(alone, (n,)) for n in counts]

    rates = factors(view.arrival_control(0), range(most - 1, least - 1, -1))
    accepts = factors(held, range(most, least, -1))
    if not rates or 0 in rates or not all(0 < d <= 1 for d in accepts):
        return "needs a(n) > 0 and 0 < d(n) ≤ 1 between the limits"
    outside = "outside"
    while outside in view.index:
        outside += "_"
    data, total = view.network.to_dict(), sum(quantities.arrival_rates.values())
    for table in data["stations"].values():
        table.pop("arrival_rate", None)
        routing = {table["routing"]: 1} if isinstance(table["routing"], str) else table["routing"]
        table["routing"] = {outside if to == EXIT else to: share for to, share in routing.items()}
        if held or table.get("blocking", data.get("blocking")) in (
            Blocking.LOSS,
            Blocking.RECIRCULATE,
        ):
            table["blocking"] = Blocking.BBS_O if held else Blocking.RS_RD
    data["stations"][outside] = {
        "rate": total,
        "capacity": most - least,
        "routing": {view.names[i]: rate / total for i, rate in quantities.arrival_rates.items()},
        "rate_factors": rates if set(rates) != {1} else None,
        "acceptance": accepts if set(accepts) != {1} else None,
    }
    data |= {"population": most, "population_limits": None} | (
        {"blocking": Blocking.BBS_O} if held else {}
    )

    maps = partial(_with_outside, outside, most), partial(_without_outside, view)
    return Step(Network.from_dict(data), EVERYTHING, *maps, partial(_inside, outside))


def _with_outside(name: str, population: int, counts: Counts) -> Counts:
    return counts._replace(jobs=counts.jobs | {name: population - sum(counts.jobs.values())})


def _inside(outside: str, counts: Counts) -> Counts:
    return counts._replace(jobs={name: n for name, n in counts.jobs.items() if name != outside})


def _without_outside(view: View, result: Result) -> Result:
    totals = totals_of(view, result.stations.columns)
    totals["exiting"] = 0 * totals["leaving"]
    totals["exiting"][0] = result.stations.columns["throughput"][view.size]
    return replace(with_totals(result, view, result.stations.law, totals), product_form=None)


def _has_only_counts(view: View, _: Step) -> bool:
    """A limit could bind with a larger `max`, and a(n) and d(n) are copied only as far as this."""
    limits = view.limits
    has_curves = limits and (limits.arrival_factors or limits.departure_factors)
    return not (has_limit(view).any() or has_curves)


CLOSING = Rule(
    name="close",
    source="Balsamo's survey, Table VI, corrected",
    summary="a station stands for the outside, and Stop becomes BBS-O",
    preserves=EVERYTHING,
    conditions=(
        has_no_classes,
        has_routing,
        has_no_regions,
        is_not_saturated,
        is_limited,
        stops_as_one,
    ),
    apply=_closed,
    supports=BASIC,
    is_general=_has_only_counts,
)
