"""Formulas for a stationary distribution: the user's, and the catalog's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import sympy

from pfqn.catalog.axes import controls
from pfqn.catalog.form import ProductForm, Property
from pfqn.catalog.forms import FORMS, form_of
from pfqn.dynamics.state import Counts
from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import Expression, ExpressionError, Node, parse
from pfqn.model.expressions.trees import substituted
from pfqn.model.expressions.writing import written
from pfqn.model.frozen import EMPTY
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import as_written
from pfqn.structure.view import View
from pfqn.symbolic.algebra import Exact
from pfqn.symbolic.process_weights import Named, WeightScope
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.translation import from_sympy

Formula = str | int | float | Fraction | sympy.Expr


class Candidate(NamedTuple):
    """`parts` gives the factors of a state's weight from the jobs at each pair.

    `trees` has the user's expressions by station, with None for the total. `scopes` have seen each
    operation that they applied to a symbol. One that `is_listed` in the catalog has its `form`
    instead, or none for the standard factors.
    """

    name: str
    parts: Callable[[Counts], tuple[Exact, ...]]
    form: ProductForm | None = None
    scopes: Mapping[int | None, Scope] = EMPTY
    trees: Mapping[int | None, Node] = EMPTY
    is_listed: bool = False

    @property
    def counts_holes(self) -> bool:
        return self.form is not None and Property.HOLES in self.form.properties


def candidate_of(setting: Setting, factors: Any, total: Any, weight: Any = None) -> Candidate:
    if weight is not None:
        if factors is not None or total is not None:
            raise ModelError(Fault("weight", "there are factors too.", "Give one or the other."))
        is_function = callable(weight) and not isinstance(weight, sympy.Expr)
        factors, total = weight if is_function else dict.fromkeys(setting.view.names, 1), weight
    if callable(factors):
        return _from_function(setting, factors)
    if total is None and (factors is None or isinstance(factors, str)):
        return from_catalog(setting, factors)
    if not isinstance(factors, Mapping):
        fix = 'Give one for each station, as in {"a": "(x / mu)**n"}; or a function of the state.'
        raise ModelError(Fault("factors", f"{quote(factors)} is not a table of factors.", fix))
    return _from_text(setting, {str(name): text for name, text in factors.items()}, total)


def _exact(value: Any, what: str) -> Any:
    if isinstance(value, bool | float) or (
        isinstance(value, sympy.Basic) and value.has(sympy.Float)
    ):
        raise ModelError(
            Fault("factors", f"{what} is {quote(value)}, which is not exact.", "Use Fraction.")
        )
    if not isinstance(value, int | Fraction | sympy.Expr) or sympy.S(value).has(
        sympy.zoo, sympy.nan
    ):
        raise ModelError(Fault("factors", f"{what} is {quote(value)}, not a number.", "Check it."))
    return value


def _from_function(setting: Setting, function: Callable[[Any], Any]) -> Candidate:
    """It gets a `Named`, and its symbols are matched with the parameters by name."""
    view, values = setting.view, setting.quantities.scope.values

    def parts(counts: Counts) -> tuple[Exact, ...]:
        jobs = Named(sum(counts[p] for p in own) for own in view.at)
        jobs.named = dict(zip(setting.view.names, jobs, strict=True))
        jobs.named |= {view.pair_name(p): n for p, n in enumerate(counts)}
        value = sympy.S(_exact(function(jobs), f"the weight of {tuple(jobs)}"))
        return (
            setting.algebra.number(
                value.subs(
                    {
                        s: values.get(s.name, sympy.Symbol(s.name, positive=True))
                        for s in value.free_symbols
                    }
                )
            ),
        )

    return Candidate("the candidate", parts)


def _from_text(setting: Setting, factors: dict[str, Any], total: Any) -> Candidate:
    view = setting.view
    faults = [
        Fault(f"factors.{n}", "there is no such station.", suggestion(n, view.index))
        for n in factors.keys() - view.index.keys()
    ]
    faults += [
        Fault("factors", f"{n} has none.", 'Give it one, such as "1".')
        for n in view.names
        if n not in factors
    ]
    readers: dict[int | None, Callable[[Callable[[Node], Any]], Any]] = {}
    scopes, trees = {}, {}
    given = {view.index[n]: text for n, text in factors.items() if n in view.index}
    for i, text in [*given.items(), (None, 1 if total is None else total)]:
        key = "total" if i is None else f"factors.{view.names[i]}"
        try:
            scopes[i], trees[i] = _parsed(setting, i, text)
            readers[i] = partial(_read, scopes[i], trees[i], key)
        except ExpressionError as error:
            faults.append(Fault(key, error.cause, error.fix))
    if faults:
        raise ModelError(faults)

    @cache
    def factor(i: int | None, own: Counts) -> Exact:
        members = view.pairs if i is None else view.at[i]
        counts = dict(zip(members, own, strict=True))
        value = readers[i](lambda leaf: sum(counts[p] for p in view.counted(leaf, members, i)))
        return setting.algebra.number(_exact(value, f"a factor at {own}"))

    def parts(counts: Counts) -> tuple[Exact, ...]:
        stations = (factor(i, tuple(counts[p] for p in own)) for i, own in enumerate(view.at))
        return tuple(stations) if total is None else (*stations, factor(None, counts))

    return Candidate("the candidate", parts, None, scopes, trees)


def _parsed(setting: Setting, i: int | None, text: Any) -> tuple[Scope, Node]:
    view = setting.view
    if isinstance(text, bool) or not isinstance(text, Formula):
        raise ExpressionError(f"{quote(text)} is not an expression.", "Write it as text.")
    text = written(from_sympy(text)) if isinstance(text, sympy.Expr) else text
    text = str(as_written(text)) if isinstance(text, float) else str(text)
    expression: Expression = parse(re.sub(r"\bx\[\s*(\w+)\s*\]", r"x_\1", text))
    values = dict(setting.quantities.scope.values)
    for p in () if i is None else view.at[i]:
        for name in ["x"] * (len(view.at[i or 0]) == 1) + [f"x_{view.classes[view.class_of[p]]}"]:
            if name in expression.names:
                values.setdefault(name, setting.visits[p].expr)
    # The total may read any station, by its name alone too.
    stations = {n: Node("jobs", value=n) for n in view.names if i is None and n not in values}
    for name in sorted(expression.names - values.keys() - stations.keys()):
        raise ExpressionError(
            f"the model has no parameter {name}.", suggestion(name, [*values, "n", "x"])
        )
    for leaf in expression.state:
        readable = (view.index if i is None else ()) if leaf.op == "jobs" else (None, *view.classes)
        if leaf.value not in readable:
            raise ExpressionError(f"it cannot read {leaf.op}[{leaf.value}].", "Use n, or n[CLASS].")
    return WeightScope(values), substituted(expression.tree, stations)


def _read(scope: Scope, tree: Node, key: str, count: Callable[[Node], Any]) -> Any:
    try:
        return scope.evaluate(tree, count)
    except ExpressionError as error:
        raise ModelError(Fault(key, error.cause, error.fix)) from None


def with_some_values(setting: Setting) -> Network:
    """The network at some value of its symbols."""
    free = sorted(set().union(*(s.free_symbols for s in setting.symbols.values())), key=str)
    point = {symbol: sympy.Rational(1, 11 + 2 * k) for k, symbol in enumerate(free)}
    tries = ({s: scale * v for s, v in point.items()} for scale in (1, 5))
    for own in chain(tries, islice(setting.domain.points(), 3)):
        values = {name: str(symbol.subs(own)) for name, symbol in setting.symbols.items()}
        with suppress(ModelError):
            return View(setting.network.with_values(values) if values else setting.network).network
    raise ModelError(Fault("parameters", "no values were found for them.", "Give them values."))


def catalog_form(setting: Setting) -> ProductForm | None:
    """The first form that applies, at some value of the symbols."""
    try:
        view = View(with_some_values(setting))
    except ModelError:
        return None
    return form_of(view)


def from_catalog(setting: Setting, name: str | None) -> Candidate:
    known = {form.name: form for form in FORMS}
    if name is not None and name.upper() not in known:
        raise ModelError(
            Fault("factors", f"there is no form {quote(name)}.", suggestion(name, known))
        )
    return of_form(setting, known[name.upper()] if name else catalog_form(setting))


def of_form(setting: Setting, form: ProductForm | None) -> Candidate:
    name = form.name if form else "the standard form (no form in the catalog applies)"
    if not (form and Property.HOLES in form.properties):
        return Candidate(name, _Standard(setting).parts, form, is_listed=True)
    epsilon = hole_weights(setting)
    power = cache(lambda i, n: setting.algebra.number(epsilon[i].expr ** -n))
    return Candidate(
        name, lambda counts: tuple(power(i, n) for i, n in enumerate(counts)), form, is_listed=True
    )


def hole_weights(setting: Setting) -> list[Exact]:
    """ε, stationary for q_ij = μ_j p_ji."""
    view = setting.view
    if len(view.classes) > 1 or not setting.view.is_closed or setting.view.adaptive.any():
        raise NotApplicableError("A form of holes is for one closed class with fixed routing.")
    rows: list[dict[int, Any]] = [{} for _ in view.pairs]
    for i in view.pairs:
        alone = [int(k == i) for k in view.pairs]
        for j, chance in setting.chances(i).items():
            rows[j][i] = chance * setting.quantities.factor(view.speed(i), alone) / setting.means[i]
    return setting.stationary(rows)


def held_share(setting: Setting, q: int) -> Exact:
    """Of the flow into a station, the share whose senders use BAS. It alone can overfill it."""
    view, one = setting.view, setting.algebra.one
    senders = [p for p in view.pairs if p != q and q in view.routes[p]]
    holding = [p for p in senders if view.mechanisms[view.station_of[p]] is Blocking.BAS]
    if len(holding) in (0, len(senders)) or view.has_classes or view.adaptive.any():
        return one
    flows = {p: setting.visits[p] * setting.chances(p)[q] for p in senders}
    zero = setting.algebra.number(0)
    share: Exact = sum((flows[p] for p in holding), zero) / sum(flows.values(), zero)
    return share


class _Standard:
    """The standard factors, built up one job at a time. A job blocked after service is at its
    destination, which does not serve it, and takes a server from its sender.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, self.view, self.quantities = setting, setting.view, setting.quantities
        self.one = setting.algebra.one
        self._station, self._total = cache(self._station_factor), cache(self._total_factor)
        self._controls = controls(setting.view)

    def parts(self, counts: Counts) -> tuple[Exact, ...]:
        parts = [
            self._station(i, tuple(counts[p] for p in own)) for i, own in enumerate(self.view.at)
        ]
        for rising, scalings in zip((True, False), self._controls, strict=True):
            parts += [self._total(g, rising, sum(counts[p] for p in g.members)) for g in scalings]
        return (*parts, self._routing_factor(counts)) if self.view.adaptive.any() else tuple(parts)

    def _station_factor(self, i: int, own: Counts) -> Exact:
        view, total = (self.view, sum(own))
        if total == 0:
            return self.one
        k = max(k for k, n in enumerate(own) if n)
        p, fewer = view.at[i][k], (*own[:k], own[k] - 1, *own[k + 1 :])
        real, held = min(total, int(view.room[i])), 0
        if view.size == 2 and view.mechanisms[i] is Blocking.BAS and view.is_closed:
            held = max(0, view.jobs - int(view.room[1 - i]) - total)
        serving = max(1, min(real, int(view.servers[i]) - held))
        speed = self.quantities.factor(view.speed(p), self._at(i, own, p, real + held - total))
        before = self._at(i, fewer, p, held)
        accepted = self.quantities.factor(view.filters[p], before) if total <= real else self.one
        load = self.setting.visits[p] * self.setting.means[p]
        accepted = held_share(self.setting, p) if total == real + 1 else accepted
        step: Exact = load * accepted * total / (speed * serving * own[k])
        return self._station(i, fewer) * step

    def _at(self, i: int, own: Counts, p: int, more: int) -> list[int]:
        counts = [0] * self.view.pair_count
        counts[self.view.at[i][0] : self.view.at[i][-1] + 1] = own
        counts[p] += more
        return counts

    def _total_factor(self, scaling: Any, rising: bool, total: int) -> Exact:
        """Π a(k - 1), or 1 / Π d(k), without the zeros below the least population."""
        product, alone = self.one, scaling._replace(members=(0,))
        for n in range(total):
            value = self.quantities.factor([alone], (n + (not rising),))
            product = product if value == 0 else product * value if rising else product / value
        return product

    def _routing_factor(self, counts: Counts) -> Exact:
        """The chances of the moves that bring the jobs out from the hub, one by one."""
        view, product = self.view, self.one
        hub = int(self.view.adaptive.argmax())
        state = list(counts)
        for q in (q for q in view.pairs if view.station_of[q] != hub):
            p = view.pair_index.get((hub, view.class_of[q]))
            for _ in range(counts[q] if p is not None else 0):
                assert p is not None
                state[q], state[p] = state[q] - 1, state[p] + 1
                if view.is_adaptive(p):
                    product = product * self.quantities.routing(p, state).get(q, 0)
        return product
