"""matplotlib figures that need no window and no global state. Importing this is slow."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfqn.errors import printable

MOST_CURVES = 12
_ACROSS = 3
_MOST_MARKED = 60

# The points of each curve, by its label.
Curves = Mapping[str, tuple[Any, Any]]


class Picture(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def encoded(self, kind: str) -> bytes:
        data = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(data, format=kind, dpi=130 if kind == "png" else "figure")
        return data.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png")


def label(text: str, most: int = 60) -> str:
    """A name that is never read as mathematics."""
    text = printable(text)
    if len(text) > most:  # long names often differ at their ends alone
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def panels(title: str, count: int, height: float = 4) -> tuple[Picture, Sequence[Any]]:
    """A figure and its axes, up to three in a row."""
    across = min(count, _ACROSS)
    down = -(-count // across)
    figure = Picture((max(7, 5 * across), height * down), layout="constrained")
    figure.suptitle(label(title, 45 * max(across, 2)))
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def draw_curves(axes: Any, x_label: str, y_label: str, curves: Curves) -> None:
    """The first few. A single curve with an empty label has no legend."""
    shown = dict(islice(curves.items(), MOST_CURVES))
    lines = [axes.plot(x, y, marker="." * (len(x) < _MOST_MARKED))[0] for x, y in shown.values()]
    axes.set(xlabel=label(x_label), ylabel=label(y_label))
    if not any((np.asarray(y, float) < 0).any() for _, y in shown.values()):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    if shown and all(np.asarray(x).dtype.kind == "i" for x, _ in shown.values()):
        axes.locator_params(axis="x", integer=True)
    if any(shown):
        more = f"{len(shown)} of {len(curves)} curves" * (len(curves) > len(shown))
        # A legend leaves out a label that begins with an underscore.
        names = [f" {label(own, 44)}" for own in shown]
        axes.legend(lines, names, frameon=False, title=more, fontsize="small")


def curves_figure(title: str, x_label: str, curves: Mapping[str, Curves]) -> Picture:
    """A panel for each measure, which labels its y axis."""
    figure, found = panels(title, max(1, len(curves)))
    for axes, (measure, own) in zip(found, curves.items(), strict=False):
        draw_curves(axes, x_label, measure, own)
    return figure
