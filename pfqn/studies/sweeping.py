"""`pfqn.sweep`: one row for each combination of values."""

from __future__ import annotations

import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from pfqn.display.frames import data_frame
from pfqn.display.summary import Table
from pfqn.display.text import wrapped
from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.formats import json_format
from pfqn.formats.spreadsheet import table_csv
from pfqn.formats.text import write_text
from pfqn.model import process
from pfqn.model.description import MOST_ROWS, html_table
from pfqn.model.network import Network, require_network
from pfqn.model.overrides import overridden
from pfqn.numerics.progress import Progress, Stage
from pfqn.planner.solving import Options
from pfqn.studies.journal import Journal, key_of
from pfqn.studies.points import Outcome, Point, task_of
from pfqn.studies.study import outcomes
from pfqn.studies.workers import Workers

if TYPE_CHECKING:
    from distributed import Client

    from pfqn.display.figures import Picture

MOST_POINTS = 1_000_000
_FACTS = ("status", "reason", "method", "exact")
_USUAL = ("throughput", "queue_length")
Row = dict[str, Any]
Names = str | Iterable[str] | None


class Sweep(Sequence[Row]):
    """Each row has the varied values, `status`, `reason`, `method`, `exact` and STATION.MEASURE."""

    def __init__(
        self, varied: list[str], points: list[Point], found: list[Outcome], title: str = ""
    ) -> None:
        self.varied, self._points, self._outcomes, self.title = varied, points, found, title

    def only(self, stations: Iterable[str], measures: Iterable[str]) -> Sweep:
        """With just these columns of figures, and those of their classes and intervals."""
        places, wanted = set(stations), set(measures)

        def is_wanted(column: str) -> bool:
            place, measure, _ = _parted(column)
            is_here = place in places or place.rpartition(":")[0] in places
            return is_here and measure in wanted

        part = Sweep(self.varied, self._points, self._outcomes, self.title)
        start = len(self.varied) + len(_FACTS)
        part.columns = [*self.columns[:start], *filter(is_wanted, self.columns[start:])]
        return part

    @cached_property
    def columns(self) -> list[str]:
        kinds = {id(own.columns): own.columns for own in self._outcomes}.values()
        figures = dict.fromkeys(name for own in dict.fromkeys(kinds) for name in own)
        return [*self._labels, *_FACTS, *figures]

    @cached_property
    def _labels(self) -> list[str]:
        return [f"parameters.{name}" if name in _FACTS else name for name in self.varied]

    def __len__(self) -> int:
        return len(self._points)

    @overload
    def __getitem__(self, k: int) -> Row: ...
    @overload
    def __getitem__(self, k: slice) -> list[Row]: ...
    def __getitem__(self, k: int | slice) -> Row | list[Row]:
        if isinstance(k, slice):
            return [self[own] for own in range(len(self))[k]]
        outcome = self._outcomes[k]
        start = zip(self.columns, (*self._points[k].values(), *outcome[:4]), strict=False)
        cells = dict(start) | outcome.figures()
        return {name: cells.get(name) for name in self.columns}

    def column(self, name: str) -> list[Any]:
        """It has None where a point has no such figure."""
        if name not in self.columns:
            raise KeyError(f"There is no column {quote(name)}. {suggestion(name, self.columns)}")
        if self.columns.index(name) < len(self.varied) + len(_FACTS):
            return [row[name] for row in self]
        return [own.figure(name) for own in self._outcomes]

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        text = table_csv(self.columns, (row.values() for row in self))
        if path is not None:
            write_text(Path(path), text)
        return text

    def to_json(self) -> str:
        return json_format.render(list(self))

    def to_pandas(self) -> Any:
        """A data frame of the rows."""
        return data_frame(list(self), columns=self.columns)

    def chosen(self, stations: Names = None, measures: Names = None, most: int = 4) -> Sweep:
        """As `only`. By default the first `most` stations, with throughput and queue length."""
        pairs = [_parted(column)[:2] for column in self._figures]
        places, known = ([*dict.fromkeys(pair[k] for pair in pairs)] for k in (0, 1))
        usual = [own for own in known if own in _USUAL] or known
        whole = [own for own in places if own.rpartition(":")[0] not in places]
        picks = []
        for key, given, among, default in (
            ("stations", stations, places, whole[:most]),
            ("measures", measures, known, usual),
        ):
            picks.append(
                default if given is None else [given] if isinstance(given, str) else [*given]
            )
            for name in (own for own in picks[-1] if among and own not in among):
                raise ModelError(Fault(key, f"there is no {quote(name)}.", suggestion(name, among)))
        return self.only(*picks)

    @property
    def _figures(self) -> list[str]:
        return self.columns[len(self.varied) + len(_FACTS) :]

    def table(self, most: int | None = None) -> Table:
        """With one column for how a point was solved or why not, and the reasons last."""
        count, figures, rows = len(self.varied), self._figures, []
        are_bounds = all(_parted(column)[2] for column in figures)
        for row in self[:most]:
            cells = list(row.values())
            status, reason, method, exact = cells[count : count + len(_FACTS)]
            how = method if exact or are_bounds else f"{method} (approximate)"
            how = how if status == "ok" else status
            rows.append([*cells[:count], how, *map(row.get, figures), reason])
        head = [*self._labels, "method", *figures] + ["reason"] * any(row[-1] for row in rows)
        rows = [row[: len(head)] for row in rows]
        texts = {k for k in (*range(count + 1), len(head) - 1) if rows and type(rows[0][k]) is str}
        return Table(head, rows, texts, count, len(self))

    def __str__(self) -> str:
        shown = self.chosen()
        rest = len(self.columns) - len(shown.columns)
        note = f"{rest:,} more columns are in `columns` and in `to_pandas()`."
        return "\n".join(shown.table(MOST_ROWS).lines() + wrapped(note) * bool(rest))

    def plot(self, stations: Names = None, measures: Names = None) -> Picture:
        """A matplotlib figure with a panel for each measure, against what has the most values.

        By default it has the throughput and the queue length of the first few stations.
        """
        return self.chosen(stations, measures, 4 if len(self.varied) == 1 else 1).figure()

    def figure(self) -> Picture:
        """As `plot`, with all of the columns."""
        from pfqn.display.figures import curves_figure

        rows, curves = list(self), defaultdict[str, dict[str, Any]](dict)
        x = max(self._labels, key=lambda name: len({str(row[name]) for row in rows}))
        is_numeric = all(isinstance(row[x], int | float) for row in rows)
        for column in self._figures:
            place, measure, end = _parted(column)
            for row in rows:
                others = (f"{name} = {row[name]}" for name in self._labels if name != x)
                label = ", ".join([f"{place} {end}".strip(), *others])
                xs, ys = curves[measure.replace("_", " ")].setdefault(label, ([], []))
                xs.append(row[x] if is_numeric else str(row[x]).replace("$", r"\$"))
                ys.append(np.nan if row[column] is None else row[column])
        is_approximate = any(row["exact"] is False for row in rows)
        return curves_figure(f"{self.title}{' (approximate)' * is_approximate}".strip(), x, curves)

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self.varied)}: {len(self):,} rows>"

    def _repr_html_(self) -> str:
        return html_table(
            [dict(islice(row.items(), MOST_ROWS)) for row in self[:MOST_ROWS]], len(self)
        )


