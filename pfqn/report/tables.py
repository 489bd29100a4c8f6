"""Plain-text tables for a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.catalog.forms import FORMS
from pfqn.errors import printable
from pfqn.results import MEASURES, Result

_SUMMARIES = {form.name: form.summary for form in FORMS}


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """The first columns go to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (
            cell + gap if k < text_columns else gap + cell
            for k, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        )
        lines.append("  ".join(padded).rstrip())
    return lines


def _width(cell: str) -> int:
    if cell.isascii():
        return len(cell)
    from wcwidth import wcswidth

    return int(wcswidth(cell))


def result_table(result: Result, title: str | None = None, distributions: bool = False) -> str:
    stations = result.to_dict(distributions)["stations"]
    facts = [["Model:", title]] if title else []
    facts.append(["Method:", f"{result.method} ({'exact' if result.exact else 'approximate'})"])
    if result.product_form:
        facts.append(["Form:", f"{result.product_form} ({_SUMMARIES[result.product_form]})"])
    if result.bottleneck is not None:
        share = float(stations[result.bottleneck]["utilization"])
        facts.append(["Bottleneck:", f"{result.bottleneck} ({share:.1%} utilized)"])
    loses = result.stations.columns["loss_rate"].any()
    shown = [measure for measure in MEASURES if loses or measure != "loss_rate"]
    rows = [["station", *(measure.replace("_", " ") for measure in shown)]]
    rows += [[name, *(_figure(own[m]) for m in shown)] for name, own in stations.items()]
    lines = [*aligned(facts, 2), "", *aligned(rows)]
    for name, own in stations.items() if distributions else ():
        rows = [[str(n), _figure(p)] for n, p in enumerate(own["distribution"])]
        lines += ["", *aligned([[f"jobs at {name}", "probability"], *rows], 0)]
    return "\n".join(lines) + "\n"


def _figure(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:#.6g}".rstrip(".") if value else "0"


def classification_table(classification: Classification) -> str:
    facts = [["Product forms:", ", ".join(classification.forms) or "none"]]
    if not classification.forms:
        facts.append(["Nearest:", classification.misses[0]])
    if classification.topology:
        facts.append(["Topology:", ", ".join(classification.topology.shapes) or "general"])
    lines = aligned(facts, 2)
    for name in (*classification.forms, *classification.misses):
        checks, unmet = classification.checks[name], len(classification.unmet(name))
        verdict = f"misses {unmet} of {len(checks)} conditions" if unmet else "applies"
        rows = [["yes" if c.met else "NO ", f"{c.condition}: {c.reason}"] for c in checks]
        lines += ["", f"{name} ({_SUMMARIES[name]}) {verdict}"]
        lines += [f"  {line}" for line in aligned(rows, 2)]
    return "\n".join(lines) + "\n"
