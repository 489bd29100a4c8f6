"""`pfqn.discover`: whether the job counts have any product form.

log π must be a sum of one term for each station's counts. Every linear relation among the states'
indicator vectors therefore demands that a product of powers of probabilities be 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import reduce
from itertools import islice
from typing import Any

import sympy

from pfqn.dynamics.state import Counts
from pfqn.model.network import Network
from pfqn.symbolic.algebra import polynomials
from pfqn.symbolic.candidates import from_catalog
from pfqn.symbolic.finite import (
    Balance,
    aggregated,
    moved_on,
    real_counts,
    refuted_at,
    symbolic_weights,
    weights_at,
)
from pfqn.symbolic.setting import Setting, deciding
from pfqn.symbolic.verdict import Discovery

Vector = dict[Any, Fraction]


def discover(
    network: Network, assume: str | Iterable[str] | None = None, time_limit: float | None = None
) -> Discovery:
    """Decide whether the job counts of a finite network have any product form.

    Args:
        network: The model. A parameter with no value is a positive symbol.
        assume: Conditions on the parameters, such as "a > b".
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.

    Returns:
        `exists` is the answer. With it come the `factors`; or a `witness` that rules them out, and
        `conditions` on the symbols under which there are some.

    Raises:
        NotApplicableError, TimeLimitError: The question stays undecided.

    Example:
        >>> pfqn.discover(pfqn.cyclic([1, 2, 3], population=3)).exists
        True
        >>> pfqn.discover(pfqn.cyclic([1, 2, 3], 3, population=4, blocking="RS-RD")).exists
        False

    Source:
        The exact solution of the chain, factored; see docs/proofs.md.
    """
    with deciding(time_limit) as budget:
        return _best_counting(Setting(network, assume, budget))


def _best_counting(setting: Setting) -> Discovery:
    states = setting.chain.recurrent
    countings = {real_counts: ""}
    if any(state.blocked for state in states):
        countings[moved_on] = ", a blocked job counting at its destination"
    found = []
    for counts_of, counting in countings.items():
        found.append(_discover(setting, counts_of, counting))
        if found[-1].exists:
            return found[-1]
    return max(found, key=lambda own: len(own.conditions))


def _discover(setting: Setting, counts_of: Any, counting: str) -> Discovery:
    counts = list(aggregated(setting, counts_of, [0] * len(setting.chain.recurrent)))
    pivots, relations = _relations([_terms(setting, own) for own in counts], setting)
    scope = f"on this chain alone: {len(counts):,} sets of job counts{counting}"
    expression, weights = _weights(setting, counts_of, counts)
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
        factors = _factors(setting, counts, pivots, [expression(weight) for weight in weights])
        return Discovery(
            True, f"a product form exists {scope}{trivial}", factors, trivial=not relations
        )
    relation = min((relations[k] for k in gaps), key=lambda own: sum(map(abs, own.values())))
    witness = [
        ({setting.view.pair_name(p): n for p, n in enumerate(counts[s])}, e)
        for s, e in relation.items()
    ]
    common = reduce(lambda a, b: a.gcd(b), gaps.values())
    mixed = (f for f, _ in common.factor()[1] if len({c > 0 for c in f.coeffs()}) > 1)
    equations = (sympy.Eq(sympy.factor(expression(factor)), 0) for factor in mixed)
    conditions = [c for c in equations if isinstance(c, sympy.Eq) and _can_hold(setting, c.lhs)]
    if setting.symbols:
        scope += "; it has one under each of the conditions"
        scope += ", and else only where several more equations hold at once"
    return Discovery(
        False,
        f"no product form exists{' for all values' * bool(setting.symbols)} {scope}",
        None,
        conditions,
        witness,
    )


def _can_hold(setting: Setting, polynomial: Any) -> bool:
    """Whether it takes both signs where the model is valid, unlike the 1 - p of a probability."""
    signs = set()
    for point in islice(setting.points([polynomial]), 100):
        signs.add(sympy.sign(polynomial.xreplace(point)))
        if len(signs) > 1 or 0 in signs:
            return True
    return False


def _weights(setting: Setting, counts_of: Any, counts: list[Counts]) -> tuple[Any, list[Any]]:
    """Polynomials in proportion to the probabilities. A form that verifies saves solving."""
    candidate = from_catalog(setting, None)
    if candidate.form and isinstance(Balance(setting, candidate, counts_of).check(), str):
        values = [sympy.Mul(*(part.expr for part in candidate.parts(own))) for own in counts]
    elif not setting.symbols and (solved := weights_at(setting, {})):
        values = list(aggregated(setting, counts_of, solved).values())
    else:
        expression, weights = symbolic_weights(setting)
        return expression, list(aggregated(setting, counts_of, weights).values())
    expression, tops, bottoms = polynomials(values)
    common = reduce(lambda a, b: a * (b / a.gcd(b)), bottoms)
    return expression, [top * (common / bottom) for top, bottom in zip(tops, bottoms, strict=True)]


def _terms(setting: Setting, counts: Counts) -> list[tuple[str, Any]]:
    view = setting.view
    own = (tuple(counts[p] for p in members) for members in view.at)
    terms = [(name, n[0] if len(n) == 1 else n) for name, n in zip(view.names, own, strict=True)]
    return (
        terms
        if view.is_closed
        else [*terms, ("total" + "_" * ("total" in view.index), sum(counts))]
    )


def _relations(
    states: Sequence[list[Any]], setting: Setting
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
    setting: Setting,
    counts: list[Counts],
    pivots: dict[Any, tuple[Vector, Vector]],
    weights: list[Any],
) -> dict[str, dict[Any, Any]]:
    """The terms that are not pivots are free, and are set to 1."""
    factors: dict[str, dict[Any, Any]] = {}
    relative = [sympy.factor(weight / weights[0]) for weight in weights]
    for name, n in sorted(
        {term for own in counts for term in _terms(setting, own)},
        key=lambda t: t[1] if isinstance(t[1], tuple) else (t[1],),
    ):
        powers = pivots[name, n][1].items() if (name, n) in pivots else ()
        factors.setdefault(name, {})[n] = sympy.Mul(*(relative[s] ** sympy.S(e) for s, e in powers))
    return factors
