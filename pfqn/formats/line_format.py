"""A line of stations in a spreadsheet's CSV, with one station in each row."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from fractions import Fraction
from itertools import islice
from typing import Any
from unicodedata import normalize

from pfqn.errors import Fault, ModelError, PfqnWarning, listing, quote, suggestion
from pfqn.formats.units import Unit, is_multiple, unit_of
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.expressions.parser import parse as parse_expression
from pfqn.model.fields import is_unlimited
from pfqn.model.schema import EXIT, MAX_STATIONS

_SPELLINGS = {
    "name": ("station", "machine", "station_name"),
    "rate": ("service_rate",),
    "mean": ("mean_time", "service_time", "mean_service_time"),
    "capacity": (),
    "waiting_room": (),
    "servers": ("server",),
    "scv": (),
    "arrival_rate": (),
    "blocking": (),
    "discipline": (),
}
_COLUMNS = {word: key for key, others in _SPELLINGS.items() for word in (key, *others)}
_TEXTS = ("name", "blocking", "discipline")
_COUNTS = ("capacity", "waiting_room", "servers")
_SUMMARY = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|average|mean)\W*"
_MOST_ROWS_ABOVE = 50
_NUMBER = re.compile(r"[+-]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?|[.,][0-9]+")
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+") for mark in ".,"}

_TIMED = ("mean", "rate", "arrival_rate")
_WITH_UNIT = re.compile(rf"({'|'.join(sorted(_COLUMNS, key=len, reverse=True))})([_/].+)")
_MONTH = "(?:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE_OR_RANGE = re.compile(
    rf"""[\d.,]*\d\s*(?:(?:\+\s*/?\s*)?[-\u2010-\u2015\u2212]\s*[\d.,]+\s*)+
    |\d+\s*/\s*\d+\s*/\s*\d+ | \d\d?\.\d\d?\.(?:\d\d|\d{{4}})? | \d{{4}}\.\d\d?\.\d\d?
    |0\d/\d+ | \d+/0\d | (?:[2-9]|1[0-2])/20[1-9]\d | 20[1-9]\d/\d\d?
    |(?:\d+[-/])?{_MONTH}[-/]\d+ | \d+[-/]{_MONTH}""",
    re.VERBOSE | re.IGNORECASE,
)
# A line that no file has, put after its last.
_END = "\ue000"

Cells = list[tuple[int, dict[str, str]]]


def _header(cell: str) -> tuple[str, str]:
    """A column's key and its unit, which stands in brackets or simply follows."""
    name, *rest = re.split(r"[(\[]", cell[:200], maxsplit=1)
    word = re.sub(r"[\s_-]+", "_", name.strip().lower())
    if word not in _COLUMNS and (known := _WITH_UNIT.fullmatch(word)):
        unit = unit_of(known[2].replace("_", " "))
        if unit and unit.is_time:
            return _COLUMNS[known[1]], known[2].replace("_", " ").strip()
    return _COLUMNS.get(word, word), re.sub(r"[()\[\]]", " ", "".join(rest)).strip()


def _key(cell: str) -> str:
    return _header(cell)[0]


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        fix = "Close any open quote, and save it as CSV."
        raise ModelError(Fault(f"line {line}", f"{error}.", fix)) from None


def _require_closed_quotes(rows: list[tuple[int, list[str]]], delimiter: str) -> None:
    """An open quote takes in the end of the text, or the rows up to the next quote."""
    for line, cells in rows:
        for k, cell in enumerate(cells):
            later = cell.split("\n")[1:]
            if _END in later or any(
                own.count(delimiter) >= max(len(cells) - 2, 1)
                and re.search(rf"[{delimiter}]\s*\d", own)
                for own in later
            ):
                cause = "a quote is not closed, so this cell takes in the rows below it."
                fix = 'Close it, or remove it. Inside quotes, a quote is written "".'
                raise ModelError(Fault(f"line {line}, column {k + 1}", cause, fix))


def find_header(text: str) -> tuple[str, int] | None:
    """The delimiter, and the number of rows above the header."""
    for delimiter in ";\t,|":
        for k, (_, cells) in enumerate(islice(_rows(text[:50_000], delimiter), _MOST_ROWS_ABOVE)):
            keys = set(map(_key, cells))
            if keys & {"rate", "mean"} and len(keys & _SPELLINGS.keys()) > 1:
                return delimiter, k
    return None


