"""From the table of a line, with one station in each row, to its model."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from fractions import Fraction
from typing import Any

from pfqn.errors import Fault, ModelError, PfqnWarning, listing, quote, suggestion
from pfqn.formats.line_cells import Table, read_cells, value_of
from pfqn.formats.line_headers import (
    SERVICES,
    columns_of,
    scales_of,
    with_units_in_cells,
    with_units_row,
)
from pfqn.formats.line_notes import Reading, reading_of
from pfqn.formats.sheet import Sheet, column_name
from pfqn.model.fields import is_unlimited
from pfqn.model.network import Network
from pfqn.model.schema import EXIT, MAX_STATIONS

NO_HEADER = Fault(
    "",
    "no row names the columns: one of `cycle time`, `mean` and `rate`, and some other.",
    "Start with a row such as: machine,cycle time,MTBF,MTTR,buffer after",
)
# The model's data carries its `Reading` under this key, until `network_of` takes it out.
_READING = "reading"
_SUMMARY = re.compile(
    r"\W*(?:(?:line|grand)\W+)?(?:(?:sub\W?)?totals?|overall|∑|summe|zwischensumme|gesamt)"
    r"(?:\W+(?:line|time|cycle time))?\W*|(?:\w+ )?takt(?:\W?time|zeit)?\W*",
    re.IGNORECASE,
)
# These may be a station's name too, but hardly the last one's.
_LAST_SUMMARY = re.compile(r"(?:sum|Σ|average|avg|mean|(?:max|min)(?:imum)?)\W*", re.IGNORECASE)
_AS_THEY_ARE = ("capacity", "waiting_room", "servers", "arrival_rate", "blocking", "discipline")
_LAWS = dict.fromkeys(("deterministic", "fixed", "constant"), "deterministic")
_LAWS |= {law: law for law in ("exponential", "gamma", "lognormal")}
# An availability may differ by so much from that of its MTBF and MTTR, as it is often rounded.
_ROUNDING = 0.0051


def data_of(sheet: Sheet) -> dict[str, Any]:
    """The stations in a row, with their ends left to `network_of`."""
    if len(sheet.rows) > MAX_STATIONS + 1:
        raise ModelError(Fault("", f"there are more than {MAX_STATIONS:,} stations."))
    sheet, faults = with_units_in_cells(with_units_row(sheet)), list[Fault]()
    columns, unused = columns_of(sheet, faults)
    table = Table(sheet, columns, [], faults)
    unused += _fill(table)
    if unused and not faults:
        warnings.warn(f"These columns are not read: {listing(unused)}.", PfqnWarning, stacklevel=5)
    remarks = _remarks(table)
    _check_last_rows(table)
    read_cells(table)
    scales, unit = scales_of(sheet, columns, {key for _, own in table.rows for key in own}, faults)
    names = _names(table)
    if faults:
        raise ModelError(faults)
    stations = {
        name: _Station(table, line, own, scales).keys()
        for name, (line, own) in zip(names, table.rows, strict=True)
    }
    outer = _place_buffers(table, list(stations.values()))
    if faults:
        raise ModelError(faults)
    for own, (_, cells), following in zip(stations.values(), table.rows, names[1:], strict=False):
        own["routing"] = following
        if (good := cells.get("yield", "1")) != "1":
            own["routing"] = {following: good, EXIT: f"1 - {good}"}
    return {"stations": stations, _READING: reading_of(table, names, scales, unit, outer, remarks)}


def _fill(table: Table) -> list[str]:
    """Put in the rows. Gives the columns of a workbook that have cells and no title."""
    sheet, untitled = table.sheet, dict[str, None]()
    (_, titles), *body = sheet.rows
    for line, cells in body:
        stray = [k for k, cell in enumerate(cells) if cell and (k >= len(titles) or not titles[k])]
        if sheet.name is not None:
            untitled |= dict.fromkeys(map(column_name, stray))
        elif stray:
            fix = "Name every column, and put a number with a decimal comma in quotes."
            table.faults.append(Fault(sheet.place(line), "a cell is in no column.", fix))
        inside = ((key, own.position) for key, own in table.columns.items())
        if own := {key: cells[k] for key, k in inside if k < len(cells) and cells[k]}:
            table.rows.append((line, own))
    return list(untitled)


def _remarks(table: Table) -> list[str]:
    """Take out the sentences that stand below the table, after an empty row."""
    rows, first = table.rows, len(table.rows)
    while first > 1 and len(own := rows[first - 1][1]) == 1 and " " in next(iter(own.values())):
        first -= 1
    if first == len(rows) or rows[first][0] == rows[first - 1][0] + 1:
        return []
    remarks = [text for _, own in rows[first:] for text in own.values()]
    del rows[first:]
    return remarks


def _check_last_rows(table: Table) -> None:
    """A label and one number, set off from a table that has more in each row, may be a remark."""
    rows = table.rows
    gaps = [k for k in range(1, len(rows)) if rows[k][0] > rows[k - 1][0] + 1]
    if len(gaps) != 1 or gaps[0] < 2 or "name" not in table.columns:
        return
    above, below = rows[: gaps[0]], rows[gaps[0] :]
    if all(len(own) > 2 for _, own in above[1:-1] or above[:1]) and all(
        len(own) <= 2 for _, own in below
    ):
        cause = "this row stands apart below the table, and may be a remark or a machine."
        fix = "Remove it, or remove the empty row above it."
        table.faults.append(Fault(table.sheet.place(below[0][0]), cause, fix))


def _names(table: Table) -> list[str]:
    names: dict[str, None] = {}
    for k, (line, own) in enumerate(table.rows, start=1):
        name = str(own.pop("name", "" if "name" in table.columns else f"s{k}"))
        column = table.columns["name"].position if "name" in table.columns else None
        if name in names or not name:
            cause = f"{quote(name)} stands twice." if name else "the station has no name."
            fix = "Give each row a name of its own."
        elif _SUMMARY.fullmatch(name) or (
            k == len(table.rows) > 1 and _LAST_SUMMARY.fullmatch(name)
        ):
            cause = f"{quote(name)} looks like a summary of the rows above, and not a station."
            fix = "Remove the row, or rename the station."
        else:
            names[name] = None
            continue
        table.faults.append(Fault(table.sheet.place(line, column), cause, fix))
    return list(names)


class _Station:
    """One row. `scales` convert its times."""

    def __init__(
        self, table: Table, line: int, cells: dict[str, str], scales: dict[str, Fraction]
    ) -> None:
        self.table, self.line, self.cells, self.scales = table, line, cells, scales

    def keys(self) -> dict[str, Any]:
        for key, cell in self.cells.items():
            if (value_of(cell) or 0) < 0 and not self.table.columns[key].is_model_word:
                self.fault(key, f"{cell} is negative.", "Correct it.")
        given = {key: self.converted(key) for key in _AS_THEY_ARE if key in self.cells}
        return given | self.service() | self.failures()

    def fault(self, key: str, cause: str, fix: str) -> dict[str, Any]:
        self.table.fault(self.line, key, cause, fix)
        return {}

    def converted(self, key: str) -> str:
        scale, cell = self.scales.get(key, 1), str(self.cells[key])
        return cell if scale == 1 else f"({cell}) * {scale}"

    @property
    def mean(self) -> str:
        key = next((own for own in SERVICES if own in self.cells), None)
        if key is None:
            return "1"  # the missing time is a fault of its own
        return f"1/({self.converted(key)})" if key == "rate" else self.converted(key)

    def service(self) -> dict[str, Any]:
        given = {key: self.converted(key) for key in SERVICES if key in self.cells}
        if "cycle_time" in self.table.columns and value_of(self.cells.get("cycle_time", "0")) == 0:
            fix = "Give a time above 0, or remove the row if it is no machine."
            return self.fault("cycle_time", "the machine has no cycle time.", fix)
        for key in (own for own in given if is_unlimited(self.cells[own])):
            return self.fault(key, f"{quote(self.cells[key])} is not finite.", "Write a number.")
        if len(given) != 1:
            return given
        scv, law = self.scv(), self.cells.get("distribution", "").lower()
        if law and law not in _LAWS:
            cause = f"the distribution {quote(law)} is not read."
            return self.fault("distribution", cause, suggestion(law, _LAWS))
        law = _LAWS.get(law, "")
        if scv == "0" and law != "exponential":
            law, scv = "deterministic", None
        if law and (scv is None) == (law in ("gamma", "lognormal")):
            cause = f"{law} times {'need a' if scv is None else 'take no'} standard deviation."
            return self.fault("distribution", cause, "Change the one or the other.")
        if scv is None and not law:
            if "cycle_time" not in given:
                return given
            law = "deterministic"
        service = {"distribution": law, "mean": self.mean, "scv": scv}
        return {"service": {key: own for key, own in service.items() if own}}

    def scv(self) -> str | None:
        key = next((own for own in ("scv", "cv", "deviation") if own in self.cells), None)
        if key is None or value_of(self.cells[key]) == 0:
            return key and "0"
        if key == "deviation":
            return f"(({self.converted(key)}) / ({self.mean}))**2"
        return str(self.cells[key]) if key == "scv" else f"{self.cells[key]}**2"

    def failures(self) -> dict[str, Any]:
        """An MTBF of 0 stands for never."""
        cells, share = self.cells, self.cells.get("availability")
        up, down = (self.converted(key) if key in cells else None for key in ("mtbf", "mttr"))
        if up and self.table.columns["mtbf"].is_in_cycles:
            up = f"({up}) * ({self.mean})"
        never = value_of(cells.get("mtbf")) == 0 or is_unlimited(cells.get("mtbf"))
        if never or value_of(cells.get("mttr")) == 0:
            self.require_availability(1)
            return {}
        if up and down:
            times = value_of(cells["mtbf"]), value_of(cells["mttr"])
            if share and times[0] and times[1]:
                self.require_availability(self.availability(times[0], times[1]))
            return {"mtbf": up, "mttr": down}
        if share == "1" or not (up or down or share):
            return {}
        if share and down:
            return {"mtbf": f"({down}) * {share} / (1 - {share})", "mttr": down}
        if share and up:
            return {"mtbf": up, "mttr": f"({up}) * (1 - {share}) / {share}"}
        if share:
            fix = "Add the MTTR. What a buffer is worth depends on how long a repair takes."
            return self.fault("availability", "there is no MTTR or MTBF beside it.", fix)
        given, missing = ("mtbf", "MTTR") if up else ("mttr", "MTBF")
        fix = f"Add the {missing} or the availability. Leave both out if the machine never fails."
        return self.fault(given, f"there is an {given.upper()} and no {missing}.", fix)

    def availability(self, up: float, down: float) -> float | None:
        up *= float(self.scales.get("mtbf", 1))
        if self.table.columns["mtbf"].is_in_cycles:
            up *= value_of(self.mean) or 0
        return up / (up + down * float(self.scales.get("mttr", 1))) if min(up, down) > 0 else None

    def require_availability(self, implied: float | None) -> None:
        share = value_of(self.cells.get("availability"))
        if share and implied and abs(share - implied) > _ROUNDING:
            cause = f"it is {share:.1%}, but the MTBF and the MTTR give {implied:.1%}."
            self.fault("availability", cause, "Correct one of the three, or empty its cell.")


def _place_buffers(table: Table, stations: list[dict[str, Any]]) -> str | None:
    """Give each station the buffer before it. The one outside the line's ends is returned."""
    key = next((own for own in ("buffer_after", "buffer_before") if own in table.columns), None)
    if key is None or not stations:
        return None
    outer, *inner = table.rows if key == "buffer_before" else [table.rows[-1], *table.rows[:-1]]
    for station, (line, cells) in zip(stations[1:], inner, strict=True):
        if key in cells:
            station["waiting_room"] = str(cells[key])
        else:
            fix = "Write 0 if there is none, or inf if it has no limit."
            table.fault(line, key, "the buffer has no size.", fix)
    return outer[1].get(key) and str(outer[1][key])


