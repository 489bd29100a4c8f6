"""M/M/c with exponential patience, which is known as Erlang A (Palm); also with a capacity.

It is a birth-death chain. Its weights are summed until they have fallen below any double.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pfqn.model.features import BALKING, BASIC, PATIENCE, PRIORITIES
from pfqn.numerics.arithmetic import Array
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SUPPORTS = BASIC | PATIENCE | BALKING | PRIORITIES
_NEGLIGIBLE = -800  # the logarithm of a weight, against the greatest
_BYTES_PER_COUNT = 200


def applies(view: View) -> bool:
    station = view.stations[0]
    return (
        view.size == 1
        and view.is_within(SUPPORTS)
        and not (view.has_classes or view.limits or view.regions or view.orders[0].shares)
        and view.targets.tolist() == [1]
        and view.servers[0] < UNLIMITED
        and not (station.rate_factors or view.refuses_at_random[0])
        and station.patience is not None
        and all(own.is_exponential(view.scope) for own in (station.patience, view.service(0)))
    )


def solve_erlang_a(view: View) -> Result:
    servers, room, number = int(view.servers[0]), int(view.room[0]), view.arithmetic.number
    arrival_rate, rate = view.arrival_rates[0], view.rates[0]
    impatience = number(1 / view.setting(0, "patience").mean(view.scope))
    balking = [0, *view.balking.get(0, ())]
    balks, stays = (view.arithmetic.array(own) for own in (balking, [1 - b for b in balking]))
    last = min(room, servers + 2 * len(balking) + 64)
    while True:
        view.budget.require(_BYTES_PER_COUNT * last, "Erlang A", "Raise max_memory.")
        view.budget.check_time("Erlang A")
        counts = np.arange(last + 1)
        busy, waiting = np.minimum(counts, servers), np.maximum(counts - servers, 0)
        entry = np.minimum(waiting, len(balking) - 1)
        with np.errstate(divide="ignore"):
            steps = np.log(
                arrival_rate * stays[entry[:-1]] / (busy * rate + waiting * impatience)[1:]
            )
        logs = np.append(0, np.cumsum(steps))
        # From here on the steps only fall, so the rest is less than a geometric series.
        if last == room or (steps[-1] < -1e-9 and logs[-1] - logs.max() < _NEGLIGIBLE):
            break
        last = min(room, 2 * last)
    with np.errstate(under="ignore"):
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        refused = np.where(counts == room, 1, balks[entry])
        means = {"jobs": counts, "busy": busy, "useful": busy, "wasted": 0 * busy}
        means |= {"idle": servers - busy, "leaving": busy * rate, "abandoned": waiting * impatience}
        means |= {"lost": arrival_rate * refused, "offered": arrival_rate + 0 * busy}
        means["admitted"] = arrival_rate * np.where(counts == room, 0, stays[entry])
        totals = {key: np.array([chances @ own]) for key, own in means.items()}
        law = _Law(
            chances.astype(float) if last == room else np.trim_zeros(chances.astype(float), "b")
        )
    return Result(
        method="erlang-a",
        exact=True,
        product_form=None,
        steps=("M/M/c with patience: the birth-death chain of Erlang A",),
        stations=stations_of(view, totals, law, view.arithmetic),
    )


class _Law(NamedTuple):
    chances: Array

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self.chances

    def probability(self, counts: dict[int, int]) -> Any:
        return float(self.chances[counts[0] : counts[0] + 1].sum()) if counts else 1.0
