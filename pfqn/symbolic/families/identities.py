"""Showing that a term is 0 in every case, also where that rests on the case itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Generic, NamedTuple, TypeVar

from pfqn.symbolic.families.cases import Case, UndefinedError, cases
from pfqn.symbolic.families.evaluation import Values
from pfqn.symbolic.families.logic import MIXED, WHOLE, Condition, Logic, Path
from pfqn.symbolic.families.terms import Factor, Term

T = TypeVar("T")
# A case that is at most this wide in some direction is taken one slice at a time.
_THIN = 8
_MOST_SLICINGS = 3


class Outcome(NamedTuple, Generic[T]):
    """One case. It is proved unless it has a `residual`, or an `error` that says what is wrong."""

    path: Path
    shown: T | None
    residual: Term | None = None
    error: str | None = None

    @property
    def is_proved(self) -> bool:
        return self.residual is None and self.error is None


def vanishing(
    logic: Logic,
    work: Callable[[Case, Values], tuple[Term, T]],
    equations: list[Factor],
    within: Path = (),
    slicings: int = _MOST_SLICINGS,
) -> Iterator[Outcome[T]]:
    """The `work` gives the term, and what to show of it. `equations` are 0 in every state."""
    variables = logic.ring.variables
    for case, found in cases(logic, lambda case: work(case, variables), within):
        if isinstance(found, UndefinedError):
            if logic.check(logic.literals(case.path)) is not False:
                yield Outcome(case.path, None, None, str(found))
        elif any(own.is_atom or own.has_atoms for own in found[0].powers):
            yield from _narrowed(logic, work, equations, Outcome(case.path, *found[::-1]), slicings)
        else:
            is_zero = not found[0] or _is_zero(logic, case.path, found[0])
            yield Outcome(case.path, found[1], None if is_zero else found[0])


def _is_zero(logic: Logic, path: Path, term: Term) -> bool:
    """Whether one of its factors must vanish, or the case cannot occur."""
    factors = [f for f, power in term.powers.items() if power > 0 and not f.is_positive]
    tests = tuple((Condition(factor, "=="), False) for factor in factors)
    if factors and not any(factor.has_atoms for factor in factors):
        point = logic.example(logic.literals(path), MIXED)
        if point and all(factor.at(point) for factor in factors):
            return False
    # A polynomial vanishes if each of its coefficients does, and those are easier to ask about.
    for factor in factors:
        parts = [own for wholes in (True, False) if (own := _coefficients(factor, wholes))]
        if any(all(_must_vanish(logic, path, c) for c in own) for own in parts):
            return True
    kinds = {own.kind for own, _ in tests}
    is_plain = kinds <= {WHOLE} or not any(factor.has_atoms for factor in factors)
    return is_plain and logic.check(logic.literals((*path, *tests))) is False


def _coefficients(factor: Factor, wholes: bool) -> list[Term] | None:
    """As a polynomial in all other variables, with coefficients in the whole or the real ones."""
    ring = factor.ring
    inner = {k for k, name in enumerate(ring.names) if (name in ring.wholes) == wholes}
    if not factor.variables & inner:
        return None
    groups: dict[object, list[Term]] = {}
    for monomial, c in factor.monomials.items():
        term = ring.number(c)
        for k, power in monomial:
            term *= ring.variables[ring.names[k]] ** power if k in inner else ring.one
        groups.setdefault(tuple(own for own in monomial if own[0] not in inner), []).append(term)
    return [ring.sum(terms) for terms in groups.values()]


def _must_vanish(logic: Logic, path: Path, term: Term) -> bool:
    tests = tuple((Condition(f, "=="), False) for f in term.powers if not f.is_positive)
    if not tests:
        return False
    kinds = {own.kind for own, _ in tests}
    kind = kinds.pop() if len(kinds) == 1 else MIXED
    return logic.check(logic.literals((*path, *tests), kind), kind) is False


def _narrowed(
    logic: Logic,
    work: Callable[[Case, Values], tuple[Term, T]],
    equations: list[Factor],
    failed: Outcome[T],
    slicings: int,
) -> Iterator[Outcome[T]]:
    """Atoms may cancel once the case's equations are put in, as n! and 50! do at n = 50."""
    ring, path, translator = logic.ring, failed.path, logic.translator
    known = logic.literals(path, WHOLE)
    if (point := logic.example(known)) is None:
        is_impossible = logic.check(known, WHOLE) is False
        yield from () if is_impossible else [failed]
        return
    variables = [factor for name in ring.wholes for factor in ring.variables[name].powers]
    forms = [*sorted(variables, key=hash), *(own.factor for own, _ in path), *equations]
    values, thin = dict(ring.variables), None
    for form in dict.fromkeys(own for own in forms if own.linear):
        assert form.linear
        level = int(sum(c * point.get(name, 1) for name, c in form.linear.items()))
        gap = translator.polynomial(form) - level
        if logic.check([*known, gap != 0], WHOLE) is False:
            _solve(values, form.linear | {"": form.linear.get("", 0) - level})
        elif not thin and logic.check([*known, translator.z3.Abs(gap) > _THIN], WHOLE) is False:
            thin = Term(ring, Fraction(1), {form: 1}) - level
    again = list(cases(logic, lambda case: work(case, values), path))
    if all(
        isinstance(found, tuple) and (not found[0] or _is_zero(logic, case.path, found[0]))
        for case, found in again
    ):
        yield from (Outcome(case.path, found[1]) for case, found in again)  # type: ignore[index]
    elif thin is None or not slicings:
        yield failed
    else:
        gaps = [thin + k for k in range(-_THIN, _THIN)]
        for case, _ in cases(logic, lambda own: any(own.compares(g, "==") for g in gaps), path):
            yield from vanishing(logic, work, equations, case.path, slicings - 1)


def _solve(values: dict[str, Term], equation: dict[str, int]) -> None:
    """Use a linear equation to remove one variable, if one has the coefficient 1 or -1."""
    ring = next(iter(values.values())).ring

    def combined(linear: dict[str, int], known: Values) -> Term:
        return ring.sum(known[name] * c if name else ring.number(c) for name, c in linear.items())

    for factor in combined(equation, values).powers:
        linear = factor.linear or {}
        if name := next((name for name, c in linear.items() if name and abs(c) == 1), None):
            root = ring.variables[name] - Term(ring, Fraction(linear[name]), {factor: 1})
            for key, value in values.items():
                for own in value.powers:
                    if own.linear and name in own.linear:
                        values[key] = (
                            combined(own.linear, ring.variables | {name: root}) * value.scale
                        )
