"""Marginal and joint probabilities of a product form, computed when they are asked for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pfqn.catalog.weights import BlockedStates, Factors
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.rewards import Packer, alone

# One pass gives many marginals for little more than the cost of one, up to this many entries.
_BATCH = 200_000
_BYTES_PER_ENTRY = 400


class ProductLaw:
    """A mixture of the product form on tight `factors`, and of the states with blocked jobs."""

    def __init__(
        self,
        engine: Engine,
        factors: Factors,
        most: Integers,
        blocked_sets: tuple[BlockedStates, ...],
    ) -> None:
        self.engine = engine
        self.arithmetic = arithmetic = engine.arithmetic
        self.factors = factors
        self.most = most
        self._marginals: dict[int, Array] = {}
        # For each blocked_set, its two stations and their job counts.
        self._held_at = np.array([h[:2] for h in blocked_sets], dtype=np.int64).reshape(-1, 2)
        self._held_jobs = np.array([h[2:4] for h in blocked_sets], dtype=np.int64).reshape(-1, 2)
        self.blocked_set_chances = arithmetic.full(0, 0)
        self.unblocked = arithmetic.number(1)
        if blocked_sets:
            logs = engine.log_weights(factors, self._held_at.ravel(), self._held_jobs.ravel())
            logs = (
                logs[::2]
                + logs[1::2]
                + np.array([blocked_set.log_odds for blocked_set in blocked_sets])
            )
            logs = np.append(logs, self._log_product)
            odds = arithmetic.exp(logs - logs.max())
            self.blocked_set_chances, self.unblocked = odds[:-1] / odds.sum(), odds[-1] / odds.sum()
            self.log_g = logs.max() + arithmetic.log(odds.sum())

    @cached_property
    def _log_product(self) -> Any:
        return self.engine.log_constant(self.factors)

    def _counts_when_held(self, station: int) -> Integers:
        counts: Integers = (self._held_jobs * (self._held_at == station)).sum(axis=1)
        return counts

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if station not in self._marginals:
            self._compute_from(station)
        return self._marginals[station]

    def _compute_from(self, station: int) -> None:
        factors, arithmetic = self.factors, self.arithmetic
        widths = factors.high - factors.low + 1
        size = _BYTES_PER_ENTRY * int(widths[station])
        size += 2 * arithmetic.bytes_per_number * int(self.most[station])
        instead = "Ask `result.probability` for single counts, or raise max_memory."
        self.engine.budget.require(size, "The whole distribution", instead)
        entries = np.cumsum(self.most[station:] + 1)
        most = min(_BATCH, self.engine.budget.memory // _BYTES_PER_ENTRY)
        batch = range(station, station + max(1, int(np.searchsorted(entries, most))))

        counts = np.concatenate([np.arange(factors.low[i], factors.high[i] + 1) for i in batch])
        packer = Packer(arithmetic.dtype)
        rewards = packer.add(np.repeat(batch, widths[batch]), counts, counts)
        _, values = self.engine.expect(factors, packer.packed(), alone(rewards))
        parts = np.split(values * self.unblocked, np.cumsum(widths[batch])[:-1])
        for i, part in zip(batch, parts, strict=True):
            marginal = arithmetic.full(int(self.most[i]) + 1, 0)
            marginal[factors.low[i] : factors.high[i] + 1] = part
            np.add.at(marginal, self._counts_when_held(i), self.blocked_set_chances)
            self._marginals[i] = arithmetic.published(np.minimum(marginal, arithmetic.number(1)))
            self._marginals[i].flags.writeable = False

    def probability(self, counts: dict[int, int]) -> Any:
        factors, arithmetic = self.factors, self.arithmetic
        stations = np.fromiter(counts, dtype=np.int64, count=len(counts))
        wanted = np.fromiter(counts.values(), dtype=np.int64, count=len(counts))
        low, high = factors.low.copy(), factors.high.copy()
        chance = arithmetic.full(1, 0)
        if ((low[stations] <= wanted) & (wanted <= high[stations])).all():
            low[stations] = high[stations] = wanted
            if low.sum() <= factors.population <= high.sum():
                rest, dropped = self.engine.narrowed(factors, low, high)
                log_share = dropped + self.engine.log_constant(rest) - self._log_product
                chance += self.unblocked * arithmetic.exp(log_share)
                chance += self.blocked_set_chances[self._agree(stations, wanted)].sum()
        return arithmetic.published(np.minimum(chance, arithmetic.number(1))).item()

    def _agree(self, stations: Integers, wanted: Integers) -> Array:
        """The blocked_sets whose job counts are as wanted."""
        asked = np.full(len(self.most), -1)
        asked[stations] = wanted
        at_own = asked[self._held_at]
        fits = ((at_own < 0) | (at_own == self._held_jobs)).all(axis=1)
        agree: Array = fits & ((at_own > 0).sum(axis=1) == (wanted > 0).sum())
        return agree
