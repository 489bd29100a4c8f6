"""Side conditions: on the parameters, and for a general proof, on the sizes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from typing import Any

import sympy

from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.expressions.evaluation import EXACT, Scope, bind
from pfqn.model.expressions.parser import COMPARISONS, Expression, ExpressionError, Node, parse
from pfqn.model.network import Network
from pfqn.numerics.integers import cheapest
from pfqn.symbolic.domain import Domain, Point, Relation

# Σ coefficients · unknowns + the last entry ≥ 0, in whole numbers.
Row = tuple[int, ...]
_SPELLINGS = {
    r"\b(min|max|sum)\(\s*(?:B|capacity|capacities)\s*\)": r"B_\1",
    r"\b(?:min_capacity|smallest_capacity|min_B|minB)\b": "B_min",
    r"\b(?:B|capacity)\[\s*(\w+)\s*\]|\bcapacity_(\w+)": r"B_\1\2",
    r"≤": "<=",
    r"≥": ">=",
}
_TURNED = {"<": ">", "<=": ">="}
_MOST_ROWS = 5000


class Assumptions:
    """The sizes are N, H (the holes), B_STATION, B_min, B_max and B_sum, or their long names."""

    def __init__(self, given: Any, network: Network, symbols: Mapping[str, Any]) -> None:
        self.texts = [given] if isinstance(given, str) else list(given or ())
        names = list(network.stations)
        self.jobs = sympy.symbols(f"n:{len(names)}", integer=True, cls=sympy.Dummy)
        self.holes = sympy.symbols(f"h:{len(names)}", integer=True, cls=sympy.Dummy)
        limited = [(s.capacity, s.waiting_room) != (None, None) for s in network.stations.values()]
        rooms = {
            name: n + h
            for name, n, h, own in zip(names, self.jobs, self.holes, limited, strict=True)
            if own
        }
        sizes = {"N": sum(self.jobs), "population": sum(self.jobs)} | {
            f"B_{k}": v for k, v in rooms.items()
        }
        if rooms:
            sizes["B_min"] = sympy.Min(*rooms.values(), evaluate=False)
            sizes["B_max"] = sympy.Max(*rooms.values(), evaluate=False)
        if all(limited):
            sizes |= {"H": sum(self.holes), "holes": sum(self.holes), "B_sum": sum(rooms.values())}
        # A parameter that is all of a size stands for that size.
        written = [
            (network.population, sizes["N"]),
            *((network.stations[k].capacity, v) for k, v in rooms.items()),
        ]
        keys = ["population", *(f"stations.{name}.capacity" for name in rooms)]
        self.size_parameters = {
            v.text: key
            for v, key in zip((own for own, _ in written), keys, strict=True)
            if isinstance(v, Expression) and v.tree.op == "name"
        }
        aliases = {
            v.text: size for v, size in written if isinstance(v, Expression) and v.tree.op == "name"
        }
        self._scope = Scope(
            sizes | bind(network.parameters, EXACT, symbols).values | aliases, EXACT
        )
        relations = [relation for text in self.texts for relation in self._relations(text)]
        unknowns = {*self.jobs, *self.holes}
        self.on_sizes = [r for r in relations if r[1].free_symbols & unknowns]
        self.on_parameters = [
            Relation(_TURNED[op], -gap) if op in _TURNED else Relation(op, gap)
            for op, gap in relations
            if (op, gap) not in self.on_sizes
        ]

    def resolved(self, symbols: Iterable[Any], valid: list[Relation]) -> tuple[Point, Domain]:
        """The values that the equations give some symbols, and the domain of the others.

        An equation that cannot be solved without losing a root stays a condition on the examples.
        """
        equal: Point = {}
        domain = Domain(symbols, [*valid, *self.on_parameters])
        while not domain.is_empty:
            equations = (gap for op, gap in domain.relations if op == "==")
            if not (found := next(filter(None, map(domain.solution, equations)), None)):
                break
            ((symbol, value),) = found.items()
            equal = {k: own.subs(found) for k, own in equal.items()} | found
            left = [Relation(op, sympy.factor(gap.subs(found))) for op, gap in domain.relations]
            base = value.base if value.is_Pow and not value.exp.is_Integer else value
            left = [Relation(">", base), *(own for own in left if own != ("==", 0))]
            domain = Domain(set(domain.symbols) - {symbol}, left)
        what = "the assumptions, in a valid model" if self.on_parameters else "the model's ranges"
        if domain.is_empty:
            cause = f"nothing meets {what}: they can never hold together."
            key = "assume" if self.on_parameters else "parameters"
            raise ModelError(Fault(key, cause, "Remove one of the conditions, or correct it."))
        if domain.relations and next(domain.points(), None) is None:
            raise NotApplicableError(
                f"undecided: no values were found that meet {what}, and perhaps nothing does.\n"
                "  Write each equation as NAME == EXPRESSION."
            )
        return equal, domain

    def _relations(self, text: Any) -> Iterator[tuple[str, Any]]:
        spelt = str(text)
        for pattern, plain in _SPELLINGS.items():
            spelt = re.sub(pattern, plain, spelt)
        try:
            expression = parse(spelt)
            for name in sorted(expression.names - self._scope.values.keys()):
                raise ExpressionError(
                    f"there is no size or parameter {name}.", suggestion(name, self._scope.values)
                )
            tests: list[Node] = [expression.tree]
            for test in tests:
                if test.op == "and":
                    tests += test.args
                elif test.op in COMPARISONS:
                    left, right = (self._scope.evaluate(side) for side in test.args)
                    yield test.op, sympy.S(left - right)
                else:
                    raise ExpressionError("this is not a comparison.", 'For example: "H <= B_min".')
        except ExpressionError as error:
            raise ModelError(
                Fault("assume", f"in {quote(text)}, {error.cause}", error.fix)
            ) from None

    def alternatives(self, on_capacities: bool = True) -> list[list[Row]]:
        """The conditions on sizes, as systems of inequalities of which one must hold."""
        options = []
        for op, gap in self.on_sizes:
            if not on_capacities and gap.free_symbols & set(self.holes):
                continue
            at_least, at_most = (
                self._signed(gap, op == ">" or op == "!="),
                self._signed(-gap, op in ("<", "!=")),
            )
            both = [a + b for a, b in product(at_least, at_most)]
            options.append(
                {"==": both, "!=": at_least + at_most}.get(op, at_least if ">" in op else at_most)
            )
        return [[row for rows in choice for row in rows] for choice in product(*options)]

    def _signed(self, gap: Any, strictly: bool) -> list[list[Row]]:
        """gap ≥ 0, or > 0. A minimum that is added must hold for each of its arguments."""
        gap, unknowns = sympy.expand(gap), (*self.jobs, *self.holes)
        for extreme in (
            term for term in gap.as_coefficients_dict() if isinstance(term, sympy.Min | sympy.Max)
        ):
            weight = gap.as_coefficients_dict()[extreme]
            parts = [self._signed(gap + weight * (arg - extreme), strictly) for arg in extreme.args]
            if (weight > 0) == isinstance(extreme, sympy.Min):
                return [[row for rows in choice for row in rows] for choice in product(*parts)]
            return [rows for part in parts for rows in part]
        weights = gap.as_coefficients_dict()
        if not weights.keys() <= {*unknowns, sympy.S.One} or not all(
            w.is_Rational for w in weights.values()
        ):
            raise NotApplicableError(
                "A condition on the sizes must be linear in them, with numbers."
            )
        exact = [Fraction(str(weights.get(term, 0))) for term in (*unknowns, sympy.S.One)]
        scale = math.lcm(*(value.denominator for value in exact))
        *row, constant = (int(value * scale) for value in exact)
        return [[(*row, constant - strictly)]]


def is_impossible(rows: Sequence[Row]) -> bool:
    """True only if no whole numbers meet them all, by Fourier-Motzkin elimination."""
    system = set(rows)
    for k in range(len(rows[0]) - 1):
        above, below = [r for r in system if r[k] > 0], [r for r in system if r[k] < 0]
        if len(above) * len(below) > _MOST_ROWS:
            return False
        system = {row for row in system if row[k] == 0}
        for a, b in product(above, below):
            row = [x * -b[k] + y * a[k] for x, y in zip(a, b, strict=True)]
            divisor = math.gcd(*row[:-1]) or 1
            system.add(tuple(x // divisor for x in row))
    return any(row[-1] < 0 for row in system)


def smallest_solution(rows: Sequence[Row]) -> list[int] | None:
    matrix, least = [row[:-1] for row in rows], [-row[-1] for row in rows]
    return cheapest(1, matrix, (least, math.inf), (0, math.inf), len(matrix[0]))
