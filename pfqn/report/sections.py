"""The sections of the HTML page that need more than a solution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pfqn.display.summary import Summary
from pfqn.model.description import escaped
from pfqn.report.parts import bars_html, facts_html, paragraph, split_html, table_html
from pfqn.results import Result

_MOST_RANKED = 20


def percentiles_html(
    title: str, figures: Mapping[str, tuple[float, ...]], how: str, unit: str | None
) -> str:
    """Each figure is (value,) or (value, low, high). A percentile has a name such as p95."""
    shown = {name: own for name, own in figures.items() if name != "std"}
    longest = max(own[0] for own in shown.values()) or 1
    rows = []
    for name, (value, *ends) in shown.items():
        note = f"{value:.4g} {unit or ''}".strip()
        note += f" ({ends[0]:.4g} to {ends[1]:.4g})" if ends else ""
        label = name if name == "mean" else f"{name[1:]}% within"
        rows.append((label, {"mean" if name == "mean" else "working": value / longest}, note))
    return f"<h3>{escaped(title)} <small>{escaped(how)}</small></h3>{bars_html(rows, False)}"


def speeds_html(measure: str, value: float, rows: Sequence[Mapping[str, Any]]) -> str:
    """The rows are those of `pfqn sensitivity`, the best first."""
    shown = rows[:_MOST_RANKED]
    largest = max(abs(own["percent"]) for own in shown) or 1
    bars = [
        (own["station"], {"working": abs(own["percent"]) / largest}, f"{own['percent']:+.3g}%")
        for own in shown
    ]
    name = measure.replace("system.", "the system's ").replace("_", " ")
    text = f"What 1% more speed at one station does to {name}, now {value:.6g}."
    text += f" These are the best {len(shown)}." * (len(rows) > len(shown))
    methods = ", ".join(dict.fromkeys(own["method"] for own in shown))
    return paragraph(f"{text} Method: {methods}.") + bars_html(bars, False)


def allocation_html(summary: Summary, results: Mapping[str, Result]) -> str:
    """`results` are the solutions before and after, by these words, as far as there are any."""
    html = facts_html(summary.facts)
    html += "".join(table_html(own) for own in summary.tables if own.rows)
    if len(results) > 1:
        hows = (
            f"{key} by {own.method}{'' if own.exact else ' (approximate)'}"
            for key, own in results.items()
        )
        html += paragraph(f"How each station spends its time: {', and '.join(hows)}.")
        html += split_html(results)
    return html + paragraph("The rest of this page is about the proposal.")
