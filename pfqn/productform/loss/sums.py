"""Expectations under independent weights that linear limits cut off.

Each limit gets one more variable, its free places, which turns it into an equation. A condition on
a limit's total, or a weight of that total, is then one on a single variable like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.productform.kaufman_roberts import BYTES_PER_CELL, Lattice
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.graph import reachable

# For some variables, a function that is not negative, as its values at 0, 1, 2, ...
Question = Mapping[int, Array]
_STEPS_PER_SECOND = 1e8
_MOST_STEPS = 1e12
_ROUNDING = 8 * np.finfo(np.longdouble).eps


class Variable(NamedTuple):
    """It runs from `least` to len(ratios) - 1, and ratios[n] is the weight of n over that of n - 1.

    One unit takes so many `places` of some limits.
    """

    least: int
    ratios: Array
    places: Mapping[int, int]

    @property
    def logs(self) -> Array:
        logs = np.full(len(self.ratios), -np.inf, np.longdouble)
        logs[self.least] = 0
        logs[self.least + 1 :] = np.cumsum(np.log(self.ratios[self.least + 1 :]))
        return logs


def free_places(limit: int, most: int, least: int = 0) -> Variable:
    return Variable(least, np.ones(most + 1, np.longdouble), {limit: 1})


class LossSums:
    """The variables take exactly `totals` places. Those that share no limit are independent."""

    def __init__(
        self, variables: Sequence[Variable], totals: Sequence[int], budget: Budget
    ) -> None:
        size = len(variables)
        links = [[size + j for j in own.places] for own in variables]
        links += [[i for i in range(size) if j in variables[i].places] for j in range(len(totals))]
        self.parts: list[_Part] = []
        self._part_of: dict[int, _Part] = {}
        for i in range(size):
            if i not in self._part_of:
                members = sorted(own for own in reachable(links, [i]) if own < size)
                self.parts.append(_Part({k: variables[k] for k in members}, totals, budget))
                self._part_of |= dict.fromkeys(members, self.parts[-1])

    def stop_the_clock(self) -> None:
        for part in self.parts:
            part.budget = part.budget.untimed()

    @property
    def log_constant(self) -> Any:
        return sum(part.log_constant for part in self.parts)

    def distribution(self, i: int) -> Array:
        return self._part_of[i].distribution(i)

    def expect(self, questions: Sequence[Question]) -> Array:
        """The mean of each product of functions."""
        found = np.ones(len(questions), np.longdouble)
        for part in self.parts:
            own = [{i: t for i, t in each.items() if i in part.variables} for each in questions]
            with np.errstate(divide="ignore", under="ignore"):
                found *= part.expect(own)
        return found


class _Task(NamedTuple):
    """The weights of the `last` variable's values, with functions at some others."""

    last: int
    others: Question

    @property
    def key(self) -> Any:
        return self.last, tuple((i, id(table)) for i, table in sorted(self.others.items()))


