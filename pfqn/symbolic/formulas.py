"""Factors as formulas in n: from their ratios, which may be fitted to a table of values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from pfqn.errors import ModelError, NotApplicableError, TooLargeError
from pfqn.model.expressions.parser import ONE, ExpressionError, Node
from pfqn.model.expressions.trees import applied, names_in, product_of
from pfqn.model.expressions.writing import written
from pfqn.numerics.budget import Budget, checkpoint
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.products import N, Products
from pfqn.symbolic.translation import from_sympy, to_sympy
from pfqn.symbolic.verdict import Discovery, Verdict

COUNT = sympy.Symbol("n")
GUESS = "an unproved guess"
_MOST_DEGREES = 4
# What an extra, such as a proof for all sizes, may take when an answer is already at hand.
_EXTRA_SECONDS = 20


@contextmanager
def optional(budget: Budget) -> Iterator[None]:
    """For work that only adds to an answer: it may fail, or run out of time."""
    part = Budget.of(time_limit=max(min(_EXTRA_SECONDS, 0.9 * budget.seconds), 1e-9))
    with (
        suppress(ModelError, ExpressionError, NotApplicableError, TooLargeError),
        part.enforced(""),
    ):
        yield


class Factors:
    """Each factor by its ratio g(n) / g(n - 1), from the count `first` on, and in closed form."""

    def __init__(
        self, family: Family, ratios: Mapping[str, Node], first: Mapping[str, int] | None = None
    ) -> None:
        self.family, self.ratios, self.first = family, ratios, first or {}
        products = Products(family)
        self.closed = {name: products.of(ratio) for name, ratio in ratios.items()}
        self.symbols = {name: sympy.Symbol(name, positive=True) for name in family.symbols}
        self.symbols |= {k: sympy.Symbol(k, positive=True, integer=True) for k in family.sizes}

    @property
    def trees(self) -> dict[str, Node] | None:
        """The closed forms, if all have one."""
        trees = {name: own for name, own in self.closed.items() if own}
        return trees if len(trees) == len(self.closed) else None

    def formulas(self, sizes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        symbols, index = self.symbols | dict(sizes or {}), sympy.Symbol("l")
        found = {}
        for name, closed in self.closed.items():
            if closed:
                found[name] = to_sympy(closed, symbols | {"n": COUNT})
            else:
                ratio = to_sympy(self.ratios[name], symbols | {"n": index})
                found[name] = sympy.Product(ratio, (index, self.first.get(name, 0) + 1, COUNT))
        return found

    def added_to(
        self, found: Discovery, verdict: Verdict | None, sizes: Mapping[str, Any] | None = None
    ) -> Discovery:
        """With no `verdict`, they are a guess. `sizes` are the model's own."""
        return replace(
            found,
            formulas=self.formulas(sizes),
            general_formulas=self.formulas(),
            proved=verdict is not None,
            formulas_scope=GUESS if verdict is None else f"proved: {verdict.scope}",
            proof=None if verdict is None else verdict.proof,
        )


def value_at(formula: Any, n: int) -> Any:
    return sympy.expand_func(sympy.S(formula).subs(COUNT, n).doit())


def fitted(table: Mapping[Any, Any]) -> Node | None:
    """The simplest rational function that gives each value's ratio to the one before."""
    if not all(isinstance(n, int) for n in table) or len(table) != max(table) - min(table) + 1:
        return None
    ratios = {n: sympy.cancel(table[n] / table[n - 1]) for n in table if n - 1 in table}
    if not ratios:
        return ONE
    # As many coefficients as values fit anything, so all but the simplest need a value to spare.
    for degrees in range(min(_MOST_DEGREES + 1, len(ratios), max(len(ratios) - 1, 2))):
        for top in range(degrees + 1):
            checkpoint()
            if (found := _fit(ratios, top, degrees - top)) is not None:
                return _oriented(found, min(ratios))
    return None


def _fit(ratios: Mapping[int, Any], top: int, bottom: int) -> Any:
    rows = [
        [*(n**k for k in range(top + 1)), *(-ratio * n**k for k in range(bottom + 1))]
        for n, ratio in ratios.items()
    ]
    basis = DomainMatrix.from_Matrix(sympy.Matrix(rows)).to_field().nullspace().to_Matrix()
    for row in basis.tolist()[:1]:
        above, below = (
            sum(c * COUNT**k for k, c in enumerate(own)) for own in (row[: top + 1], row[top + 1 :])
        )
        if all(sympy.S(below).subs(COUNT, n).expand() != 0 for n in ratios):
            return sympy.factor(above / below)
    return None


def _oriented(ratio: Any, first: int) -> Node:
    """With each factor turned so that it is positive at the first count, where that shows."""
    constant, parts = sympy.S.One, []
    for factor in sympy.Mul.make_args(ratio):
        base, power = factor.as_base_exp()
        if not factor.has(COUNT):
            constant *= factor
            continue
        if base.subs(COUNT, first).is_negative:
            base, constant = -base, constant * (-1) ** power
        tree = from_sympy(base)
        parts += [tree if power > 0 else applied("inv", tree)] * abs(int(power))
    return product_of([from_sympy(constant), *parts])


def listed(table: Mapping[Any, Any]) -> Node | None:
    """The ratios one by one, for a table that has no pattern."""
    tree = ONE
    for n in sorted(table, reverse=True):
        if not isinstance(n, int) or (n - 1 not in table and n != min(table)):
            return None
        if n - 1 in table:
            ratio = from_sympy(sympy.factor(table[n] / table[n - 1]))
            tree = ratio if n == max(table) else applied("if", applied("<=", N, n), ratio, tree)
    return tree


def ratios_from(tables: Mapping[str, Mapping[Any, Any]]) -> dict[str, Node] | None:
    ratios = {}
    for name, table in tables.items():
        ratio = fitted(table) or (listed(table) if len(table) <= 12 else None)
        if ratio is None:
            return None
        ratios[name] = ratio
    return ratios


def bare_family(ratios: Mapping[str, Node]) -> Family:
    """One that has the symbols of these ratios, and nothing else."""
    return Family([], {}, sorted(names_in(product_of(ratios.values())) - {"n"}), [], None)


def text_of(condition: Any) -> str:
    """An equation, as `assume` takes it."""
    return written(applied("==", from_sympy(condition.lhs), from_sympy(condition.rhs)))


def under_a_condition(found: Discovery, discover: Callable[[str], Discovery]) -> Discovery:
    """With the formulas that hold under the first of the conditions that gives some."""
    for condition in found.conditions:
        with optional(Budget.of()):
            if (other := discover(text_of(condition))).exists and other.formulas:
                return with_formulas_of(found, other, [condition])
    return found


def with_formulas_of(found: Discovery, other: Discovery, conditions: list[Any]) -> Discovery:
    keys = ("formulas", "general_formulas", "proved", "formulas_scope", "proof")
    return replace(found, formulas_conditions=conditions, **{k: getattr(other, k) for k in keys})
