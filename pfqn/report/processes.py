"""The result of a process as text, JSON and CSV."""

from __future__ import annotations

from pfqn.display.summary import Summary
from pfqn.formats import json_format
from pfqn.formats.spreadsheet import table_csv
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
    facts, tables = result.summary(distributions)
    return Summary([*[("Model", title)] * bool(title), *facts], tables).text() + "\n"
