"""The cells of a table, from CSV or from a workbook, and the names of their places."""

from __future__ import annotations

from typing import NamedTuple

from pfqn.errors import quote


class Number(str):
    """A workbook's number. Its decimal mark is a point, whatever the text cells use."""


class Unread(str):
    """A cell whose value cannot be known. The text says why."""


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows that are not empty, from the header on.

    A workbook's sheet has a `name`, and CSV has a `delimiter`.
    """

    rows: list[Row]
    name: str | None = None
    delimiter: str = ""

    def place(self, line: int, column: int | None = None, label: str = "") -> str:
        """In CSV the column goes by its `label`."""
        if self.name is None:
            return f"line {line}, {label}" if label else f"line {line}"
        cell = f"row {line}" if column is None else f"cell {column_name(column)}{line}"
        return f"sheet {quote(self.name)}, {cell}"


def column_name(column: int) -> str:
    """A for 0, and AA for 26."""
    return (column_name(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
