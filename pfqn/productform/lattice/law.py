"""Marginal and joint probabilities on the lattice, computed when they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.factor import Factor, Rows
from pfqn.productform.lattice.tails import GeometricTail
from pfqn.productform.lattice.widths import DOUBLE, WIDTHS, Width, in_the_narrowest
from pfqn.structure.tails import LOG_UNDERFLOW
from pfqn.structure.view import View

T = TypeVar("T")

# A station with more room than this gets its distribution only as far as it is not negligible.
_MOST_PADDED = 10**7
_LOG_LISTED = math.log(1e-20)


class LatticeLaw:
    """`blocked_sets` has the chance that one station's jobs are blocked for another."""

    def __init__(
        self,
        view: View,
        engine_for: Callable[[View, Width, float], Engine],
        blocked_sets: Mapping[tuple[int, int], Any] = EMPTY,
        engine: Engine | None = None,
    ) -> None:
        self.view, self._engine_for, self.blocked_sets, self._engine = (
            view,
            engine_for,
            blocked_sets,
            engine,
        )
        self.arithmetic = view.arithmetic
        self.publisher = view.arithmetic
        self._constant: Any = None
        self._width = engine.width if engine else DOUBLE

    def can_use(self, width: Width) -> bool:
        """Whether these numbers hold every probability. If so, they are used from now on."""
        if WIDTHS.index(width) < WIDTHS.index(self._width):
            return False
        with suppress(FloatingPointError):
            self._in_range(lambda: self._within(0).require_range(0, self._constant), width)
            return True
        return False

    def _in_range(self, find: Callable[[], T], only: Width | None = None) -> T:
        """The measures may have done with narrower numbers than a small probability needs."""

        def attempt(view: View, width: Width) -> T:
            if view is not self.view:
                self.view, self.arithmetic = view, view.arithmetic
                self.blocked_sets = {pair: float(own) for pair, own in self.blocked_sets.items()}
            if width != self._width:
                self._width, self._engine = width, None
            return find()

        with np.errstate(under="ignore"):
            widths = (only,) if only else WIDTHS[WIDTHS.index(self._width) :]
            return in_the_narrowest(self.view, attempt, widths)

    def _within(self, log_tolerance: float) -> Engine:
        """An engine that leaves out no more than this."""
        if self._engine is None or self._engine.log_neglected > log_tolerance:
            self._engine = self._engine_for(self.view, self._width, log_tolerance)
            self._constant = None
        if self._constant is None:
            self._constant = self._engine.total()
        self._engine.require_range(self._constant, self._constant)
        return self._engine

    @property
    def _log_precision(self) -> float:
        return -math.log(10) * (self.arithmetic.digits or 10)

    def when_held(self, pair: tuple[int, int], station: int) -> int:
        """The jobs at a station while those of one of the `blocked_sets` are blocked."""
        room = int(self.view.room[pair[1]])
        return {pair[0]: self.view.jobs - room, pair[1]: room}.get(station, 0)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if job_class is not None and self.blocked_sets:
            raise NotApplicableError("Under BAS, a class's distribution needs the method markov.")
        return self._in_range(lambda: self._distribution(station, job_class))

    def _distribution(self, station: int, job_class: int | None) -> Array:
        engine = self._within(_LOG_LISTED + self._log_precision)
        factor, most = engine.factors[station], self.view.most_at[station]
        question = Question(station, lambda rows, weights: (rows, weights))
        rows, weights = engine.ask({0: question}, scales=_unblocked(engine))[0]
        own = self._marginal(factor, rows, weights / self._constant, job_class)
        engine.require_range(own * self._constant, self._constant)
        length = most + 1
        if most >= _MOST_PADDED and engine.log_neglected > -math.inf:
            length = 1 + int(np.flatnonzero(own > math.exp(_LOG_LISTED))[-1])
        elif most >= _MOST_PADDED:
            length = len(own)
        found = self.arithmetic.full(length, 0)
        found[: len(own)] = own[:length]
        for pair, chance in self.blocked_sets.items():
            found[self.when_held(pair, station)] += chance
        return self.publisher.published(np.minimum(found, 1))

    def _marginal(self, factor: Factor, rows: Rows, chances: Array, job_class: int | None) -> Array:
        table, sums = factor.table, self.arithmetic.sums
        cells = sums(rows.cells, chances, factor.logs.size)
        joint = (factor.conditional.reshape(len(cells), -1) * cells[:, None]).ravel()
        if factor.tail:
            whole = self._spread(factor.tail, joint)
            if (
                p := self.view.pair_index.get((table.station, job_class or 0), -1)
            ) < 0 and job_class is not None:
                return self.arithmetic.full(1, 1)
            is_all = job_class is None or len(table.dimensions[0]) == 1
            return whole if is_all else _thinned(whole, self.view.loads[p] / factor.loads[0])
        if job_class is None:
            return sums(table.total.ravel(), joint, int(table.total.max()) + 1)
        p = self.view.pair_index.get((table.station, job_class), -1)
        for k, part in enumerate(factor.parts):
            if p in part.pairs:
                size = table.shape[part.dimension]
                if part.dimension < factor.bound:
                    counts = sums(rows.counts[:, k], chances, size)
                else:
                    counts = sums(table.counts[part.dimension].ravel(), joint, size)
                return (
                    counts
                    if len(part.pairs) == 1
                    else _thinned(counts, self.view.loads[p] / part.load)
                )
        return self.arithmetic.full(1, 1)

    def _spread(self, tail: GeometricTail, cells: Array) -> Array:
        """The cells, with the tail written out as far as it is not negligible."""
        length = tail.length
        if tail.log_ratio < 0 and length >= _MOST_PADDED:
            length = min(length, 1 + int(_LOG_LISTED / tail.log_ratio))
        size = 4.0 * float(length) * self.arithmetic.bytes_per_number
        instead = "Ask `result.probability` for single counts, or raise max_memory."
        self.view.budget.require(size, "The whole distribution", instead)
        shares = tail.shares(tail.first + np.arange(int(length)), self.arithmetic)
        full = cells[tail.first + 1 :][: int(length == tail.length)]
        return np.concatenate([cells[: tail.first], cells[tail.first] * shares, full])

    def probability(self, counts: dict[int, int]) -> Any:
        return self._in_range(lambda: self._probability(counts))

    def _probability(self, counts: dict[int, int]) -> Any:
        wanted = _LOG_LISTED
        while True:
            engine = self._within(wanted)
            scales = _unblocked(engine)
            scales |= {i: engine.factors[i].holding(count) for i, count in counts.items()}
            engine.require_range(total := engine.total(scales=scales), self._constant)
            chance = total / self._constant
            known = float(self.arithmetic.log(chance)) if chance > 0 else 2 * engine.log_neglected
            wanted = max(known + self._log_precision, LOG_UNDERFLOW)
            if engine.log_neglected <= wanted:
                break
        for pair, held in self.blocked_sets.items():
            chance += held * all(self.when_held(pair, i) == n for i, n in counts.items())
        return self.publisher.published(np.array([min(chance, 1)])).item()


def _unblocked(engine: Engine) -> dict[int, Array]:
    factors = enumerate(engine.factors)
    return {j: f.mean(f.table.total <= f.table.room) for j, f in factors if f.table.extra}


def _thinned(chances: Array, share: Any) -> Array:
    """The law of the jobs that are kept, if each is with the chance `share`: by Horner's rule."""
    thinned = 0 * chances
    for n in timed(reversed(range(len(chances)))):
        used = thinned[: len(chances) - n]
        used[1:] = used[1:] * (1 - share) + used[:-1] * share
        used[0] = used[0] * (1 - share) + chances[n]
    return thinned
