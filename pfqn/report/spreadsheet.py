"""Results and classifications as CSV."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.formats.spreadsheet import table_csv
from pfqn.results import MEASURES, Result
from pfqn.results.measures import FURTHER_MEASURES, SYSTEM_MEASURES
from pfqn.results.tables import with_classes


def result_csv(result: Result, distributions: bool = False) -> str:
    """One row for each station, and for each of several classes there, as STATION:CLASS.

    The distributions are the columns p0, p1, ... An approximation says so in a column of its own.
    Last come the further measures, and those of the system, or of the row's class in it.
    """
    data = result.to_dict(distributions)
    parts, system = dict(with_classes(data["stations"])), data["system"]
    longest = max(len(own.get("distribution", ())) for own in parts.values())
    ranged = result.stations.figures.intervals
    rows = []
    for name, own in parts.items():
        chances = own.get("distribution", [""] * longest)
        row = {"station": name} | _cells(own, MEASURES, ranged)
        row |= {f"p{n}": chances[n] if n < len(chances) else 0 for n in range(longest)}
        row |= {} if result.exact else {"approximation": result.method}
        row |= _cells(own, (*FURTHER_MEASURES, "waiting_time"), ranged)
        whole = system if name in result.stations else _class_in(system, name)
        cells = _cells(whole, SYSTEM_MEASURES, system.get("intervals", {}))
        rows.append(row | {f"system_{key}": cell for key, cell in cells.items()})
    return table_csv(list(rows[0]), [list(row.values()) for row in rows])


def _class_in(system: dict[str, Any], pair: str) -> dict[str, Any]:
    own: dict[str, Any] = system["classes"][pair.rpartition(":")[2]]
    return own


def _cells(
    own: Mapping[str, Any], measures: Sequence[str], ranged: Container[str]
) -> dict[str, Any]:
    cells = {measure: own[measure] for measure in measures}
    for measure in (m for m in measures if m in ranged):
        low, high = own.get("intervals", {}).get(measure, ("", ""))
        cells |= {f"{measure}_low": low, f"{measure}_high": high}
    return cells


def classification_csv(classification: Classification) -> str:
    rows = (
        [form, check.condition, check.met, check.reason]
        for form, checks in classification.checks.items()
        for check in checks
    )
    return table_csv(["form", "condition", "met", "reason"], rows)
