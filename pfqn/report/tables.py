"""Plain-text tables for a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.catalog.forms import FORMS
from pfqn.errors import listing, printable
from pfqn.model.description import figure
from pfqn.model.network import Network
from pfqn.results import Result
from pfqn.results.measures import SYSTEM_MEASURES

_SUMMARIES = {form.name: form.summary for form in FORMS}
_MARKS = {"met": "yes", "unmet": "NO ", "undecided": "?  "}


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


def rows_table(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The columns of text at the start go to the left."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    texts = len(list(takewhile(lambda key: isinstance(rows[0].get(key), str), keys)))
    return aligned([keys, *([figure(row.get(key, "")) for key in keys] for row in rows)], texts)


def parts_of(result: Result, distributions: bool = False) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each station's figures; and with several classes, those of each that comes there."""
    for name, own in result.to_dict(distributions)["stations"].items():
        yield name, own
        classes = own.get("classes", {})
        for job_class, part in classes.items() if len(classes) > 1 else ():
            if float(part["throughput"]):
                yield f"{name}:{job_class}", part


def _rows(title: str, parts: Mapping[str, Any], shown: Sequence[str]) -> list[list[str]]:
    """A header, and a row for each part. An interval takes two more rows."""
    rows = [[title, *(measure.replace("_", " ") for measure in shown)]]
    for name, own in parts.items():
        rows.append([name, *("unknown" if own[m] is None else figure(own[m]) for m in shown)])
        for k, end in enumerate(("  from", "  to") if "intervals" in own else ()):
            rows.append([end, *(figure(own["intervals"].get(m, ("", ""))[k]) for m in shown)])
    return rows


def system_rows(result: Result) -> list[list[str]]:
    """The figures of the whole network; and with several classes, those of each."""
    system = result.system_dict()
    classes = system.get("classes", {})
    whole = f"cycles at {system['reference']}" if system["reference"] else "all jobs"
    parts = {whole: system} | {f"class {c}": own for c, own in classes.items() if len(classes) > 1}
    loses = result.system.loss_probability != 0
    return _rows("system", parts, SYSTEM_MEASURES[: None if loses else -1])


def _bottleneck(name: str, shares: Mapping[str, Any]) -> str:
    down = f", {float(shares['down']):.1%} down" if float(shares["down"]) else ""
    return f"{name} ({float(shares['utilization']):.1%} utilized{down})"


def reading_facts(network: Network) -> list[tuple[str, str]]:
    """How a spreadsheet was read, as labels and values."""
    unit = network.time_unit or "that of the file, which names none"
    notes = [("" if k else "Read as", note) for k, note in enumerate(network.notes)]
    return [("Time unit", unit), *notes] if notes else []


def facts_table(facts: Iterable[tuple[str, Any]]) -> list[str]:
    return aligned([[label and f"{label}:", figure(value)] for label, value in facts], 2)


def result_table(result: Result, title: str | None = None, distributions: bool = False) -> str:
    parts = dict(parts_of(result, distributions))
    facts = [["Method:", f"{result.method} ({'exact' if result.exact else 'approximate'})"]]
    if title:  # an approximation says so first
        facts.insert(int(not result.exact), ["Model:", title])
    if result.product_form:
        facts.append(["Form:", f"{result.product_form} ({_SUMMARIES[result.product_form]})"])
    notes = [
        s
        for s in result.steps
        if not (result.product_form and s.startswith((result.product_form, result.method)))
    ]
    facts += [["" if k else "Steps:", note] for k, note in enumerate(notes)]
    if result.residual is not None:
        facts.append(["Residual:", f"{result.residual:.1e}"])
    if result.bottleneck is not None:
        facts.append(["Bottleneck:", _bottleneck(result.bottleneck, parts[result.bottleneck])])
    rows = _rows("station", parts, result.measures_shown())
    lines = [*aligned(facts, 2), "", *aligned(system_rows(result)), "", *aligned(rows)]
    for name, own in parts.items():
        if "distribution" in own:
            rows = [[str(n), figure(p)] for n, p in enumerate(own["distribution"])]
            lines += ["", *aligned([[f"jobs at {name}", "probability"], *rows], 0)]
    return "\n".join(lines) + "\n"


def classification_table(classification: Classification) -> str:
    facts = [["Product forms:", ", ".join(classification.forms) or "none"]]
    if not classification.forms:
        facts.append(["Nearest:", classification.misses[0]])
    for name, rules in classification.rewritten.items():
        facts.append(["By rewriting:", f"{name}, after {' > '.join(rules)}"])
    if classification.insensitive:
        facts.append(["Only means matter:", listing(classification.insensitive, 12)])
    if classification.topology:
        facts.append(["Topology:", ", ".join(classification.topology.shapes) or "general"])
    lines = aligned(facts, 2)
    for name in (*classification.forms, *classification.misses):
        checks, unmet = classification.checks[name], len(classification.unmet(name))
        verdict = f"misses {unmet} of {len(checks)} conditions" if unmet else "applies"
        rows = [[_MARKS[c.status], f"{c.condition}: {c.reason}"] for c in checks]
        lines += ["", f"{name} ({_SUMMARIES[name]}) {verdict}"]
        lines += [f"  {line}" for line in aligned(rows, 2)]
    return "\n".join(lines) + "\n"
