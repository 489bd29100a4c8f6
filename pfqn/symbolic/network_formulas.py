"""The formulas of a network's product form: guessed, and then proved for as much as they can be."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy

from pfqn.catalog.axes import controls
from pfqn.errors import ModelError, NotApplicableError
from pfqn.model.expressions.curves import reads_classes
from pfqn.model.expressions.parser import ExpressionError, Node
from pfqn.model.expressions.trees import (
    ZERO,
    applied,
    names_in,
    over,
    product_of,
    substituted,
    sum_of,
    tree_of,
)
from pfqn.structure.stations import UNLIMITED
from pfqn.symbolic.candidates import Candidate, candidate_of, held_share, hole_weights, of_form
from pfqn.symbolic.families.processes import definitions
from pfqn.symbolic.families.products import N
from pfqn.symbolic.finite import verify_finite
from pfqn.symbolic.formulas import Factors, bare_family, optional, ratios_from, value_at
from pfqn.symbolic.general import verify_general
from pfqn.symbolic.network_rules import Expressions
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.translation import from_sympy
from pfqn.symbolic.verdict import Discovery, Verdict

# The conditions on the sizes under which the catalog's forms hold.
_EDGES = ("H <= B_min", "N <= B_min + 1", "N < 2 * B_min")


def with_formulas(setting: Setting, found: Discovery) -> Discovery:
    """For a network that is known to have a product form."""
    with optional(setting.budget):
        if len(setting.view.classes) > 1:
            return _by_class(setting, found)
        for factors in _guesses(setting, found.factors):
            with suppress(ModelError, NotApplicableError):
                if verdict := verify_finite(setting, _candidate(setting, factors)):
                    return factors.added_to(found, _in_general(setting, factors) or verdict)
    return found


def without_a_chain(setting: Setting) -> Discovery | None:
    """For one that has too many states to list: a guess that is proved for all sizes."""
    with optional(setting.budget):
        if len(setting.view.classes) > 1:
            found = _by_class(setting, Discovery(True, ""))
            return replace(found, scope=_exists(found)) if found.proof else None
        for factors in _guesses(setting, None):
            if verdict := _in_general(setting, factors):
                found = factors.added_to(Discovery(True, ""), verdict)
                return replace(found, scope=_exists(found))
    return None


def _exists(found: Discovery) -> str:
    return f"a product form exists, as its formulas are {found.formulas_scope}"


def _total(setting: Setting) -> str:
    return "total" + "_" * ("total" in setting.view.index)


def _expressions(setting: Setting) -> Expressions:
    kept = {name: from_sympy(own) for name, own in setting.symbols.items()}
    values = definitions(setting.network.parameters, kept)
    return Expressions(setting, values, {}, setting.view.mechanisms, {})


def _at(setting: Setting, p: int, jobs: Node) -> list[Node]:
    return [jobs if q == p else ZERO for q in setting.view.pairs]


def _control(setting: Setting) -> Node:
    """The ratio of the factor of all jobs together."""
    expressions, (rising, falling) = _expressions(setting), controls(setting.view)
    up = (expressions.control(own, _at(setting, 0, sum_of([N, -1]))) for own in rising)
    down = (expressions.control(own, _at(setting, 0, N)) for own in falling)
    return over(product_of(up), product_of(down))


def _guesses(setting: Setting, tables: Any) -> Iterator[Factors]:
    """The standard factors, those of the holes, and whatever fits the chain's own."""
    view, expressions = setting.view, _expressions(setting)
    if not view.adaptive.any():
        ratios = {}
        for p, name in enumerate(view.names):
            load = from_sympy((setting.visits[p] * setting.means[p]).expr)
            taken = expressions.acceptances(view.pair_count, p, _at(setting, p, sum_of([N, -1])))
            if view.room[p] < UNLIMITED and (share := held_share(setting, p).expr) != 1:
                is_over = applied(">", N, int(view.room[p]))
                taken.append(applied("if", is_over, from_sympy(share), 1))
            ratios[name] = over(product_of([load, *taken]), expressions.work(p, _at(setting, p, N)))
        ratios |= {} if view.is_closed else {_total(setting): _control(setting)}
        yield Factors(bare_family(ratios), ratios)
    if view.is_closed and view.room.max() < UNLIMITED and not view.adaptive.any():
        holes = zip(view.names, hole_weights(setting), strict=True)
        ratios = {name: from_sympy(1 / own.expr) for name, own in holes}
        yield Factors(bare_family(ratios), ratios)
    if tables and view.is_closed and len(first := [*tables[view.names[0]].values()]) > 1:
        # Every factor may take the same power z**n, and this choice spares most roots.
        step = first[1] / first[0]
        tables = {name: {n: g / step**n for n, g in own.items()} for name, own in tables.items()}
    with suppress(ExpressionError):
        if tables and (fitting := ratios_from(tables)):
            yield Factors(bare_family(fitting), fitting, {k: min(own) for k, own in tables.items()})


