"""Pictures, as PNG or SVG. Names are never read as mathematics."""

from __future__ import annotations

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfqn.errors import Fault, ModelError, printable
from pfqn.formats.text import write_bytes
from pfqn.report.shares import COLOURS, distributions_of, shares_of
from pfqn.results import Result

if TYPE_CHECKING:
    from pfqn.timing.passages import Duration

_MOST_CURVES = 12


def check_suffix(path: str) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg"):
        raise ModelError(Fault("--plot", "the suffix names no picture.", "End it in .png or .svg."))
    return kind


@contextmanager
def _figure(path: str, title: str, height: float = 4, count: int = 2) -> Iterator[Any]:
    """Panels side by side."""
    import matplotlib
    from matplotlib.figure import Figure

    kind, data = check_suffix(path), io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((max(7, 5 * count), height), layout="constrained")
        figure.suptitle(printable(title))
        yield figure.subplots(1, count, squeeze=False)[0]
        figure.savefig(data, format=kind, dpi=130)
    write_bytes(Path(path), data.getvalue())


def plot_duration(duration: Duration, title: str, path: str) -> None:
    times = np.linspace(0, duration.quantile(0.999), 400)
    with _figure(path, title) as panels:
        for panel, curve, name in zip(
            panels, (duration.pdf, duration.cdf), ("density", "distribution function"), strict=True
        ):
            panel.plot(times, curve(times), color=COLOURS["working"])
            panel.set(xlabel="time", ylabel=name, xlim=(0, times[-1]), ylim=(0, None))


def plot_result(result: Result, title: str, path: str) -> None:
    names = [printable(name)[:30] for name in result.stations]
    shares = shares_of(result)
    title = f"{title} ({result.method}, {'exact' if result.exact else 'approximate'})"
    with _figure(path, title, min(20, max(4, 0.16 * len(names)))) as (left, right):
        rows = np.arange(len(names))
        for k, (label, colour) in enumerate(COLOURS.items()):
            left.barh(rows, shares[:, k], left=shares[:, :k].sum(axis=1), color=colour, label=label)
        step = 1 + len(names) // 120
        left.set_yticks(rows[::step], names[::step])
        left.set(xlabel="share of the servers", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
        left.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        curves = distributions_of(result, _MOST_CURVES)
        lines = [right.plot(own, marker="." * (len(own) < 60))[0] for own in curves.values()]
        right.set(xlabel="jobs", ylabel="probability", ylim=(0, None))
        if lines:
            right.legend(lines, [printable(name)[:30] for name in curves], frameon=False)


def plot_sweep(
    rows: Sequence[Mapping[str, Any]], columns: list[str], varied: int, title: str, path: str
) -> None:
    """A panel for each measure, against the varied name that has the most values."""
    names, curves = columns[:varied], defaultdict[str, dict[str, list[Any]]](dict)
    x = max(names, key=lambda name: len({str(row[name]) for row in rows}))
    is_numeric = all(isinstance(row[x], int | float) for row in rows)
    for column in (own for own in columns[varied:] if "." in own):
        place, _, measure = column.rpartition(".")
        measure, *end = re.split("_(low|high)$", measure)
        for row in rows:
            others = (f"{name} = {row[name]}" for name in names if name != x)
            label = ", ".join([" ".join([place, *end]).strip(), *others])
            y = np.nan if row[column] is None else row[column]
            curves[measure].setdefault(label, []).append((row[x] if is_numeric else str(row[x]), y))
    if any(row["exact"] is False for row in rows):
        title = f"{title} (approximate)".strip()
    with _figure(path, title, count=max(1, len(curves))) as panels:
        for panel, (measure, own) in zip(panels, curves.items(), strict=False):
            labels = list(own)[:_MOST_CURVES]
            marker = "." * (len(own[labels[0]]) < 60)
            lines = [panel.plot(*zip(*own[k], strict=True), marker=marker)[0] for k in labels]
            panel.set(xlabel=printable(x), ylabel=measure.replace("_", " "))
            panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
            if all(type(row[x]) is int for row in rows):
                panel.locator_params(axis="x", integer=True)
            more = f"{len(labels)} of {len(own)} curves" * (len(own) > len(labels))
            panel.legend(lines, [printable(k)[:60] for k in labels], frameon=False, title=more)
