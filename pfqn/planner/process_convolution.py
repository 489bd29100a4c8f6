"""Solving a process by convolution, from the product form that was proved for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from pfqn.dynamics.process import RoundedLast
from pfqn.errors import Fault, NotApplicableError, TooLargeError, UnstableError
from pfqn.model.expressions.parser import ONE, ExpressionError, Node
from pfqn.model.expressions.tabulation import tabulate
from pfqn.model.expressions.trees import all_of, applied, substituted
from pfqn.model.process import Process
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.loss.sums import LossSums, Variable, free_places
from pfqn.results.process import ProcessResult, result_of
from pfqn.symbolic.families.polytope import Range
from pfqn.symbolic.families.products import N
from pfqn.symbolic.process_forms import ProvedForm, SeparableRate

# An endless count is cut where what lies beyond is proved to be below this share of each figure.
_NEGLECTED = 1e-17
_MOST_TABULATED = 2**24
_BYTES_PER_ENTRY = 160
_ROUNDS = 8
# A geometric tail with a lower ratio is short, and is cut like any other.
_SLOW = 0.5
# A long table is made only where the weights fall so steeply that it may be the last.
_LONG, _STEEP = 2**16, 8


def solve_by_form(process: Process, form: ProvedForm, budget: Budget) -> ProcessResult:
    problem = _Problem(process, form, budget)
    form.require_connected([i for i, n in enumerate(problem.least) if n != problem.most[i]])
    cuts = problem.cut_tails()
    sums = LossSums(problem.variables(), [own.most or 0 for own in problem.limits], budget)
    counts = [{i: problem.values(i)} for i in range(len(process.counts))]
    found = sums.expect([*counts, *map(problem.question, form.rates.values())])
    flows = found[len(counts) :] * [_value(own.constant, 0) for own in form.rates.values()]
    if not (abs(np.append(flows, found[: len(counts)])) < 1e300).all():
        raise NotApplicableError("the figures exceed the range of machine numbers.")
    sums.stop_the_clock()
    names, lengths = list(process.counts), [len(own[i]) for i, own in enumerate(counts)]
    steps = [form.effort, _summed(len(problem.limits)), *cuts]
    steps += [f"the geometric tail of {names[i]} was summed in closed form" for i in problem.gaps]
    return result_of(
        _Law(names, sums, lengths, found, problem.gaps),
        dict(zip(form.rates, Arithmetic().published(flows).tolist(), strict=True)),
        method="convolution",
        exact=True,
        product_form=str(form),
        steps=tuple(steps),
        neglected_mass=_NEGLECTED * len(cuts) if cuts else None,
    )


def _summed(limits: int) -> str:
    if not limits:
        return "no limit ties the counts together, so each is summed alone"
    return f"convolution over {limits} linear limit{'s' * (limits != 1)}"


def _values(tree: Node, last: int, first: int = 0) -> Array:
    """A function of n at 0, ..., last. It is 0 below `first`, and NaN where it has no value."""
    values = np.zeros(last + 1, np.longdouble)
    if first <= last:
        values[first:] = _tabulated(tree, np.arange(first, last + 1))
    return values


def _value(tree: Node, n: int) -> Any:
    return np.ravel(_tabulated(tree, np.array([n])))[0]


def _tabulated(tree: Node, counts: Integers) -> Any:
    try:
        tree = substituted(tree, {"n": Node("n")})
        return tabulate(tree, lambda _: counts, RoundedLast({}), Arithmetic())
    except ExpressionError as error:
        raise NotApplicableError(f"a rate cannot be tabulated: {error.cause}") from None


class _Problem:
    """Each count lies between its `least` and its `most`, and the `limits` tie several together.

    Where a tail is geometric, `most` stands for all of it, and `gaps` has 1 less its ratio.
    """

    def __init__(self, process: Process, form: ProvedForm, budget: Budget) -> None:
        self.process, self.form, self.budget = process, form, budget
        size = len(process.counts)
        self.least: list[int] = [0] * size
        self.most: list[int | None] = [None] * size
        self.limits: list[Range] = []
        self.gaps: dict[int, Any] = {}
        for own in _without_signs(form.ranges):
            if len(own.members) > 1:
                self._add(own)
            else:
                self._narrow(own)
        for _ in range(_ROUNDS):
            for own in self.limits:
                self._narrow(own)
        guards = (own for rate in form.rates.values() for own in rate.ranges)
        for own in (own for own in guards if len(own.members) > 1):
            self._add(_primitive(own)._replace(least=None, most=None))
        self.limits = [self._closed(own) for own in self.limits]

    def _add(self, new: Range) -> None:
        new = _primitive(new)
        if min(new.weights) < 0:
            raise NotApplicableError("a product form was proved, but a limit has mixed signs.")
        for k, own in enumerate(self.limits):
            if own.weights == new.weights:
                lows, highs = (
                    [e for e in pair if e is not None]
                    for pair in zip(own[1:], new[1:], strict=True)
                )
                self.limits[k] = Range(
                    new.weights, max(lows, default=None), min(highs, default=None)
                )
                return
        self.limits.append(new)

    def _span(self, limit: Range, without: int = -1) -> tuple[int, float]:
        members = [i for i in limit.members if i != without]
        tops = (math.inf if (n := self.most[i]) is None else limit.weights[i] * n for i in members)
        return sum(limit.weights[i] * self.least[i] for i in members), sum(tops)

    def _narrow(self, limit: Range) -> None:
        for i in limit.members:
            (low, high), weight = self._span(limit, i), limit.weights[i]
            if limit.least is not None and high < math.inf:
                self.least[i] = max(self.least[i], -((int(high) - limit.least) // weight))
            if limit.most is not None:
                most = (limit.most - low) // weight
                self.most[i] = most if (old := self.most[i]) is None else min(old, most)

    def _closed(self, limit: Range) -> Range:
        low, high = self._span(limit)
        if high == math.inf:
            raise NotApplicableError("a product form was proved, but a sum of counts has no limit.")
        most = int(high) if limit.most is None else min(limit.most, int(high))
        return Range(limit.weights, max(limit.least or 0, low), most)

    def last(self, i: int) -> int:
        most = self.most[i]
        assert most is not None  # the tails have been cut
        return most

    def values(self, i: int) -> Array:
        values = np.arange(self.last(i) + 1, dtype=np.longdouble)
        if i in self.gaps:
            values[-1] += 1 / self.gaps[i] - 1
        return values

    def cut_tails(self) -> list[str]:
        notes = []
        for i, name in enumerate(self.process.counts):
            if self.most[i] is None:
                self.most[i] = self._cut(i, name)
                note = f"truncated {name} at {self.most[i]:,}, under a bound on its tail"
                notes += [note] * (i not in self.gaps)
        entries = sum(map(self.last, range(len(self.most)))) + sum(
            own.most or 0 for own in self.limits
        )
        tables = 1 + len(self.form.rates) / len(self.most)
        self.budget.require(_BYTES_PER_ENTRY * tables * entries, "Tabulating the weights")
        return notes

    def _cut(self, i: int, name: str) -> int:
        """Beyond some count each summand falls geometrically, which is proved, not seen."""
        form, least = self.form, self.least[i]
        factors = [own.factors[i] for own in form.rates.values() if i in own.factors]
        for rate in form.rates.values():
            factors += [_as_tree(own, i) for own in rate.ranges if own.members == [i]]
        last = least + 64
        while last < min(_MOST_TABULATED, self.budget.memory // _BYTES_PER_ENTRY):
            if (steady := form.steady_ratio(i, last, factors)) and _SLOW <= steady < 1:
                self.gaps[i] = Arithmetic().number(1 - steady)
                return last + 1
            ratio = _value(form.ratios[i], last)
            if ratio >= 1 and form.grows(i, last):
                cause = "it grows for ever: a higher count is never less likely than a lower one."
                fault = Fault(f"counts.{name}", cause, "Give it a `max`, or lower what adds to it.")
                raise UnstableError(fault, self.process.source)
            bound = (1 + float(ratio)) / 2
            if 0 < bound < 1 and (last < _LONG or (1 - bound) * last > _STEEP):
                tables = {own: _values(own, last, least) for own in (ONE, N, *factors)}
                if not all(np.isfinite(own).all() for own in tables.values()):
                    break
                if self._ends(i, last, tables):
                    return last
            last *= 2
        raise TooLargeError(
            f"The count {name} has no limit, and no bound on its tail is known.\n  Give it a `max`."
        )

    def _ends(self, i: int, last: int, tables: dict[Node, Array]) -> bool:
        ratios = self._ratios(i, last)
        growth = max(own[-1] / own[-2] for own in tables.values() if own[-2])
        bound = (1 + float(ratios[-1] * growth)) / 2
        with np.errstate(under="ignore", invalid="ignore"):
            logs = Variable(self.least[i], ratios, {}).logs
            weights = np.exp(logs - logs.max())
            terms = (weights * own for own in tables.values())
            is_small = all(own[-1] <= _NEGLECTED * (1 - bound) * own.sum() for own in terms)
        return bound < 1 and is_small and self.form.shrinks(i, last, [*tables], Fraction(bound))

    def _ratios(self, i: int, last: int) -> Array:
        ratios = _values(self.form.ratios[i], last, self.least[i] + 1)
        with np.errstate(invalid="ignore"):
            if not ((own := ratios[self.least[i] + 1 :]) > 0).all() or not (own < np.inf).all():
                raise NotApplicableError("a product form was proved, but cannot be tabulated.")
        ratios[-1] /= self.gaps.get(i, 1)
        return ratios

    def variables(self) -> list[Variable]:
        """The counts, and then the free places of each limit."""
        found = []
        for i, least in enumerate(self.least):
            places = {j: own.weights[i] for j, own in enumerate(self.limits) if own.weights[i]}
            found.append(Variable(least, self._ratios(i, self.last(i)), places))
        spans = ((own.most or 0) - (own.least or 0) for own in self.limits)
        return found + [free_places(j, span) for j, span in enumerate(spans)]

    def question(self, rate: SeparableRate) -> dict[int, Array]:
        tables = {i: _values(own, self.last(i), self.least[i]) for i, own in rate.factors.items()}
        for guard in map(_primitive, rate.ranges):
            if len(guard.members) == 1:
                (k,) = guard.members
                totals = np.arange(self.last(k) + 1)
            else:
                j = [own.weights for own in self.limits].index(guard.weights)
                k, (_, least, most) = len(self.least) + j, self.limits[j]
                totals = np.arange(most or 0, (least or 0) - 1, -1)
            inside = totals >= (guard.least or 0)
            inside &= totals <= (math.inf if guard.most is None else guard.most)
            tables[k] = np.where(inside, tables.get(k, np.longdouble(1)), 0)
        with np.errstate(invalid="ignore"):
            if not all(((own >= 0) & (own < np.inf)).all() for own in tables.values()):
                raise NotApplicableError("a product form was proved, but not its rates' signs.")
        return tables


def _as_tree(limit: Range, i: int) -> Node:
    """The condition on one count, as a function of n."""
    _, least, most = _primitive(limit)
    ends = [(">=", least), ("<=", most)]
    return all_of(applied(op, N, end) for op, end in ends if end is not None)


def _primitive(limit: Range) -> Range:
    """With weights that have no common divisor."""
    (weights, least, most), divisor = limit, math.gcd(*limit.weights)
    return Range(
        tuple(own // divisor for own in weights),
        least and -(-least // divisor),
        most and most // divisor,
    )


def _without_signs(ranges: Sequence[Range]) -> list[Range]:
    """Conserved sums are added to a limit that has negative weights, until it has none."""
    found = list(ranges)
    for _ in found:
        conserved = [own for own in found if own.least == own.most and min(own.weights) >= 0]
        covered = {i for own in conserved for i in own.members}
        for k, (weights, least, most) in enumerate(found):
            if (others := [w for i, w in enumerate(weights) if i not in covered]) and (
                max(others) <= 0 > min(others)
            ):
                weights, least, most = tuple(-w for w in weights), most and -most, least and -least
            for other in conserved:
                pairs = list(zip(weights, other.weights, strict=True))
                times = max((-(a // b) for a, b in pairs if a < 0 < b), default=0)
                weights, shift = tuple(a + times * b for a, b in pairs), times * (other.most or 0)
                least, most = (None if end is None else end + shift for end in (least, most))
            found[k] = Range(weights, least, most)
    return [own for own in found if own.members]


class _Law:
    def __init__(
        self,
        names: list[str],
        sums: LossSums,
        lengths: list[int],
        means: Array,
        gaps: dict[int, Any],
    ) -> None:
        self.names, self.sums, self.lengths, self.gaps = names, sums, lengths, gaps
        self.means = Arithmetic().published(means[: len(names)]).tolist()

    def mean(self, count: int) -> Any:
        return self.means[count]

    def distribution(self, count: int) -> Array:
        chances = self.sums.distribution(count)
        if count in self.gaps:
            size = math.log(_NEGLECTED) / np.log1p(-self.gaps[count])
            purpose = f"The distribution of {self.names[count]}"
            Budget.of().require(64 * float(size), purpose, "Use its mean, or `probability`.")
            tail = chances[-1] * self._in_the_tail(count, np.arange(int(size) + 1))
            chances = np.append(chances[:-1], tail)
        return Arithmetic().published(chances)

    def _in_the_tail(self, count: int, steps: Any) -> Any:
        """The share of a geometric tail that lies so many steps into it."""
        gap = self.gaps[count]
        with np.errstate(under="ignore"):
            return gap * np.exp(steps * np.log1p(-gap))

    def probability(self, counts: dict[int, int]) -> Any:
        question = {
            i: (np.arange(self.lengths[i]) == n).astype(np.longdouble) for i, n in counts.items()
        }
        for i in (i for i in self.gaps if counts.get(i, 0) >= self.lengths[i] - 1):
            question[i][-1] = self._in_the_tail(i, counts[i] - self.lengths[i] + 1)
        return Arithmetic().published(self.sums.expect([question])).item()
