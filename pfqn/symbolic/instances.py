"""Finite instances of a claim for every size: they refute it, and they check its proof."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

from pfqn.errors import ModelError, NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import Expression, ExpressionError, Node
from pfqn.structure.stations import UNLIMITED
from pfqn.symbolic.assumptions import Row, smallest_solution
from pfqn.symbolic.candidates import Candidate, candidate_of, of_form
from pfqn.symbolic.finite import verify_finite
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.verdict import Verdict

Sizes = dict[str, int]

_MOST_STATES = 1500
_MOST_JOBS = 5000
_MOST_CONSTANTS = 16


class Instances(NamedTuple):
    """`factors`, `total` and `assume` are as the user gave them."""

    setting: Setting
    candidate: Candidate
    factors: Any
    total: Any
    assume: Any

    def sizes(self, solution: Sequence[int], at_floor: bool = False, at_top: bool = False) -> Sizes:
        """Those of a network that has a state with these jobs and holes at each station."""
        view, size = self.setting.view, self.setting.view.size
        jobs, limits = sum(solution[:size]), view.limits
        sizes = {
            f"stations.{name}.capacity": solution[i] + solution[size + i]
            for i, name in enumerate(view.names)
            if view.room[i] < UNLIMITED
        }
        if view.is_closed:
            return {"population": jobs} | sizes
        if len(sizes) < size or (limits and limits.max is not None):
            sizes["population_limits.max"] = jobs + (not at_top)
        if limits and view.count(limits.min or 0):
            sizes["population_limits.min"] = jobs - (not at_floor)
        return sizes

    def verdict(self, sizes: Sizes) -> Verdict | None:
        """None if these sizes make no network that runs, or too large a one."""
        setting, limits = self.setting, self.setting.view.limits
        parameters = setting.assumptions.size_parameters
        values = {
            f"parameters.{name}": sizes[key] for name, key in parameters.items() if key in sizes
        }
        try:
            network = setting.network.with_values(values | sizes)
            other = Setting(network, self.assume, setting.view.budget, algebra=setting.algebra)
            _ = other.chain.recurrent
        except TimeLimitError:
            raise
        except (ModelError, NotApplicableError, TooLargeError):
            return None
        # A `max` that the claim does not have only cuts the chain off.
        has_top = limits is not None and limits.max is not None
        edge = math.inf if has_top else sizes.get("population_limits.max", math.inf)
        try:
            candidate = (
                of_form(other, self.candidate.form)
                if self.candidate.is_listed
                else candidate_of(other, self.factors, self.total)
            )
            found = verify_finite(other, candidate, edge)
        except ModelError as error:
            where = ", ".join(f"{key} = {size}" for key, size in sizes.items())
            faults = (own._replace(cause=f"with {where}, {own.cause}") for own in error.faults)
            raise ModelError(faults, error.source) from None
        except TimeLimitError:
            raise
        except (NotApplicableError, TooLargeError):
            return None
        wrong = found.counterexample
        return replace(found, counterexample=wrong and replace(wrong, sizes=sizes))

    def smallest(self, rows: Sequence[Row]) -> list[int] | None:
        """The least jobs and holes that meet the rows, and make a valid network."""
        view = self.setting.view
        servers = (1 if n >= UNLIMITED else n for n in view.servers.tolist())
        valid = [self._at_least([i, view.size + i], n) for i, n in enumerate(servers)]
        return smallest_solution([*rows, *valid, self._at_least(range(view.size), 1)])

    def _at_least(self, unknowns: Sequence[int], least: int) -> Row:
        return (*(int(k in unknowns) for k in range(2 * self.setting.view.size)), -least)

    def around_the_constants(self, options: Sequence[Sequence[Row]]) -> list[Sizes]:
        """Small instances, and some on both sides of each constant that a count is held against."""
        size = self.setting.view.size
        everywhere = range(size)
        # Each is a count, and the stations that must hold it together.
        wanted = {(count, tuple(everywhere)) for count in (1, 2, 3)}
        for i, constants in self._constants().items():
            for constant in sorted(constants)[:_MOST_CONSTANTS]:
                counts = range(max(constant - (i is None), 1), constant + 2)
                wanted |= {(n, tuple(everywhere) if i is None else (i,)) for n in counts}
        systems = [[self._at_least([k], 1) for k in range(2 * size)]]
        for count, stations in sorted(wanted):
            reach = self._at_least(stations, count)
            systems.append([reach])
            systems.append([reach, *(self._at_least([i, size + i], count) for i in everywhere)])
        has_a_hole = self._at_least(range(size, 2 * size), 1)
        solutions = (
            self.smallest([*own, *rows, has_a_hole]) for rows in systems for own in options
        )
        found = {
            tuple(self.sizes(own).items()): own for own in solutions if own and self._fits(own)
        }
        return [dict(sizes) for sizes in sorted(found, key=lambda own: sum(found[own][:size]))]

    def _fits(self, solution: list[int]) -> bool:
        """Whether its states are few."""
        view, size = self.setting.view, self.setting.view.size
        jobs = sum(solution[:size]) + (not view.is_closed)
        if jobs > _MOST_JOBS:
            return False
        ways = [1] + [0] * jobs
        for i in range(size):
            room = solution[i] + solution[size + i] if view.room[i] < UNLIMITED else jobs
            sums = [0, *accumulate(ways)]
            ways = [sums[n + 1] - sums[max(n - room, 0)] for n in range(jobs + 1)]
        return (ways[-1] if view.is_closed else sum(ways)) <= _MOST_STATES

    def _constants(self) -> dict[int | None, set[int]]:
        """By station, with None for the total."""
        view, scope = self.setting.view, self.setting.network.scope
        limits = view.limits
        curves: dict[int | None, Any] = {
            i: (own.rate_factors, own.acceptance) for i, own in enumerate(view.stations)
        }
        curves[None] = (limits.arrival_factors, limits.departure_factors) if limits else ()
        found: dict[int | None, set[int]] = {}
        for i, own in curves.items():
            trees = [v.tree for curve in own for v in curve or () if isinstance(v, Expression)]
            trees += [self.candidate.trees[i]] if i in self.candidate.trees else []
            counts = {math.ceil(abs(c)) for tree in trees for c in _constants_of(tree, scope)}
            counts |= {len(curve) for curve in own if curve}
            counts |= set() if i is None else {int(view.servers[i])}
            found[i] = {count for count in counts if 1 < count < _MOST_JOBS}
        return found


def _constants_of(node: Node, scope: Scope) -> Iterator[Fraction]:
    """The values of the parts that stand beside a count, but for the bases of its powers."""

    def reads(tree: Node) -> bool:
        return any(leaf.op == "n" for leaf in tree.leaves())

    for k, arg in enumerate(node.args if reads(node) else ()):
        if reads(arg):
            yield from _constants_of(arg, scope)
        elif not (node.op == "pow" and k == 0):
            with suppress(ExpressionError):
                yield scope.evaluate(arg)
