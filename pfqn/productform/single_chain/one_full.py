"""A product form on the states in which at most one station is full, and then works alone.

Those states fall into boxes: one with no station full, and one for each station that can be.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.weights import Factors
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.law import ProductLaw
from pfqn.productform.single_chain.rewards import Packer, alone
from pfqn.results import Stations
from pfqn.results.building import stations_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_NONE = -1


def measure_one_full(view: View, factors: Factors, engine: Engine) -> tuple[Stations, Any]:
    """The stations of a result, and log G."""
    arithmetic, stations = view.arithmetic, np.arange(view.size)
    packer = Packer(arithmetic.dtype)
    asked = [
        packer.add(stations, first=1, servers=UNLIMITED),
        packer.add(stations, first=1, servers=view.servers),
        packer.add(stations, first=1, servers=view.servers, curves=view.rate_factors),
    ]
    rewards, terms = packer.packed(), alone(np.concatenate(asked))
    logs, means, working, laws = [], [], [], []
    for full, low, high in _boxes(view, factors):
        box, dropped = engine.narrowed(factors, low, high)
        log_g, values = engine.expect(box, rewards, terms)
        logs.append(log_g + dropped)
        means.append(values.reshape(len(asked), view.size))
        working.append((stations == full) | (full == _NONE))
        laws.append(ProductLaw(engine, box, view.most, ()))
    odds = arithmetic.exp(np.array(logs) - max(logs))
    shares = odds / odds.sum()
    jobs, busy, work = (np.array(means) * shares[:, None, None]).swapaxes(0, 1)
    works = np.array(working, dtype=int)
    totals = {
        "jobs": jobs.sum(axis=0),
        "busy": busy.sum(axis=0),
        "useful": (busy * works).sum(axis=0),
        "wasted": (busy * (1 - works)).sum(axis=0),
        "leaving": (work * works).sum(axis=0) * view.rates,
        "lost": arithmetic.full(view.size, 0),
    }
    law = _Mixture(laws, shares, arithmetic)
    return stations_of(view, totals, law, arithmetic), max(logs) + arithmetic.log(odds.sum())


def _boxes(view: View, factors: Factors) -> Iterator[tuple[int, Integers, Integers]]:
    for full in (_NONE, *np.flatnonzero(view.refuses).tolist()):
        low, high = factors.low.copy(), factors.high - view.refuses
        if full != _NONE:
            low[full] = high[full] = view.room[full]
        if low.sum() <= factors.population <= high.sum():
            yield full, low, high


class _Mixture(NamedTuple):
    laws: Sequence[ProductLaw]
    shares: Array
    arithmetic: Arithmetic

    def _mixed(self, parts: list[Any]) -> Array:
        mixed = self.shares @ self.arithmetic.taken(np.array(parts))
        return self.arithmetic.published(np.minimum(mixed, self.arithmetic.number(1)))

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self._mixed([law.distribution(station) for law in self.laws])

    def probability(self, counts: dict[int, int]) -> Any:
        return self._mixed([[law.probability(counts)] for law in self.laws]).item()
