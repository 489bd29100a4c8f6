"""Pictures in files, as PNG or SVG."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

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