def parse(text: str) -> dict[str, Any]:
    """The stations in a row, with their ends left to `closed_or_open`."""
    if (header := find_header(text)) is None:
        fix = "Start with a row such as: name,rate,capacity,servers"
        raise ModelError(Fault("", "no row names the columns `name` and `rate` or `mean`.", fix))
    rows = list(
        islice(_rows(f"{text}\n{_END}", header[0]), header[1], header[1] + MAX_STATIONS + 3)
    )
    _require_closed_quotes(rows, header[0])
    titles, *body, _ = rows
    if len(body) > MAX_STATIONS:
        raise ModelError(Fault("", f"there are more than {MAX_STATIONS:,} stations."))
    faults: list[Fault] = []
    keys = _columns(*titles, faults)
    table: Cells = []
    for line, cells in body:
        if any(cell for k, cell in enumerate(cells) if k >= len(keys) or not keys[k]):
            fix = "Name every column, and put a number with a decimal comma in quotes."
            faults.append(Fault(f"line {line}", "a cell is in no column.", fix))
        if own := {
            k: cell for k, cell in zip(keys, cells, strict=False) if k in _SPELLINGS and cell
        }:
            table.append((line, own))
    _check_cells(table, faults)
    _read_numbers(table, header[0], faults)
    _convert(table, _scales(*titles, {key for _, own in table for key in own}, faults))
    stations: dict[str, dict[str, Any]] = {}
    for k, (line, own) in enumerate(table, start=1):
        name = own.pop("name", "" if "name" in keys else f"s{k}")
        if name in stations or not name:
            cause = f"{quote(name)} stands twice." if name else "the station has no name."
            faults.append(Fault(f"line {line}", cause, "Give each row a name of its own."))
        elif k == len(table) and re.fullmatch(_SUMMARY, name, re.IGNORECASE):
            cause = f"{quote(name)} looks like a summary of the rows above, and not a station."
            faults.append(Fault(f"line {line}", cause, "Remove the row, or rename the station."))
        stations[name] = _station(own)
    if faults:
        raise ModelError(faults)
    for own, following in zip(stations.values(), list(stations)[1:], strict=False):
        own["routing"] = following
    return {"stations": stations}


def _columns(line: int, cells: list[str], faults: list[Fault]) -> list[str]:
    keys, unused = list(map(_key, cells)), []
    for k, (key, cell) in enumerate(zip(keys[:1000], cells, strict=False)):
        if key in _SPELLINGS and key in keys[:k]:
            faults.append(Fault(f"line {line}", f"two columns give the {key}.", "Remove one."))
        elif "buffer" in key:
            fix = "Call it `capacity` if it counts the jobs in service, and else `waiting_room`."
            faults.append(Fault(f"line {line}", f"the column {quote(cell)} is ambiguous.", fix))
        elif key and key not in _SPELLINGS:
            unused.append(cell)
            if get_close_matches(key, _COLUMNS, cutoff=0.75):
                cause = f"there is no column {quote(cell)}."
                faults.append(Fault(f"line {line}", cause, suggestion(key, _COLUMNS)))
    if unused and not faults:
        warnings.warn(f"These columns are not read: {listing(unused)}.", PfqnWarning, stacklevel=5)
    return keys


def _scales(
    line: int, cells: list[str], used: set[str], faults: list[Fault]
) -> dict[str, Fraction]:
    """What brings each time and rate to the unit of the service times."""
    timed: dict[str, tuple[str, Unit | None]] = {}
    for cell in cells:
        key, text = _header(cell)
        unit, where = unit_of(text), f"line {line}, column {quote(cell)}"
        if key in _COUNTS and unit and (unit.is_rate or unit.is_time):
            cause = f"this is a {'rate' if unit.is_rate else 'time'}, and `{key}` is a count."
            fix = "Call it `rate` if it gives the speed of a server, or else remove the column."
            faults.append(Fault(where, cause, fix))
        elif key in _COUNTS and is_multiple(text):
            faults.append(Fault(where, f"`{key}` counts single jobs.", "Write the whole number."))
        elif key in _SPELLINGS and key not in _TEXTS and "%" in text:
            faults.append(Fault(where, "percentages are not read.", "Write 0.5 for 50%."))
        elif key in _TIMED and unit and unit.is_time and unit.is_rate == (key == "mean"):
            fix = (
                "Call it `mean` if it holds times, and `rate` or `arrival_rate` if it holds rates."
            )
            faults.append(Fault(where, "its unit does not go with its name.", fix))
        elif key in _TIMED and key in used:
            timed[key] = where, unit
    units = {key: timed[key][1] for key in _TIMED if key in timed}
    if len({unit.counted if unit else "" for unit in units.values()}) > 1:
        where = next(timed[key][0] for key, unit in units.items() if unit and unit.counted)
        cause = "it counts something else than the other times and rates do."
        faults.append(Fault(where, cause, "Count the same in each, as in (jobs/h) and (min/job)."))
        return {}
    if len({unit and unit.name for unit in units.values()}) < 2:
        return {}
    lengths = {key: unit.seconds for key, unit in units.items() if unit and unit.seconds}
    for key in (key for key in units if key not in lengths):
        cause = "its unit is not known, and need not be that of the other times and rates."
        faults.append(
            Fault(timed[key][0], cause, "Give each a unit, such as (min) or (1/h), or none.")
        )
    base = next(iter(lengths.values()), Fraction(1))
    return {key: own / base if key == "mean" else base / own for key, own in lengths.items()}


