"""What an allocation is asked to reach."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

from pfqn.errors import Fault, ModelError, quote

# A figure this near to its target meets it, within the rounding of an exact solve.
_ROUNDING = 1e-12
# The measures of a design, each with 1 if more is better and -1 if less is.
SIGNS = {"throughput": 1, "loss": -1, "response_time": -1, "service_level": 1}
_SHARES = ("loss", "service_level")

Performance = Mapping[str, float]


class Goal(NamedTuple):
    """The least throughput and service level, and the most loss and response time."""

    throughput: float | None = None
    loss: float | None = None
    response_time: float | None = None
    service_level: float | None = None

    @classmethod
    def of(cls, **given: object) -> Goal:
        return cls(**{name: _target(name, own) for name, own in given.items()})

    @property
    def targets(self) -> dict[str, float]:
        return {name: own for name, own in self._asdict().items() if own is not None}

    @property
    def is_set(self) -> bool:
        return bool(self.targets)

    @property
    def limits_flow(self) -> bool:
        return self.throughput is not None or self.loss is not None

    @property
    def limits_time(self) -> bool:
        return self.response_time is not None or self.service_level is not None

    def is_reached(self, found: Performance) -> bool:
        """A measure that is not known misses its target."""
        return all(
            name in found and SIGNS[name] * (found[name] - target) >= -_ROUNDING * target
            for name, target in self.targets.items()
        )

    def lateness(self, found: Performance) -> float:
        """How near the times are to their targets: above 1, one of those is missed."""
        ratios = [0.0]
        if self.response_time is not None:
            ratios.append(found.get("response_time", math.inf) / self.response_time)
        if self.service_level is not None:
            ratios.append((1 - found.get("service_level", 0)) / (1 - self.service_level))
        return max(ratios)


def _target(name: str, given: object) -> float | None:
    if given is None:
        return None
    most = 1 if name in _SHARES else math.inf
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < most
    ):
        example = "0.01 for 1%" if name == "loss" else "0.8 for 80%"
        fix = "Give a positive number." if most > 1 else f"Give a share, such as {example}."
        raise ModelError(Fault(name, f"{quote(given)} is not allowed.", fix))
    return float(given)


def waiting_limit(within: object, goal: Goal) -> float | None:
    """The time of a service level. With 0, it is the share that does not wait at all."""
    if (within is None) != (goal.service_level is None):
        missing = "within" if within is None else "service_level"
        fix = "Give both: service_level=0.8 and within=20 ask that 80% wait at most 20."
        raise ModelError(Fault(missing, "a service level is a share and a time.", fix))
    if within is None:
        return None
    if isinstance(within, bool) or not (
        isinstance(within, numbers.Real) and 0 <= float(within) < math.inf
    ):
        raise ModelError(
            Fault("within", f"{quote(within)} is not allowed.", "Give a time of 0 or more.")
        )
    return float(within)
