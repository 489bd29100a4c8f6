"""What lies beyond the end of a station's table, or of an axis: its sum, or a bound on it.

Both bounds come from taking one job out. Each state with t + 1 jobs is a state with t jobs and one
more job at some pair, so the ratio of the two levels' weights is at most a sum over the pairs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

from pfqn.catalog.axes import Members, controls
from pfqn.model.expressions.intervals import ANY_COUNT, NOTHING, UNIT, Interval, Residue
from pfqn.model.ranges import MAX_JOBS
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.structure.scaling import Scaling
from pfqn.structure.stability import overload
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import (
    FAR,
    endless,
    growth_of,
    log_tail,
    next_residue,
    period_of,
    product_of,
    range_of,
)
from pfqn.structure.view import View

# Nearer to a load of 1 than this, long doubles leave a queue length too few digits.
DELICATE = 1e-9
# Nearer than this, multiple precision cannot tell a load from 1.
_ROUNDING = 1e-30


class GeometricTail(NamedTuple):
    """One cell for `length` counts from `first` on, each exp(`log_ratio`) times the one before.

    Together they weigh exp(`log_sum`) times the first, and their mean is `mean`.
    """

    first: int
    length: float
    log_ratio: Any
    log_sum: Any
    mean: Any

    @classmethod
    def of(cls, first: int, length: float, x: Any, arithmetic: Arithmetic) -> GeometricTail:
        if abs(x) < DELICATE and length > 0.1 / DELICATE and not arithmetic.digits:
            raise FloatingPointError
        log, expm1, fall = arithmetic.log, arithmetic.expm1, -abs(x)
        if length == math.inf:
            return cls(first, length, x, -log(-expm1(x)), first - arithmetic.exp(x) / expm1(x))
        size = arithmetic.number(int(length))
        if -fall * size < (1e-20 if arithmetic.digits else 1e-5):
            log_sum = log(size) + x * (size - 1) / 2 + x * x * (size * size - 1) / 24
            return cls(first, length, x, log_sum, first + (size - 1) / 2 + x * (size**2 - 1) / 12)
        # From the heavier end, so that nothing overflows.
        log_sum = log(expm1(fall * size) / expm1(fall))
        depth = size * arithmetic.exp(fall * size) / expm1(fall * size)
        depth -= arithmetic.exp(fall) / expm1(fall)
        if x < 0:
            return cls(first, length, x, log_sum, first + depth)
        return cls(first, length, x, log_sum + x * (size - 1), first + size - 1 - depth)

    def shares(self, counts: Array, arithmetic: Arithmetic) -> Array:
        """The part of the cell that each of these counts has."""
        found: Array = arithmetic.exp((counts - self.first) * self.log_ratio - self.log_sum)
        return found


def _load(view: View, members: Sequence[int]) -> Interval:
    load = view.loads[list(members)].sum()
    return Interval(*[Decimal(str(load))] * 2)


def _sum(parts: Sequence[Interval]) -> Interval:
    return reduce(Interval.plus, parts, NOTHING)


class StationRatio(NamedTuple):
    """The ratio of the weights of one station's levels: the jobs in the `dimensions` together.

    It may hold up to `others` more.
    """

    view: View
    dimensions: Sequence[Members]
    others: float

    def bounds(self, low: int, high: float, residue: Residue) -> Interval:
        found, count = self._bound(low, high, residue, 1), len(self.dimensions)
        if count > 1 and found.high >= 1:  # then take the job from the fullest dimension
            return Interval(found.low, min(found.high, self._bound(low, high, residue, count).high))
        return found

    def _bound(self, low: int, high: float, residue: Residue, spread: int) -> Interval:
        view, level = self.view, {p for own in self.dimensions for p in own}
        servers = endless(int(self.view.servers[view.station_of[min(level)]]))

        def values(scalings: Sequence[Scaling], step: int) -> Interval:
            found = UNIT
            for scaling in scalings:
                is_whole = level <= set(scaling.members)
                least = low if is_whole else low // spread if spread > 1 else 0
                own = next_residue(residue) if step else residue
                own = own if is_whole and not self.others else ANY_COUNT
                span = least + step, high + self.others + step
                found = found.times(range_of(view, scaling, *span, own).values)
            return found

        # n / (level · min(n, servers)), after the step.
        levels = Interval.of(low + 1, high + 1).inverse()
        crowding = UNIT.plus(Interval.of(0, self.others).times(levels))
        busy = crowding.times(Interval.of(servers).inverse()) if servers < math.inf else NOTHING
        steps = [
            _load(self.view, own)
            .times(values(view.filters[own[0]], 0))
            .times(values(view.speed(own[0]), 1).inverse())
            for own in self.dimensions
        ]
        return _sum(steps).times(Interval(*map(max, levels, busy))).times(Interval.of(spread))

    @property
    def period(self) -> int:
        view = self.view
        scalings = (g for p, *_ in self.dimensions for g in (*view.filters[p], *view.speed(p)))
        return period_of(view, scalings)


def require_stable(view: View) -> None:
    """Raise if the weights of some station are proved never to fall off."""
    for i, own in enumerate(view.at):
        unlimited = [p for p in own if view.most_in[p] >= UNLIMITED]
        if not unlimited:
            continue
        servers = int(view.servers[i])
        if any(view.filters[p] or view.speed(p) or any(_control(view, p)) for p in unlimited):
            load = _eventual_load(view, unlimited)
        else:
            load = view.loads[unlimited].sum() / servers if servers < UNLIMITED else 0
        if abs(load - 1) < DELICATE and not view.arithmetic.digits:
            raise FloatingPointError
        if 1 - load < _ROUNDING:
            raise overload(view, i, load)


def _control(view: View, p: int) -> tuple[list[Scaling], list[Scaling]]:
    """The factors of a(n) and of d(n) that weigh a job at this pair."""
    rising, falling = ([g for g in own if p in g.members] for own in controls(view))
    return rising, falling


def _eventual_load(view: View, unlimited: list[int]) -> float:
    """A lower bound on the ratio of a station's weights, from some count on for ever."""
    # No job gets past a zero, and one that cannot be ruled out may keep the queue short.
    passing = [
        p
        for p in unlimited
        if all(_is_positive(view, g) for g in (*view.filters[p], *_control(view, p)[0]))
    ]

    def ratio(low: int, high: float, residue: Residue) -> Interval:
        found = StationRatio(view, [(p,) for p in passing], 0).bounds(low, high, residue)
        weights = []
        for p in passing:
            rising, falling = _control(view, p)
            is_shared = all(set(passing) <= set(g.members) for g in (*rising, *falling))
            up = product_of(view, rising, low * is_shared, high)
            weights.append(up.times(product_of(view, falling, low * is_shared + 1, high).inverse()))
        return found.times(reduce(Interval.hull, weights))

    if not passing:
        return 0
    period = StationRatio(view, [(p,) for p in passing], 0).period
    near, far = (growth_of(ratio, n, math.inf, period).low for n in (MAX_JOBS, FAR))
    # Weights that fall like a power of n have a ratio that only tends to 1.
    return math.exp(min(far if far > DELICATE else near, 700))


