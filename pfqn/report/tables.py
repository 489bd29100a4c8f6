"""Plain-text tables for the commands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pfqn.catalog.classification import Classification
from pfqn.catalog.forms import FORMS
from pfqn.display.summary import Table
from pfqn.display.text import aligned, wrapped
from pfqn.errors import listing
from pfqn.model.network import Network

_SUMMARIES = {form.name: form.summary for form in FORMS}
_MARKS = {"met": "yes", "unmet": "NO ", "undecided": "?  "}


def rows_table(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The columns of text at the start go to the left."""
    return Table.of(rows).lines()


def reading_facts(network: Network) -> list[tuple[str, str]]:
    """How a spreadsheet was read, as labels and values."""
    unit = network.time_unit or "that of the file, which names none"
    notes = [("" if k else "Read as", note) for k, note in enumerate(network.notes)]
    return [("Time unit", unit), *notes] if notes else []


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
        lines += ["", *wrapped(f"{name} ({_SUMMARIES[name]}) {verdict}")]
        lines += aligned(rows, 2, indent=2)
    return "\n".join(lines) + "\n"
