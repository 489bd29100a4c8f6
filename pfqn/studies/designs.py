"""What `allocate` gives back: the proposal, and the model as it was given."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from pfqn.display.frames import data_frame
from pfqn.display.summary import Shown, Summary, Table
from pfqn.model.network import Network
from pfqn.results.tables import heading
from pfqn.studies.goals import SIGNS

_MISSED = "not met; this is the best that was found"
UNVERIFIED = "not verified; no method could tell whether this meets it"
_COLUMNS = {"capacities": "capacity", "places": "places", "servers": "servers"}


@dataclass(frozen=True, kw_only=True)
class Design:
    """What the chosen stations have, where None is no limit, and how the network performs.

    `total` is the sum of what is shared. `intervals` are those of a simulation, at 95%. A figure
    that is not known is None; if none is, `reason` says why.
    """

    capacities: dict[str, int | None]
    total: int | None
    population: int | None
    throughput: float | None
    loss: float | None
    method: str | None
    exact: bool
    network: Network = field(repr=False)
    places: dict[str, int | None] = field(default_factory=dict)
    servers: dict[str, int | None] = field(default_factory=dict)
    response_time: float | None = None
    service_level: float | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    reason: str | None = None

    def to_dict(self) -> dict[str, Any]:
        plain = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        return plain | {"intervals": {name: list(own) for name, own in self.intervals.items()}}


@dataclass(frozen=True, kw_only=True)
class Allocation(Shown):
    """`optimal` says that it is proved best. If a target is not `met`, it is the best found.

    A target is `met` only if an exact method, or a simulation's intervals, show it. Where no method
    could tell either way, it is not `verified`.

    `before` is the model as given. `gain` is the share by which the `gain_measure` is better than
    there: more throughput, or a shorter response time. `shared` names the table that was decided:
    "capacities", "places" or "servers". The other attributes are those of a `Design`.
    """

    capacities: dict[str, int]
    total: int
    population: int | None
    throughput: float
    loss: float | None
    met: bool
    optimal: bool
    method: str
    exact: bool
    steps: tuple[str, ...]
    network: Network = field(repr=False)
    verified: bool = True
    places: dict[str, int] = field(default_factory=dict)
    servers: dict[str, int] = field(default_factory=dict)
    response_time: float | None = None
    service_level: float | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    shared: str = "capacities"
    gain: float | None = None
    gain_interval: tuple[float, float] | None = None
    gain_measure: str | None = None
    before: Design | None = None

    def to_dict(self) -> dict[str, Any]:
        plain = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        return plain | {
            "steps": list(self.steps),
            "intervals": {name: list(own) for name, own in self.intervals.items()},
            "gain_interval": self.gain_interval and list(self.gain_interval),
            "before": self.before and self.before.to_dict(),
        }

    def facts(self) -> list[tuple[str, Any]]:
        """Labels and values, for showing."""
        accuracy = "exact" if self.exact else "approximate"
        facts = [
            ("Method", self.method and f"{self.method} ({accuracy})"),
            ("Target", None if self.met else _MISSED if self.verified else UNVERIFIED),
            ("Optimal", "proved" if self.optimal else "not proved"),
            ("Throughput", self.throughput),
            ("Loss", self.loss or None),
            ("Service level", self.service_level),
            ("Population", self.population),
            ("Total", self.total if getattr(self, self.shared) else None),
            ("Gain", self._gain()),
            *(("" if k else "Steps", step) for k, step in enumerate(self.steps)),
        ]
        return [(label, value) for label, value in facts if value is not None]

    def _gain(self) -> str | None:
        if self.gain is None:
            return None
        if self.gain_measure == "throughput":
            sign, name = 1, "throughput"
        else:
            sign, name = -1, "response time"
        text = f"{name} {round(sign * self.gain, 4) + 0:+.2%}"
        if self.gain_interval:
            low, high = sorted(sign * end for end in self.gain_interval)
            text += f" (95% interval: {low:+.2%} to {high:+.2%})"
        return text

    def _design_rows(self) -> list[dict[str, Any]]:
        """The model as given above the proposal. An interval takes two more rows."""
        designs: dict[str, Design | Allocation] = {"as given": self.before} if self.before else {}
        designs["proposed"] = self
        shown = [name for name in SIGNS if any(getattr(own, name) for own in designs.values())]
        rows: list[dict[str, Any]] = []
        for title, own in designs.items():
            row: dict[str, Any] = {"design": title}
            if getattr(self, self.shared):
                row[_COLUMNS[self.shared]] = "inf" if own.total is None else own.total
            if len({design.population for design in designs.values()}) > 1:
                row["population"] = own.population
            figures = {name: getattr(own, name) for name in shown}
            rows.append(
                row | self._titled({m: "unknown" if v is None else v for m, v in figures.items()})
            )
            for k, end in enumerate(("  from", "  to") if own.intervals else ()):
                ends = {name: own.intervals[name][k] for name in shown if name in own.intervals}
                rows.append({"design": end} | self._titled(ends))
        return rows

    def _station_rows(self) -> list[dict[str, Any]]:
        """What each of the chosen stations has, and what it gets."""
        rows = []
        for name, amount in getattr(self, self.shared).items():
            row: dict[str, Any] = {"station": name}
            if self.before:
                given = getattr(self.before, self.shared)[name]
                row["as given"] = "inf" if given is None else given
            rows.append(row | {_COLUMNS[self.shared]: amount})
        return rows

    def summary(self) -> Summary:
        return Summary(
            self.facts(), [Table.of(self._design_rows()), Table.of(self._station_rows())]
        )

    def to_pandas(self) -> Any:
        """A data frame of what each of the chosen stations has, and what it gets."""
        return data_frame(self._station_rows())

    def _titled(self, figures: dict[str, Any]) -> dict[str, Any]:
        return {heading(name, self.network.time_unit): own for name, own in figures.items()}
