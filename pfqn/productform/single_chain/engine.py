"""What convolution and MVA share: the route from a product form to its expectations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pfqn.catalog.weights import Factors
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.single_chain.rewards import (
    ALL_JOBS,
    ALONE,
    FIRST,
    LAST,
    LENGTH,
    SERVERS,
    START,
    STATION,
    Packer,
    Rows,
    tightened,
)
from pfqn.productform.single_chain.shortcuts import Plain, plain_network, plain_terms


class Engine(ABC):
    """One method in one arithmetic. `notes` records the algorithms that it came to use."""

    method: ClassVar[str]

    def __init__(self, arithmetic: Arithmetic, budget: Budget) -> None:
        self.arithmetic = arithmetic
        self.budget = budget
        self.notes: dict[str, None] = {}
        # While another method stands ready, decline rather than take a very slow route.
        self.has_alternative = False

    @abstractmethod
    def log_weights(self, factors: Factors, stations: Integers, counts: Integers) -> Array:
        """log g_i(n) for each station i and count n."""

    @abstractmethod
    def takes(self, plain: Plain) -> bool:
        """Whether `solve_plain` suits this network."""

    @abstractmethod
    def solve_plain(self, demands: Array, population: int, think: Any, /) -> tuple[Any, Any, Array]:
        """A `PlainSolver`."""

    @abstractmethod
    def sums(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        """log G and the expectations, for tight factors. The first term must be the constant 1."""

    def note(self, algorithm: str) -> None:
        self.notes[algorithm] = None

    def narrowed(self, factors: Factors, low: Integers, high: Integers) -> tuple[Factors, Any]:
        """The factors on the feasible part of a smaller range, and the log G that this drops."""
        low, high = tightened(low, high, factors.population)
        raised = np.flatnonzero(low != factors.low)
        dropped = self.log_weights(factors, raised, low[raised]).sum() if len(raised) else 0
        return factors._replace(low=low, high=high), dropped

    def log_constant(self, factors: Factors) -> Any:
        """log G of tight factors, to the last digits that joint probabilities need."""
        if (factors.low == factors.high).all():
            return self.arithmetic.number(0)
        packer = Packer(self.arithmetic.dtype)
        packer.add([int(np.argmax(factors.high - factors.low))])
        return self.sums(factors, packer.packed(), np.array([[0, ALONE]]))[0]

    def expect(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        """log G and each term's expectation, for tight factors."""
        scales, terms = self._simplified(factors, rewards, terms)
        todo = (terms[:, 0] != ALONE) & (scales != 0)
        values = self.arithmetic.full(len(terms), 1)
        plain = plain_network(factors)
        log_g = None
        if plain and self.takes(plain):
            log_g, found, known = plain_terms(
                factors, plain, self.solve_plain, self.arithmetic, rewards, terms[todo]
            )
            values[todo] = found
            todo[todo] = ~known
            kind = (
                f"the dual network of {plain.population:,} holes" if plain.of_holes else "the jobs"
            )
            self.note(f"one pass over {kind}, which no limit binds")
        if log_g is None or todo.any():
            # One more reward, the constant 1, at a station that is asked about anyway.
            station = rewards.rows[terms[np.argmax(todo), 0], STATION]
            one = np.array([[station, 0, ALL_JOBS, 0, 0, 0, 0]])
            asked = np.concatenate([[[len(rewards.rows), ALONE]], terms[todo]])
            rewards = Rows(np.concatenate([rewards.rows, one]), rewards.pool)
            log_g, found = self.sums(factors, rewards, asked)
            values[todo] = found[1:]
        return log_g, values * scales

    def _simplified(
        self, factors: Factors, rewards: Rows, terms: Integers
    ) -> tuple[Array, Integers]:
        """Take out the rewards that are constant on their station's range, as factors."""
        rows = rewards.rows
        low, high = factors.low[rows[:, STATION]], factors.high[rows[:, STATION]]
        empty = np.maximum(rows[:, FIRST], low) > np.minimum(rows[:, LAST], high)
        steady = (rows[:, FIRST] <= low) & (rows[:, LAST] >= high) & (rewards.steady_from() <= low)
        scales = self.arithmetic.full(len(rows) + 1, 1)
        if not (empty | steady).any():
            return scales[terms[:, 0]], terms
        flat = np.flatnonzero(steady)
        levels = rewards.pool[np.maximum(rows[flat, START] + rows[flat, LENGTH] - 1, 0)]
        scales[flat] = scales[flat] * levels * np.maximum(rows[flat, SERVERS], 1)
        scales[:-1][empty] = self.arithmetic.number(0)
        kept = np.where(np.append(steady, True)[terms], ALONE, terms)
        kept = np.where(kept[:, :1] == ALONE, kept[:, ::-1], kept)
        return scales[terms[:, 0]] * scales[terms[:, 1]], kept


def head_lengths(factors: Factors, rows: Rows) -> Integers:
    """How many entries of each factor come before its geometric tail."""
    knees = np.minimum(np.maximum(rows.steady_from() - 1, factors.low), factors.high)
    lengths: Integers = knees - factors.low
    return lengths
