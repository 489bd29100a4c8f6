"""Finite instances of a network's claim for every size: they refute it, and check its proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any

from pfqn.catalog.forms import form_of
from pfqn.errors import ModelError, NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.expressions.evaluation import SymbolicConditionError
from pfqn.model.expressions.parser import Node
from pfqn.model.network import Network
from pfqn.structure.view import View
from pfqn.symbolic.candidates import Candidate, candidate_of, of_form
from pfqn.symbolic.families.exposition import Point
from pfqn.symbolic.finite import verify_finite
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.verdict import Counterexample

_MOST_STATES = 1500
_MOST_JOBS = 5000
_CUT = "population_limits.max"


class _TooManyStatesError(Exception):
    """The chain of an instance is too large to list."""


class Instances:
    """`given` has the factors, the total and the weight, and `assume`, as the user wrote them.

    `locally` holds one state against its balance equation, taking all the states to be reached.
    """

    def __init__(self, setting: Setting, candidate: Candidate, given: Sequence[Any]) -> None:
        self.setting, self.candidate, self.given = setting, candidate, given
        self.locally: Callable[[Point], Counterexample | None] | None = None
        self._seen: set[Any] = set()

    def check(self, point: Point, _: Sequence[Node]) -> Counterexample | bool:
        setting, view, known = self.setting, self.setting.view, self.setting.sizes
        sizes = {size.key: int(point[name]) for name, size in known.sizes.items()}
        sizes = dict(sorted(sizes.items(), key=lambda own: not own[0].endswith("population")))
        values = {f"parameters.{k}": int(point[own[0]]) for k, own in known.parameters.items()}
        rates = {
            f"parameters.{name}": str(own.xreplace({s: point[s.name] for s in own.free_symbols}))
            for name, own in setting.symbols.items()
        }
        edge = math.inf
        try:
            network = setting.network.with_values(values | sizes)
            # A `max` that the claim does not have only cuts the chain off.
            if not view.is_closed and max(View(network).most_at) > _MOST_JOBS and _CUT not in sizes:
                edge = sizes[_CUT] = int(sum(point[count] for count in known.counts)) + 1
                network = network.with_values({_CUT: edge})
            if not _is_small(View(network)):
                return self._locally(network.with_values(rates), point, sizes)
        except (ModelError, NotApplicableError):
            return False
        try:
            return self._checked(network, self.given[-1], sizes, edge)
        except _TooManyStatesError:
            return self._locally(network.with_values(rates), point, sizes)
        except SymbolicConditionError:
            pass
        with suppress(_TooManyStatesError, SymbolicConditionError):
            found = self._checked(network.with_values(rates), None, sizes, edge)
            if not isinstance(found, Counterexample):
                return found
            values = setting.values_at({s: point[s.name] for s in setting.domain.symbols})
            return replace(found, values=values)
        return False

    def _locally(
        self, network: Network, point: Point, sizes: dict[str, int]
    ) -> Counterexample | bool:
        """Where a form of the catalog applies, all states within the limits are reached."""
        if not (self.locally and form_of(View(network, self.setting.budget))):
            return False
        return replace(wrong, sizes=sizes) if (wrong := self.locally(point)) else False

    def _checked(
        self,
        network: Network,
        assume: Any,
        sizes: dict[str, int],
        edge: float,
    ) -> Counterexample | bool:
        setting = self.setting
        if network in self._seen:
            return False
        try:
            other = Setting(network, assume, setting.budget, algebra=setting.algebra)
            other.most_states = _MOST_STATES
            _ = other.chain.recurrent
        except (TimeLimitError, SymbolicConditionError):
            raise
        except TooLargeError:
            raise _TooManyStatesError from None
        except (ModelError, NotApplicableError):
            self._seen.add(network)
            return False
        try:
            candidate = (
                of_form(other, self.candidate.form)
                if self.candidate.is_listed
                else candidate_of(other, *self.given[:-1])
            )
            wrong = verify_finite(other, candidate, edge).counterexample
        except ModelError as error:
            where = ", ".join(f"{key} = {size}" for key, size in sizes.items())
            faults = (own._replace(cause=f"with {where}, {own.cause}") for own in error.faults)
            raise ModelError(faults, error.source) from None
        except (TimeLimitError, SymbolicConditionError):
            raise
        except (NotApplicableError, TooLargeError):
            return False
        self._seen.add(network)
        return replace(wrong, sizes=sizes) if wrong else True


def _is_small(view: View) -> bool:
    """Whether the ways to spread the jobs over the stations are few."""
    jobs = min(view.jobs, sum(view.most_at))
    if jobs > _MOST_JOBS:
        return False
    ways = [1] + [0] * jobs
    for room in view.most_at:
        sums = [0, *accumulate(ways)]
        ways = [sums[n + 1] - sums[max(n - room, 0)] for n in range(jobs + 1)]
    return (ways[-1] if view.is_closed else sum(ways)) <= _MOST_STATES
