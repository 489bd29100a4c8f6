"""Multichain convolution: the weight of each state of one station, with all the others taken in.

No station is ever divided out. The questions are halved recursively, and each half takes in the
stations that it does not ask about. What is left of the lattice shrinks with the stations that are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import copy_context
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn.catalog.axes import Axis
from pfqn.errors import TooLargeError
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.factor import Factor, Rows, Shared
from pfqn.productform.lattice.grid import Absorber, Grid, Pair, Scratch
from pfqn.productform.lattice.tilting import slopes_for
from pfqn.productform.lattice.widths import DOUBLE, Width
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.catalog.class_hub_routing import ClassHubRouting

_CELLS_PER_THREAD = 20_000
_SECONDS_PER_STATE, _CELLS_IN_CACHE = 2.5e-7, 200_000
# Underflow may cost a mean this share of itself, or of the least one that is promised.
_LOST_SHARE, _LEAST_MEAN = 1e-12, 1e-250
MOST_SECONDS = 6 * 3600
INSTEAD = "Lower the populations, or use the method decomposition or simulation."


class Question(NamedTuple):
    """`read` gets the station's rows and their weights, and `scale` weighs the cells of `other`."""

    station: int
    read: Callable[[Rows, Array], Any]
    other: int = -1
    scale: Array | None = None


Group = tuple[frozenset[int], list[tuple[Hashable, Question]]]


def cost_of_lattice(
    populations: Integers, servers: Integers, room: Integers, width: Width = DOUBLE
) -> tuple[float, float]:
    """Seconds and bytes, for closed chains at stations that treat all classes alike."""
    cells, classes = math.prod((populations + 1.0).tolist()), len(populations)
    jobs = int(populations.sum())
    # Only in doubles is a geometric tail taken in at once.
    steps = np.where(room < jobs, room, np.minimum(servers + 1 if width == DOUBLE else jobs, jobs))
    work = (classes + 1) * steps.sum() * math.log2(len(room) + 1) / 2 + 20 * len(room)
    work /= 2 if cells < _CELLS_IN_CACHE else 1
    states = np.prod(1 + np.minimum(room, jobs)[:, None] / np.arange(1, min(classes, 20) + 1), 1)
    seconds = cells * float(work) / width.terms_per_second + 1e-3 * len(room)
    seconds += _SECONDS_PER_STATE * float(np.minimum(states, cells).sum())
    return seconds, cells * width.bytes_per_cell * (6 + math.log2(len(room) + 1))


def require_lattice(view: View, sizes: Sequence[int], width: Width) -> None:
    cells = math.prod(float(size) for size in sizes)
    copies = 6 + math.log2(view.size + 1)
    each = view.arithmetic.bytes_per_number if view.arithmetic.digits else width.bytes_per_cell
    view.budget.require(
        min(cells * copies * each, 1e300), f"The lattice of {cells:.3g} populations", INSTEAD
    )


