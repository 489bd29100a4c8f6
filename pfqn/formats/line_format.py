"""A line of stations in a spreadsheet's CSV, with one station in each row."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pfqn.errors import Fault, ModelError
from pfqn.formats.line_headers import from_header, rows_above_header
from pfqn.formats.line_table import NO_HEADER, data_of
from pfqn.formats.line_table import network_of as network_of
from pfqn.formats.sheet import Row, Sheet
from pfqn.model.schema import MAX_STATIONS

# A line that no file has, put after its last.
_END = "\ue000"


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        fix = "Close any open quote, and save it as CSV."
        raise ModelError(Fault(f"line {line}", f"{error}.", fix)) from None


def _require_closed_quotes(rows: list[Row], delimiter: str) -> None:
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
        if (above := rows_above_header(_rows(text[:50_000], delimiter))) is not None:
            return delimiter, above
    return None


def parse(text: str) -> dict[str, Any]:
    if (header := find_header(text)) is None:
        raise ModelError(NO_HEADER)
    delimiter, above = header
    rows = list(islice(from_header(_rows(f"{text}\n{_END}", delimiter), above), MAX_STATIONS + 4))
    _require_closed_quotes(rows, delimiter)
    return data_of(Sheet(rows[:-1], delimiter=delimiter))