def _given(setting: Setting, factors: Factors) -> tuple[Any, Any]:
    """The factors and the total, as `verify` takes them."""
    formulas, names = factors.formulas(), setting.view.names
    if factors.trees:
        return {name: formulas[name] for name in names}, formulas.get(_total(setting))

    def weight(jobs: Any) -> Any:
        counts = dict(zip(names, jobs, strict=True))
        return sympy.Mul(*(value_at(own, counts.get(k, sum(jobs))) for k, own in formulas.items()))

    return weight, None


def _candidate(setting: Setting, factors: Factors) -> Candidate:
    return candidate_of(setting, *_given(setting, factors))._replace(name="the form")


def _in_general(setting: Setting, factors: Factors | None) -> Verdict | None:
    """A proof for all sizes, or for all that meet a condition which the model's own sizes meet."""
    given = _given(setting, factors) if factors else (None, None)
    for edge in ([], *([own] for own in _EDGES)) if not callable(given[0]) else ():
        assume = [*setting.assumptions.texts, *edge]
        with optional(setting.budget):
            general = Setting(setting.network, assume, setting.budget, general=True)
            if not all(_meets(setting, own) for own in general.assumptions.on_sizes):
                continue
            candidate = _candidate(general, factors) if factors else of_form(general, None)
            verdict = verify_general(
                general, candidate._replace(name="the form"), (*given, None, assume)
            )
            if verdict:
                return verdict
    return None


def _meets(setting: Setting, condition: Node) -> bool:
    view, sizes = setting.view, setting.sizes
    values = {name: view.count(size.written) for name, size in sizes.sizes.items()}
    values |= {name: int(view.room[i]) for i, name in sizes.rooms.items()}
    tree = substituted(
        substituted(condition, sizes.aliases), {k: tree_of(n) for k, n in values.items()}
    )
    return not names_in(tree) and bool(setting.quantities.scope.evaluate(tree))


def _by_class(setting: Setting, found: Discovery) -> Discovery:
    """The standard factors, in n and n_CLASS, where each curve reads one of those."""
    view, expressions = setting.view, _expressions(setting)
    if view.adaptive.any() or setting.sizes.has_class_curves or any(controls(view)):
        return found
    formulas = {}
    for i, name in enumerate(view.names):
        if not (own := view.at[i]):
            continue
        speeds = {g.curve for p in own for g in view.speed(p)} | {
            None for p in own if not view.speed(p)
        }
        curves = [*speeds, view.stations[i].acceptance]
        if len(speeds) > 1 or any(reads_classes(curve or ()) for curve in curves):
            return found
        p = own[0]
        taken = expressions.acceptances(view.pair_count, p, _at(setting, p, sum_of([N, -1])))
        ratio = over(product_of([N, *taken]), expressions.work(p, _at(setting, p, N)))
        formula = Factors(bare_family({name: ratio}), {name: ratio}).formulas()[name]
        for q in own:
            jobs = sympy.Symbol(f"n_{view.classes[view.class_of[q]]}")
            formula *= (setting.visits[q] * setting.means[q]).expr ** jobs / sympy.factorial(jobs)
        formulas[name] = formula
    verdict = _in_general(setting, None)
    if verdict is None and setting.is_finite and found.factors:
        verdict = verify_finite(setting, of_form(setting, None)._replace(name="the form"))
    if not verdict:
        return found
    scope = f"proved: {verdict.scope}"
    return replace(
        found,
        formulas=formulas,
        general_formulas=formulas,
        proved=True,
        formulas_scope=scope,
        proof=verdict.proof,
    )
