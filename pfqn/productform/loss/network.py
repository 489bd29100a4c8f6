"""A network whose regions have sizes, as variables that linear limits tie together.

The jobs at each pair are a variable. Whatever reads a sum of them, as a station's servers and a
region's `max` do, reads the free places of a limit on that sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.productform.loss.sums import LossSums, Variable
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# Some pairs, each with the places that one job takes.
Sum = tuple[tuple[int, int], ...]
Function = tuple[Sum, Callable[[Integers], Any]]
_BYTES_PER_ENTRY = 400


def sum_of(members: Sequence[int], sizes: Sequence[int] = ()) -> Sum:
    return tuple(zip(members, sizes or [1] * len(members), strict=True))


class LossNetwork:
    """The total of each of the `watched` stations can be asked about."""

    def __init__(self, view: View, watched: Iterable[int] = ()) -> None:
        self.view = view
        if endless := [p for p in view.pairs if view.most_in[p] >= UNLIMITED]:
            name = view.pair_name(endless[0])
            raise NotApplicableError(f"Convolution needs a limit on the jobs at {name}.")
        # Each sum has its greatest value, and its weight at n over that at n - 1.
        self._ratios: dict[Sum, Array] = {}
        self._fixed = {
            sum_of(c.pairs): c.population for c in view.chains if c.population is not None
        }
        for p in view.pairs:
            self._times(sum_of([p]), lambda n, p=p: view.loads[p] / n)  # type: ignore[misc]
        for own, jobs in self._fixed.items():
            self._limit(own, jobs)
        for name in view.regions:
            for limit in view.limits_of_region(name):
                if limit.most < UNLIMITED:
                    self._limit(sum_of(limit.members, limit.sizes), limit.most)
        for i, pairs in enumerate(view.at):
            if pairs:
                self._add_station(i, pairs, i in watched)
        self.limits = [own for own in self._ratios if len(own) > 1]

    def _limit(self, own: Sum, most: int = UNLIMITED) -> None:
        if len(own) == 1:
            own, most = ((own[0][0], 1),), most // own[0][1]
        most = min(most, sum(self.view.most_in[p] * size for p, size in own))
        if own not in self._ratios and own:
            self.view.budget.require(_BYTES_PER_ENTRY * most, "Tabulating the weights")
            self._ratios[own] = np.ones(most + 1, np.longdouble)
        if own:
            self._ratios[own] = self._ratios[own][: most + 1]

    def _times(self, own: Sum, ratio: Callable[[Integers], Any]) -> None:
        """A ratio of 0 ends the sum there."""
        self._limit(own)
        ratios = self._ratios[own]
        ratios[1:] *= ratio(np.arange(1, len(ratios)))
        self._limit(own, int(np.argmin(np.append(ratios, 0) != 0)) - 1)

    def _curve(self, scaling: Scaling, shift: int) -> Array:
        """Its values at n + shift, for each n from 1 on that the sum can reach."""
        self._limit(own := sum_of(scaling.members))
        totals = np.arange(1, len(self._ratios[own])) + shift
        values = self.view.along(scaling, totals)
        reached = np.append(True, np.logical_and.accumulate(values != 0))[:-1]
        self.view.require_in_range(scaling, values, totals, reached)
        return np.where(reached, values, 0)

    def _add_station(self, i: int, pairs: tuple[int, ...], is_watched: bool) -> None:
        view, own = self.view, sum_of(pairs)
        for scaling in dict.fromkeys(scaling for p in pairs for scaling in view.filters[p]):
            values = self._curve(scaling, -1)
            self._times(sum_of(scaling.members), lambda _, values=values: values)  # type: ignore[misc]
        if is_watched or view.room[i] < UNLIMITED:
            self._limit(own, int(view.room[i]))
        if view.servers[i] < view.most_at[i]:
            self._times(own, lambda n: n.astype(np.longdouble) / np.minimum(n, view.servers[i]))
        for scaling in view.speed(pairs[0]):
            speeds = self._curve(scaling, 0)
            self._times(own, lambda _, speeds=speeds: 1 / speeds)  # type: ignore[misc]

    @cached_property
    def sums(self) -> LossSums:
        variables = []
        for p in self.view.pairs:
            places = {j: size for j, own in enumerate(self.limits) for q, size in own if q == p}
            variables.append(
                Variable(self._fixed.get(sum_of([p]), 0), self._ratios[sum_of([p])], places)
            )
        totals = [self._fixed.get(own, len(self._ratios[own]) - 1) for own in self.limits]
        if any(jobs >= len(self._ratios[own]) for own, jobs in self._fixed.items() if own):
            raise NotApplicableError("No state meets all of the limits.")
        for j, own in enumerate(self.limits):
            ratios = np.append(1, 1 / self._ratios[own][:0:-1])
            variables.append(Variable(0, ratios[:1] if own in self._fixed else ratios, {j: 1}))
        return LossSums(variables, totals, self.view.budget)

    @property
    def log_constant(self) -> Any:
        """The free places have weights relative to none free, and a pair's to its least jobs."""
        pinned = [*self.limits, *(own for own in self._fixed if len(own) == 1)]
        return self.sums.log_constant + sum(np.log(self._ratios[own][1:]).sum() for own in pinned)

    def has(self, own: Sum) -> bool:
        return len(own) == 1 or own in self._ratios

    def variable(self, own: Sum) -> tuple[int, Integers]:
        """The one that gives a sum, and the sum at each of its values."""
        if len(own) == 1:
            ((p, size),) = own
            return p, size * np.arange(len(self._ratios[sum_of([p])]))
        totals = np.arange(len(self._ratios[own]))[::-1]
        return self.view.pair_count + self.limits.index(own), totals[
            : 1 if own in self._fixed else None
        ]

    def question(self, functions: Iterable[Function]) -> dict[int, Array]:
        tables: dict[int, Array] = {}
        for own, function in functions:
            k, totals = self.variable(own)
            values = np.nan_to_num(np.asarray(function(totals), np.longdouble))
            tables[k] = tables.get(k, 1) * values
        return {k: table for k, table in tables.items() if (table != 1).any()}
