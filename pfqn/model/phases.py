"""Service times as Markov chains over phases."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import Node
from pfqn.model.service import Service, exit_rate

MOST_PHASES = 1000
_ZERO, _ONE = Fraction(0), Fraction(1)


class Phases(NamedTuple):
    """`hidden[k][l]` is the rate from phase k to l within a service, and `ending[k][l]` at its end.

    A job starts in a phase drawn from `start`, and its `ending` has one column. Under a MAP the
    phase is the station's instead (`is_shared`), and goes on from one job to the next.
    """

    start: list[Any]
    hidden: list[list[Any]]
    ending: list[list[Any]]
    is_shared: bool = False

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def is_per_job(self) -> bool:
        return self.size > 1 and not self.is_shared


def phases_of(service: Service, scope: Scope) -> Phases:
    """Raises `NotApplicableError`, with a clause that says why, if there is no such chain."""
    if service.kind == "trace":
        raise NotApplicableError("it is a trace")
    given = service.values(scope)
    if "scv" in given and not isinstance(given["scv"], Fraction):
        raise NotApplicableError("its scv is a symbol")
    if service.is_exponential(scope):
        return _branches([_ONE], [1 / service.mean(scope)])
    if service.kind == "map":
        start = [Fraction(k == 0) for k in range(len(given["D0"]))]
        return Phases(start, _off_diagonal(given["D0"]), given["D1"], is_shared=True)
    if service.kind == "phase-type":
        ending = [[exit_rate(row)] for row in given["T"]]
        return Phases(_normalized(given["alpha"]), _off_diagonal(given["T"]), ending)
    if "probabilities" in given:
        rates = given.get("rates") or [1 / mean for mean in given["means"]]
        return _branches(_normalized(given["probabilities"]), rates)
    if service.kind in ("fitted", "hyperexponential"):
        return _fitted(given["mean"], given["scv"], scope)
    if service.kind in ("erlang", "gamma"):
        shape = given.get("phases") or given.get("shape") or 1 / given["scv"]
        if isinstance(shape, Fraction) and shape.denominator == 1:
            return _stages(int(shape), _ZERO, given["mean"])
        raise NotApplicableError("its shape is not a whole number")
    raise NotApplicableError(f"it is {service.kind}")


def _fitted(mean: Any, scv: Fraction, scope: Scope) -> Phases:
    """Two branches of equal load above an scv of 1; below it, k stages or k - 1 (Tijms 2003)."""

    def root(value: Fraction) -> Any:
        return scope.evaluate(Node("sqrt", (Node("number", value=value),)))

    if scv > 1:
        # This is (1 - root) / 2, without the difference.
        rare = 1 / ((scv + 1) * (1 + root((scv - 1) / (scv + 1))))
        return _branches([1 - rare, rare], [2 * (1 - rare) / mean, 2 * rare / mean])
    k = math.ceil(1 / scv)
    shorter = (k * scv - root(k * (1 + scv) - k * k * scv)) / (1 + scv)
    return _stages(k, max(shorter, _ZERO), mean)


def _branches(start: list[Any], rates: list[Any]) -> Phases:
    return Phases(start, [[_ZERO] * len(rates) for _ in rates], [[rate] for rate in rates])


def _stages(k: int, skipping: Fraction, mean: Any) -> Phases:
    """k equal stages in a row, of which a share of the jobs skips the first."""
    if k > MOST_PHASES:
        raise NotApplicableError(f"it has {k:,} phases, and the limit is {MOST_PHASES:,}")
    rate = (k - skipping) / mean
    hidden = [[rate if to == stage + 1 else _ZERO for to in range(k)] for stage in range(k)]
    ending = [[rate if stage == k - 1 else _ZERO] for stage in range(k)]
    return Phases([1 - skipping, skipping] + [_ZERO] * (k - 2), hidden, ending)


def _off_diagonal(matrix: list[list[Any]]) -> list[list[Any]]:
    return [[_ZERO if k == to else x for to, x in enumerate(row)] for k, row in enumerate(matrix)]


def _normalized(weights: list[Any]) -> list[Any]:
    return [weight / sum(weights) for weight in weights]
