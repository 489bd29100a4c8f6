"""`pfqn.discover` for a process."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import sympy

from pfqn.errors import NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.expressions.trees import applied, named, product_of, substituted
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.symbolic.factoring import as_polynomials, factored, relations_of
from pfqn.symbolic.families.claims import states_of, tried
from pfqn.symbolic.families.guessing import guesses
from pfqn.symbolic.families.invariants import in_single_counts
from pfqn.symbolic.families.processes import sizes_of
from pfqn.symbolic.families.products import N
from pfqn.symbolic.finite import symbolic_weights, weights_at
from pfqn.symbolic.formulas import (
    Factors,
    bare_family,
    optional,
    ratios_from,
    text_of,
    under_a_condition,
    value_at,
    with_formulas_of,
)
from pfqn.symbolic.process_claims import Claim
from pfqn.symbolic.process_finite import verify_listed
from pfqn.symbolic.process_setting import ProcessSetting
from pfqn.symbolic.process_weights import Candidate
from pfqn.symbolic.translation import to_sympy
from pfqn.symbolic.verdict import Discovery, Verdict

_MOST_SOLVED, _MOST_TABULATED = 1500, 300
# Elimination in symbols is quick up to so many states.
_FEW_STATES = 40
_SMALL_SIZES = (6, 5, 4)
_NAME = "the form"


def discover_process(process: Process, assume: list[str], budget: Budget) -> Discovery:
    """From the shape of the rates if that gives a proof, and else from the exact law."""
    conditions: list[Any] = []
    if not process.function and (found := _by_shape(process, assume, budget, conditions)):
        return found
    try:
        setting = ProcessSetting(process, assume, budget, _MOST_SOLVED)
    except TooLargeError as error:
        if isinstance(error, TimeLimitError) or process.function:
            raise
        return _from_small_sizes(process, assume, budget, conditions)
    refuted = _at_some_values(setting) if setting.symbols and not process.function else None
    if refuted is not None:
        return _conditionally(setting, assume, conditions, refuted)
    found = _listed(setting)
    if not found.exists:
        return under_a_condition(
            found, lambda own: discover_process(process, [*assume, own], budget)
        )
    with optional(budget):
        if factors := _fitting(found):
            verdict = None if process.function else _proved(process, assume, budget, factors)
            candidate = _candidate(factors, setting.chain if process.function else None)
            verdict = verdict or verify_listed(setting, candidate, _NAME)
            return factors.added_to(found, verdict or None)
    return found


def _listed(setting: ProcessSetting, weights: list[Any] | None = None) -> Discovery:
    """The `weights` of the recurrent states save solving the chain."""
    chain, process = setting.chain, setting.process
    names, counts = chain.counts
    if not names:
        fix = "Give `Process.from_function` the `counts` that the factors are to be of."
        raise process.error("counts", "the states are no counts.", fix)
    if weights is None and not setting.symbols:
        weights = weights_at(setting, {})
    expression, polynomials = (
        symbolic_weights(setting) if weights is None else as_polynomials(weights)
    )
    totals: dict[tuple[int, ...], Any] = {}
    for k, weight in zip(chain.recurrent, polynomials, strict=True):
        totals[counts[k]] = totals.get(counts[k], 0) + weight
    order = sorted(totals, key=lambda own: (sum(own), sum(map(bool, own))))
    terms = [list(zip(names, own, strict=True)) for own in order]
    return factored(setting, terms, [*map(dict, terms)], (expression, [totals[k] for k in order]))


def _fitting(found: Discovery) -> Factors | None:
    with suppress(ExpressionError):
        if found.factors and (ratios := ratios_from(found.factors)):
            return Factors(
                bare_family(ratios), ratios, {k: min(t) for k, t in found.factors.items()}
            )
    return None


def _candidate(factors: Factors, chain: Any = None, sizes: Any = None) -> Candidate:
    """With a `chain`, the counts are read off its states."""
    if trees := factors.trees:
        return Candidate(product_of(substituted(own, {"n": named(k)}) for k, own in trees.items()))
    formulas = list(factors.formulas(sizes).items())

    def weight(state: Any) -> Any:
        if chain:
            state = dict(zip(chain.counts[0], chain.counts[1][chain.index[state]], strict=True))
        return sympy.Mul(*(value_at(own, state[name]) for name, own in formulas))

    return Candidate(None, weight)


def _proved(
    process: Process, assume: list[str], budget: Budget, factors: Factors
) -> Verdict | None:
    """For all sizes, or else for those of the model."""
    for general in (True, False) if factors.trees else ():
        with optional(budget):
            if verdict := Claim.of(process, assume, general).verdict(
                _candidate(factors), _NAME, True
            ):
                return verdict
    return None


def _by_shape(
    process: Process, assume: list[str], budget: Budget, conditions: list[Any]
) -> Discovery | None:
    """Where a guess fails for want of equations on the rates, those are put into `conditions`."""
    for general in (True, False):
        try:
            claim = Claim.of(process, assume, general)
            family, states = claim.family, states_of(claim.family)
            weights = list(guesses(in_single_counts(family)))
        except NotApplicableError:
            continue
        for weight in weights:
            attempt, doubt = tried(family, weight, states, is_hasty=not family.symbols)
            ratios = {k: substituted(own, {k: N}) for k, own in weight.trees.items()}
            factors = Factors(family, ratios)
            if attempt and doubt and not conditions:
                conditions += _wanting(attempt.failures, factors)
            elif not doubt and (verdict := _confirmed(claim, factors)):
                values = process.scope.values
                sizes = {k: sympy.S(values[k]) for k in family.sizes if k in values}
                if claim.covers({k: values[k] for k in sizes}):
                    return factors.added_to(
                        _existing(process, assume, budget, factors, sizes, verdict), verdict, sizes
                    )
        if not claim.family.sizes or process.unbound().keys() & claim.family.sizes.keys():
            break
    return None


def _confirmed(claim: Claim, factors: Factors) -> Verdict | None:
    """The closed forms are proved anew. Without them, the formulas are the products themselves."""
    with suppress(NotApplicableError):
        if factors.trees and (verdict := claim.verdict(_candidate(factors), _NAME, True)):
            return verdict
    factors.closed = dict.fromkeys(factors.closed)
    with suppress(NotApplicableError):
        return claim.verdict(Candidate(None, ratios=factors.ratios), _NAME, True) or None
    return None


def _existing(
    process: Process,
    assume: list[str],
    budget: Budget,
    factors: Factors,
    sizes: Any,
    verdict: Verdict,
) -> Discovery:
    """With a table of the factors, if the chain is small."""
    with optional(budget):
        setting = ProcessSetting(process, assume, budget, _MOST_TABULATED)
        formulas, chain = factors.formulas(sizes), setting.chain
        tables = {
            name: {n: value_at(formulas[name], n) for n in sorted({s[i] for s in chain.states})}
            for i, name in enumerate(process.counts)
        }
        terms = [list(zip(tables, state, strict=True)) for state in chain.states]
        trivial = not relations_of(terms, setting)[1]
        return Discovery(
            True, f"a product form exists, as {verdict.scope}", tables, trivial=trivial
        )
    return Discovery(True, f"a product form exists, as {verdict.scope}")


def _wanting(failures: list[Any], factors: Factors) -> list[Any]:
    """Equations on the rates alone that would make each residual 0; none if one has no such."""
    family, choices, found = factors.family, [], []
    may_vanish = cache(lambda own: not family.implies(applied("!=", own.tree, 0)))
    for failure in failures:
        powers = failure.residual.powers if failure.residual else {}
        plain = (own for own, k in powers.items() if k > 0 and own.names <= {*family.symbols})
        choices.append([own for own in plain if not own.is_positive and may_vanish(own)])
    while choices and all(choices):
        found.append(Counter(own for each in choices for own in each).most_common(1)[0][0])
        choices = [own for own in choices if found[-1] not in own]
    return [sympy.Eq(to_sympy(own.tree, factors.symbols), 0) for own in found]


def _under(
    process: Process, assume: list[str], budget: Budget, conditions: list[Any]
) -> Discovery | None:
    with optional(budget):
        return _by_shape(process, [*assume, *map(text_of, conditions)], budget, [None])
    return None


def _conditionally(
    setting: ProcessSetting, assume: list[str], conditions: list[Any], refuted: Discovery
) -> Discovery:
    """The conditions on the rates, where there is no product form at some of their values."""
    process, budget = setting.process, setting.budget
    if conditions and (other := _under(process, assume, budget, conditions)):
        found = replace(refuted, conditions=conditions * (len(conditions) == 1))
        return with_formulas_of(found, other, conditions)
    with optional(budget):
        if len(setting.chain.states) <= _FEW_STATES:
            refuted = _listed(setting)
    return under_a_condition(refuted, lambda own: discover_process(process, [*assume, own], budget))


def _at_some_values(setting: ProcessSetting) -> Discovery | None:
    for point in islice(setting.points([]), 2):
        values = {name: str(own) for name, own in setting.values_at(point).items()}
        numeric = ProcessSetting(
            setting.process.with_values(values), [], setting.budget, _MOST_SOLVED
        )
        if not (found := _listed(numeric)).exists:
            shown = ", ".join(f"{name} = {value}" for name, value in values.items())
            return replace(found, scope=f"{found.scope}, with {shown}, and so not for all values")
    return None


def _from_small_sizes(
    process: Process, assume: list[str], budget: Budget, conditions: list[Any]
) -> Discovery:
    """For a chain that is too large to solve: formulas that fit a small one, if they are proved."""
    with optional(budget):
        small = None if conditions else _shrunk(process, budget)
        if small and not (small.symbols and _at_some_values(small) is not None):
            factors = _fitting(_listed(small))
            if factors and (verdict := _proved(process, assume, budget, factors)):
                found = Discovery(True, f"a product form exists, as {verdict.scope}")
                return factors.added_to(found, verdict)
    hint = ""
    if conditions and _under(process, assume, budget, conditions):
        hint = f" One is proved where {' and '.join(map(text_of, conditions))}."
    raise TooLargeError(
        f"undecided: no guess at a product form was proved, and more than {_MOST_SOLVED:,} states "
        f"are too many to solve exactly.{hint}\n  Try smaller sizes, or give each count a `max`."
    )


def _shrunk(process: Process, budget: Budget) -> ProcessSetting | None:
    for size in _SMALL_SIZES:
        with optional(budget):
            small = process.with_values(dict.fromkeys(sizes_of(process), size))
            return ProcessSetting(small, [], budget, _MOST_TABULATED)
    return None