class Engine:
    """Weights are tilted and normalized; `log_scale` is the logarithm of what that took out.

    Where an axis is cut off, at most exp(`log_beyond`) lies past its end.
    """

    def __init__(
        self,
        view: View,
        axes: Sequence[Axis],
        hub_routing: ClassHubRouting | None,
        log_tolerance: float,
        width: Width,
    ) -> None:
        self.view, self.arithmetic, self.width = view, view.arithmetic, width
        self.axes = axes = sorted(axes, key=lambda axis: axis.most)
        shared = Shared()
        self.factors = [
            Factor(view, i, axes, hub_routing, shared, log_tolerance)
            for i in timed(range(view.size))
        ]
        self.tied = frozenset(i for i, factor in enumerate(self.factors) if factor.bound)
        tied = [self.factors[i] for i in self.tied]
        self.dtype = width.dtype
        self.cells = math.prod(axis.most + 1 for axis in axes)
        slopes = (
            slopes_for(tied, axes) if axes and not self.arithmetic.digits else np.zeros(len(axes))
        )
        self.slopes = slopes = self.arithmetic.array(slopes.tolist())
        self.log_scale = sum(factor.tilt(slopes, self.dtype) for factor in timed(self.factors))
        self.ends = []
        for axis, slope in zip(axes, slopes, strict=True):
            logs = axis.logs - slope * np.arange(axis.most + 1)
            self.log_scale += (top := logs[axis.allowed].max())
            ends = self.arithmetic.exp(np.where(axis.allowed, logs - top, 0 * top)) * axis.allowed
            self.ends.append(self.working(ends))
        degrees = np.array([axis.is_chain for axis in axes], np.int64)
        overhang = max((factor.reach[-1] if factor.bound > 1 else 1 for factor in tied), default=0)
        population = sum(axis.most for axis in axes if axis.is_chain)
        self.absorber = Absorber(degrees, population, overhang, self.dtype)
        self.log_beyond = -math.inf
        # Where a tail was cut off on a guess.
        names = view.names
        self.unbounded = [names[i] for i, own in enumerate(self.factors) if not own.is_bounded]
        self._check_work(tied)
        self._most_lost = width.tiny and width.tiny * self._exposure()

    @property
    def log_neglected(self) -> float:
        return max(self.log_beyond, *(factor.log_neglected for factor in self.factors))

    def _exposure(self) -> Any:
        """Underflow takes at most so many times the least number from a sum of weights.

        The weights of each station add up to 1, so a loss in one step is no larger at the end; but
        for that in a geometric tail, which is carried on to the tail's whole weight.
        """
        cells = np.longdouble(self.cells)
        total = cells * len(self.axes)
        for factor in timed(self.factors):
            total += (cells + factor.weights.size) * (len(factor.tied) + 4) * (factor.most + 2)
            if factor.is_recursive:
                total += cells * (len(factor.tied) + 2) * (1 + factor.ratio_sum)
            # A cell of the lattice can stand for several of the station's rows.
            rows = [factor.reach[vector > 0].min() + 1 for vector in factor.vectors]
            total += np.prod(rows, dtype=np.longdouble)
        return total

    def is_in_range(self, sums: Any, constant: Any, largest: Any = 1) -> bool:
        """Whether underflow is shown not to matter to the means `sums` / `constant`.

        They are those of quantities that are at most `largest`.
        """
        lost = self._most_lost and self._most_lost / _LOST_SHARE
        if not (lost and constant > lost):
            return bool(constant > lost)
        return bool(max(np.min(sums), _LEAST_MEAN * np.longdouble(constant)) > lost * largest)

    def require_range(self, sums: Any, constant: Any, largest: Any = 1) -> None:
        if not self.is_in_range(sums, constant, largest):
            raise FloatingPointError

    def _check_work(self, tied: list[Factor]) -> None:
        def terms(factor: Factor) -> float:
            if factor.bound > 1:
                return float(len(factor.rows().cells))
            steps = (factor.geometric or 0) + 1 if factor.is_recursive else factor.most
            return (len(factor.tied) + 1) * min(steps, int(np.count_nonzero(factor.weights)))

        work = self.cells * (sum(map(terms, tied)) * math.log2(len(tied) + 1) / 2 + 200 * len(tied))
        seconds = work / self.width.terms_per_second
        if seconds > MOST_SECONDS:
            raise TooLargeError(
                f"Convolution would take about {seconds / 3600:,.0f} hours.\n  {INSTEAD}"
            )
        self.view.budget.check_time("Convolution", seconds / 2)

    def working(self, values: Array) -> Array:
        return np.asarray(values).astype(self.dtype, copy=False)

    def ask(
        self,
        questions: Mapping[Any, Question],
        weight: Array | None = None,
        scales: Mapping[int, Array] = EMPTY,
    ) -> dict[Any, Any]:
        """`weight` multiplies the lattice's own, and `scales` those of some stations throughout."""
        return _Pass(self, scales).answers(questions, weight)

    def total(self, weight: Array | None = None, scales: Mapping[int, Array] = EMPTY) -> Any:
        station = min(self.tied, key=lambda i: self.factors[i].most, default=0)
        return self.ask({0: Question(station, lambda _, weights: weights.sum())}, weight, scales)[0]

    def one_fewer(self) -> dict[tuple[int, ...], Any]:
        """The `total` with one job fewer on each axis, by its members."""
        grid = _Pass(self, {}).taken_in(self.start(None), self.tied, frozenset(), {}, {}, spare=1)
        for unit in np.eye(len(self.axes), dtype=int):
            self.require_range(own := grid.values[tuple(unit)], own)
        return {
            axis.members: grid.values[tuple(unit)] * self.arithmetic.exp(slope)
            for axis, unit, slope in zip(
                self.axes, np.eye(len(self.axes), dtype=int), self.slopes, strict=True
            )
        }

    def start(self, weight: Array | None) -> Grid:
        values = self.absorber.zeros([axis.most + 1 for axis in self.axes])
        corner = tuple(slice(axis.most * axis.is_chain, None) for axis in self.axes)
        values[corner] = reduce(
            np.multiply.outer, [e[own] for e, own in zip(self.ends, corner, strict=True)]
        )
        if weight is not None:
            values[corner] *= self.working(np.broadcast_to(weight, values.shape)[corner])
        return Grid(values, self.absorber.population)


