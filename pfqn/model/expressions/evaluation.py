"""Exact evaluation of expressions.

Numbers are fractions. An irrational result is rounded to `digits` places and carried on as a
fraction. A parameter may also be a sympy symbol, which makes the result a sympy expression.
With `digits` of EXACT nothing is rounded, and an irrational result is a sympy expression too.
"""

from __future__ import annotations

import decimal
import math
import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from typing import Any

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.parser import MAX_EXPONENT, Expression, ExpressionError, Node, Value
from pfqn.numerics.arithmetic import DIGITS, as_written

EXACT = 0
_MAX_BITS = 14_000
_MAX_FACTORIAL = 1450

COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

# Gives the value of a state variable: a leaf `n`, `n[CLASS]` or `jobs[STATION]`.
StateReader = Callable[[Node], Any]


class UnboundParameterError(ExpressionError):
    """An expression uses a parameter that has no value."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"the parameter {name} has no value.",
            f"Give it one under `parameters`, or with `--set {name}=VALUE`.",
        )
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return UnboundParameterError, (self.name,)


class SymbolicConditionError(NotApplicableError):
    """A condition is true for some values of its symbols, and may be false for others."""

    def __str__(self) -> str:
        return (
            f"undecided: an expression branches on {self.args[0]}, which depends on a symbol.\n"
            "  Give the parameters in it values."
        )


class Scope:
    """Values of the parameters, and a precision: all that a constant needs to be evaluated."""

    def __init__(self, values: Mapping[str, Any], digits: int = DIGITS) -> None:
        self.values = dict(values)
        self.digits = digits
        self._constants: dict[str, Any] = {}
        # Each operation on symbols, with its arguments. Sympy may cancel one that has no value.
        self.applied: set[tuple[str, tuple[Any, ...]]] = set()

    def value(self, value: Value, state: StateReader | None = None) -> Any:
        if not isinstance(value, Expression):
            return as_written(value)
        if value.state:
            return self.evaluate(value.tree, state)
        if value.text not in self._constants:
            self._constants[value.text] = self.evaluate(value.tree)
        return self._constants[value.text]

    def known(self, value: Value | None) -> Any:
        """A constant's value; None if it is absent, reads the state, or lacks a parameter."""
        if not isinstance(value, Expression):
            return value
        try:
            return None if value.state else self.value(value)
        except UnboundParameterError:
            return None

    def evaluate(self, tree: Node, state: StateReader | None = None) -> Any:
        try:
            return self._walk(tree, state)
        except ZeroDivisionError:
            raise ExpressionError(
                "the expression divides by zero.", "Guard the division with `a if c else b`."
            ) from None
        except (decimal.Overflow, decimal.Underflow):
            raise _runaway() from None
        except decimal.InvalidOperation:
            raise _undefined() from None

    def _walk(self, node: Node, state: StateReader | None) -> Any:
        op = node.op
        if op == "number":
            return node.value
        if op == "name":
            if node.value not in self.values:
                raise UnboundParameterError(node.value)
            return self.values[node.value]
        if op in ("n", "jobs"):
            if state is None:
                raise ExpressionError("this value cannot depend on the state.")
            return count if hasattr(count := state(node), "free_symbols") else Fraction(count)
        if op == "if":
            return self._walk(node.args[1 if _truth(self._walk(node.args[0], state)) else 2], state)
        args = (self._walk(arg, state) for arg in node.args)
        if op in ("and", "or"):
            return Fraction((all if op == "and" else any)(map(_truth, args)))
        if op in ("add", "mul"):
            combine = operator.add if op == "add" else operator.mul
            return reduce(lambda a, b: self._bounded(combine(a, b)), args)
        values = list(args)
        irrational = not self.digits and (
            op in ("sqrt", "exp", "log") or (op == "pow" and values[1] % 1 != 0)
        )
        if all(isinstance(value, Fraction) for value in values) and not irrational:
            return self._bounded(self._apply(op, values))
        if op in COMPARE:
            return Fraction(_compared(op, *values))
        self.applied.add((op, tuple(values)))
        found = _symbolic(op, values)
        return Fraction(found.p, found.q) if getattr(found, "is_Rational", False) else found

    def _apply(self, op: str, args: list[Fraction]) -> Fraction:
        first = args[0]
        if op in COMPARE:
            return Fraction(COMPARE[op](*args))
        match op:
            case "neg":
                return -first
            case "inv":
                return 1 / first
            case "//":
                return Fraction(first // args[1])
            case "%":
                return first % args[1]
            case "min":
                return min(args)
            case "max":
                return max(args)
            case "pow":
                return self._power(*args)
            case "sqrt":
                return self._root(first)
            case "factorial" | "binomial":
                return Fraction(_count(op, args))
            case "exp":
                return Fraction(self._context().exp(self._decimal(first)))
        if first <= 0:
            raise _undefined()
        return Fraction(self._context().ln(self._decimal(first)))

    def _power(self, base: Fraction, exponent: Fraction) -> Fraction:
        whole = exponent.denominator == 1
        if whole and (abs(base) == 1 or base == 0 or _bits(base) * abs(exponent) <= _MAX_BITS):
            return base**exponent.numerator
        if base == 0 and exponent < 0:
            raise ZeroDivisionError
        return Fraction(self._context().power(self._decimal(base), self._decimal(exponent)))

    def _root(self, number: Fraction) -> Fraction:
        if number < 0:
            raise _undefined()
        root = Fraction(math.isqrt(number.numerator), math.isqrt(number.denominator))
        if root * root == number:
            return root
        return Fraction(self._context().sqrt(self._decimal(number)))

    def _bounded(self, number: Any) -> Any:
        """Round a fraction that has grown long, and refuse one that has grown out of range."""
        if isinstance(number, Fraction) and _bits(number) > _MAX_BITS + 8 * self.digits:
            return Fraction(self._decimal(number))
        return number

    def _context(self) -> decimal.Context:
        if self.digits == EXACT:
            raise _runaway()
        traps = [decimal.Overflow, decimal.Underflow, decimal.InvalidOperation]
        return decimal.Context(self.digits, Emin=-MAX_EXPONENT, Emax=MAX_EXPONENT, traps=traps)

    def _decimal(self, number: Fraction) -> Decimal:
        return self._context().divide(Decimal(number.numerator), Decimal(number.denominator))


def bind(
    parameters: Mapping[str, Value], digits: int = DIGITS, given: Mapping[str, Any] | None = None
) -> Scope:
    """Evaluate parameters, leaving out those that depend on one with no value."""
    scope = Scope(given or {}, digits)
    for name in dependency_order(parameters):
        if name not in scope.values:
            try:
                scope.values[name] = scope.value(parameters[name])
            except UnboundParameterError:
                continue
    return scope


def dependency_order(parameters: Mapping[str, Value]) -> list[str]:
    """The parameters, each after those that it uses. Raises `graphlib.CycleError`."""
    from graphlib import TopologicalSorter

    needs = {
        name: value.names if isinstance(value, Expression) else ()
        for name, value in parameters.items()
    }
    return [name for name in TopologicalSorter(needs).static_order() if name in parameters]


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())


