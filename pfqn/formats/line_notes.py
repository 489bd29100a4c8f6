"""How a line's table was read, and what was assumed, in words."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from pfqn.errors import listing, quote
from pfqn.formats.line_cells import Table

_MEANINGS = {
    "name": "the station's name",
    "rate": "the rate of one server",
    "mean": "the mean service time",
    "cycle_time": "the time that one machine takes for a part",
    "deviation": "the standard deviation of that time",
    "cv": "its coefficient of variation",
    "scv": "its squared coefficient of variation",
    "distribution": "its distribution",
    "servers": "the machines that work side by side",
    "capacity": "the places at the station, with those in service",
    "waiting_room": "the waiting places before the station",
    "buffer_before": "the waiting places before the station",
    "buffer_after": "the waiting places before the next station",
    "arrival_rate": "the rate of Poisson arrivals",
    "blocking": "the blocking mechanism",
    "discipline": "the order of service",
    "mtbf": "the mean working time between failures",
    "mttr": "the mean time of a repair",
    "availability": "MTBF / (MTBF + MTTR)",
    "yield": "the share of the parts that go on",
}


class Reading(NamedTuple):
    """`outer_buffer` is the one before the first machine, or after the last."""

    notes: tuple[str, ...]
    time_unit: str | None
    outer_buffer: str | None
    buffers_are_before: bool
    has_scrap: bool
    is_from_plant: bool


def reading_of(
    table: Table,
    names: list[str],
    scales: Mapping[str, Fraction],
    unit: str | None,
    outer_buffer: str | None,
    remarks: list[str],
) -> Reading:
    columns = table.columns
    notes = [] if table.sheet.name is None else [f"the line is in sheet {quote(table.sheet.name)}"]
    for key, column in columns.items():
        how = f", converted to {unit}" if scales.get(key, 1) != 1 else ""
        how = ", counted in cycles" if column.is_in_cycles else how
        notes.append(f"{quote(column.title)} is {_MEANINGS[key]}{how}")
    notes += [f"the remark {quote(text)} is not read" for text in remarks]
    rows = dict(zip(names, (own for _, own in table.rows), strict=True))
    varies = {"scv", "cv", "deviation", "distribution"}
    if plain := [name for name, own in rows.items() if not own.keys() & varies]:
        where = "" if len(plain) == len(rows) else f" for {listing(plain)}"
        law = "fixed" if "cycle_time" in columns else "exponential"
        notes.append(f"no variability is given{where}, so the times are taken to be {law}")
    if any(own.keys() & {"mtbf", "mttr"} for own in rows.values()):
        notes.append("machines fail only while they work; times up and down are exponential")
    if has_scrap := any(own.get("yield", "1") != "1" for own in rows.values()):
        share = float(rows[names[-1]].get("yield", 1))
        part = "" if share == 1 else f"{share:.6g} times "
        good = f"good parts come at {part}the throughput of {names[-1]}"
        notes.append(f"scrap leaves the line and counts in the system's throughput; {good}")
    is_from_plant = not all(own.is_model_word for own in columns.values())
    return Reading(
        tuple(notes), unit, outer_buffer, "buffer_before" in columns, has_scrap, is_from_plant
    )