def network_of(data: dict[str, Any], source: str | None) -> Network:
    """With a population the line is a loop. Else it is never starved, unless it has arrivals."""
    data = dict(data)
    reading: Reading = data.pop(_READING)
    stations = data["stations"] = {name: dict(own) for name, own in data["stations"].items()}
    notes, is_closed = list(reading.notes), data.get("population") is not None
    if stations:
        first, last = next(iter(stations)), next(reversed(stations))
        stations[last].setdefault("routing", first if is_closed else EXIT)
        if is_closed and reading.has_scrap:
            fault = Fault("population", "a loop loses no parts.", "Remove it, or the yields.")
            raise ModelError(fault, source)
        if not (is_closed or "arrival_rate" in stations[first]):
            stations[first].setdefault("saturated", True)
            notes.append(f"{first} never lacks a part, and {last} can always deliver")
        notes += _outer_buffer(reading, stations[first], is_closed)
    is_limited = any(own.keys() & {"capacity", "waiting_room"} for own in stations.values())
    senders = list(stations.values())[: None if is_closed else -1]
    lacks_rule = any("blocking" not in own for own in senders)
    if "blocking" not in data and lacks_rule and (is_limited or reading.is_from_plant):
        data["blocking"] = "BAS"
        notes.append("a machine keeps a finished part until there is room for it (BAS)")
    network = Network.from_dict(data, source)
    return replace(network, time_unit=reading.time_unit, notes=tuple(notes))


def _outer_buffer(reading: Reading, first: dict[str, Any], is_closed: bool) -> list[str]:
    """It is the first station's, if jobs come to that through it."""
    if reading.outer_buffer is None:
        return []
    if is_closed or (reading.buffers_are_before and not first.get("saturated")):
        if "capacity" not in first:
            first.setdefault("waiting_room", reading.outer_buffer)
        return []
    side = "before the first" if reading.buffers_are_before else "after the last"
    return [f"the buffer {side} machine has no effect"]