class _Pass:
    def __init__(self, engine: Engine, scales: Mapping[int, Array]) -> None:
        self.engine, self.watch = engine, Watch()
        self.scales = {i: engine.working(scale) for i, scale in scales.items()}
        self.found: dict[Any, Any] = {}

    def answers(self, questions: Mapping[Any, Question], weight: Array | None) -> dict[Any, Any]:
        engine = self.engine
        groups: dict[frozenset[int], list[tuple[Hashable, Question]]] = {}
        homes: dict[int, frozenset[int]] = {}
        for key, question in sorted(questions.items(), key=lambda item: item[1].other < 0):
            stations = engine.tied & {question.station, question.other}
            if len(stations) == 2:
                homes |= dict.fromkeys(stations, stations)
            elif stations:
                stations = homes.get(min(stations), stations)
            groups.setdefault(stations, []).append((key, question))
        ordered = sorted(groups.items(), key=lambda group: sorted(group[0], reverse=True))
        if not engine.axes:
            self._answer(None, ordered[0], {})
            return self.found
        threads = engine.view.budget.threads if engine.dtype is not object else 1
        threads = min(threads, engine.cells // _CELLS_PER_THREAD)
        self._descend(engine.start(weight), engine.tied, ordered, threads, {})
        return self.found

    def taken_in(
        self,
        grid: Grid,
        stations: frozenset[int],
        kept: frozenset[int],
        scales: Mapping[int, Any],
        scratch: Scratch,
        spare: int = 0,
    ) -> Grid:
        """Take in those of the `stations` that are not `kept`, and leave room for `spare` jobs."""
        factors, absorber = self.engine.factors, self.engine.absorber
        reach = sum((factors[i].reach for i in stations), np.full(grid.values.ndim, spare))
        most = spare + sum(factors[i].most for i in stations)
        for left, i in timed(reversed(list(enumerate(sorted(stations - kept))))):
            reach, most = reach - factors[i].reach, most - factors[i].most
            shape = np.minimum(reach + 1, grid.values.shape).tolist()
            out = absorber.zeros(shape, scratch if left else None, 2 + left % 2)
            grid = absorber.absorb(out, grid, factors[i], scales.get(i), most, scratch, self.watch)
        return grid

    def _descend(
        self,
        grid: Grid,
        stations: frozenset[int],
        groups: list[Group],
        threads: int,
        scratch: Scratch,
    ) -> None:
        if len(groups) == 1:
            self._answer(
                self.taken_in(grid, stations, groups[0][0], self.scales, scratch),
                groups[0],
                scratch,
            )
            return
        kept = frozenset[int]().union(*(own for own, _ in groups))
        grid = self.taken_in(grid, stations, kept, self.scales, scratch)
        first, second = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        if threads < 2:
            self._descend(grid, kept, first, 1, scratch)
            self._descend(grid, kept, second, 1, scratch)
            return
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(1) as pool:
            try:
                other = pool.submit(
                    copy_context().run, self._descend, grid, kept, second, threads // 2, {}
                )
                self._descend(grid, kept, first, threads - threads // 2, scratch)
                other.result()
            except BaseException:
                self.watch.cancelled = True
                raise

    def _answer(self, grid: Grid | None, group: Group, scratch: Scratch) -> None:
        engine, (stations, questions) = self.engine, group
        rows = {
            i: engine.factors[i].rows() for i in {*stations, *(q.station for _, q in questions)}
        }
        pair = Pair.of(grid, {i: rows[i].offsets for i in stations}) if grid else None
        for key, (station, read, other, scale) in timed(questions):
            scales = dict(self.scales)
            if scale is not None:
                scales[other] = engine.working(scale) * scales.get(other, 1)
            weights = rows[station].weights
            if pair is not None and station in stations:
                (partner,) = stations - {station}
                own = rows[partner].weights * (
                    scales[partner][rows[partner].cells] if partner in scales else 1
                )
                weights = weights * pair.summed(station, partner, own)
            elif grid is not None:
                rest = self.taken_in(grid, stations, stations & {station}, scales, scratch)
                weights = weights * rest.values[tuple(rows[station].offsets.T)]
            for i, own in scales.items():
                if i == station:
                    weights = weights * own[rows[station].cells]
                elif i not in engine.tied:
                    weights = weights * own[0]
            self.found[key] = read(rows[station], weights)
