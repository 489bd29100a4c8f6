"""What a product form is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple

from pfqn.catalog.weights import Weights
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.features import Support, unsupported
from pfqn.structure.view import View


class Check(NamedTuple):
    """One condition, whether the network meets it, and the facts that decide it."""

    condition: str
    met: bool
    reason: str

    @property
    def status(self) -> str:
        """One of met, unmet and undecided. A condition that is undecided is never `met`."""
        return "met" if self.met else "unmet"


class Undecided(Check):
    __slots__ = ()

    @property
    def status(self) -> str:
        return "undecided"


# Whether a condition is met, or None if that is undecided; and why.
Verdict = tuple[bool | None, str]


class Condition(NamedTuple):
    name: str
    test: Callable[[View], Verdict]

    def check(self, view: View) -> Check:
        try:
            met, reason = self.test(view)
        except UnboundParameterError as error:
            met, reason = None, f"not known while the parameter {error.name} has no value"
        return (Undecided if met is None else Check)(self.name, bool(met), reason)


def condition(name: str) -> Callable[[Callable[[View], Verdict]], Condition]:
    return lambda test: Condition(name, test)


def support_check(view: View, supports: Support) -> Check | None:
    """The gate, as a check that is listed only where it fails."""
    keys = unsupported(view.features, supports)
    return Check("keys that it covers", False, f"the model has {keys}") if keys else None


class Property(Enum):
    """What others may rely on wherever a form applies."""

    INSENSITIVE = "a product form in which only the mean matters at a symmetric station"
    FEWER_JOBS = "a product form that holds with fewer jobs, with the same factors"
    ARRIVAL_THEOREM = "a product form in which an arriving job sees one job fewer"
    MEAN_VALUES = "a product form with no limits, to which mean-value analysis applies"
    HOLES = "a product form of the free places, which holds with more jobs too"
    TRUNCATION = "a product form that is cut from one without blocking"
    EXCHANGEABLE = "a product form in which the order of the classes does not matter"
    CONTROL = "a product form that Stop and Recirculate share"
    OWN_SOLVER = "a product form that has its own solver, where there are classes or regions"


class ProductForm(NamedTuple):
    """A theorem. `weights` is for one closed class, and may assume that every condition is met.

    With classes, arrivals or regions, every form has the weights of `catalog/tables.py`.
    """

    name: str
    summary: str
    source: str
    conditions: tuple[Condition, ...]
    weights: Callable[[View], Weights]
    supports: Support
    properties: tuple[Property, ...] = ()

    def checks(self, view: View) -> Iterator[Check]:
        if refusal := support_check(view, self.supports):
            return iter([refusal])
        return (condition.check(view) for condition in self.conditions)

    def applies(self, view: View) -> bool:
        return all(check.met for check in self.checks(view))
