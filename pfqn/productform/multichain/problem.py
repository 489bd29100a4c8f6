"""What the algorithms of this package are given, and what they give back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.numerics.budget import all_awaited, timed
from pfqn.structure.stations import UNLIMITED

T = TypeVar("T")

# The relative error that an algorithm must show.
TOLERANCE = 1e-10
ROUNDING = 2.0**-53
# Products of two such ratios, and of a scale, stay within the range of a double.
_WIDEST_SPREAD = 1e80
_SECONDS_FOR_THREADS = 0.02


class Problem(NamedTuple):
    """With k_r jobs of class r, n in all, station i weighs w_i(n) · n! · Π demands[i, r]^k_r / k_r!

    w_i(n) / w_i(n - 1) is 1 / min(n, servers), or else `curves[i][n - 1]`; beyond the station's
    `room` it is 0. All of the delays together have the demands `think`. Every class has jobs.
    """

    demands: Array
    think: Array
    populations: Integers
    servers: Integers
    room: Integers
    curves: Mapping[int, Array] = EMPTY

    @property
    def jobs(self) -> int:
        return int(self.populations.sum())

    @property
    def most(self) -> Integers:
        """The most jobs that each station can come to hold."""
        most: Integers = np.minimum(self.room, (self.demands > 0) @ self.populations)
        return most

    @property
    def is_plain(self) -> bool:
        """Whether every station has constant servers and no limit."""
        return not self.curves and bool((self.room == UNLIMITED).all())

    @property
    def is_in_range(self) -> bool:
        """Whether the kernels, which work in doubles, can hold its numbers."""
        columns = [*np.vstack([self.demands, self.think]).T, *self.curves.values()]
        positive = [own[own > 0] for own in columns if own.any()]
        return all(own.max() / _WIDEST_SPREAD < own.min() for own in positive)

    def ratios(self, i: int, count: int) -> Array:
        """w_i(n) / w_i(n - 1), for n from 1 to `count`. A curve's last entry holds on."""
        n = np.arange(1, count + 1)
        if i in self.curves:
            ratios = self.curves[i][np.minimum(n, len(self.curves[i])) - 1]
        else:
            ratios = 1 / np.minimum(n, self.servers[i]).astype(np.longdouble)
        return np.where(n <= self.room[i], ratios, 0)

    def with_job_at(self, i: int | None) -> Problem:
        """With a last class, of one job that never leaves station i, or else the delay."""
        column = np.arange(len(self.demands)) == i
        return self._replace(
            demands=np.column_stack([self.demands, column]),
            think=np.append(self.think, i is None),
            populations=np.append(self.populations, 1),
        )


class Layout(NamedTuple):
    """A problem, the `queues` among the given stations, and the `classes` that have jobs."""

    problem: Problem
    queues: Integers
    classes: Integers

    @classmethod
    def of(
        cls,
        demands: Array,
        populations: Integers,
        servers: Integers,
        room: Integers,
        curves: Mapping[int, Array] = EMPTY,
        apart: Sequence[int] = (),
    ) -> Layout:
        """Stations at which no job waits become the delay, unless they are to be kept `apart`."""
        classes = np.flatnonzero(populations)
        demands, populations = demands[:, classes].astype(np.longdouble), populations[classes]
        visiting = (demands > 0) @ populations
        room = np.where(room < visiting, room, UNLIMITED)
        waits: Flags = (servers < visiting) | (room < visiting)
        waits[[*curves, *apart]] = True
        queues = np.flatnonzero(waits)
        # Every algorithm may count on one queue.
        rows = demands[queues] if len(queues) else 0 * demands[:1]
        kept = queues if len(queues) else np.zeros(1, np.int64)
        problem = Problem(
            demands=rows,
            think=demands[~waits].sum(axis=0),
            populations=populations,
            servers=servers[kept] if len(queues) else np.ones(1, np.int64),
            room=room[kept],
            curves={k: curves[i] for k, i in enumerate(queues.tolist()) if i in curves},
        )
        return cls(problem, queues, classes)

    def spread(self, solution: Solution, demands: Array) -> tuple[Array, Array]:
        """The throughputs and the queue lengths, in the shape of the given `demands`."""
        throughputs = np.zeros(demands.shape[1], np.longdouble)
        throughputs[self.classes] = solution.throughputs
        queues = demands * throughputs
        queues[np.ix_(self.queues, self.classes)] = solution.queues[: len(self.queues)]
        return throughputs, queues


class Reward(NamedTuple):
    """A function of one station's jobs, from none to its `most`. It is never negative."""

    station: int
    values: Array


class Term(NamedTuple):
    """Σ weight · rewards over the states with one job of a class fewer, divided by G(N).

    It is defined for the classes that visit the `first` station. The `second` is another one.
    """

    first: Reward
    second: Reward | None = None


class Solution(NamedTuple):
    """`throughputs` are G(N - e_r) / G(N). `means` has a row of classes for each term."""

    log_g: Any
    throughputs: Array
    queues: Array
    means: Array
    note: str


class UncertifiedError(Exception):
    """An algorithm could not show that its error is within the `TOLERANCE`."""


class Plan(NamedTuple):
    """What an algorithm expects to take on one core.

    `run` gets the seconds after which another algorithm would have been the better choice. If it
    cannot show its accuracy, the `fallback` joins the other plans.
    """

    method: str
    seconds: float
    memory: float
    run: Callable[[float], Any]
    fallback: Plan | None = None


class Outpaced(NamedTuple):
    """An algorithm stopped estimating, since it needs at least this, which is too much."""

    method: str
    seconds: float
    memory: float


def queue_terms(problem: Problem) -> list[Term]:
    """Times its demand, each gives the mean jobs of a class at one station."""
    return [
        Term(Reward(i, np.arange(1, most + 2) * problem.ratios(i, most + 1)))
        for i, most in timed(enumerate(problem.most.tolist()))
    ]


def solution_of(
    problem: Problem, log_g: Any, throughputs: Array, means: Array, note: str
) -> Solution:
    """From `means` that start with those of the `queue_terms`. The jobs must add up."""
    size = len(problem.demands)
    queues = np.where(problem.demands > 0, problem.demands * means[:size], 0)
    jobs = queues.sum(axis=0) + problem.think * throughputs
    if not (abs(jobs / problem.populations - 1) < TOLERANCE / 4).all():
        raise UncertifiedError
    return Solution(log_g, throughputs, queues, means[size:], note)


def by_second(terms: Sequence[Term]) -> list[tuple[Reward | None, list[int]]]:
    """The positions of the terms that share each second reward, those with none first."""
    groups: dict[int, tuple[Reward | None, list[int]]] = {id(None): (None, [])}
    for k, term in enumerate(terms):
        groups.setdefault(id(term.second), (term.second, []))[1].append(k)
    return list(groups.values())


def log_factorials(most: int) -> Array:
    logs = np.log(np.maximum(np.arange(most + 1), 1).astype(np.longdouble))
    return np.cumsum(logs)


def side_by_side(
    calls: Sequence[Callable[[], T]], threads: int, seconds: float, watch: Watch
) -> list[T]:
    """The calls take so many `seconds` in all, and their kernels share the `watch`."""
    if threads < 2 or len(calls) < 2 or seconds < _SECONDS_FOR_THREADS:
        return [call() for call in calls]
    try:
        return all_awaited(calls, threads)
    except BaseException:
        watch.cancelled = True
        raise