def _is_positive(view: View, scaling: Scaling) -> bool:
    spans = (0, 0), (1, 64), (64, MAX_JOBS)
    return all(range_of(view, scaling, *span).values.low > 0 for span in spans)


def log_axis_tail(view: View, cut: Sequence[Members], start: int) -> float | None:
    """As `log_tail`, for the jobs on the axes that were `cut`, of which there are `start`."""
    level = {p for members in cut for p in members}
    movable = [p for p in sorted(level) if view.chains[view.chain_of[p]].population is None]
    falling = controls(view)[1]
    fixed = sum(chain.population or 0 for chain in view.chains)
    fixed += sum(least for _, least, _ in view.region_pairs) + sum(g.least for g in falling)
    lines = [
        _line_over(view, own, level, start)
        for i in {view.station_of[p] for p in movable}
        if (own := [p for p in view.at[i] if p in movable])
    ]
    offset, slope = _sum([line[0] for line in lines]), max(line[1] for line in lines)
    kinds = {tuple(map(tuple, _control(view, p))) for p in movable}

    def control(low: int, high: float, spread: int) -> list[Interval]:
        def values(scaling: Scaling, step: int) -> Interval:
            is_whole, is_cut = level <= set(scaling.members), scaling.members in cut
            least = low if is_whole else (low - fixed) // spread if spread > 1 and is_cut else 0
            most = high + step if set(scaling.members) <= level else math.inf
            return range_of(view, scaling, max(least + step, scaling.least), most).values

        return [
            reduce(
                Interval.times,
                [*(values(g, 0) for g in up), *(values(g, 1).inverse() for g in down)],
                UNIT,
            )
            for up, down in kinds
        ]

    def ratio(low: int, high: float, _: Residue) -> Interval:
        factors = reduce(Interval.hull, control(low, high, 1))
        if len(kinds) > 1 and all(a == b or not {*a} & {*b} for a in cut for b in cut):
            fullest = _sum(control(low, high, len(kinds))).times(Interval.of(len(kinds)))
            factors = Interval(factors.low, min(factors.high, fullest.high))
        work = offset.plus(slope.times(Interval.of(low + 1)))
        return factors.times(work).times(Interval.of(max(low + 1 - fixed, 0)).inverse())

    return log_tail(ratio, start, math.inf)


