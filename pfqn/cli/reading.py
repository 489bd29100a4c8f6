"""Saying how a spreadsheet was read, beside an answer in any layout."""

from __future__ import annotations

import sys
from typing import Any

from pfqn.display.text import facts_table
from pfqn.model.network import Network
from pfqn.report.tables import reading_facts


def reading_keys(network: Network) -> dict[str, Any]:
    """For JSON."""
    return {"time_unit": network.time_unit, "notes": list(network.notes)} if network.notes else {}


def reading_text(network: Network) -> str:
    """To follow a table."""
    return "\n".join(["", *facts_table(reading_facts(network)), ""]) if network.notes else ""


def say_reading(network: Network) -> None:
    """On standard error, where the output has no place for it."""
    print(reading_text(network).lstrip(), end="", file=sys.stderr)
