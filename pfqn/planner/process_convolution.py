"""Solving a process by convolution, from the product form that was proved for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from pfqn.errors import Fault, NotApplicableError, TooLargeError, UnstableError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import ONE, ExpressionError, Node
from pfqn.model.expressions.tabulation import tabulate
from pfqn.model.expressions.trees import all_of, applied, substituted
from pfqn.model.process import Process
from pfqn.numerics.arithmetic import Arithmetic, Array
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


def solve_by_form(process: Process, form: ProvedForm, budget: Budget) -> ProcessResult:
    problem = _Problem(process, form, budget)
    form.require_connected([i for i, n in enumerate(problem.least) if n != problem.most[i]])
    cuts = problem.cut_tails()
    sums = LossSums(problem.variables(), [own.most or 0 for own in problem.limits], budget)
    counts = [{i: np.arange(problem.last(i) + 1)} for i in range(len(process.counts))]
    found = sums.expect([*counts, *map(problem.question, form.rates.values())])
    flows = found[len(counts) :] * [_values(own.constant, 0)[0] for own in form.rates.values()]
    if not (abs(flows) < 1e300).all():
        raise NotApplicableError("the rates exceed the range of machine numbers.")
    sums.stop_the_clock()
    steps = [form.effort, f"convolution over {_limits(len(problem.limits))}", *cuts]
    return result_of(
        _Law(list(process.counts), sums, [len(own[i]) for i, own in enumerate(counts)], found),
        dict(zip(form.rates, Arithmetic().published(flows).tolist(), strict=True)),
        method="convolution",
        exact=True,
        product_form=str(form),
        steps=tuple(steps),
        neglected_mass=_NEGLECTED * len(cuts) if cuts else None,
    )


def _limits(count: int) -> str:
    return f"{count} linear limit{'s' * (count != 1)}"


def _values(tree: Node, last: int, first: int = 0) -> Array:
    """A function of n at 0, ..., last. It is 0 below `first`, and NaN where it has no value."""
    values, counts = np.zeros(last + 1, np.longdouble), np.arange(first, last + 1)
    try:
        if len(counts):
            values[first:] = tabulate(
                substituted(tree, {"n": Node("n")}), lambda _: counts, Scope({}), Arithmetic()
            )
    except ExpressionError as error:
        raise NotApplicableError(f"a rate cannot be tabulated: {error.cause}") from None
    return values


class _Problem:
    """Each count lies between its `least` and its `most`, and the `limits` tie several together."""

    def __init__(self, process: Process, form: ProvedForm, budget: Budget) -> None:
        self.process, self.form, self.budget = process, form, budget
        size = len(process.counts)
        self.least: list[int] = [0] * size
        self.most: list[int | None] = [None] * size
        self.limits: list[Range] = []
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

    def cut_tails(self) -> list[str]:
        notes = []
        for i, name in enumerate(self.process.counts):
            if self.most[i] is None:
                self.most[i] = self._cut(i, name)
                notes.append(f"truncated {name} at {self.most[i]:,}, under a bound on its tail")
        entries = sum(map(self.last, range(len(self.most)))) + sum(
            own.most or 0 for own in self.limits
        )
        tables = 1 + len(self.form.rates) / len(self.most)
        self.budget.require(_BYTES_PER_ENTRY * tables * entries, "Tabulating the weights")
        return notes

    def _cut(self, i: int, name: str) -> int:
        """Beyond some count each summand falls geometrically, which is proved, not seen."""
        form, least = self.form, self.least[i]
        factors = [ONE, N, *(own.factors[i] for own in form.rates.values() if i in own.factors)]
        for rate in form.rates.values():
            factors += [_as_tree(own, i) for own in rate.ranges if own.members == [i]]
        last = least + 64
        while last < min(_MOST_TABULATED, self.budget.memory // _BYTES_PER_ENTRY):
            ratios = self._ratios(i, last)
            if ratios[-1] >= 1 and form.grows(i, last):
                cause = "it grows for ever: a higher count is never less likely than a lower one."
                fault = Fault(f"counts.{name}", cause, "Give it a `max`, or lower what adds to it.")
                raise UnstableError(fault, self.process.source)
            if (bound := (1 + float(ratios[-1])) / 2) < 1:
                with np.errstate(under="ignore", invalid="ignore"):
                    logs = Variable(least, ratios, {}).logs
                    terms = [np.exp(logs - logs.max()) * _values(f, last, least) for f in factors]
                is_small = all(own[-1] <= _NEGLECTED * (1 - bound) * own.sum() for own in terms)
                if is_small and form.shrinks(i, last, factors, Fraction(bound)):
                    return last
            last *= 2
        raise TooLargeError(
            f"The count {name} has no limit, and no bound on its tail is known.\n  Give it a `max`."
        )

    def _ratios(self, i: int, last: int) -> Array:
        ratios = _values(self.form.ratios[i], last, self.least[i] + 1)
        with np.errstate(invalid="ignore"):
            if not ((own := ratios[self.least[i] + 1 :]) > 0).all() or not (own < np.inf).all():
                raise NotApplicableError("a product form was proved, but cannot be tabulated.")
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
        for k, (weights, least, most) in enumerate(found):
            for other in conserved:
                pairs = list(zip(weights, other.weights, strict=True))
                times = max((-(a // b) for a, b in pairs if a < 0 < b), default=0)
                weights, shift = tuple(a + times * b for a, b in pairs), times * (other.most or 0)
                least, most = (None if end is None else end + shift for end in (least, most))
            found[k] = Range(weights, least, most)
    return [own for own in found if own.members]


class _Law:
    def __init__(self, names: list[str], sums: LossSums, lengths: list[int], means: Array) -> None:
        self.names, self.sums, self.lengths = names, sums, lengths
        self.means = Arithmetic().published(means[: len(names)]).tolist()

    def mean(self, count: int) -> Any:
        return self.means[count]

    def distribution(self, count: int) -> Array:
        return Arithmetic().published(self.sums.distribution(count))

    def probability(self, counts: dict[int, int]) -> Any:
        question = {
            i: (np.arange(self.lengths[i]) == n).astype(np.longdouble) for i, n in counts.items()
        }
        return Arithmetic().published(self.sums.expect([question])).item()