def _line_over(
    view: View, own: list[int], level: set[int], start: int
) -> tuple[Interval, Interval]:
    """α and ρ such that a station with k jobs of the level adds at most α + ρ k to the sum."""
    rest = [p for p in view.at[view.station_of[own[0]]] if p not in level]
    free = [p for p in rest if view.most_in[p] >= UNLIMITED]
    held = Interval.of(sum(view.most_in[p] for p in rest if p not in free))
    offset, slope = _line(view, own, start)
    if not free:
        return offset.plus(slope.times(held)), slope
    # The same inequality bounds the mean of the free jobs, given the others.
    their_offset, their_slope = _line(view, free, start)
    stretch = UNIT.plus(their_slope.negated()).within(Interval.of(0, 1)).inverse()
    if their_slope.high >= 1:
        stretch = Interval.of(math.inf)
    crowd = their_offset.plus(held).plus(UNIT).times(stretch)
    return offset.plus(slope.times(crowd)), slope.times(stretch)


def _line(view: View, own: list[int], start: int) -> tuple[Interval, Interval]:
    """With n jobs at the station, Σ load · b / f · (n + 1) / min(n + 1, servers) ≤ α + ρ n."""
    i = view.station_of[own[0]]
    most, knee = endless(view.most_at[i]), max(start // 8, 1)

    def per_job(low: int, high: float) -> Decimal:
        whole = view.at[i]
        steps = []
        for p in own:
            step = _load(view, [p]).times(
                product_of(view, view.speed(p), low + 1, high + 1).inverse()
            )
            for scaling in view.filters[p]:
                least = low if scaling.members == whole else 0
                step = step.times(range_of(view, scaling, least, high).values)
            steps.append(step)
        busy = Interval.of(min(low + 1, endless(int(view.servers[i]))))
        return _sum(steps).times(busy.inverse()).high

    slope = per_job(knee, most) if most > knee else Decimal(0)
    edges = [0, *(2**k for k in range(knee.bit_length()) if 2**k < knee), knee + 1]
    excess = [(per_job(a, b - 1) - slope) * b for a, b in pairwise(edges) if slope.is_finite()]
    offset = max([Decimal(0), *excess]) + slope
    return Interval(offset, offset), Interval(slope, slope)
