"""Pieces of the HTML page. Every name in them stays text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pfqn.display.summary import Table
from pfqn.model.description import escaped
from pfqn.results import Result
from pfqn.results.shares import COLOURS, shares_of

_MOST_BARS = 400
# A smaller share of a bar has no room for its figure.
_LEAST_LABELLED = 0.06


class Section(NamedTuple):
    title: str
    html: str


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>"


def facts_html(facts: Iterable[tuple[str, Any]]) -> str:
    rows = (
        f'<tr><th class="text">{escaped(label)}</th><td class="text">{escaped(value)}</td></tr>'
        for label, value in facts
    )
    return f"<table>{''.join(rows)}</table>"


def table_html(table: Table) -> str:
    texts = range(table.texts) if isinstance(table.texts, int) else table.texts

    def line(tag: str, row: Sequence[Any]) -> str:
        kinds = (' class="text"' * (k in texts) for k in range(len(row)))
        cells = (
            f"<{tag}{kind}>{escaped(own)}</{tag}>" for kind, own in zip(kinds, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    head, body = line("th", table.head), "".join(line("td", row) for row in table.rows)
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def bars_html(rows: Iterable[tuple[str, Mapping[str, float], str]], labelled: bool = True) -> str:
    """For each row: a name, the shares of the width by their kinds, and a note."""
    lines = []
    for name, shares, note in rows:
        parts = (_segment(kind, float(share), labelled) for kind, share in shares.items())
        lines.append(
            f'<span>{escaped(name)}</span><div class="bar">{"".join(parts)}</div>'
            f"<small>{escaped(note)}</small>\n"
        )
    return f'<div class="bars">{"".join(lines)}</div>'


def _segment(kind: str, share: float, labelled: bool) -> str:
    title = f' title="{share:.1%} {kind}"' * labelled
    text = f"{share:.0%}" * (labelled and share >= _LEAST_LABELLED)
    return f'<i class="{kind}" style="width:{share:.2%}"{title}>{text}</i>'


def split_html(results: Mapping[str, Result]) -> str:
    """How the servers of each station spend their time, in each of some results, by its label."""
    names = list(next(iter(results.values())).stations)
    tables = {key: shares_of(own.stations, own.delay_stations) for key, own in results.items()}
    rows = [
        (name * (not k), dict(zip(COLOURS, shares[i], strict=True)), key or f"{shares[i, 0]:.1%}")
        for i, name in enumerate(names[:_MOST_BARS])
        for k, (key, shares) in enumerate(tables.items())
    ]
    key = "".join(f'<span><i class="{kind}"></i>{kind}</span>' for kind in COLOURS)
    rest = paragraph(f"These are the first {_MOST_BARS} stations.") * (len(names) > _MOST_BARS)
    return f'<p class="key">{key}</p>{bars_html(rows)}{rest}'