def _parted(column: str) -> tuple[str, str, str]:
    """Its station and its measure; and "low" or "high", if it is an end of an interval."""
    place, _, name = column.rpartition(".")
    measure, _, end = name.rpartition("_")
    return (place, measure, end) if end in ("low", "high") else (place, name, "")


class SweepOptions(Options, total=False):
    """The last two are for the method "bounds"."""

    time_limit: float | None
    stations: str | Collection[str] | None
    metrics: str | Collection[str] | None


def sweep(
    network: Network | process.Process,
    vary: Mapping[str, Iterable[object]],
    *,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    render: Callable[[Sweep], str] | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    **options: Unpack[SweepOptions],
) -> Sweep:
    """Solve a network or a process at every combination of some values.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        vary: The values of each parameter or dotted key. The last name changes fastest.
        output: A file that always holds the finished rows: as JSON if it ends in .json, and else as
            CSV.
        resume: Do not solve again the points that an earlier run wrote to `output`.
        render: Gives the text of `output`, in place of CSV or JSON.
        workers: How many processes a long study may use. By default one for each core.
        client: A Dask client to run on.
        scheduler: The address of a Dask scheduler to run on.
        **options: Those of `solve`, but for `digits`. The method may also be "bounds".

    Returns:
        A row for each point, with its values, `status`, and a column `STATION.MEASURE` for each
        figure. For a process they are `COUNT.mean` and `TRANSITION.rate`.

    Example:
        >>> rows = pfqn.sweep(pfqn.cyclic([1, 1], population=1), {"population": [1, 3]})
        >>> [round(value, 6) for value in rows.column("s1.throughput")]  # N / (N + 1)
        [0.5, 0.75]

    Source:
        docs/studies.md.
    """
    if not (is_process := isinstance(network, process.Process)):
        require_network(network)
    task, points = task_of(network, dict(options)), _grid(vary)
    (process.overridden if is_process else overridden)(task.data, points[0], network.source)
    if resume and output is None:
        raise ModelError(Fault("resume", "there is no output to go on with.", "Name its file."))
    found: dict[int, Outcome] = {}

    def so_far() -> Sweep:
        done = sorted(found)
        return Sweep(
            list(points[0]), [points[k] for k in done], [found[k] for k in done], network.name or ""
        )

    _require_a_valid_point(network, points)
    stage = Stage(f"sweep of {len(points):,} points")
    with Workers(workers, client, scheduler) as pool, stage:
        # A device or a pipe cannot be rewritten, and gets the rows once, at the end.
        is_file = output is not None and (Path(output).is_file() or not Path(output).exists())
        journal = Journal(Path(output), task, resume) if output is not None and is_file else None
        if journal and journal.known:
            keys = enumerate(map(key_of, points))
            found |= {k: journal.known[key] for k, key in keys if key in journal.known}
        todo, progress, due = [k for k in range(len(points)) if k not in found], Progress(), 0.0
        try:
            for batch in outcomes(network, task, [points[k] for k in todo], pool):
                if journal:
                    journal.add([(points[todo[k]], outcome) for k, outcome in batch])
                found |= {todo[k]: outcome for k, outcome in batch}
                progress.show(f"sweep: {len(found):,} of {len(points):,} points")
                if output is not None and is_file and (began := time.monotonic()) > due:
                    _write(so_far(), Path(output), render)
                    due = began + 20 * (time.monotonic() - began)
        finally:
            if output is not None and found:
                _write(so_far(), Path(output), render)
    if journal:
        journal.finish()
    return so_far()


def _write(rows: Sweep, path: Path, render: Callable[[Sweep], str] | None) -> None:
    usual = Sweep.to_json if path.suffix.lower() == ".json" else Sweep.to_csv
    write_text(path, (render or usual)(rows))


def _grid(vary: Mapping[str, Iterable[Any]]) -> list[Point]:
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError(Fault("vary", "nothing is varied.", 'Give {"population": range(1, 10)}.'))
    axes = {}
    for name, given in vary.items():
        is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        values = islice(given, MOST_POINTS + 1) if is_list else [given]
        axes[str(name)] = [own.item() if isinstance(own, np.generic) else own for own in values]
        if not axes[str(name)]:
            raise ModelError(Fault(f"vary {name}", "it has no values.", "Give at least one."))
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        cause = f"there are more than {MOST_POINTS:,} points."
        raise ModelError(Fault("vary", cause, "Take larger steps."))
    return [dict(zip(axes, own, strict=True)) for own in product(*axes.values())]


def _require_a_valid_point(network: Network | process.Process, points: list[Point]) -> None:
    """A misspelt key spoils every point, and is an error rather than many rows."""
    for point in points:
        with suppress(ModelError):
            network.with_values(point)
            return
    network.with_values(points[0])
