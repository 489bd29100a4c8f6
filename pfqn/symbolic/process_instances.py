"""A process at one size and one value of its rates: it refutes a claim, or checks its proof."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache
from typing import Any

import sympy

from pfqn.dynamics.process import ProcessDynamics
from pfqn.errors import ModelError, NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.expressions.evaluation import EXACT, Scope
from pfqn.model.expressions.parser import ExpressionError, Node
from pfqn.model.expressions.trees import all_of
from pfqn.model.process import Process
from pfqn.numerics.budget import checkpoint
from pfqn.numerics.graph import closed_components
from pfqn.symbolic.families.exposition import Point
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.process_finite import Flow, cancels, flows_of, sides_of
from pfqn.symbolic.process_weights import Candidate, Weights
from pfqn.symbolic.translation import to_sympy
from pfqn.symbolic.verdict import Counterexample

State = tuple[int, ...]
Moves = dict[State, list[tuple[Any, Any, str]]]
# How many rules may be tried: to list a whole chain, and to walk to a state of a larger one.
_WHOLE, _WALK = 3000, 150_000
_NEAR = 40


class Instances:
    """`symbols` has what each parameter with no value stands for, in the family's variables."""

    def __init__(
        self, process: Process, candidate: Candidate, family: Family, symbols: Mapping[str, Node]
    ) -> None:
        self.process, self.candidate, self.family, self.symbols = (
            process,
            candidate,
            family,
            symbols,
        )
        self._whole: set[Any] = set()
        self._has_transient_states = False

    def check(self, point: Point, invariants: Sequence[Node]) -> Counterexample | bool:
        given = {name: point[name] for name in (*self.family.sizes, *self.family.symbols)}
        if (key := tuple(given.items())) in self._whole:
            return False
        target = tuple(int(point[count]) for count in self.family.counts)
        try:
            scope = Scope(given, EXACT)
            values = given | {name: scope.evaluate(own) for name, own in self.symbols.items()}
            dynamics = ProcessDynamics(self.process, values, EXACT)
            walk = _Walk(dynamics, dynamics.reader(all_of(invariants)))
            states = walk.whole()
            if states is not None:
                self._whole.add(key)
                self._has_transient_states |= len(states) < len(walk.moves)
                walk.moves = {state: walk.moves[state] for state in states}
            elif not self._has_transient_states:  # else a state that is reached may not recur
                states = walk.around(target)
            if not states:
                return False
            return self._failure(dynamics, walk.moves, states, given) or True
        except TimeLimitError:
            raise
        except (ModelError, ExpressionError, NotApplicableError, TooLargeError):
            return False

    def _failure(
        self, dynamics: ProcessDynamics, moves: Moves, states: list[State], given: Point
    ) -> Counterexample | None:
        weights = Weights(self.candidate, dynamics, dynamics.names)
        parts = cache(lambda state: weights.parts(state, state))
        flows_at = flows_of(moves, parts)
        values = {name: sympy.S(dynamics.scope.values[name]) for name in self.symbols}
        sizes = {name: int(given[name]) for name in self.family.sizes}
        for state in states:
            for own in (state, *(to for _, to, _ in moves[state] if to in moves)):
                weight = sympy.nan if None in parts(own) else _sign_of(parts(own))
                if weight is sympy.nan or weight.is_positive is False:
                    weight = weight if weight is sympy.nan else sympy.Mul(*parts(own))
                    named = dict(zip(dynamics.names, own, strict=True))
                    return Counterexample(named, None, None, None, values, weight, sizes, weight)
        for state in states:
            checkpoint()
            try:
                flows = flows_at(state)
            except (TypeError, ZeroDivisionError):  # the weight of a state before it has no value
                continue
            if not cancels(flows) and (value := sides_of(flows)[2]).is_zero is False:
                with suppress(ModelError, NotApplicableError, TypeError, ZeroDivisionError):
                    flows = self._in_symbols(state, flows, sizes)
                inflow, outflow, residual = sides_of(flows)
                named = dict(zip(dynamics.names, state, strict=True))
                return Counterexample(named, inflow, outflow, residual, values, value, sizes)
        return None

    def _in_symbols(self, state: State, flows: list[Flow], sizes: dict[str, int]) -> list[Flow]:
        """The same flows, with the rates as symbols."""
        known = {name: sympy.Symbol(name, positive=True) for name in self.family.symbols}
        known |= {name: sympy.S(size) for name, size in sizes.items()}
        values = {name: to_sympy(own, known) for name, own in self.symbols.items()}
        values |= {name: Fraction(size) for name, size in sizes.items()}
        dynamics = ProcessDynamics(self.process, values, EXACT)
        weights = Weights(self.candidate, dynamics, dynamics.names)
        sources = {state, *(flow.other for flow in flows if flow.sign > 0)}
        moves = {own: list(dynamics.moves(own)) for own in sources}
        return flows_of(moves, lambda own: weights.parts(own, own))(state)


def _sign_of(parts: Sequence[Any]) -> Any:
    signs = ((own > 0) - (own < 0) if isinstance(own, Fraction) else own for own in parts)
    return sympy.Mul(*signs)


class _Walk:
    """The states in `moves` have been reached. One that `may_occur` is not known not to be."""

    def __init__(self, dynamics: ProcessDynamics, may_occur: Callable[[State], Any]) -> None:
        self.dynamics, self.may_occur = dynamics, may_occur
        self.moves: Moves = {}
        self._rules = max(1, len(dynamics.rules))

    def _visit(self, state: State) -> list[State]:
        if state not in self.moves:
            checkpoint()
            self.moves[state] = list(self.dynamics.moves(state))
        return [following for _, following, _ in self.moves[state]]

    def whole(self) -> list[State] | None:
        """The recurrent states, nearest to the start first, if the chain is small."""
        states, number = [self.dynamics.start], {self.dynamics.start: 0}
        for state in states:
            for following in self._visit(state):
                if number.setdefault(following, len(states)) == len(states):
                    states.append(following)
            if len(self.moves) > max(_WHOLE // self._rules, _NEAR):
                return None
        closed = closed_components([{number[to] for _, to, _ in self.moves[s]} for s in states])
        return [states[k] for k in closed[0]] if len(closed) == 1 else []

    def around(self, target: State) -> list[State]:
        """States whose flows are all known, near the start and near the target."""

        def distance(state: State) -> int:
            return sum(abs(a - b) for a, b in zip(state, target, strict=True))

        first = list(self.moves)[:_NEAR]
        seen = {self.dynamics.start}
        heap, since = [(0, self.dynamics.start)], 0
        while heap and since < 10 * _NEAR and len(seen) * self._rules < _WALK:
            for following in self._visit(heapq.heappop(heap)[1]):
                if following not in seen:
                    seen.add(following)
                    heapq.heappush(heap, (distance(following), following))
            since += target in self.moves
            if since > _NEAR and self._is_known(target):
                break
        last = heapq.nsmallest(_NEAR // 4, self.moves, key=distance)
        return [state for state in dict.fromkeys(first + last) if self._is_known(state)]

    def _is_known(self, state: State) -> bool:
        """Whether every state that may lead to it has been reached."""
        for k in range(len(self.dynamics.rules)):
            before = self.dynamics.following(k, state, -1)
            is_open = before is not None and before not in self.moves and self.may_occur(before)
            if is_open and self.dynamics.rate(k, before) != 0:  # type: ignore[arg-type]
                return False
        return True
