"""The cells of a line's table as numbers, whichever way their country writes them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple
from unicodedata import normalize

from pfqn.errors import Fault, quote
from pfqn.formats.line_headers import COUNTS, SERVICES, SHARES, TEXTS, Column
from pfqn.formats.sheet import Number, Sheet, Unread
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.expressions.parser import parse as parse_expression
from pfqn.model.fields import is_unlimited

_BLANK = re.compile(r"n\.?/?a\.?|none|[-\u2010-\u2015]+", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?|[.,][0-9]+")
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+") for mark in ".,"}
_MONTH = "(?:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE_OR_RANGE = re.compile(
    rf"""[\d.,]*\d\s*(?:(?:\+\s*/?\s*)?[-\u2010-\u2015\u2212]\s*[\d.,]+\s*)+
    |\d+\s*/\s*\d+\s*/\s*\d+ | \d\d?\.\d\d?\.(?:\d\d|\d{{4}})? | \d{{4}}\.\d\d?\.\d\d?
    |0\d/\d+ | \d+/0\d | (?:[2-9]|1[0-2])/20[1-9]\d | 20[1-9]\d/\d\d?
    |(?:\d+[-/])?{_MONTH}[-/]\d+ | \d+[-/]{_MONTH}""",
    re.VERBOSE | re.IGNORECASE,
)
# A share with no percent sign is a percentage only if its whole column is at least this.
_LEAST_PERCENT = 10


class Table(NamedTuple):
    """Each row is its line, and its cells that are not blank, by key."""

    sheet: Sheet
    columns: Mapping[str, Column]
    rows: list[tuple[int, dict[str, str]]]
    faults: list[Fault]

    def fault(self, line: int, key: str, cause: str, fix: str) -> None:
        where = self.sheet.place(line, self.columns[key].position, key)
        self.faults.append(Fault(where, cause, fix))


def value_of(cell: str | None) -> float | None:
    """None unless the cell, once it has been read, is a plain number."""
    try:
        value = float(cell or "")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def read_cells(table: Table) -> None:
    """Afterwards each cell of a numeric column is a number or an expression, as in a model file."""
    percentages = set()
    for line, own in table.rows:
        for key, cell in list(own.items()):
            if isinstance(cell, Unread):
                fix = "Type the number in, or save the workbook from a spreadsheet program."
                if "struck" in cell:
                    fix = "Delete its row, or take the line through it away."
                table.fault(line, key, cell, fix)
                own[key] = f"line {line}" if key == "name" else "1"
            elif key not in (*SERVICES, "name") and _BLANK.fullmatch(cell):
                del own[key]
            elif key == "mtbf" and cell.lower() == "never":
                own[key] = "0"
            elif key in SHARES and cell.endswith("%"):
                own[key] = type(cell)(cell[:-1].strip())
                percentages.add((line, key))
            elif key not in (*TEXTS, *SHARES):
                _check(table, line, key, cell)
    _read_numbers(table)
    for key in (own for own in SHARES if own in table.columns):
        _read_shares(table, key, percentages)


def _check(table: Table, line: int, key: str, cell: str) -> None:
    """A cell may hold an expression, but a date or a range must not pass for one."""
    text = _without_spaces(cell)
    if (isinstance(cell, Number) and value_of(cell) is not None) or is_unlimited(text):
        return
    is_share = key in COUNTS and re.fullmatch(r"[\d\s]+/[\d\s]+", text)
    may_be_expression = table.columns[key].is_model_word or re.fullmatch(r"[\d\s.*/+()]+", text)
    if _DATE_OR_RANGE.fullmatch(text) or is_share:
        cause = f"{quote(cell)} looks like a date or a range."
    elif not (_NUMBER.fullmatch(text) or (may_be_expression and _is_expression(text))):
        cause = f"{quote(cell)} is not a number."
    else:
        return
    fix = "Write one number, with its unit in the header, or leave the cell empty."
    table.fault(line, key, cause, fix)


def _is_expression(text: str) -> bool:
    try:
        return not parse_expression(text).state and text.upper() not in ("N/A", "NA")
    except ExpressionError:
        return False


def _read_numbers(table: Table) -> None:
    """1,250 is read by the decimal mark of its column, else of the file, else of the delimiter."""
    numbers = [
        (line, own, key, packed)
        for line, own in table.rows
        for key, cell in own.items()
        if key not in TEXTS and not isinstance(cell, Number)
        if _NUMBER.fullmatch(packed := _without_spaces(cell))
    ]
    marks = {(key, mark) for *_, key, text in numbers if (mark := _decimal_mark(text))}
    for line, own, key, text in numbers:
        mark = _decimal_mark(text)
        if mark is None:
            sign = "," if "," in text else "."
            shown = {m for column, m in marks if column == key} or {m for _, m in marks}
            usual = {";": ",", ",": "."}.get(table.sheet.delimiter)
            if len(shown) == 1 or (not shown and sign == usual):
                mark = min(shown, default=sign)
            elif key in COUNTS and not text.endswith("000"):
                mark = ""
            else:
                cause = f"in {quote(text)}, the {quote(sign)} may mark decimals or thousands."
                table.fault(line, key, cause, f"Write {text}0 or {text.replace(sign, '')}.")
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


def _read_shares(table: Table, key: str, percentages: set[tuple[int, str]]) -> None:
    """As fractions. `percentages` are the cells that had a percent sign."""
    cells = [(line, own, value_of(own[key])) for line, own in table.rows if key in own]
    bare = [value or 0 for line, _, value in cells if (line, key) not in percentages]
    is_declared, is_bounded = "%" in table.columns[key].unit, key != "cv"
    in_percent = is_declared or (is_bounded and min(bare, default=0) >= _LEAST_PERCENT)
    for line, own, value in cells:
        is_marked, shown = (line, key) in percentages, own.pop(key)
        share = (value or 0) / (100 if is_marked or in_percent else 1)
        if value is None:
            table.fault(line, key, f"{quote(shown)} is not a number.", "Write 95% or 0.95.")
        elif is_bounded and is_declared and not is_marked and 0 < value <= 1:
            cause = f"under this header, {shown} may be {shown}% or {100 * value:.6g}%."
            table.fault(line, key, cause, f"Write {100 * value:.6g}, or {shown}%.")
        elif is_bounded and not 0 < share <= 1:
            cause = f"the {key} is {100 * share:.6g}%, and must be above 0 and at most 100%."
            table.fault(line, key, cause, "Write all of the column alike, as in 95% or 0.95.")
        else:
            own[key] = f"{share:.15g}"
