"""What the factors of a network can come to at job counts that nobody lists, and how much
probability can lie there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pfqn.errors import listing
from pfqn.model.expressions.intervals import (
    ANY_COUNT,
    NOT_NEGATIVE,
    NOTHING,
    SHARE,
    UNIT,
    Enclosure,
    Interval,
    Residue,
    enclose,
)
from pfqn.model.expressions.parser import Expression, Node, Value, uses_state
from pfqn.numerics.budget import checkpoint
from pfqn.structure.pairs import PairArrays
from pfqn.structure.policies import Policies
from pfqn.structure.scaling import Allowed, Scaling
from pfqn.structure.stations import UNLIMITED

# From this count on, an expression is taken to show its eventual form; the intervals still hold.
FAR = 10**100
# What is left out of a double beside 1, even in a figure that is nearly too small for one.
LOG_UNDERFLOW = -720.0
_MOST_PIECES = 2000
_LONGEST_PERIOD = 64
# A piece on which the ratio is known to this share is not worth halving.
_SHARP = 0.05

# Bounds on w(n + 1) / w(n) for low ≤ n ≤ high.
Ratio = Callable[[int, float, Residue], Interval]


def endless(count: int) -> float:
    return math.inf if count >= UNLIMITED else count


def unbounded_tail(names: Sequence[str]) -> str:
    """The step that says why a result is not exact."""
    return (
        f"the tail of {listing(names)} was cut off where it looked negligible, "
        "and the rates give no bound on what lies beyond"
    )


def range_of(
    view: PairArrays, scaling: Scaling, low: int, high: float, residue: Residue = ANY_COUNT
) -> Enclosure:
    """A scaling's values while its members hold from `low` to `high` jobs."""
    first, last = max(low, scaling.least, scaling.first), min(high, endless(scaling.most + 1) - 1)
    if first > last:
        return Enclosure.of(NOTHING, True)
    parts = [Enclosure.of(NOTHING, True)] * ((first, last) != (low, high))
    curve, scope = scaling.curve or (1,), view.network.scope

    def others(leaf: Node) -> Enclosure | None:
        counted = view.counted(leaf, scaling.members, scaling.station)
        if counted == scaling.members:
            return None
        most = endless(sum(view.most_in[p] for p in counted))
        is_part = set(counted) <= set(scaling.members)
        return Enclosure.of(Interval.of(0, min(most, last) if is_part else most))

    end = len(curve) - 1
    entries = range(min(first - scaling.first, end), int(min(last - scaling.first, end)) + 1)
    constants = {scope.value(own) for own in {curve[k] for k in entries} if not uses_state(own)}
    if constants:
        parts.append(Enclosure.of(Interval.of(min(constants), max(constants)), len(constants) == 1))
    for k in entries:
        if isinstance(entry := curve[k], Expression) and entry.state:
            span = max(first, scaling.first + k), last if k == end else scaling.first + k
            parts.append(enclose(entry.tree, scope, *span, others, residue))
    values = reduce(Interval.hull, (part.values for part in parts))
    values = values.within(SHARE if scaling.allowed is Allowed.PROBABILITY else NOT_NEGATIVE)
    is_steady = values.low == values.high or (len(parts) == 1 and parts[0].is_steady)
    return Enclosure.of(values, is_steady)


def product_of(
    view: PairArrays,
    scalings: Iterable[Scaling],
    low: int,
    high: float,
    residue: Residue = ANY_COUNT,
) -> Interval:
    ranges = (range_of(view, scaling, low, high, residue).values for scaling in scalings)
    return reduce(Interval.times, ranges, UNIT)


def stretch_of(view: Policies, p: int, low: int, high: float) -> Interval:
    """By how much `service_by_load` lengthens a service that begins with so many jobs."""
    scope, loads = view.network.scope, sorted(view.by_load[p], key=lambda own: view.count(own.jobs))
    starts = [*(view.count(own.jobs) for own in loads), math.inf]
    parts = [UNIT] * (low < starts[0])
    for load, start, end in zip(loads, starts, starts[1:], strict=False):
        if (first := int(max(low, start))) <= (last := min(high, end - 1)):
            share = (load.service or view.service(p)).mean(scope) / view.service(p).mean(scope)
            parts.append(
                product_of(view, view.scale(p, load), first, last).times(Interval.of(share))
            )
    return reduce(Interval.hull, parts)


