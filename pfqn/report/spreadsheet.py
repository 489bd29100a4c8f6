"""CSV in which a name can never become a formula."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.errors import printable
from pfqn.results import MEASURES, Result


def as_text(name: str) -> str:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def result_csv(result: Result, distributions: bool = False) -> str:
    """One row for each station. The distributions are the columns p0, p1, ..."""
    stations = result.to_dict(distributions)["stations"]
    longest = max(len(own.get("distribution", ())) for own in stations.values())
    header = ["station", *MEASURES, *(f"p{n}" for n in range(longest))]
    rows = (
        [as_text(name), *(own[measure] for measure in MEASURES), *own.get("distribution", ())]
        for name, own in stations.items()
    )
    return _csv(header, ([cell for cell, _ in zip_longest(r, header, fillvalue=0)] for r in rows))


def classification_csv(classification: Classification) -> str:
    rows = (
        [form, check.condition, str(check.met).lower(), as_text(check.reason)]
        for form, checks in classification.checks.items()
        for check in checks
    )
    return _csv(["form", "condition", "met", "reason"], rows)


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue()
