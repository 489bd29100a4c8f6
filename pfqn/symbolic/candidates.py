"""Formulas for a stationary distribution: the user's, and the catalog's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import sympy

from pfqn.catalog.axes import controls
from pfqn.catalog.form import Subject
from pfqn.catalog.forms import FORMS
from pfqn.dynamics.state import Counts
from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.evaluation import EXACT, Scope, as_written
from pfqn.model.expression import Expression, ExpressionError, Node, parse
from pfqn.model.frozen import EMPTY
from pfqn.model.layout import layout_of
from pfqn.model.mechanisms import Blocking
from pfqn.symbolic.algebra import Exact
from pfqn.symbolic.setting import Setting


class Candidate(NamedTuple):
    """`parts` gives the factors of a state's weight from the jobs at each place.

    `formulas` has the user's expressions by station, with None for the total; `form` is set instead
    for one from the catalog. `scopes` have seen each operation that the expressions applied to a
    symbol, and `trees` are the expressions.
    """

    name: str
    parts: Callable[[Counts], tuple[Exact, ...]]
    form: str | None = None
    formulas: Mapping[int | None, Callable[[Any], Any]] | None = None
    scopes: Mapping[int | None, Scope] = EMPTY
    trees: Mapping[int | None, Node] = EMPTY


def candidate_of(setting: Setting, factors: Any, total: Any) -> Candidate:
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
    """It gets a `Jobs`, and its symbols are matched with the parameters by name."""
    places, values = setting.places, setting.quantities.scope.values

    def parts(counts: Counts) -> tuple[Exact, ...]:
        jobs = Jobs(sum(counts[p] for p in own) for own in places.at)
        jobs.named = dict(zip(setting.layout.names, jobs, strict=True))
        jobs.named |= {places.name(p): n for p, n in enumerate(counts)}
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


class Jobs(tuple[int, ...]):
    """Job counts in station order, which can also be read by "STATION" or "STATION:CLASS"."""

    named: dict[str, int]

    def __getitem__(self, key: Any) -> Any:
        return self.named[key] if isinstance(key, str) else super().__getitem__(key)


def _from_text(setting: Setting, factors: dict[str, Any], total: Any) -> Candidate:
    layout, places = setting.layout, setting.places
    faults = [
        Fault(f"factors.{n}", "there is no such station.", suggestion(n, layout.index))
        for n in factors.keys() - layout.index.keys()
    ]
    faults += [
        Fault("factors", f"{n} has none.", 'Give it one, such as "1".')
        for n in layout.names
        if n not in factors
    ]
    readers: dict[int | None, Callable[[Callable[[Node], Any]], Any]] = {}
    scopes, trees = {}, {}
    given = {layout.index[n]: text for n, text in factors.items() if n in layout.index}
    for i, text in [*given.items(), (None, 1 if total is None else total)]:
        key = "total" if i is None else f"factors.{layout.names[i]}"
        try:
            scopes[i], trees[i] = _parsed(setting, i, text)
            readers[i] = partial(_read, scopes[i], trees[i], key)
        except ExpressionError as error:
            faults.append(Fault(key, error.cause, error.fix))
    if faults:
        raise ModelError(faults)

    @cache
    def factor(i: int | None, own: Counts) -> Exact:
        members = places.everywhere if i is None else places.at[i]
        counts = dict(zip(members, own, strict=True))
        value = readers[i](lambda leaf: sum(counts[p] for p in places.counted(leaf, members, i)))
        return setting.algebra.number(_exact(value, f"a factor at {own}"))

    def parts(counts: Counts) -> tuple[Exact, ...]:
        stations = (factor(i, tuple(counts[p] for p in own)) for i, own in enumerate(places.at))
        return (
            (*stations, *[factor(None, counts)] * (total is not None))
            if total is not None
            else tuple(stations)
        )

    formulas = {i: (lambda n, read=read: read(lambda _: n)) for i, read in readers.items()}
    return Candidate("the candidate", parts, None, formulas, scopes, trees)


def _parsed(setting: Setting, i: int | None, text: Any) -> tuple[Scope, Node]:
    places = setting.places
    if isinstance(text, bool) or not isinstance(text, str | int | float | Fraction | sympy.Expr):
        raise ExpressionError(f"{quote(text)} is not an expression.", "Write it as text.")
    text = str(as_written(text)) if isinstance(text, float) else str(text)
    expression: Expression = parse(re.sub(r"\bx\[\s*(\w+)\s*\]", r"x_\1", text))
    values = dict(setting.quantities.scope.values)
    for p in () if i is None else places.at[i]:
        for name in ["x"] * (len(places.at[i or 0]) == 1) + [f"x_{places.classes[places.kind[p]]}"]:
            if name in expression.names:
                values.setdefault(name, setting.visits[p].expr)
    for name in sorted(expression.names - values.keys()):
        raise ExpressionError(
            f"the model has no parameter {name}.", suggestion(name, [*values, "n", "x"])
        )
    for leaf in expression.state:
        if leaf.op == "jobs" or leaf.value not in (None, *places.classes):
            raise ExpressionError(f"it cannot read {leaf.op}[{leaf.value}].", "Use n, or n[CLASS].")
    return Scope(values, EXACT), expression.tree


def _read(scope: Scope, tree: Node, key: str, count: Callable[[Node], Any]) -> Any:
    try:
        return scope.evaluate(tree, count)
    except ExpressionError as error:
        raise ModelError(Fault(key, error.cause, error.fix)) from None


def catalog_name(setting: Setting) -> str | None:
    """The first form that applies, at some value of the symbols."""
    names = sorted(setting.symbols)
    free = sorted(set().union(*(s.free_symbols for s in setting.symbols.values())), key=str)
    point = {symbol: sympy.Rational(1, 11 + 2 * k) for k, symbol in enumerate(free)}
    tries = ({s: scale * v for s, v in point.items()} for scale in (1, 5))
    for own in chain(tries, islice(setting.domain.points(), 3)):
        values = {name: str(setting.symbols[name].subs(own)) for name in names}
        try:
            subject = Subject(
                layout_of(setting.network.with_values(values) if values else setting.network)
            )
        except ModelError:
            continue
        return next((form.name for form in FORMS if form.applies(subject)), None)
    return None


def from_catalog(setting: Setting, name: str | None) -> Candidate:
    known = [form.name for form in FORMS]
    if name is not None and name.upper() not in known:
        raise ModelError(
            Fault("factors", f"there is no form {quote(name)}.", suggestion(name, known))
        )
    form = name.upper() if name else catalog_name(setting)
    if form == "PF2":
        epsilon = hole_weights(setting)
        power = cache(lambda i, n: setting.algebra.number(epsilon[i].expr ** -n))
        return Candidate(
            form, lambda counts: tuple(power(i, n) for i, n in enumerate(counts)), form
        )
    label = form or "the standard form (no form in the catalog applies)"
    return Candidate(label, _Standard(setting).parts, form or "standard")


def hole_weights(setting: Setting) -> list[Exact]:
    """ε, stationary for q_ij = μ_j p_ji."""
    places = setting.places
    if len(places.classes) > 1 or not setting.layout.is_closed or setting.layout.adaptive.any():
        raise NotApplicableError("PF2 is for one closed class with fixed routing.")
    rows: list[dict[int, Any]] = [{} for _ in places.everywhere]
    for i in places.everywhere:
        alone = [int(k == i) for k in places.everywhere]
        for j, chance in setting.chances(i).items():
            rows[j][i] = (
                chance * setting.quantities.factor(places.speed(i), alone) / setting.means[i]
            )
    return setting.stationary(rows)


class _Standard:
    """The standard factors, built up one job at a time. A job blocked after service is at its
    destination, which does not serve it, and takes a server from its sender.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, self.places, self.quantities = setting, setting.places, setting.quantities
        self.layout, self.one = setting.layout, setting.algebra.one
        self._station, self._total = cache(self._station_factor), cache(self._total_factor)
        self._controls = controls(Subject(setting.layout).flows)

    def parts(self, counts: Counts) -> tuple[Exact, ...]:
        parts = [
            self._station(i, tuple(counts[p] for p in own)) for i, own in enumerate(self.places.at)
        ]
        for rising, scalings in zip((True, False), self._controls, strict=True):
            parts += [self._total(g, rising, sum(counts[p] for p in g.members)) for g in scalings]
        return (*parts, self._steering(counts)) if self.layout.adaptive.any() else tuple(parts)

    def _station_factor(self, i: int, own: Counts) -> Exact:
        places, layout, total = self.places, self.layout, sum(own)
        if total == 0:
            return self.one
        k = max(k for k, n in enumerate(own) if n)
        p, fewer = places.at[i][k], (*own[:k], own[k] - 1, *own[k + 1 :])
        real, held = min(total, int(layout.room[i])), 0
        if layout.size == 2 and layout.mechanisms[i] is Blocking.BAS and layout.is_closed:
            held = max(0, layout.jobs - int(layout.room[1 - i]) - total)
        serving = max(1, min(real, int(layout.servers[i]) - held))
        speed = self.quantities.factor(places.speed(p), self._at(i, own, p, real + held - total))
        before = self._at(i, fewer, p, held)
        accepted = self.quantities.factor(places.filters[p], before) if total <= real else self.one
        load = self.setting.visits[p] * self.setting.means[p]
        step: Exact = load * accepted * total / (speed * serving * own[k])
        return self._station(i, fewer) * step

    def _at(self, i: int, own: Counts, p: int, more: int) -> list[int]:
        counts = [0] * self.places.size
        counts[self.places.at[i][0] : self.places.at[i][-1] + 1] = own
        counts[p] += more
        return counts

    def _total_factor(self, scaling: Any, rising: bool, total: int) -> Exact:
        """Π a(k - 1), or 1 / Π d(k), without the zeros below the least population."""
        product, alone = self.one, scaling._replace(members=(0,))
        for n in range(total):
            value = self.quantities.factor([alone], (n + (not rising),))
            product = product if value == 0 else product * value if rising else product / value
        return product

    def _steering(self, counts: Counts) -> Exact:
        """The chances of the moves that bring the jobs out from the hub, one by one."""
        places, product = self.places, self.one
        hub = int(self.layout.adaptive.argmax())
        state = list(counts)
        for q in (q for q in places.everywhere if places.station[q] != hub):
            p = places.number.get((hub, places.kind[q]))
            for _ in range(counts[q] if p is not None else 0):
                assert p is not None
                state[q], state[p] = state[q] - 1, state[p] + 1
                if places.is_adaptive(p):
                    product = product * self.quantities.routing(p, state).get(q, 0)
        return product
