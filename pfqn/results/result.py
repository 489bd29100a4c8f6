"""What a solve gives back. Figures are floats, or mpmath numbers if `digits` was set."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.frozen import EMPTY
from pfqn.numerics.budget import whole_argument
from pfqn.results.measures import MEASURES


class Law(Protocol):
    """The stationary distribution of the job counts, evaluated on demand."""

    def distribution(self, station: int, job_class: int | None = None) -> NDArray[Any]: ...

    def probability(self, counts: dict[int, int]) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Measures:
    """The measures of one station, or of one class at it; docs/api.md defines them."""

    throughput: Any
    occupancy: Any
    utilization: Any
    blocked: Any
    queue_length: Any
    response_time: Any
    loss_rate: Any
    intervals: Mapping[str, tuple[float, float]]
    _law: Law = field(repr=False, compare=False)
    _position: tuple[int, int | None] = field(repr=False, compare=False)

    @property
    def distribution(self) -> NDArray[Any]:
        """P(n = 0), P(n = 1), ..., up to the most jobs that the station can hold."""
        return self._law.distribution(*self._position)


@dataclass(frozen=True, kw_only=True)
class StationResult(Measures):
    classes: Mapping[str, Measures]


class Figures(NamedTuple):
    """Each measure as an array over the stations; and for some, rows of (low, high)."""

    columns: Mapping[str, NDArray[Any]]
    intervals: Mapping[str, NDArray[Any]] = EMPTY

    def at(self, i: int) -> dict[str, Any]:
        values = {measure: self.columns[measure].item(i) for measure in MEASURES}
        return values | {"intervals": {m: tuple(v[i].tolist()) for m, v in self.intervals.items()}}


class Stations(Mapping[str, StationResult]):
    """The stations' results by name, in the model's order. `columns` has them as arrays."""

    def __init__(
        self,
        names: Sequence[str],
        figures: Figures,
        law: Law,
        classes: Mapping[str, Figures] = EMPTY,
    ) -> None:
        self.index = dict(zip(names, range(len(names)), strict=True))
        self.figures = figures
        self.columns = figures.columns
        self.law = law
        self.classes = classes
        for column in self.columns.values():
            column.flags.writeable = False

    def __getitem__(self, name: str) -> StationResult:
        if str(name) not in self.index:
            raise KeyError(f"There is no station {quote(name)}. {suggestion(name, self.index)}")
        i, several = self.index[str(name)], len(self.classes) > 1
        classes = {
            job_class: Measures(**own.at(i), _law=self.law, _position=(i, r if several else None))
            for r, (job_class, own) in enumerate(self.classes.items())
        }
        return StationResult(
            **self.figures.at(i), classes=classes, _law=self.law, _position=(i, None)
        )

    def __contains__(self, name: object) -> bool:
        return name in self.index

    def __iter__(self) -> Iterator[str]:
        return iter(self.index)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<{len(self)} stations>"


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
    def bottleneck(self) -> str | None:
        """The station whose servers are the most utilized. A delay station cannot be it."""
        limited = [name not in self.delay_stations for name in self.stations]
        shares = np.where(limited, self.stations.columns["utilization"].astype(float), 0)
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

    def _repr_html_(self) -> str:
        from pfqn.model.description import MOST_ROWS, html_facts, html_table

        rows = []
        for name in islice(self.stations, MOST_ROWS):
            own = self.stations[name]
            row = {"station": name} | {m: float(getattr(own, m)) for m in MEASURES}
            rows.append(
                row | {f"{m} range": f"{a:.4g} to {b:.4g}" for m, (a, b) in own.intervals.items()}
            )
        return html_facts(self.facts()) + html_table(rows, len(self.stations))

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
        }

    def _figures(self, measures: Measures, distribution: bool) -> dict[str, Any]:
        entry = {measure: self._plain(getattr(measures, measure)) for measure in MEASURES}
        if distribution:
            # A method may have a station's distribution and not its classes'.
            with suppress(*[NotApplicableError] * (type(measures) is Measures)):
                entry["distribution"] = [self._plain(p) for p in measures.distribution.tolist()]
        if measures.intervals:
            entry["intervals"] = {key: list(pair) for key, pair in measures.intervals.items()}
        return entry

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
