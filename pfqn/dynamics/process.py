"""What can happen next in a state of a process, and the exact list of its states."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from pfqn.errors import ModelError, NotApplicableError, TooLargeError, listing, quote
from pfqn.model.expressions.evaluation import (
    EXACT,
    Scope,
    StateReader,
    SymbolicConditionError,
    bind,
)
from pfqn.model.expressions.parser import ExpressionError, Node, Value
from pfqn.model.expressions.trees import names_in, substituted, tree_of
from pfqn.model.process import Process
from pfqn.model.process_reader import LEVEL, STEP
from pfqn.model.process_schema import Transition
from pfqn.model.ranges import Range
from pfqn.numerics.arithmetic import DIGITS, as_written
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.graph import closed_components

# The name of a function's transitions, unless it gives one.
UNNAMED = "move"
MOST_STATES = 1_000_000
_MOST_RULES = 100_000
_REMEMBERED = 50_000
_BYTES_PER_STATE, _BYTES_PER_MOVE = 500, 200

# A rate, the state that it leads to, and the name of the transition.
Move = tuple[Any, Hashable, str]


class Rule(NamedTuple):
    """A transition at one value of its index. `change` has positions of counts, and steps."""

    name: str
    rate: Node
    when: Node
    change: tuple[tuple[int, int], ...]


class RoundedLast(Scope):
    """Only the value of a whole expression is rounded, so sqrt(2) * sqrt(2) equals 2."""

    def __init__(self, parameters: Mapping[str, Value], digits: int = DIGITS) -> None:
        super().__init__(bind(parameters, digits).values, digits)
        self._exact = Scope(self.values, EXACT)
        with suppress(ExpressionError, SymbolicConditionError):
            self._exact = bind(parameters, EXACT)

    def evaluate(self, tree: Node, state: StateReader | None = None) -> Any:
        # The rounded value comes first, as it words the errors and refuses what is out of range.
        value = super().evaluate(tree, state)
        with suppress(ExpressionError, SymbolicConditionError):
            exact = self._exact.evaluate(tree, state)
            self._exact.applied.clear()
            if isinstance(exact, Fraction):
                return exact
            if exact.is_Rational:
                return Fraction(exact.p, exact.q)
            if (number := exact.evalf(self.digits)).is_Float:
                return Fraction(str(number))
        return value


class ProcessDynamics:
    """A state is a tuple of the counts, or whatever the process's function takes.

    Rates are fractions, or expressions in the `symbols`.
    """

    def __init__(
        self, process: Process, symbols: Mapping[str, Any] | None = None, digits: int = DIGITS
    ) -> None:
        self.process, self.names = process, list(process.counts)
        process.require_values(process.unbound().keys() - (symbols or {}).keys())
        self.scope = (
            RoundedLast(process.parameters, digits)
            if digits and not symbols
            else bind(process.parameters, digits, symbols)
        )
        self.most: list[int | None] = []
        first = []
        for name, count in process.counts.items():
            first.append(self._whole(tree_of(count.start), f"counts.{name}.start", LEVEL))
            limit = None if count.max is None else tree_of(count.max)
            self.most.append(limit and self._whole(limit, f"counts.{name}.max", LEVEL))
        self.start: Any = process.function.start if process.function else tuple(first)
        self.rules: list[Rule] = []
        for name, transition in process.transitions.items():
            self.rules += timed(self._rules(name, transition))

    def _whole(self, tree: Node, key: str, allowed: Range) -> int:
        try:
            value = self.scope.evaluate(tree)
        except ExpressionError as error:
            raise self.process.error(key, error.cause, error.fix) from None
        if not isinstance(value, Fraction):
            self.process.require_values(map(str, value.free_symbols))
        if not (isinstance(value, Fraction) and value.denominator == 1) or not (
            allowed.least <= value <= allowed.most
        ):
            raise self.process.error(key, f"it comes to {quote(value)}.", f"Give {allowed.wanted}.")
        return int(value)

    def _rules(self, name: str, transition: Transition) -> Iterator[Rule]:
        key, settings = f"transitions.{name}", [dict[str, Node]()]
        for index, ends in transition.each.items():
            first, last = (self._whole(tree_of(end), f"{key}.each", STEP) for end in ends)
            if len(self.rules) + last - first > _MOST_RULES:
                raise TooLargeError(
                    f"{key}.each makes more than {_MOST_RULES:,} transitions.\n  Shorten its range."
                )
            settings = [{index: tree_of(k)} for k in range(first, last + 1)]
        for setting in settings:
            steps = {
                self.names.index(count): self._whole(
                    substituted(tree_of(step), setting), f"{key}.change.{count}", STEP
                )
                for count, step in transition.change.items()
            }
            rate, when = (
                substituted(tree_of(v), setting) for v in (transition.rate, transition.when)
            )
            yield Rule(name, rate, when, tuple(sorted(own for own in steps.items() if own[1])))

    @cached_property
    def _readers(self) -> list[tuple[Callable[[Any], Any], Callable[[Any], Any]]]:
        return [
            (self.reader(Node("!=", (rule.when, tree_of(0)))), self.reader(rule.rate))
            for rule in self.rules
        ]

    def reader(self, tree: Node, names: Sequence[str] | None = None) -> Callable[[Any], Any]:
        """An expression as a function of the counts. It may raise an `ExpressionError`."""
        names, used = names or self.names, names_in(tree)
        read = [i for i, name in enumerate(names) if name in used]
        counts = {names[i]: Node("jobs", value=k) for k, i in enumerate(read)}
        tree, scope = substituted(tree, counts), self.scope

        @lru_cache(_REMEMBERED // (1 + len(self.rules) // 100))
        def value(own: tuple[int, ...]) -> Any:
            return scope.evaluate(tree, lambda leaf: own[leaf.value])

        return lambda state: value(tuple([state[i] for i in read]))

    def following(self, k: int, state: tuple[int, ...], sign: int = 1) -> tuple[int, ...] | None:
        """Where a rule leads, or with a `sign` of -1 where it comes from. None is out of range."""
        counts = list(state)
        for i, step in self.rules[k].change:
            counts[i] += sign * step
            if counts[i] < 0 or ((most := self.most[i]) is not None and counts[i] > most):
                return None
        return tuple(counts)

    def rate(self, k: int, state: tuple[int, ...]) -> Any:
        """That of a rule whose change stays in range."""
        (when, rate), key = self._readers[k], "when"
        try:
            if not when(state):
                return Fraction(0)
            key = "rate"
            value = rate(state)
        except ExpressionError as error:
            raise self._error(k, key, state, error.cause, error.fix) from None
        if _is_negative(value):
            fix = "A rate cannot be negative. Correct it, or rule this state out with `when`."
            raise self._error(k, key, state, f"the rate is {quote(value)}.", fix)
        return value

    def _error(self, k: int, key: str, state: Any, cause: str, fix: str) -> ModelError:
        key = f"transitions.{self.rules[k].name}.{key}"
        return self.process.error(key, f"in the state {self.describe(state)}, {cause}", fix)

    def moves(self, state: Any) -> Iterator[Move]:
        """Every event with a positive rate. One may lead back to the same state."""
        if self.process.function:
            yield from self._called(self.process.function.moves(state), state)
        for k, rule in enumerate(self.rules):
            following = self.following(k, state)
            if following is not None and (rate := self.rate(k, state)) != 0:
                yield rate, following, rule.name

    def _called(self, moves: Any, state: Hashable) -> Iterator[Move]:
        def error(cause: str, fix: str) -> ModelError:
            return self.process.error("moves", f"in the state {self.describe(state)}, {cause}", fix)

        shape = "Yield (rate, next state), or (rate, next state, name)."
        if not isinstance(moves, Iterable):
            raise error(f"it gives {quote(moves)}.", shape)
        for count, move in enumerate(timed(moves)):
            if not isinstance(move, tuple | list) or len(move) not in (2, 3):
                raise error(f"it yields {quote(move)}.", shape)
            if count > MOST_STATES:
                raise error(f"it yields more than {MOST_STATES:,} moves.", "Make them finite.")
            if (rate := exact_number(move[0])) is None or _is_negative(rate):
                raise error(f"a rate is {quote(move[0])}.", "Give a number that is not negative.")
            try:
                hash(move[1])
            except TypeError:
                fix = "Use tuples and frozensets in place of lists and sets."
                raise error("the next state is not hashable.", fix) from None
            if hasattr(rate, "free_symbols"):
                rate = with_symbols(rate, self.scope)
            if rate != 0:
                yield rate, move[1], str(move[2]) if len(move) > 2 else UNNAMED

    def describe(self, state: Any) -> str:
        if self.process.function:
            return quote(repr(state), 200)[1:-1]
        pairs = zip(self.names, state, strict=True)
        return f"({listing([f'{name} = {n}' for name, n in pairs], 12)})"

    def several_closed_sets(self, members: Sequence[Any]) -> NotApplicableError:
        """`members` has one state of each."""
        first, second = map(self.describe, members[:2])
        return NotApplicableError(
            f"The process has {len(members):,} closed sets of states, so its long run depends on "
            f"chance: one holds {first}, and another {second}.\n"
            "  Start it inside one of them, or add a transition between them."
        )


def _is_negative(value: Any) -> bool:
    return bool(value < 0 if isinstance(value, Fraction) else value.is_negative)


def exact_number(value: Any) -> Any:
    """A fraction or a sympy expression; None for all else. A float stands for its spelling."""
    if isinstance(value, Fraction):
        return value
    if hasattr(value, "free_symbols"):
        if not hasattr(value, "as_coeff_Mul") or (value.is_number and not value.is_real):
            return None
        if value.is_Float:
            return exact_number(float(value))
        return Fraction(value.p, value.q) if value.is_Rational else value
    if isinstance(value, numbers.Integral):
        return Fraction(int(value))
    if isinstance(value, numbers.Real | Decimal) and math.isfinite(value):
        return Fraction(value) if isinstance(value, Decimal) else as_written(float(value))
    return None


def with_symbols(expression: Any, scope: Scope) -> Any:
    """The user's symbols are matched with the parameters by name, and are otherwise positive."""
    import sympy

    values = {
        own: sympy.S(scope.values.get(own.name, sympy.Symbol(own.name, positive=True)))
        for own in expression.free_symbols
    }
    values |= {own: sympy.S(as_written(float(own))) for own in expression.atoms(sympy.Float)}
    found = expression.xreplace(values)
    return Fraction(found.p, found.q) if found.is_Rational else found


