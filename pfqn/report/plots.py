"""Pictures in files, as PNG or SVG."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfqn.errors import Fault, ModelError
from pfqn.formats.text import write_bytes

if TYPE_CHECKING:
    from pfqn.display.figures import Picture


def check_suffix(path: str) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg"):
        raise ModelError(Fault("--plot", "the suffix names no picture.", "End it in .png or .svg."))
    return kind


def save_figure(figure: Picture, path: str) -> None:
    write_bytes(Path(path), figure.encoded(check_suffix(path)))


def plot_duration(duration: Any, title: str, path: str) -> None:
    from pfqn.display.figures import curves_figure

    times = np.linspace(0, duration.quantile(0.999), 400)
    curves = {"density": duration.pdf, "distribution function": duration.cdf}
    found = {name: {"": (times, curve(times))} for name, curve in curves.items()}
    save_figure(curves_figure(title, "time", found), path)
