"""Pictures, as PNG or SVG. Names are never read as mathematics."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfqn.errors import Fault, ModelError, printable
from pfqn.formats.text import write_bytes
from pfqn.results import Result

if TYPE_CHECKING:
    from pfqn.timing.passages import Duration

USEFUL, BLOCKED, IDLE = "#2a7ab0", "#e08a1e", "#dde2e7"
_MOST_CURVES = 12


def check_suffix(path: str) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg"):
        raise ModelError(Fault("--plot", "the suffix names no picture.", "End it in .png or .svg."))
    return kind


@contextmanager
def _figure(path: str, title: str, height: float = 4) -> Iterator[Any]:
    """Two panels side by side."""
    import matplotlib
    from matplotlib.figure import Figure

    kind, data = check_suffix(path), io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((10, height), layout="constrained")
        figure.suptitle(printable(title))
        yield figure.subplots(1, 2)
        figure.savefig(data, format=kind, dpi=130)
    write_bytes(Path(path), data.getvalue())


def plot_duration(duration: Duration, title: str, path: str) -> None:
    times = np.linspace(0, duration.quantile(0.999), 400)
    with _figure(path, title) as panels:
        for panel, curve, name in zip(
            panels, (duration.pdf, duration.cdf), ("density", "distribution function"), strict=True
        ):
            panel.plot(times, curve(times), color=USEFUL)
            panel.set(xlabel="time", ylabel=name, xlim=(0, times[-1]), ylim=(0, None))


def plot_result(result: Result, title: str, path: str) -> None:
    names = [printable(name)[:30] for name in result.stations]
    shares = shares_of(result)
    title = f"{title} ({result.method}, {'exact' if result.exact else 'approximate'})"
    with _figure(path, title, min(20, max(4, 0.16 * len(names)))) as (left, right):
        rows = np.arange(len(names))
        for k, (label, colour) in enumerate(
            {"useful": USEFUL, "blocked": BLOCKED, "idle": IDLE}.items()
        ):
            left.barh(rows, shares[:, k], left=shares[:, :k].sum(axis=1), color=colour, label=label)
        step = 1 + len(names) // 120
        left.set_yticks(rows[::step], names[::step])
        left.set(xlabel="share of the servers", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
        left.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        curves = distributions_of(result, _MOST_CURVES)
        lines = [right.plot(own, marker="." * (len(own) < 60))[0] for own in curves.values()]
        right.set(xlabel="jobs", ylabel="probability", ylim=(0, None))
        if lines:
            right.legend(lines, [printable(name)[:30] for name in curves], frameon=False)


def shares_of(result: Result) -> Any:
    """Useful, blocked and idle, by station. A delay station has as many servers as it uses."""
    useful, blocked = (
        result.stations.columns[key].astype(float) for key in ("utilization", "blocked")
    )
    is_delay = np.array([name in result.delay_stations for name in result.stations])
    whole = np.where(is_delay & (useful + blocked > 0), useful + blocked, 1)
    return (
        np.column_stack([useful, blocked, np.maximum(whole - useful - blocked, 0)]) / whole[:, None]
    )


def distributions_of(result: Result, most: int) -> dict[str, Any]:
    """Those of the longest queues that the method has, without their negligible ends."""
    from pfqn.errors import NotApplicableError, TooLargeError

    names, found = list(result.stations), {}
    for i in sorted(
        np.argsort(-result.stations.columns["queue_length"].astype(float), kind="stable")[:most]
    ):
        try:
            chances = result.stations[names[i]].distribution.astype(float)
        except (NotApplicableError, TooLargeError):
            continue
        found[names[i]] = chances[: np.flatnonzero(chances > 1e-4 * chances.max())[-1] + 1]
    return found


def plot_curves(
    curves: Mapping[str, Mapping[str, tuple[Sequence[Any], Sequence[float]]]],
    x: str,
    title: str,
    path: str,
) -> None:
    """One panel for each of two measures, with a curve for each label."""
    with _figure(path, title) as panels:
        for panel, (measure, own) in zip(panels, curves.items(), strict=True):
            shown = list(own.items())[:_MOST_CURVES]
            lines = [
                panel.plot(*points, marker="." * (len(points[0]) < 60))[0] for _, points in shown
            ]
            panel.set(xlabel=printable(x), ylabel=measure.replace("_", " "), ylim=(0, None))
            panel.legend(lines, [printable(label)[:40] for label, _ in shown], frameon=False)
