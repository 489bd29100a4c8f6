"""A result as the tables that `pfqn solve` prints, and that a notebook shows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pfqn.display.summary import Table
from pfqn.results.measures import SYSTEM_MEASURES

# An entry of `Result.to_dict`: the measures of a station, a class or the system.
Entry = Mapping[str, Any]


def heading(measure: str, unit: str | None) -> str:
    words = measure.replace("_", " ")
    if unit and measure.endswith(("throughput", "_rate")):
        return f"{words} (1/{unit})"
    return f"{words} ({unit})" if unit and measure.endswith("_time") else words


def with_classes(stations: Mapping[str, Entry]) -> Iterator[tuple[str, Entry]]:
    """Each station's figures; and with several classes, those of each that comes there."""
    for name, own in stations.items():
        yield name, own
        classes = own.get("classes", {})
        for job_class, part in classes.items() if len(classes) > 1 else ():
            if float(part["throughput"]):
                yield f"{name}:{job_class}", part


def measures_table(
    title: str, parts: Mapping[str, Entry], shown: Sequence[str], unit: str | None
) -> Table:
    """A row for each part. An interval takes two more rows."""
    rows = []
    for name, own in parts.items():
        rows.append([name, *("unknown" if own[m] is None else own[m] for m in shown)])
        for k, end in enumerate(("  from", "  to") if "intervals" in own else ()):
            rows.append([end, *(own["intervals"].get(m, ("", ""))[k] for m in shown)])
    return Table([title, *(heading(measure, unit) for measure in shown)], rows)


def system_table(system: Entry, unit: str | None) -> Table:
    """The figures of the whole network; and with several classes, those of each."""
    classes = system.get("classes", {})
    whole = f"cycles at {system['reference']}" if system["reference"] else "all jobs"
    parts = {whole: system} | {f"class {c}": own for c, own in classes.items() if len(classes) > 1}
    loses = system["loss_probability"] is None or float(system["loss_probability"]) != 0
    return measures_table("system", parts, SYSTEM_MEASURES[: None if loses else -1], unit)


def distribution_table(title: str, chances: Sequence[Any]) -> Table:
    return Table([title, "probability"], list(enumerate(chances)), texts=0)