class ProcessChain:
    """The states that a process reaches. `moves[k]` has (rate, number of the next state, name)."""

    def __init__(
        self, dynamics: ProcessDynamics, budget: Budget, most_states: int = MOST_STATES
    ) -> None:
        self.dynamics = dynamics
        self.states: list[Any] = [dynamics.start]
        self.index = {dynamics.start: 0}
        self.moves: list[list[tuple[Any, int, str]]] = []
        size = 0
        for state in self.states:
            self.moves.append(row := [])
            for rate, following, name in dynamics.moves(state):
                if (k := self.index.setdefault(following, len(self.states))) == len(self.states):
                    self.states.append(following)
                    size += _BYTES_PER_STATE + following.__sizeof__()
                row.append((rate, k, name))
            size += _BYTES_PER_MOVE * len(row)
            if len(self.states) > most_states or size > min(budget.memory, 2000 * most_states):
                raise TooLargeError(
                    f"The process has more than {len(self.states) - 1:,} states, which are too "
                    "many to list one by one, and they may be endless.\n"
                    "  Limit its states, or make it smaller."
                )
            budget.check_time("Listing the states")

    @cached_property
    def recurrent(self) -> list[int]:
        """The numbers of the states that are not left for good."""
        closed = closed_components([{k for _, k, _ in row} for row in self.moves])
        if len(closed) > 1:
            raise self.dynamics.several_closed_sets([self.states[own[0]] for own in closed])
        return closed[0]

    def rates(self) -> list[dict[int, Any]]:
        """The generator on the recurrent states, without its diagonal."""
        position = {k: place for place, k in enumerate(self.recurrent)}
        rows: list[dict[int, Any]] = [{} for _ in position]
        for k, row in timed(zip(position, rows, strict=True)):
            for rate, following, _ in self.moves[k]:
                if following != k:
                    place = position[following]
                    row[place] = row[place] + rate if place in row else rate
        return rows

    @cached_property
    def counts(self) -> tuple[list[str], list[tuple[int, ...]]]:
        """The names of the counts, and their values in each state."""
        process, first = self.dynamics.process, self.states[0]
        if not process.function:
            return self.dynamics.names, self.states
        if readers := process.function.counts:
            rows = [tuple(read(state) for read in readers.values()) for state in timed(self.states)]
            for state, row in zip(self.states, rows, strict=True):
                if not _are_counts(row):
                    cause = f"in the state {self.dynamics.describe(state)}, they are {row!r:.80}."
                    raise process.error("counts", cause, f"Each must be {LEVEL.wanted}.")
            return list(readers), [tuple(map(int, row)) for row in rows]
        if _are_counts(self.states):
            return ["n"], [(int(state),) for state in self.states]
        if all(
            isinstance(s, tuple) and len(s) == len(first) and _are_counts(s) for s in self.states
        ):
            names = getattr(first, "_fields", [f"n{i}" for i in range(len(first))])
            return list(names), [tuple(map(int, state)) for state in self.states]
        return [], [()] * len(self.states)


def _are_counts(values: Iterable[Any]) -> bool:
    return all(isinstance(n, numbers.Integral) and 0 <= int(n) <= LEVEL.most for n in values)