def _count(op: str, args: list[Fraction]) -> int:
    if any(arg.denominator != 1 for arg in args) or args[0] < 0:
        raise ExpressionError(f"{op} needs whole numbers that are not negative.")
    total = args[0].numerator
    if op == "factorial":
        if total > _MAX_FACTORIAL:
            raise _runaway()
        return math.factorial(total)
    chosen = min(args[1].numerator, total - args[1].numerator)
    if chosen > 0 and chosen * (total // chosen).bit_length() > _MAX_BITS:
        raise _runaway()
    return math.comb(total, chosen) if chosen >= 0 else 0


def _truth(value: Any) -> bool:
    return bool(value) if isinstance(value, Fraction) else _compared("!=", value, Fraction(0))


def _compared(op: str, left: Any, right: Any) -> bool:
    """The outcome, if it is the same for all values of the symbols."""
    import sympy

    gap = sympy.S(left - right)
    possible = gap.is_negative, gap.is_zero, gap.is_positive
    outcomes = {COMPARE[op](k - 1, 0) for k, own in enumerate(possible) if own is not False}
    if len(outcomes) != 1 or not gap.is_real:
        raise SymbolicConditionError(f"{left} {op} {right}")
    return bool(outcomes.pop())


def _symbolic(op: str, args: list[Any]) -> Any:
    import sympy

    functions = {
        "neg": operator.neg,
        "inv": lambda value: 1 / value,
        "pow": sympy.Pow,
        "min": sympy.Min,
        "max": sympy.Max,
        **{name: getattr(sympy, name) for name in ("factorial", "binomial", "exp", "log", "sqrt")},
    }
    if op not in functions:
        raise SymbolicConditionError(f"{args[0]} {op} {args[-1]}")
    return functions[op](*args)


def _runaway() -> ExpressionError:
    return ExpressionError(
        f"the expression runs out of range (beyond 1e±{MAX_EXPONENT}).",
        "Use a smaller power or factorial.",
    )


def _undefined() -> ExpressionError:
    return ExpressionError(
        "the expression has no real value.", "Check the arguments of log, sqrt and **."
    )
