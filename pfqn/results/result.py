"""What a solve gives back. Figures are floats, or mpmath numbers if `digits` was set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.numerics.arithmetic import arithmetic_for
from pfqn.numerics.budget import whole_argument
from pfqn.results.measures import FURTHER_MEASURES, MEASURES, SYSTEM_MEASURES
from pfqn.results.stations import Measures, Stations
from pfqn.results.system import System, SystemMeasures, system_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A network's stationary measures, and how they were found."""

    method: str
    exact: bool
    product_form: str | None
    steps: tuple[str, ...]
    stations: Stations
    log_normalizing_constant: Any = None
    states: int | None = None
    residual: float | None = None
    neglected_mass: float | None = None
    digits: int | None = None
    routes: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    delay_stations: frozenset[str] = field(default=frozenset(), repr=False)

    @cached_property
    def system(self) -> System:
        """The throughput, jobs, response time and loss probability of the network as a whole."""
        return system_of(self.stations, arithmetic_for(self.digits))

    @cached_property
    def bottleneck(self) -> str | None:
        """The station that is least often blocked or starved. A delay station cannot be it."""
        limited = [name not in self.delay_stations for name in self.stations]
        working, down = (self.stations.columns[m].astype(float) for m in ("utilization", "down"))
        shares = np.where(limited, working + down, 0)
        if not shares.any():
            return None
        # Equal stations differ by rounding alone; name the first.
        return list(self.stations)[int(np.argmax(shares >= shares.max() * (1 - 1e-12)))]

    def probability(self, state: Mapping[str, int] | Sequence[int]) -> Any:
        """The probability of these job counts, with blocked jobs at their senders.

        Stations that a mapping leaves out may hold anything. A sequence has one count for each.
        """
        index = self.stations.index
        if not isinstance(state, Mapping):
            if not hasattr(state, "__len__") or len(state) != len(index):
                fix = f"Give a table of stations and counts, or a list of {len(index)} counts."
                raise ModelError(Fault("state", "this is not a state of the network.", fix))
            state = dict(zip(index, state, strict=True))
        counts = {}
        for name, count in state.items():
            if str(name) not in index:
                cause = f"there is no station {quote(name)}."
                raise ModelError(Fault("state", cause, suggestion(name, index)))
            counts[index[str(name)]] = whole_argument(f"state.{name}", count, 0, 10**18)
        return self.stations.law.probability(counts)

    def facts(self) -> list[tuple[str, Any]]:
        """How it was solved, as labels and values for showing."""
        facts = [
            ("Method", f"{self.method} ({'exact' if self.exact else 'approximate'})"),
            ("Form", self.product_form),
            *(("" if k else "Steps", step) for k, step in enumerate(self.steps)),
            ("Residual", None if self.residual is None else f"{self.residual:.1e}"),
            ("Bottleneck", self.bottleneck),
        ]
        return [(label, value) for label, value in facts if value is not None]

    def measures_shown(self) -> list[str]:
        """In the order of a table, without failures and losses where there are none."""
        order = "throughput occupancy utilization blocked down starved queue_length response_time"
        rare, columns = ("down", "loss_rate", "abandon_rate"), self.stations.columns
        return [m for m in (*order.split(), *rare[1:]) if m not in rare or columns[m].any()]

    def _repr_html_(self) -> str:
        from pfqn.model.description import MOST_ROWS, html_facts, html_table

        rows, shown = [], self.measures_shown()
        for name in islice(self.stations, MOST_ROWS):
            own = self.stations[name]
            row = {"station": name} | {m: float(getattr(own, m)) for m in shown}
            ranges = ((m, own.intervals[m]) for m in shown if m in own.intervals)
            rows.append(row | {f"{m} range": f"{a:.4g} to {b:.4g}" for m, (a, b) in ranges})
        system = ((m.replace("_", " "), getattr(self.system, m)) for m in SYSTEM_MEASURES)
        facts = [(f"System {name}", float(own)) for name, own in system if own is not None]
        return html_facts(facts + self.facts()) + html_table(rows, len(self.stations))

    def to_dict(self, distributions: bool = False) -> dict[str, Any]:
        """Plain data that JSON can hold. With `digits`, figures are strings of that many digits."""
        stations = {}
        for name, station in self.stations.items():
            entry = self._figures(station, distributions)
            if parts := station.classes.items():
                entry["classes"] = {c: self._figures(part, distributions) for c, part in parts}
            stations[name] = entry
        return {
            "method": self.method,
            "exact": self.exact,
            "product_form": self.product_form,
            "steps": list(self.steps),
            "log_normalizing_constant": self._plain(self.log_normalizing_constant),
            "states": self.states,
            "residual": self.residual,
            "neglected_mass": self.neglected_mass,
            "bottleneck": self.bottleneck,
            "stations": stations,
            "system": self.system_dict(),
        }

    def system_dict(self) -> dict[str, Any]:
        """The entry "system" of `to_dict`."""
        system = self._system(self.system) | {"reference": self.system.reference}
        if self.system.classes:
            system["classes"] = {c: self._system(own) for c, own in self.system.classes.items()}
        return system

    def _system(self, measures: SystemMeasures) -> dict[str, Any]:
        entry = {measure: self._plain(getattr(measures, measure)) for measure in SYSTEM_MEASURES}
        if measures.intervals:
            entry["intervals"] = {key: list(pair) for key, pair in measures.intervals.items()}
        return entry

    def _figures(self, measures: Measures, distribution: bool) -> dict[str, Any]:
        entry = {measure: self._plain(getattr(measures, measure)) for measure in MEASURES}
        if distribution:
            # A method may have a station's distribution and not its classes'.
            with suppress(*[NotApplicableError] * (type(measures) is Measures)):
                entry["distribution"] = [self._plain(p) for p in measures.distribution.tolist()]
        if measures.intervals:
            entry["intervals"] = {key: list(pair) for key, pair in measures.intervals.items()}
        return entry | {m: self._plain(getattr(measures, m)) for m in FURTHER_MEASURES}

    def _plain(self, figure: Any) -> Any:
        if self.digits is None or figure is None:
            return figure
        import mpmath

        return mpmath.nstr(figure, self.digits)


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayResult:
    """What `pfqn.mva` and `pfqn.convolution` give. `throughput` is G(N - 1) / G(N)."""

    throughput: Any
    queue_length: NDArray[Any]
    log_g: Any
