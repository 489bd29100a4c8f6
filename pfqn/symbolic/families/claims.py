"""Deciding a claim for every size: a proof that finite instances confirm, or a counterexample."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.model.expressions.parser import Node
from pfqn.symbolic.families.balance import Attempt, Prover
from pfqn.symbolic.families.exposition import Point, count_of, doubt_of, suspects_of
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.invariants import invariants_of
from pfqn.symbolic.families.logic import Logic
from pfqn.symbolic.families.samples import in_order, samples_of
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Formula, Weight
from pfqn.symbolic.verdict import Counterexample

# Checks the instance that has this state, with conditions that hold in all of its states. It gives
# a counterexample, or whether the instance could be checked.
Check = Callable[[Point, Sequence[Node]], Counterexample | bool]

# An attempt, and what keeps it from being a proof.
Outcome = tuple[Attempt | None, str | None]
_SMALL, _MOST_SMALLER, _MOST_SUSPECTS = 4, 16, 16


class Proved(NamedTuple):
    attempt: Attempt
    instances: int

    @property
    def effort(self) -> str:
        cases = count_of(self.attempt)
        return f"({cases} case{'s' * (cases != 1)}, and checked on {self.instances} instances)"


def require_possible(family: Family) -> None:
    """Some sizes and rates must meet the assumptions, or else any claim would hold."""
    try:
        is_possible = family.logic.check([])
    except UndecidableError as error:
        raise NotApplicableError(f"undecided: {error}.") from None
    if is_possible is False:
        cause = "nothing meets the assumptions, in a valid model: they can never hold together."
        raise ModelError(Fault("assume", cause, "Remove one of the conditions, or correct it."))


def tried(family: Family, weight: Weight, states: list[Node], is_hasty: bool = False) -> Outcome:
    try:
        attempt = Prover(family, states).attempt(weight, is_hasty)
    except UndecidableError as error:
        return None, str(error)
    return attempt, doubt_of(attempt) if attempt.failures else None


def states_of(family: Family, in_pairs: bool = False) -> list[Node]:
    try:
        return invariants_of(family, in_pairs)
    except UndecidableError as error:
        raise NotApplicableError(f"undecided: {error}.") from None


def decided(
    family: Family,
    weight: Weight,
    check: Check,
    wishes: Sequence[Sequence[Node]] = (),
    prove: Callable[[list[Node]], Outcome] | None = None,
) -> Proved | Counterexample:
    """`wishes` ask for more instances. `prove` takes the place of a plain attempt.

    Small instances come first, since they refute most false claims at once.
    """
    states = states_of(family)
    logic = Prover(family, states).logic
    trees = [weight.tree] if isinstance(weight, Formula) else [*weight.trees.values()]
    trees += [own for rule in family.rules for own in (rule.rate, rule.when)]
    samples = in_order(family, samples_of(family, logic, trees, wishes))
    checked = 0

    def refutation(points: Iterable[Point]) -> Counterexample | None:
        nonlocal checked
        for point in points:
            if isinstance(found := check(point, states), Counterexample):
                smaller = (check(own, states) for own in _smaller(family, logic, point))
                return next((own for own in smaller if isinstance(own, Counterexample)), found)
            checked += found
        return None

    small = [own for own in samples if all(own[size] <= _SMALL for size in family.sizes)]
    if wrong := refutation(small):
        return wrong
    attempt, doubt = prove(states) if prove else tried(family, weight, states)
    points = [own for own in samples if own not in small]
    points += in_order(family, suspects_of(family, attempt))[:_MOST_SUSPECTS] if attempt else ()
    if wrong := refutation(in_order(family, points)):
        return wrong
    if attempt and doubt and not prove and (more := states_of(family, True)) != states:
        attempt, second = tried(family, weight, more, is_hasty=True)
        doubt = second and doubt
    if doubt or not attempt:
        raise NotApplicableError(f"undecided: {doubt}; it holds on {checked} finite instances.")
    if not checked:
        raise NotApplicableError("undecided: no instance that runs is small enough to check.")
    return Proved(attempt, checked)


def _smaller(family: Family, logic: Logic, point: Point) -> Iterator[Point]:
    """Instances that are nowhere larger than a small one, the smallest first."""
    translator, sizes = logic.translator, list(family.sizes)
    if not sizes or any(point[size] > _SMALL for size in sizes):
        return
    known = [translator.variable(size) <= int(point[size]) for size in sizes]
    for _ in range(_MOST_SMALLER):
        known.append(
            translator.z3.Not(translator.all(logic.equalities({k: point[k] for k in sizes})))
        )
        if (found := logic.smallest(known, sizes)) is None:
            return
        yield (point := found)
