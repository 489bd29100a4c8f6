"""A line of stations in a spreadsheet's CSV, with one station in each row."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Any
from unicodedata import normalize

from pfqn.errors import Fault, ModelError, PfqnWarning, listing, quote, suggestion
from pfqn.model.network import EXIT, MAX_STATIONS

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

Cells = list[tuple[int, dict[str, str]]]


def _key(cell: str) -> str:
    """Without a unit in brackets."""
    word = re.sub(r"[\s_-]+", "_", re.split(r"[(\[]", cell[:200])[0].strip().lower())
    return _COLUMNS.get(word, word)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ModelError(Fault(f"line {reader.line_num}", f"{error}.", "Save it as CSV.")) from None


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
    rows = islice(_rows(text, header[0]), header[1], None)
    faults: list[Fault] = []
    keys = _columns(*next(rows), faults)
    table: Cells = []
    if len(body := list(islice(rows, MAX_STATIONS + 1))) > MAX_STATIONS:
        raise ModelError(Fault("", f"there are more than {MAX_STATIONS:,} stations."))
    for line, cells in body:
        if any(cell for k, cell in enumerate(cells) if k >= len(keys) or not keys[k]):
            fix = "Name every column, and put a number with a decimal comma in quotes."
            faults.append(Fault(f"line {line}", "a cell is in no column.", fix))
        if own := {
            k: cell for k, cell in zip(keys, cells, strict=False) if k in _SPELLINGS and cell
        }:
            table.append((line, own))
    _read_numbers(table, header[0], faults)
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
