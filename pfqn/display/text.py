"""Tables as plain text that fits the terminal. Nothing is cut off: cells wrap, and a table that is
still too wide is printed in several parts.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from pfqn.errors import printable
from pfqn.model.description import figure

_GAP = 2
_NARROWEST = 20
# A longer word may be broken, unless it is a number.
_LONGEST_WORD = 14
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?%?")
# A line may end after a space, and else after the dot in `station.measure`.
_WORDS = re.compile(r" *[^ ]+ *")
_PARTS = re.compile(r".+?(?:[.:](?=\D)|$)")


def terminal_width() -> int | None:
    """That which COLUMNS or the terminal gives. None for a pipe or a file, which has no edge."""
    from shutil import get_terminal_size

    is_terminal = getattr(sys.stdout, "isatty", bool)()
    columns = get_terminal_size((80 * is_terminal, 0)).columns
    return max(columns, _NARROWEST) if columns else None


def width_of(text: str) -> int:
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return int(wcswidth(text))


def _pieces(text: str, width: int) -> Iterator[str]:
    """Words where they fit, and else their parts or their characters."""
    for word in _WORDS.findall(text):
        for part in [word] if width_of(word.rstrip()) <= width else _PARTS.findall(word):
            yield from [part] if width_of(part.rstrip()) <= width else part


def folded(text: str, width: int | None) -> list[str]:
    """The lines of a text in a column of this width."""
    if width is None or width_of(text) <= width:
        return [text]
    lines = [""]
    for piece in _pieces(text, width):
        if lines[-1] and width_of((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def wrapped(text: str) -> list[str]:
    """Sentences above or below a table."""
    width = terminal_width()
    return [own for line in text.split("\n") for own in folded(line, width)]


class _Column(NamedTuple):
    """It is `whole` with no cell wrapped, and `least` with no short word or number broken."""

    cells: Sequence[str]
    is_text: bool
    whole: int
    least: int


# Columns that are printed together, and the gap between them.
_Part = tuple[list[_Column], int]


def _least(cells: Sequence[str], whole: int, is_text: bool, width: int) -> int:
    words = (word for cell in set(cells) for word in cell.split())
    sizes = (
        len(word)
        if _NUMBER.fullmatch(word)
        else min(_LONGEST_WORD, max(map(width_of, _PARTS.findall(word))))
        for word in words
    )
    for_text = width // 2 if whole > width else width // 6
    return min(whole, width // 2 - _GAP, max([1, *sizes, for_text * is_text]))


def aligned(
    rows: Sequence[Sequence[str]],
    text_columns: int | Collection[int] = 1,
    keys: int = 1,
    indent: int = 0,
) -> list[str]:
    """The lines of a table. Its first `text_columns`, or these, go to the left.

    If it must be printed in parts, each begins with the first `keys` columns.
    """
    left = range(text_columns) if isinstance(text_columns, int) else text_columns
    width = (terminal_width() or sys.maxsize) - indent
    columns = []
    for k, cells in enumerate(zip(*([*map(printable, row)] for row in rows), strict=True)):
        whole = max(map(width_of, cells))
        columns.append(_Column(cells, k in left, whole, whole))
    parts = [(columns, _GAP)]
    if _span(columns, _GAP) > width:
        columns = [c._replace(least=_least(c.cells, c.whole, c.is_text, width)) for c in columns]
        parts = _with_whole_names(columns, keys, width)
    lines = (line for part, gap in parts for line in ("", *_lines(part, gap, width)))
    return [(" " * indent + line).rstrip() for line in lines][1:]


def _span(columns: Sequence[_Column], gap: int) -> int:
    return sum(own.least + gap for own in columns) - gap


def _with_whole_names(columns: list[_Column], keys: int, width: int) -> list[_Part]:
    """Names are wrapped only if that saves more than one part."""
    first, *rest = columns
    if not first.is_text:
        return _parts(columns, keys, width)
    roomy = max(first.least, min(first.whole, width // 3))
    parts = _parts([first._replace(least=roomy), *rest], keys, width)
    if any(own.is_text or first.whole + _GAP + own.least > width for own in rest) or not rest:
        return parts
    whole = _parts([first._replace(least=first.whole), *rest], keys, width)
    return whole if len(whole) <= len(parts) + 1 else parts


def _parts(columns: list[_Column], keys: int, width: int) -> list[_Part]:
    """The fewest tables that hold the columns, evenly filled."""
    has_sentences = any(own.is_text for own in columns[1:])
    for gap in (_GAP,) if has_sentences else (_GAP, 1):
        if _span(columns, gap) <= width:
            return [(columns, gap)]
    while keys > 1 and _span(columns[:keys], _GAP) > width // 2:
        keys -= 1

    def packed(limit: int) -> list[list[_Column]]:
        parts = [columns[: keys + 1]]
        for column in columns[keys + 1 :]:
            if _span([*parts[-1], column], _GAP) > limit:
                parts.append(columns[:keys])
            parts[-1].append(column)
        return parts

    fewest, limit = len(packed(width)), width
    while limit > width // 2 and len(packed(limit - 1)) == fewest:
        limit -= 1
    return [(part, _GAP) for part in packed(limit)]


def _widths(columns: Sequence[_Column], spare: int) -> list[int]:
    """Text gets what is spare, the neediest last, and then the headings of figures do."""
    widths = [own.least for own in columns]
    texts = [k for k, own in enumerate(columns) if own.is_text]
    texts.sort(key=lambda k: columns[k].whole - widths[k])
    for done, k in enumerate(texts):
        more = min(columns[k].whole - widths[k], spare // (len(texts) - done))
        widths[k], spare = widths[k] + more, spare - more
    wholes = [own.whole for own in columns]
    return wholes if sum(wholes) - sum(widths) <= spare else widths


def _lines(columns: Sequence[_Column], gap: int, width: int) -> Iterator[str]:
    widths = _widths(columns, width - _span(columns, gap))
    has_heading = not all(own.is_text for own in columns)
    for k, row in enumerate(zip(*(own.cells for own in columns), strict=True)):
        cells = list(map(folded, row, widths))
        if has_heading and not k:  # a heading stands on its figures
            cells = [[""] * (max(map(len, cells)) - len(own)) + own for own in cells]
        for line in zip_longest(*cells, fillvalue=""):
            spaces = (" " * (size - width_of(own)) for own, size in zip(line, widths, strict=True))
            yield (" " * gap).join(
                own + space if column.is_text else space + own
                for own, space, column in zip(line, spaces, columns, strict=True)
            )


def facts_table(facts: Iterable[tuple[str, Any]]) -> list[str]:
    return aligned([[label and f"{label}:", figure(value)] for label, value in facts], 2)
