"""The measures at many populations, from one convolution that keeps every total."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pfqn._kernels.productform.geometric_convolution import convolved
from pfqn._kernels.productform.tilt import Tilted
from pfqn.catalog.weights import Factors, Weights
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.productform.single_chain.measures import SMALLEST, questions
from pfqn.productform.single_chain.rewards import ALONE, Rows, factor_rows, tightened
from pfqn.productform.single_chain.solver import require_in_range
from pfqn.results.measures import columns_of
from pfqn.structure.view import View

_TINY = np.finfo(np.longdouble).tiny
# What underflows cannot matter beside a total of this weight, even in a measure of 1e-280.
_LEAST_TOTAL = _TINY * np.longdouble(1e295)
# Multiplications that take as long as a small solve.
_PER_SOLVE = 3e6


class _Partial(NamedTuple):
    """The weights of the totals `start`, `start` + 1, ..."""

    start: int
    weights: Array


def over_populations(
    view: View, weights: Weights, populations: Integers
) -> tuple[dict[str, Array], Flags] | None:
    """Columns by population and station, and the populations for which they can be trusted.

    The weights are those at the last population, and must hold at the others. None says that
    separate solves are the better way.
    """
    if weights.one_full:
        return None
    factors, transfers = (weights.factors, weights.transfers)
    require_in_range(factors)
    rewards, terms, places = questions(view, weights)
    rows = factor_rows(factors)
    heads = np.minimum(rows.steady_from(), factors.high)
    width = min(factors.population, int(populations[-1] - populations[0] + factors.high.sum() / 2))
    work = (view.size + len(terms) / 3) * width * (heads.mean() + 20)
    size = 100.0 * len(populations) * len(terms) + 32.0 * factors.high.sum()
    if work > _PER_SOLVE * len(populations) * view.size**0.5 or size > view.budget.memory:
        return None
    with np.errstate(all="ignore"), view.budget.enforced("The convolution"):
        sums = _Sums(factors, rows, rewards, terms, populations)
        if not sums.in_range:
            return None
        total, values = sums.all()
        found = {name: (values[own] / total).T for name, own in places.items()}

        def by_sender(name: str) -> Array:
            summed = np.zeros_like(found["jobs"])
            np.add.at(summed.T, transfers.senders, (transfers.shares * found[name]).T)
            return summed

        done = transfers.free * found["work"] + by_sender("accepted work")
        totals = {
            "jobs": found["jobs"],
            "busy": found["busy"],
            "useful": transfers.free * found["busy"] + by_sender("accepted"),
            "wasted": by_sender("refused"),
            "leaving": done * view.rates,
            "lost": np.zeros_like(done),
        }
        columns = {name: own.astype(float) for name, own in columns_of(view, totals).items()}
    trusted = (total > _LEAST_TOTAL) & (done[:, factors.high > 0] > SMALLEST).all(axis=1)
    for column in columns.values():
        trusted &= np.isfinite(column).all(axis=1)
    return columns, trusted


class _Sums:
    """Each term needs the product of all factors but its own one or two; halving shares those."""

    def __init__(
        self, factors: Factors, rows: Rows, rewards: Rows, terms: Integers, populations: Integers
    ) -> None:
        self.factors, self.rewards, self.terms = factors, rewards, terms.tolist()
        self.populations, self.highs = populations, factors.high.tolist()
        self.knees = rows.steady_from().tolist()
        middle = int(populations[(len(populations) - 1) // 2])
        low, high = tightened(factors.low, factors.high, middle)
        tight, pool = factor_rows(factors._replace(low=low, high=high))
        tilt = Tilted(tight, factors.demands, pool, middle).tilt
        self.tables, self.ratios, self.in_range = [], [], True
        for i, most in enumerate(self.highs):
            counts = np.arange(1, most + 1)
            ratios = tilt * factors.demands[i] / np.minimum(counts, factors.servers[i])
            if i in factors.curves:
                ratios = ratios * factors.curves[i].at(counts)
            table = np.concatenate([[np.longdouble(1)], np.cumprod(ratios)])
            table /= table.sum()
            revives = (ratios > 1) & ~(table[:-1] > np.sqrt(_TINY))
            self.in_range &= bool(np.isfinite(table).all() and not revives.any())
            self.tables.append(table)
            self.ratios.append(ratios[-1] if most else 0)
        self.values = np.zeros((len(terms) + 1, len(populations)), np.longdouble)
        self.groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self.rows = rewards.rows.tolist()
        for k, term in enumerate(self.terms):
            self.groups[tuple(sorted(self.rows[p][0] for p in term if p != ALONE))].append(k)

    def all(self) -> tuple[Array, Array]:
        """G, and the unnormalized terms."""
        empty = _Partial(0, np.ones(1, np.longdouble))
        self._descend(empty, set(range(len(self.highs))), [(), *sorted(self.groups)])
        return self.values[-1], self.values[:-1]

    def _descend(self, partial: _Partial, absent: set[int], groups: list[tuple[int, ...]]) -> None:
        needed, room = {i for own in groups for i in own}, sum(self.highs[i] for i in absent)
        for i in sorted(absent - needed):
            room -= self.highs[i]
            partial = self._times(partial, i, ALONE, room)
        if len(groups) > 1:
            self._descend(partial, needed, groups[: len(groups) // 2])
            self._descend(partial, needed, groups[len(groups) // 2 :])
            return
        for k in self.groups[groups[0]] or [-1]:
            own, left = partial, room
            for reward in (p for p in self.terms[k] if p != ALONE and k >= 0):
                left -= self.highs[self.rows[reward][0]]
                own = self._times(own, self.rows[reward][0], reward, left)
            places = self.populations - own.start
            inside = (places >= 0) & (places < len(own.weights))
            self.values[k, inside] = own.weights[places[inside]]

    def _times(self, partial: _Partial, i: int, reward: int, room: int) -> _Partial:
        """With one more factor. The stations that are still to come have this much `room`."""
        first, last, servers, curve, knee = 0, self.highs[i], 0, None, self.knees[i]
        if reward != ALONE:
            _, first, end, servers, start, length, origin = self.rows[reward]
            last, curve = min(last, end), self.rewards.pool[start : start + length]
            knee = max(knee, first, servers * (servers < last), (origin + length) * bool(length))
        knee = min(knee, last)
        count = (
            min(len(partial.weights) + last, self.factors.population + 1 - partial.start) - first
        )
        if first > last or count <= 0 or not len(partial.weights):
            return _Partial(0, partial.weights[:0])
        counts, values = np.arange(first, knee + 1), self.tables[i][first : knee + 1]
        if curve is not None and len(curve):
            values = values * curve[np.clip(counts - origin, 0, len(curve) - 1)]
        slope = values[-1] * (servers >= last)
        values = values * np.minimum(counts, servers) if servers else values
        tail = np.array([values[-1], slope * bool(servers), self.ratios[i]], np.longdouble)
        weights = convolved(partial.weights, values[:-1], tail, last - knee + 1, count)
        cut = max(0, int(self.populations[0]) - room - partial.start - first)
        return _Partial(partial.start + first + cut, weights[cut:])
