"""CSV in which a name can never become a formula."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.errors import printable
from pfqn.report.tables import parts_of
from pfqn.results import MEASURES, Result


def as_text(name: str) -> str:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def result_csv(result: Result, distributions: bool = False) -> str:
    """One row for each station, and for each of several classes there, as STATION:CLASS.

    The distributions are the columns p0, p1, ... An approximation says so in a last column.
    """
    parts = dict(parts_of(result, distributions))
    longest = max(len(own.get("distribution", ())) for own in parts.values())
    ranged = [m for m in MEASURES if m in result.stations.figures.intervals]
    header = ["station", *MEASURES, *(f"{m}_{end}" for m in ranged for end in ("low", "high"))]
    header += [*(f"p{n}" for n in range(longest)), *["approximation"] * (not result.exact)]
    rows = []
    for name, own in parts.items():
        ends = [end for m in ranged for end in own.get("intervals", {}).get(m, ("", ""))]
        chances = own.get("distribution", [""] * longest)
        row = [as_text(name), *(own[m] for m in MEASURES), *ends, *chances]
        rows.append(row + [0] * (longest - len(chances)) + [result.method] * (not result.exact))
    return _csv(header, rows)


def classification_csv(classification: Classification) -> str:
    rows = (
        [form, check.condition, str(check.met).lower(), as_text(check.reason)]
        for form, checks in classification.checks.items()
        for check in checks
    )
    return _csv(["form", "condition", "met", "reason"], rows)


def rows_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = ([row.get(key) for key in keys] for row in rows)
    texts = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in cells)
    return _csv([as_text(key) for key in keys], texts)


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue()
