"""What a product form is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfqn.catalog.weights import Weights
from pfqn.model.arithmetic import Flags
from pfqn.model.deadlock import Deadlock, certain_deadlock
from pfqn.model.evaluation import UnboundParameterError
from pfqn.model.flows import Flows
from pfqn.model.layout import SingleClass
from pfqn.model.places import Places
from pfqn.model.traffic import Traffic

if TYPE_CHECKING:
    from pfqn.catalog.class_hub_routing import ClassHubRouting
    from pfqn.catalog.hub_routing import Separation


class Subject(Traffic):
    """A network under examination, with the findings that several conditions share."""

    @cached_property
    def findings(self) -> dict[str, Any]:
        """Where the layers above keep theirs."""
        return {}

    @cached_property
    def is_simple(self) -> bool:
        """Whether one closed class is all there is, so that a form's own `weights` describe it."""
        layout = self.layout
        return isinstance(layout, SingleClass) and layout.is_closed and not layout.regions

    @cached_property
    def has_classes(self) -> bool:
        return not isinstance(self.layout, SingleClass)

    @cached_property
    def places(self) -> Places:
        return Places(self.layout)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.places, self.arithmetic)

    @cached_property
    def refusable(self) -> Flags:
        """The stations whose jobs can be refused, by a station or by a region."""
        layout = self.layout
        refusable = layout.refusable.copy()
        for members, least, most in layout.regions.values():
            inside = np.isin(np.arange(layout.size + 1), members)
            out, into = inside[layout.senders], inside[layout.targets]
            refusable |= layout.any_arc(
                out & ~into & (least > 0) | ~out & into & (most < layout.jobs)
            )
        return refusable

    @cached_property
    def deadlock(self) -> Deadlock | None:
        """With several classes, one that the arcs allow; their jobs may be unable to make it."""
        return certain_deadlock(self.layout)

    @cached_property
    def hub_routing(self) -> ClassHubRouting | str | None:
        """With classes: the factors of a hub's routing, or why there are none, if it has any."""
        from pfqn.catalog.class_hub_routing import hub_routing_of

        return hub_routing_of(self) if self.layout.adaptive.any() else None

    @cached_property
    def connection(self) -> Verdict:
        from pfqn.catalog.connection import is_connected

        hub_routing = self.hub_routing if self.has_classes else None
        if hub_routing is None or isinstance(hub_routing, str):
            return is_connected(self.flows)
        rim = {p: g for p, g in hub_routing.scalings.items() if g.station != hub_routing.hub}
        return is_connected(self.flows, rim)

    @cached_property
    def invariance(self) -> Verdict:
        from pfqn.catalog.tables import invariance

        return invariance(
            self.flows, None if isinstance(self.hub_routing, str) else self.hub_routing
        )

    @cached_property
    def separation(self) -> Separation | str:
        """The factors of a hub's state-dependent routing, or why there are none."""
        from pfqn.catalog.hub_routing import separate

        return separate(self)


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
    test: Callable[[Subject], Verdict]

    def check(self, subject: Subject) -> Check:
        try:
            met, reason = self.test(subject)
        except UnboundParameterError as error:
            met, reason = None, f"not known while the parameter {error.name} has no value"
        return (Undecided if met is None else Check)(self.name, bool(met), reason)


def condition(name: str) -> Callable[[Callable[[Subject], Verdict]], Condition]:
    return lambda test: Condition(name, test)


class ProductForm(NamedTuple):
    """A theorem. `weights` is for one closed class, and may assume that every condition is met.

    With classes, arrivals or regions, every form has the weights of `catalog/tables.py`.
    """

    name: str
    summary: str
    source: str
    conditions: tuple[Condition, ...]
    weights: Callable[[Subject], Weights]

    def checks(self, subject: Subject) -> Iterator[Check]:
        return (condition.check(subject) for condition in self.conditions)

    def applies(self, subject: Subject) -> bool:
        return all(check.met for check in self.checks(subject))