class _Part:
    def __init__(
        self, variables: dict[int, Variable], totals: Sequence[int], budget: Budget
    ) -> None:
        self.variables, self.budget = variables, budget
        limits = sorted({j for own in variables.values() for j in own.places})
        self.shape = np.array([totals[j] + 1 for j in limits], np.int64)
        self.places = {
            i: np.array([own.places.get(j, 0) for j in limits], np.int64)
            for i, own in variables.items()
        }
        self.cells = math.prod(totals[j] + 1 for j in limits)
        depth = 6 + len(variables).bit_length()
        budget.require(float(min(self.cells, 10**200)) * BYTES_PER_CELL * depth, "Convolution")
        self.logs = {i: own.logs for i, own in variables.items()}
        self.loads = {i: load for i in variables if limits and (load := self._load(i)) is not None}
        self._heads = {i: len(self._pieces(i, None)[1]) for i in variables}
        self._marginals: dict[int, Array] = {}
        steps = self.cells * sum(n + 4 for i, n in self._heads.items() if i not in self.loads)
        if limits and steps * depth > _MOST_STEPS:
            raise TooLargeError("Convolution would take hours.\n  Lower the limits.")
        budget.check_time("Convolution", bool(limits) * steps / _STEPS_PER_SECOND)

    def _load(self, i: int) -> Any:
        """ν, if the weights are ν**n / n! as far as the limits allow."""
        (least, ratios, _), places = self.variables[i], self.places[i]
        fitting = int(((self.shape - 1)[places > 0] // places[places > 0]).min())
        if least or not 0 < fitting < len(ratios):
            return None
        loads = (ratios * np.arange(len(ratios)))[1:]
        return loads[0] if (abs(loads / loads[0] - 1) <= _ROUNDING).all() else None

    def _pieces(self, i: int, table: Array | None) -> tuple[int, Array, int, Any]:
        """The weights times a function, as the kernel takes them: a head and a geometric tail."""
        ratios, logs = self.variables[i].ratios, self.logs[i]
        logs = logs if table is None else logs + np.log(table)
        if not len(support := np.flatnonzero(logs > -np.inf)):
            return 0, logs[:1], 1, ratios[-1]
        first, last = int(support[0]), int(support[-1])
        changes = ratios[first + 1 : last + 1] != ratios[last]
        if table is not None:
            changes |= table[first:last] != table[last]
        knee = first + int(np.flatnonzero(changes).max(initial=-1)) + 1
        return first, logs[first : knee + 1], last - knee + 1, ratios[last]

    @cached_property
    def log_constant(self) -> Any:
        i = next(iter(self.variables))
        if i not in self._marginals:
            self._solve([_Task(i, {})])
        if (most := self._marginals[i].max()) == -np.inf:
            raise NotApplicableError("No state meets all of the limits.")
        with np.errstate(under="ignore"):
            return most + np.log(np.exp(self._marginals[i] - most).sum())

    def distribution(self, i: int) -> Array:
        if i not in self._marginals:
            self._solve([_Task(i, {})])
        with np.errstate(under="ignore"):
            found: Array = np.exp(self._marginals[i] - self.log_constant)
        return found

    def expect(self, questions: Sequence[Question]) -> Array:
        tasks = []
        for question in filter(None, questions):
            # The variable that would be dearest to take in is summed at the end instead.
            lengths = {i: len(self._pieces(i, own)[1]) for i, own in question.items()}
            last = max(lengths, key=lengths.__getitem__)
            tasks.append(_Task(last, {i: own for i, own in question.items() if i != last}))
        logs = self._solve(list({task.key: task for task in tasks}.values()))
        answers = iter(tasks)
        found = np.ones(len(questions), np.longdouble)
        for k, question in timed(enumerate(questions)):
            if question:
                task = next(answers)
                found[k] = (np.exp(logs[task.key] - self.log_constant) * question[task.last]).sum()
        return found

    def _solve(self, tasks: list[_Task]) -> dict[Any, Array]:
        found = {
            t.key: self._marginals[t.last]
            for t in tasks
            if not t.others and t.last in self._marginals
        }
        groups: dict[frozenset[int], list[_Task]] = {}
        for task in sorted((t for t in tasks if t.key not in found), key=lambda own: own.key[0]):
            groups.setdefault(frozenset(self.loads.keys() - _touched([task])), []).append(task)
        for poisson, own in groups.items():
            if not len(self.shape):
                found |= {task.key: self.logs[task.last] for task in own}
                continue
            lattice = Lattice(self.shape)
            if members := sorted(poisson):
                places: Integers = np.array([self.places[i] for i in members])
                lattice.start_with(places, np.array([self.loads[i] for i in members]))
            found |= self._halved(lattice, self.variables.keys() - poisson, own)
        self._marginals |= {last: own for (last, others), own in found.items() if not others}
        return found

    def _halved(
        self, lattice: Lattice, left: set[int], tasks: list[_Task]
    ) -> Iterator[tuple[Any, Array]]:
        """Take in what none of the tasks asks about, and then do so for each half of them."""
        touched = _touched(tasks)
        for i in sorted(left - touched):
            lattice.absorb(self.places[i], *self._pieces(i, None))
        if half := len(tasks) // 2:
            yield from self._halved(lattice.copy(), touched, tasks[:half])
            yield from self._halved(lattice, touched, tasks[half:])
            return
        ((last, others),) = tasks
        for i, table in others.items():
            lattice.absorb(self.places[i], *self._pieces(i, table))
        rest, logs = lattice.last_line(self.places[last]), self.logs[last].copy()
        logs[: len(rest)] += rest[: len(logs)]
        logs[len(rest) :] = -np.inf
        yield tasks[0].key, logs


def _touched(tasks: Sequence[_Task]) -> set[int]:
    return {i for task in tasks for i in (task.last, *task.others)}
