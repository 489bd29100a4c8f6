"""Results and classifications as CSV."""

from __future__ import annotations

from pfqn.catalog.classification import Classification
from pfqn.formats.spreadsheet import table_csv
from pfqn.report.tables import parts_of
from pfqn.results import MEASURES, Result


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
        row = [name, *(own[m] for m in MEASURES), *ends, *chances]
        rows.append(row + [0] * (longest - len(chances)) + [result.method] * (not result.exact))
    return table_csv(header, rows)


def classification_csv(classification: Classification) -> str:
    rows = (
        [form, check.condition, check.met, check.reason]
        for form, checks in classification.checks.items()
        for check in checks
    )
    return table_csv(["form", "condition", "met", "reason"], rows)
