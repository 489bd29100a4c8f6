"""A line of stations in an Excel workbook, read by openpyxl."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pfqn.errors import Fault, ModelError, listing, quote, suggestion
from pfqn.formats.line_headers import from_header, rows_above_header
from pfqn.formats.line_table import NO_HEADER, data_of
from pfqn.formats.line_table import network_of as network_of
from pfqn.formats.sheet import Number, Row, Sheet, Unread
from pfqn.formats.units import unit_of

# The most that a workbook's sheets and texts may unpack to. Pictures do not count.
MOST_BYTES = 20 * 2**20
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".emf", ".wmf", ".bmp", ".tiff")
_LAST_ROW, _LAST_HEADER_ROW, _COLUMNS, _MOST_SHEETS = 1_048_576, 1000, 1000, 200
_NO_VALUE = Unread("this formula has no stored value.")
_STRUCK = Unread("this cell is struck through, so it may be meant to be left out.")


def parse(data: bytes | str, sheet: str | None = None) -> dict[str, Any]:
    """The line is in the named `sheet`, or else in the only one that has a line's header."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            found = _Workbook(data if isinstance(data, bytes) else b"").line(sheet)
    except ModelError:
        raise
    except Exception:  # a damaged file can make openpyxl raise anything
        cause = "this is no .xlsx workbook, or it is damaged or has a password."
        raise ModelError(
            Fault("", cause, "Save it as .xlsx with no password, or as CSV.")
        ) from None
    return data_of(found)


class _Workbook:
    """It is opened twice, since openpyxl gives either the formulas or their stored values."""

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.infolist()
            size = sum(own.file_size for own in parts if not _is_picture(own))
            if size > MOST_BYTES:
                raise _too_large(f"unpacks to more than {MOST_BYTES >> 20} MiB")
            settings = archive.read("xl/workbook.xml")
            if len(re.findall(rb"<(?:\w+:)?sheet\s", settings)) > _MOST_SHEETS:
                raise _too_large(f"has more than {_MOST_SHEETS} sheets")
            # A program that cannot calculate stores 0 for each formula, and asks for this.
            self.is_calculated = not re.search(rb"fullCalcOnLoad=.(?:1|true)", settings)
        from openpyxl import load_workbook

        self.values, self.formulas = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=own, keep_links=False)
            for own in (True, False)
        )

    def line(self, wanted: str | None) -> Sheet:
        names = [own.title for own in self.values.worksheets]
        if wanted is not None and wanted not in names:
            cause = f"there is no sheet {quote(wanted)}."
            raise ModelError(Fault("sheet", cause, suggestion(wanted, names)))
        headers = {
            name: k
            for name in ([wanted] if wanted else names)
            if (k := rows_above_header(self._rows(name, _LAST_HEADER_ROW))) is not None
        }
        visible = [name for name in headers if self.values[name].sheet_state == "visible"]
        name, *others = visible or list(headers) or [None]
        if name is None:
            where = listing([quote(own) for own in ([wanted] if wanted else names)])
            raise ModelError(NO_HEADER._replace(key=f"sheet {where}"))
        if others:
            raise ModelError(self._choice({own: headers[own] for own in (name, *others)}))
        rows = list(from_header(self._rows(name, _LAST_ROW), headers[name]))
        return self._as_shown(Sheet(rows, name))

    def _choice(self, headers: dict[str, int]) -> Fault:
        places = []
        for name, k in headers.items():
            line, cells = next(islice(self._rows(name, _LAST_HEADER_ROW), k, None))
            places.append(Sheet([], name).place(line, [*map(bool, cells)].index(True)))
        cause = f"several sheets hold a line, with headers at {'; '.join(places[:8])}."
        return Fault("sheet", cause, "Choose one with --sheet NAME, or with `sheet=` in Python.")

    def _rows(self, name: str, last: int) -> Iterator[Row]:
        sheets = self.values[name], self.formulas[name]
        for own in sheets:
            own.reset_dimensions()  # some programs store wrong ones
        both = zip(*(own.iter_rows() for own in sheets), strict=True)
        for line, (values, formulas) in enumerate(islice(both, last), start=1):
            if values and any(cells := list(map(self._text, values[:_COLUMNS], formulas))):
                yield Row(line, cells)

    def _text(self, cell: Any, written: Any) -> str:
        value = cell.value
        if written.data_type == "f":
            is_empty_text = value is None and cell.data_type == "str"
            if not is_empty_text and (value is None or (value == 0 and not self.is_calculated)):
                return _NO_VALUE
        if value is not None and cell.font and cell.font.strike:
            return _STRUCK
        if value is None or isinstance(value, str | bool):
            return "" if value is None else str(value).strip()
        if not isinstance(value, int | float):
            return str(value).replace(" 00:00:00", "")  # a date or a time of day, and no number
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return Number(f"{100 * value:.15g}%")
        # A format such as 0 "min" shows a unit.
        shown = re.findall(r'"([^"]*)"|\\(.)', (cell.number_format or "").partition(";")[0])
        text = "".join(map("".join, shown)).strip()
        has_unit = (unit := unit_of(text)) and unit.is_time and not unit.is_rate
        return Number(f"{value:.15g} {text}" if has_unit else f"{value:.15g}")

    def _as_shown(self, sheet: Sheet) -> Sheet:
        """A number in merged cells stands for each of their rows. A hidden row is a doubt."""
        from openpyxl.utils import range_boundaries

        # In the mode that takes little time and memory, openpyxl tells neither.
        with self.values[sheet.name]._get_source() as source:
            text = source.read().decode(errors="replace")
        rows = dict(sheet.rows[1:])
        for tag in re.findall(r"<(?:\w+:)?row\s[^<>]*hidden=.(?:1|true)[^<>]*", text):
            if (line := re.search(r"\sr=.(\d+)", tag)) and int(line[1]) in rows:
                fix = "Show it if it is part of the line, and else delete it."
                raise ModelError(Fault(sheet.place(int(line[1])), "this row is hidden.", fix))
        filled = dict[int, int]()
        for cells in re.findall(r"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", text):
            column, top, _, bottom = range_boundaries(cells)
            first = rows.get(top, [])[column - 1 : column]
            if first and re.search(r"\d", first[0]) and filled.get(column, 0) < 2 * len(rows):
                lines = range(top + 1, min(bottom, top + len(rows)) + 1)
                filled[column] = filled.get(column, 0) + len(lines)
                for row in filter(None, map(rows.get, lines)):
                    row += [""] * (column - len(row))
                    row[column - 1] = first[0]
        return sheet


def _too_large(how: str) -> ModelError:
    return ModelError(Fault("", f"the workbook {how}.", "Copy the line's sheet into a new one."))


def _is_picture(part: zipfile.ZipInfo) -> bool:
    return part.filename.startswith("xl/media/") and part.filename.lower().endswith(_PICTURES)
