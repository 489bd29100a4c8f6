"""What a product form is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from pfqn.catalog.weights import Weights
from pfqn.model.deadlock import Deadlock, certain_deadlock
from pfqn.model.evaluation import UnboundParameterError
from pfqn.model.traffic import Traffic

if TYPE_CHECKING:
    from pfqn.catalog.adaptive import Separation


class Subject(Traffic):
    """A network under examination, with the findings that several conditions share."""

    @cached_property
    def deadlock(self) -> Deadlock | None:
        return certain_deadlock(self.layout)

    @cached_property
    def separation(self) -> Separation | str:
        """The factors of a hub's state-dependent routing, or why there are none."""
        from pfqn.catalog.adaptive import separate

        return separate(self)


class Check(NamedTuple):
    """One condition, whether the network meets it, and the facts that decide it."""

    condition: str
    met: bool
    reason: str


Verdict = tuple[bool, str]


class Condition(NamedTuple):
    name: str
    test: Callable[[Subject], Verdict]

    def check(self, subject: Subject) -> Check:
        try:
            met, reason = self.test(subject)
        except UnboundParameterError as error:
            met, reason = False, f"not known while the parameter {error.name} has no value"
        return Check(self.name, bool(met), reason)


def condition(name: str) -> Callable[[Callable[[Subject], Verdict]], Condition]:
    return lambda test: Condition(name, test)


class ProductForm(NamedTuple):
    """A theorem. `weights` may assume that every condition is met."""

    name: str
    summary: str
    source: str
    conditions: tuple[Condition, ...]
    weights: Callable[[Subject], Weights]

    def checks(self, subject: Subject) -> Iterator[Check]:
        return (condition.check(subject) for condition in self.conditions)

    def applies(self, subject: Subject) -> bool:
        return all(check.met for check in self.checks(subject))
