"""What a solve gives back. Figures are floats, or mpmath numbers if `digits` was set."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pfqn.display.summary import Shown, Summary
from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.description import MOST_ROWS
from pfqn.numerics.arithmetic import arithmetic_for
from pfqn.numerics.budget import whole_argument
from pfqn.results.measures import ALL_MEASURES, FURTHER_MEASURES, MEASURES, SYSTEM_MEASURES
from pfqn.results.stations import Measures, Stations
from pfqn.results.system import System, SystemMeasures, system_of
from pfqn.results.tables import distribution_table, measures_table, system_table, with_classes

if TYPE_CHECKING:
    from pfqn.display.figures import Picture


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Shown):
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

    @property
    def time_unit(self) -> str | None:
        """That of the model, if it has one."""
        return self.stations.view.network.time_unit if self.stations.view else None

    @property
    def _title(self) -> str:
        return (self.stations.view and self.stations.view.network.name) or ""

    def _main_facts(self) -> list[tuple[str, Any]]:
        """The step that names the form is put beside it. An approximation says so first."""
        form, method = self.product_form, self.method
        facts = [("Method", f"{method} ({'exact' if self.exact else 'approximate'})")]
        if self._title:
            facts.insert(int(not self.exact), ("Model", self._title))
        if form:
            said = (own.partition(f"{form} applies: ")[2] for own in self.steps)
            summary = next(filter(None, said), None)
            facts.append(("Form", f"{form} ({summary})" if summary else form))
        notes = [own for own in self.steps if not (form and own.startswith((form, method)))]
        facts += [("" if k else "Steps", note) for k, note in enumerate(notes)]
        if self.residual is not None:
            facts.append(("Residual", f"{self.residual:.1e}"))
        if self.bottleneck is not None:
            own = self.stations[self.bottleneck]
            down = f", {float(own.down):.1%} down" if own.down else ""
            shares = f"{float(own.utilization):.1%} utilized{down}"
            facts.append(("Bottleneck", f"{self.bottleneck} ({shares})"))
        return facts

    def summary(self, distributions: bool = False, most: int | None = None) -> Summary:
        """What `print` shows: the system, and then the stations, or the first `most` of them."""
        parts = dict(with_classes(self._entries(islice(self.stations, most), distributions)))
        table = measures_table("station", parts, self.measures_shown(), self.time_unit)
        left_out = 0 if most is None else len(self.stations) - most
        tables = [
            system_table(self.system_dict(), self.time_unit),
            table._replace(total=len(table.rows) + left_out),
        ]
        laws = ((name, own["distribution"]) for name, own in parts.items() if "distribution" in own)
        tables += [distribution_table(f"jobs at {name}", chances) for name, chances in laws]
        return Summary(self._main_facts(), tables)

    def _repr_html_(self) -> str:
        return self.summary(most=MOST_ROWS).html()

    def to_pandas(self, classes: bool = False) -> Any:
        """A data frame with a row for each station, and a column for each measure.

        A measure with an interval also has the columns `MEASURE_low` and `MEASURE_high`. With
        `classes`, there is a row for each station and class. `attrs` says how it was solved.
        """
        from pfqn.display.frames import data_frame

        parts = self.stations.classes if classes else {"": self.stations.figures}
        if not parts:
            raise ModelError(Fault("classes", "the model names none.", "Leave it out."))
        rows = []
        for i, name in enumerate(self.stations):
            shared = {"starved": self.stations.columns["starved"].item(i)}
            for r, (job_class, figures) in enumerate(parts.items()):
                own = figures.at(i) | shared
                waits = self.stations.waiting_times(r if len(parts) > 1 else None)
                row = {"station": name} | ({"class": job_class} if classes else {})
                row |= {measure: own[measure] for measure in ALL_MEASURES}
                row["waiting_time"] = waits.item(i)
                part = self.stations[name].classes[job_class] if classes else self.stations[name]
                row["waiting_time"] = part.waiting_time
                for measure, (low, high) in own["intervals"].items():
                    row |= {f"{measure}_low": low, f"{measure}_high": high}
                rows.append(row)
        frame = data_frame(rows, ["station", "class"] if classes else "station")
        frame.attrs = {"method": self.method, "exact": self.exact, "time_unit": self.time_unit}
        return frame

    def plot(self) -> Picture:
        """A matplotlib figure of how the servers spend their time, and of the longest queues."""
        from pfqn.results.plots import stations_figure

        how = f"({self.method}, {'exact' if self.exact else 'approximate'})"
        title = f"{self._title[:60]} {how}".strip()
        return stations_figure(self.stations, self.delay_stations, title)

    def _entries(self, names: Iterable[str], distributions: bool) -> dict[str, Any]:
        entries = {}
        for name in names:
            entries[name] = entry = self._figures(station := self.stations[name], distributions)
            if parts := station.classes.items():
                entry["classes"] = {c: self._figures(part, distributions) for c, part in parts}
        return entries

    def to_dict(self, distributions: bool = False) -> dict[str, Any]:
        """Plain data that JSON can hold. With `digits`, figures are strings of that many digits."""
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
            "stations": self._entries(self.stations, distributions),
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
        further = (*FURTHER_MEASURES, "waiting_time")
        return entry | {m: self._plain(getattr(measures, m)) for m in further}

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