def joining_of(view: Policies, p: int, low: int, high: float) -> Interval:
    """The chance that a job does not balk, where it finds so many."""
    chances, servers = [0, *view.balking.get(p, ())], int(view.servers[view.station_of[p]])
    first, last = (int(min(max(own - servers, 0), len(chances) - 1)) for own in (low, high))
    return Interval.of(1 - max(chances[first : last + 1]), 1 - min(chances[first : last + 1]))


def next_residue(residue: Residue) -> Residue:
    return (residue[0] + 1) % residue[1], residue[1]


def steady_from(
    view: PairArrays, scalings: Sequence[Scaling], last: float, most: int
) -> int | None:
    """The least count, up to `most`, from which the scalings are constant as far as `last`."""

    def is_steady(count: int) -> bool:
        return all(range_of(view, scaling, count, last).is_steady for scaling in scalings)

    if not is_steady(most):
        return None
    low = 0
    while low < most and scalings:
        middle = (low + most) // 2
        low, most = (low, middle) if is_steady(middle) else (middle + 1, most)
    return low


def period_of(view: PairArrays, scalings: Iterable[Scaling]) -> int:
    """The common multiple of each m in an `n % m`, if that is small."""

    def divisors(node: Node) -> Iterable[int]:
        if node.op == "%" and node.args[1].op in ("number", "name"):
            divisor = view.network.scope.evaluate(node.args[1])
            yield abs(divisor.numerator) or 1
        for arg in node.args:
            yield from divisors(arg)

    lasts: list[Value] = [scaling.curve[-1] for scaling in scalings if scaling.curve]
    found = math.lcm(*(m for v in lasts if isinstance(v, Expression) for m in divisors(v.tree)))
    return found if found <= _LONGEST_PERIOD else 1


class Growth(NamedTuple):
    """Over k steps, a weight's logarithm changes by k · `low` to k · `high`, ± `slack`."""

    low: float
    high: float
    slack: float


def growth_of(ratio: Ratio, low: int, high: float, period: int = 1) -> Growth:
    checkpoint()
    if high - low < period:
        return Growth(
            *ratio(low, high, (low % period, period) if low == high else ANY_COUNT).logs(), 0
        )
    lows, highs = zip(*(ratio(low, high, (k, period)).logs() for k in range(period)), strict=True)
    if not all(map(math.isfinite, highs)):
        return Growth(min(lows), max(highs), 0)
    mean = sum(highs) / period
    return Growth(sum(lows) / period, mean, sum(abs(own - mean) for own in highs))


def log_tail(ratio: Ratio, start: int, end: float, period: int = 1) -> float | None:
    """The log of a bound on Σ n · w(n) / w(start) over start < n ≤ end; None if there is none.

    The range is covered by pieces that double in length, and are halved where the weights may rise.
    """
    if end == math.inf and not growth_of(ratio, FAR, end, period).high < 0:
        return None
    total, level, at, width = -math.inf, 0.0, start, max(start, 16)
    for _ in range(_MOST_PIECES):
        if at >= end or level == -math.inf or total == math.inf:
            return total
        _, rest, slack = growth_of(ratio, at, end - 1, period)
        if rest < 0:
            gap = -math.expm1(rest)
            closing = level + slack + rest + math.log(at + 1 / gap) - math.log(gap)
            return float(np.logaddexp(total, closing))
        width = int(min(width, end - at))
        low, high, slack = growth_of(ratio, at, at + width - 1, period)
        if width > 1 and high - low > _SHARP and high > 0 and width * high > -level / 2:
            width //= 2
            continue
        piece = level + slack + max(high, width * high) + math.log(width * (at + width))
        total = float(np.logaddexp(total, piece))
        level, at, width = level + slack + width * high, at + width, 2 * width
    return None
