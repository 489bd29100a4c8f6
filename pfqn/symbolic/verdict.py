"""The answers of `verify` and `discover`."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any


def plain(value: Any) -> Any:
    """As data that JSON can hold; formulas become text."""
    if is_dataclass(value):
        return {own.name: plain(getattr(value, own.name)) for own in fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, bool | int | str) else str(value)


@dataclass(frozen=True)
class Counterexample:
    """The simplest state that fails. Flows are per unit of its weight, and `residual` is in - out.

    If the chain was aggregated, `inflow` is the state's true weight and `outflow` the candidate's,
    both relative to the first state. `values` of the parameters make the residual `value`. `sizes`
    are those of a general claim's instance.
    """

    state: dict[str, int]
    inflow: Any
    outflow: Any
    residual: Any
    values: dict[str, Any]
    value: Any
    sizes: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Verdict:
    """`balance` is the strongest kind that holds: "detailed", "station" or "global"."""

    holds: bool
    scope: str
    balance: str | None = None
    counterexample: Counterexample | None = None
    general: bool = False

    def __bool__(self) -> bool:
        return self.holds

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = plain(self)
        return found


@dataclass(frozen=True)
class Discovery:
    """`exists` is for all values of the symbols. Each of the `conditions` is enough by itself.

    `factors` maps each station, and "total" in an open network, to its value at each count.
    `witness` has states and exponents, whose product of probabilities would have to be 1.
    `trivial` says that any distribution on so few states would factor.
    """

    exists: bool
    scope: str
    factors: dict[str, dict[Any, Any]] | None = None
    conditions: list[Any] = field(default_factory=list)
    witness: list[tuple[dict[str, int], int]] = field(default_factory=list)
    trivial: bool = False

    def __bool__(self) -> bool:
        return self.exists

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = plain(self)
        return found
