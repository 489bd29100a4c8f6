"""Whether the exact law of a finite chain is a product of one factor for each station or count.

log π must be a sum of one term for each. Every linear relation among the states' indicator vectors
therefore demands that a product of powers of probabilities be 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import reduce
from itertools import islice
from typing import Any

import sympy

from pfqn.symbolic.algebra import polynomials
from pfqn.symbolic.finite import refuted_at
from pfqn.symbolic.setting import Values
from pfqn.symbolic.verdict import Discovery

Vector = dict[Any, Fraction]
# The name of each factor, and its argument in one state.
Terms = list[tuple[str, Any]]


def as_polynomials(values: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Polynomials in proportion to the values, and the way back to sympy."""
    expression, tops, bottoms = polynomials(values)
    common = reduce(lambda a, b: a * (b / a.gcd(b)), bottoms)
    return expression, [top * (common / bottom) for top, bottom in zip(tops, bottoms, strict=True)]


def factored(
    setting: Values,
    terms: Sequence[Terms],
    states: Sequence[Any],
    law: tuple[Any, list[Any]],
    remark: str = "",
) -> Discovery:
    """The `law` has a polynomial for each state, as `as_polynomials` gives them."""
    (expression, weights), (pivots, relations) = law, relations_of(terms, setting)
    scope = f"on this chain alone: {len(terms):,} sets of job counts{remark}"
    # The polynomials take a root or a logarithm for a variable, and know none of its identities.
    variables = map(expression, weights[0].context().gens())
    is_free = all(variable.is_Symbol for variable in variables)
    # Nor do they know of a domain that is thinner than an open set.
    is_free &= all(op in (">", "!=") for op, _ in setting.domain.relations)
    gaps = {}
    for k, relation in enumerate(relations):
        setting.tick(f"checking relation {k + 1} of {len(relations)}")
        sides: Iterator[Any] = (
            math.prod(weights[s] ** abs(e) for s, e in relation.items() if e * sign > 0)
            for sign in (1, -1)
        )
        left, right = sides
        if left != right:
            gap = (left - right) / left.gcd(right)
            if is_free or refuted_at(setting, [expression(gap)]):
                gaps[k] = gap
    if not gaps:
        trivial = "; any distribution on so few would factor" * (not relations)
        factors = _factors(terms, pivots, [expression(weight) for weight in weights])
        return Discovery(
            True, f"a product form exists {scope}{trivial}", factors, trivial=not relations
        )
    relation = min((relations[k] for k in gaps), key=lambda own: sum(map(abs, own.values())))
    witness = [(states[s], e) for s, e in relation.items()]
    common = reduce(lambda a, b: a.gcd(b), gaps.values())
    mixed = (f for f, _ in common.factor()[1] if len({c > 0 for c in f.coeffs()}) > 1)
    equations = (sympy.Eq(sympy.factor(expression(factor)), 0) for factor in mixed)
    conditions = [c for c in equations if isinstance(c, sympy.Eq) and _can_hold(setting, c.lhs)]
    if conditions:
        scope += "; it has one under each of the conditions"
        scope += ", and else only where several more equations hold at once"
    elif setting.symbols:
        scope += "; no single equation on the symbols that was tried gives one"
    return Discovery(
        False,
        f"no product form exists{' for all values' * bool(setting.symbols)} {scope}",
        None,
        conditions,
        witness,
    )


def _can_hold(setting: Values, polynomial: Any) -> bool:
    """Whether it takes both signs where the model is valid, unlike the 1 - p of a probability."""
    signs = set()
    for point in islice(setting.points([polynomial]), 100):
        signs.add(sympy.sign(polynomial.xreplace(point)))
        if len(signs) > 1 or 0 in signs:
            return True
    return False


def relations_of(
    states: Sequence[list[Any]], setting: Values
) -> tuple[dict[Any, tuple[Vector, Vector]], list[dict[int, int]]]:
    """Gauss-Jordan elimination. Each pivot term has its row, and the states that add up to it."""
    pivots: dict[Any, tuple[Vector, Vector]] = {}
    relations = []
    for s, terms in enumerate(states):
        setting.tick(f"relating state {s + 1} of {len(states)}")
        pair: tuple[Vector, Vector] = dict.fromkeys(terms, Fraction(1)), {s: Fraction(1)}
        for term in (term for term in terms if term in pivots):
            pair = _less(pair, pivots[term], pair[0].get(term, Fraction(0)))
        if not pair[0]:
            scale = math.lcm(*(e.denominator for e in pair[1].values()))
            relations.append({k: int(e * scale) for k, e in pair[1].items()})
            continue
        term = min(reversed(pair[0]), key=lambda own: (abs(pair[0][own]) != 1, not own[1]))
        pair = _less(({}, {}), pair, -1 / pair[0][term])
        pivots = {k: _less(own, pair, own[0].get(term, Fraction(0))) for k, own in pivots.items()}
        pivots[term] = pair
    return pivots, relations


def _less(
    pair: tuple[Vector, Vector], other: tuple[Vector, Vector], times: Fraction
) -> tuple[Vector, Vector]:
    def less(a: Vector, b: Vector) -> Vector:
        return {k: x for k in a | b if (x := a.get(k, 0) - times * b.get(k, 0))}

    return (less(pair[0], other[0]), less(pair[1], other[1])) if times else pair


def _factors(
    terms: Sequence[Terms],
    pivots: dict[Any, tuple[Vector, Vector]],
    weights: list[Any],
) -> dict[str, dict[Any, Any]]:
    """The terms that are not pivots are free, and are set to 1."""
    factors: dict[str, dict[Any, Any]] = {name: {} for name, _ in terms[0]}
    relative = [sympy.factor(weight / weights[0]) for weight in weights]
    for name, n in sorted(
        {term for own in terms for term in own},
        key=lambda t: t[1] if isinstance(t[1], tuple) else (t[1],),
    ):
        powers = pivots[name, n][1].items() if (name, n) in pivots else ()
        factors[name][n] = sympy.Mul(*(relative[s] ** sympy.S(e) for s, e in powers))
    return factors
