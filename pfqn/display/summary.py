"""What an answer shows of itself, once for the terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from pfqn.model.description import MOST_ROWS, figure, html_facts, html_table


class Table(NamedTuple):
    """The first `texts` columns, or these, hold text. The first `keys` say what a row is about.

    The rows may be only the first of a `total`.
    """

    head: Sequence[str]
    rows: Sequence[Sequence[Any]]
    texts: int | Collection[int] = 1
    keys: int = 1
    total: int = 0

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]], total: int = 0) -> Table:
        head = list(dict.fromkeys(key for row in rows for key in row))
        texts = len(list(takewhile(lambda key: isinstance(rows[0].get(key), str), head)))
        cells = [[row.get(key) for key in head] for row in rows]
        return cls(head, cells, texts, max(1, min(texts, 2)), total)

    def lines(self) -> list[str]:
        from pfqn.display.text import aligned

        cells = [self.head, *([*map(figure, row)] for row in self.rows)]
        rest = self.total - len(self.rows)
        return aligned(cells, self.texts, self.keys) + [f"... and {rest:,} more"] * (rest > 0)

    def html(self) -> str:
        rows = [dict(zip(self.head, row, strict=True)) for row in self.rows[:MOST_ROWS]]
        return html_table(rows, max(self.total, len(self.rows)))


class Summary(NamedTuple):
    """Labels with their values, and then tables. An empty label goes on with the one before."""

    facts: Sequence[tuple[str, Any]] = ()
    tables: Sequence[Table] = ()

    def text(self) -> str:
        from pfqn.display.text import facts_table

        parts = [facts_table(self.facts), *(own.lines() for own in self.tables if own.rows)]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def html(self) -> str:
        tables = "".join(own.html() for own in self.tables if own.rows)
        return (html_facts(self.facts) if self.facts else "") + tables


class Shown:
    """`print` shows the `summary` as text, and a notebook shows it as HTML."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()
