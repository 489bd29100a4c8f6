"""The result of a process as text, JSON and CSV."""

from __future__ import annotations

from pfqn.formats import json_format
from pfqn.formats.spreadsheet import table_csv
from pfqn.model.description import figure
from pfqn.report.tables import aligned, rows_table
from pfqn.results.process import ProcessResult


def process_text(
    result: ProcessResult, layout: str | None, title: str | None, distributions: bool
) -> str:
    data = result.to_dict(distributions)
    if layout == "json":
        return json_format.render(data)
    laws = {name: own.get("distribution", ()) for name, own in data["counts"].items()}
    if layout == "csv":
        rows = [["count", name, "mean", own["mean"]] for name, own in data["counts"].items()]
        rows += [["transition", k, "rate", own["rate"]] for k, own in data["transitions"].items()]
        rows += [["count", k, f"p{n}", p] for k, law in laws.items() for n, p in enumerate(law)]
        return table_csv(["kind", "name", "measure", "value"], rows)
    facts = [("Model", title)] * bool(title) + result.facts()
    lines = aligned([[label and f"{label}:", str(value)] for label, value in facts], 2)
    for table in filter(None, result.tables()):
        lines += ["", *rows_table(table)]
    for name, law in laws.items() if distributions else ():
        rows = [[str(n), figure(p)] for n, p in enumerate(law)]
        lines += ["", *aligned([[name, "probability"], *rows], 0)]
    return "\n".join(lines) + "\n"