def _convert(table: Cells, scales: dict[str, Fraction]) -> None:
    for _, own in table:
        for key in (key for key, scale in scales.items() if key in own and scale != 1):
            own[key] = f"({own[key]}) * {scales[key]}"


def _check_cells(table: Cells, faults: list[Fault]) -> None:
    """A cell may hold an expression, but a date or a range must not pass for one."""
    for line, own in table:
        for key, cell in own.items():
            text = _without_spaces(cell)
            if key in _TEXTS or is_unlimited(text):
                continue
            is_share = key in _COUNTS and re.fullmatch(r"[\d\s]+/[\d\s]+", text)
            if _DATE_OR_RANGE.fullmatch(text) or is_share:
                cause = f"{quote(cell)} looks like a date or a range."
            elif not (_NUMBER.fullmatch(text) or _is_expression(text)):
                cause = f"{quote(cell)} is not a number."
            else:
                continue
            fix = "Write one number, with its unit in the header, or leave the cell empty."
            faults.append(Fault(f"line {line}, {key}", cause, fix))


def _is_expression(text: str) -> bool:
    try:
        return not parse_expression(text).state and text.upper() not in ("N/A", "NA")
    except ExpressionError:
        return False


def _read_numbers(table: Cells, delimiter: str, faults: list[Fault]) -> None:
    """1,250 is read by the decimal mark of the file's other numbers, or else of its delimiter."""
    numbers = [
        (line, own, key, packed)
        for line, own in table
        for key, cell in own.items()
        if key not in _TEXTS and _NUMBER.fullmatch(packed := _without_spaces(cell))
    ]
    shown = {mark for *_, text in numbers if (mark := _decimal_mark(text))}
    for line, own, key, text in numbers:
        mark = _decimal_mark(text)
        if mark is None:
            sign = "," if "," in text else "."
            usual = {";": ",", ",": "."}.get(delimiter)
            if len(shown) == 1 or (not shown and sign == usual):
                mark = min(shown, default=sign)
            elif key in _COUNTS and not text.endswith("000"):
                mark = ""
            else:
                cause = f"in {quote(text)}, the {quote(sign)} may mark decimals or thousands."
                fix = f"Write {text}0 or {text.replace(sign, '')}."
                faults.append(Fault(f"line {line}, {key}", cause, fix))
                continue
        whole, _, decimals = text.partition(mark) if mark else (text, "", "")
        if any(pattern.fullmatch(whole) for pattern in _GROUPED.values()):
            whole = re.sub("[.,]", "", whole)
        own[key] = f"{whole or 0}.{decimals}" if decimals else whole


def _without_spaces(cell: str) -> str:
    return re.sub(r"(?<=[0-9])[\s'’](?=[0-9]{3}(?![0-9]))", "", normalize("NFKC", cell))


def _decimal_mark(text: str) -> str | None:
    """It is empty if the number has none, and None if one cannot tell."""
    marks = re.findall("[.,]", text)
    if not marks:
        return ""
    if _GROUPED[marks[-1]].fullmatch(text):
        return None if len(marks) == 1 else ""
    return str(marks[-1])


def _station(cells: dict[str, str]) -> dict[str, Any]:
    table: dict[str, Any] = dict(cells)
    if "scv" in table and ("mean" in table) != ("rate" in table):
        mean = table.pop("mean", None) or f"1/({table.pop('rate')})"
        table["service"] = {"mean": mean, "scv": table.pop("scv")}
    return table


def closed_or_open(data: dict[str, Any]) -> dict[str, Any]:
    """With a population the line is a loop. Else it is never starved, unless it has arrivals."""
    stations = {name: dict(own) for name, own in data["stations"].items()}
    if stations:
        first, is_closed = next(iter(stations)), data.get("population") is not None
        next(reversed(stations.values())).setdefault("routing", first if is_closed else EXIT)
        if not (is_closed or "arrival_rate" in stations[first]):
            stations[first].setdefault("saturated", True)
    return data | {"stations": stations}
