"""A process of one size, whose parameters without values are positive symbols."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any

import sympy

from pfqn.dynamics.process import ProcessChain, ProcessDynamics
from pfqn.model.expressions.evaluation import EXACT, SymbolicConditionError, bind
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.numerics.progress import Progress
from pfqn.symbolic.algebra import Algebra, Exact
from pfqn.symbolic.assumptions import Assumptions
from pfqn.symbolic.domain import Relation
from pfqn.symbolic.setting import Values


class ProcessSetting(Values):
    def __init__(self, process: Process, assume: Any, budget: Budget, most_states: int) -> None:
        self.process, self.budget = process, budget
        self.progress, self.algebra = Progress(), Algebra()
        free = {name: sympy.Symbol(name, positive=True) for name in sorted(process.unbound())}

        def listed(symbols: dict[str, Any]) -> ProcessChain:
            try:
                return ProcessChain(ProcessDynamics(process, symbols, EXACT), budget, most_states)
            except SymbolicConditionError:
                guards = (own for key, own in process.expressions() if key.endswith(".when"))
                process.require_values({name for own in guards for name in own.names})
                raise

        self.chain = listed(free)
        free |= {symbol.name: symbol for rate in self._rates for symbol in rate.free_symbols}
        factors = {own for rate in self._rates for own in [sympy.factor(rate)] if own.free_symbols}
        valid = [Relation(">", own) for own in sorted(factors, key=str) if not own.is_positive]
        self.has_ranges = bool(valid)
        self.assumptions = Assumptions(assume, bind(process.parameters, EXACT, free).values)
        equal, self.domain = self.assumptions.resolved(free.values(), valid)
        self.symbols = {name: free[name].subs(equal) for name in sorted(free)}
        if equal:
            self.chain = listed(self.symbols)
            del self._rates

    @cached_property
    def _rates(self) -> set[Any]:
        """Those that are no plain fractions."""
        rates = (rate for row in self.chain.moves for rate, _, _ in row)
        return {rate for rate in rates if not isinstance(rate, Fraction)}

    @cached_property
    def rates(self) -> list[dict[int, Exact]]:
        number = self.algebra.number
        return [{j: number(rate) for j, rate in row.items()} for row in self.chain.rates()]

    def points(self, values: Iterable[Any]) -> Iterator[dict[Any, Any]]:
        return self.domain.points(set().union(*(value.free_symbols for value in values)))

    def state(self, k: int) -> Any:
        """As a counterexample shows it."""
        state = self.chain.states[k]
        return (
            state if self.process.function else dict(zip(self.process.counts, state, strict=True))
        )
