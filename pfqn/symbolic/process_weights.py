"""The user's candidate for a process, and its exact value in a state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

from pfqn.dynamics.process import ProcessDynamics, exact_number, with_symbols
from pfqn.errors import Fault, ModelError, TooLargeError, quote, suggestion
from pfqn.model.expressions.evaluation import EXACT, Scope, StateReader
from pfqn.model.expressions.parser import ExpressionError, Node, parse
from pfqn.model.expressions.trees import (
    named,
    names_in,
    product_of,
    substituted,
    sum_of,
    tree_of,
)

_MOST_FACTORIAL = 30_000
_MOST_BITS = 500_000


class WeightScope(Scope):
    """Weights grow far larger than rates do, and a binomial's total may be any number."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values, EXACT)

    def _walk(self, node: Node, state: StateReader | None) -> Any:
        if node.op not in ("factorial", "binomial"):
            return super()._walk(node, state)
        args = [self._walk(arg, state) for arg in node.args]
        total, chosen = args[0], args[-1]
        if not _is_whole(chosen) or (_is_whole(total) and total < 0):
            raise ExpressionError(f"{node.op} needs whole numbers that are not negative.")
        if chosen > _MOST_FACTORIAL:
            raise _too_large()
        if node.op == "factorial" or chosen < 0:
            return Fraction(0 if chosen < 0 else math.factorial(int(total)))
        if _is_whole(total):
            return Fraction(math.comb(int(total), int(chosen)))
        return math.prod(((total - k) / (k + 1) for k in range(int(chosen))), start=Fraction(1))

    def _power(self, base: Fraction, exponent: Fraction) -> Fraction:
        size = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
        if size * abs(exponent) > _MOST_BITS:
            raise _too_large()
        return base**exponent.numerator

    def _bounded(self, number: Any) -> Any:
        return number


def _is_whole(value: Any) -> bool:
    return isinstance(value, Fraction) and value.denominator == 1


def _too_large() -> TooLargeError:
    return TooLargeError("undecided: a weight has too many digits to work out exactly.")


class Candidate(NamedTuple):
    """An expression in the counts and the parameters, or a function of the state.

    Or else it has `ratios`: for each count, its factor at n over that at n - 1.
    """

    tree: Node | None
    function: Callable[[Any], Any] | None = None
    ratios: Mapping[str, Node] | None = None

    @classmethod
    def of(
        cls, counts: Sequence[str], known: Sequence[str], factors: Any, total: Any, weight: Any
    ) -> Candidate:
        """`known` are the parameters."""
        if weight is not None and (factors is not None or total is not None):
            raise ModelError(Fault("weight", "there are factors too.", "Give one or the other."))
        function = factors if weight is None else weight
        if callable(function) and not hasattr(function, "free_symbols"):
            return cls(None, function)
        if weight is not None:
            return cls(tree_from(weight, "weight", [*counts, *known]))
        if not isinstance(factors, Mapping):
            fix = 'Give one for each count, as in {"a": "r**n"}, or a `weight`; or try `discover`.'
            raise ModelError(Fault("factors", f"{quote(factors)} is not a table of factors.", fix))
        faults = [
            Fault(f"factors.{name}", "there is no such count.", suggestion(name, counts))
            for name in factors
            if name not in counts
        ]
        faults += [
            Fault("factors", f"{name} has none.", 'Give it one, such as "1".')
            for name in counts
            if name not in factors
        ]
        if faults:
            raise ModelError(faults)
        given = [(f"factors.{name}", factors[name], named(name)) for name in counts]
        given += [("total", total, sum_of(map(named, counts)))] * (total is not None)
        trees = [substituted(tree_from(own, key, ["n", *known]), {"n": n}) for key, own, n in given]
        return cls(product_of(trees))


def tree_from(given: Any, key: str, known: Sequence[str]) -> Node:
    """From text, a number or a sympy expression, which may read the `known` names."""
    try:
        if hasattr(given, "free_symbols"):
            from pfqn.symbolic.translation import from_sympy

            tree = from_sympy(given)
        elif isinstance(given, str):
            tree = parse(given).tree
        elif isinstance(given, bool) or (number := exact_number(given)) is None:
            raise ExpressionError(f"{quote(given)} is not an expression.", "Write it as text.")
        else:
            tree = tree_of(number)
        for leaf in (own for own in tree.leaves() if own.op in ("n", "jobs") and own.value):
            if (name := f"{leaf.op}[{leaf.value}]") not in known:
                raise ExpressionError(f"it cannot read {name}.", suggestion(leaf.value, known))
        for name in sorted(names_in(tree) - {*known}):
            cause = f"there is no parameter or count {name} that it can read."
            raise ExpressionError(cause, suggestion(name, known))
    except ExpressionError as error:
        raise ModelError(Fault(key, error.cause, error.fix)) from None
    return tree


class Weights:
    """The factors of a state's weight, as fractions or sympy expressions. None has no value."""

    def __init__(
        self, candidate: Candidate, dynamics: ProcessDynamics, names: Sequence[str]
    ) -> None:
        self.candidate, self.dynamics, self.names = candidate, dynamics, names
        self.scope = WeightScope(dynamics.scope.values)
        tree = candidate.tree
        parts = () if tree is None else tree.args if tree.op == "mul" else [tree]
        self._parts = [self._reader(part) for part in parts]
        self._parts += [self._product(*own) for own in (candidate.ratios or {}).items()]

    def _product(self, count: str, ratio: Node) -> Callable[[Sequence[int]], Any]:
        i, values = self.names.index(count), list[Any]([Fraction(1)])
        step = self._reader(substituted(ratio, {"n": named(count)}))

        def value(counts: Sequence[int]) -> Any:
            while len(values) <= counts[i] and values[-1] is not None:
                own = step([len(values)] * len(counts))
                values.append(own if own is None else values[-1] * own)
            return values[min(counts[i], len(values) - 1)]

        return value

    def _reader(self, tree: Node) -> Callable[[Sequence[int]], Any]:
        read = [i for i, name in enumerate(self.names) if name in names_in(tree)]
        tree = substituted(tree, {self.names[i]: Node("jobs", value=k) for k, i in enumerate(read)})

        @cache
        def value(own: tuple[int, ...]) -> Any:
            try:
                return exact_number(self.scope.evaluate(tree, lambda leaf: own[leaf.value]))
            except ExpressionError:
                return None

        return lambda counts: value(tuple([counts[i] for i in read]))

    def parts(self, state: Any, counts: Sequence[int]) -> tuple[Any, ...]:
        if self.candidate.function is None:
            return tuple([part(counts) for part in self._parts])
        if self.dynamics.process.function is None:
            state = Named(counts)
            state.named = dict(zip(self.names, counts, strict=True))
        try:
            value = self.candidate.function(state)
        except ZeroDivisionError:
            return (None,)
        is_rounded = isinstance(value, float) or (
            hasattr(value, "atoms") and any(own.is_Float for own in value.atoms())
        )
        if is_rounded or (exact := exact_number(value)) is None:
            cause = f"in the state {self.dynamics.describe(state)} it is {quote(value)}"
            raise ModelError(Fault("weight", f"{cause}, which is not exact.", "Use Fraction."))
        return (exact if isinstance(exact, Fraction) else with_symbols(exact, self.scope),)


class Named(tuple[int, ...]):
    """Counts in the model's order, which can also be read by name."""

    named: dict[str, int]

    def __getitem__(self, key: Any) -> Any:
        return self.named[key] if isinstance(key, str) else super().__getitem__(key)
