"""`pfqn rewrite`"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pfqn.cli.compare import read_other
from pfqn.cli.options import (
    LANGUAGES,
    LAYOUTS,
    add_model,
    add_output,
    emit,
    emit_rows,
    read_model,
    write_model,
)
from pfqn.display.progress import clear_progress
from pfqn.errors import Fault, ModelError
from pfqn.formats import json_format
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.equivalence.rule import Rewrite

SUMMARY = "list equivalent models, write one, or compare two"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, (*LAYOUTS, *LANGUAGES[:2]))
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--to", help="a mechanism, nonblocking, dual, closed, smallest or reversed")
    goal.add_argument("--compare", metavar="OTHER", help="show the rules that link the two")
    parser.add_argument("--check", action="store_true", help="also compare the two chains")


def run(options: Namespace) -> int:
    from pfqn.equivalence.search import equivalents, rewrite

    if options.format not in (None, *(LANGUAGES if options.to else LAYOUTS)):
        fix = "With --to give toml, yaml or json, and else table, json or csv."
        raise ModelError(Fault("--format", f"{options.format} does not suit this.", fix))
    network = read_model(options)
    if options.compare:
        return _compare(network, options)
    rewrites = [rewrite(network, options.to)] if options.to else equivalents(network)
    rows = [_row(found, options.check) for found in rewrites]
    failed = any(row.get("check") == "DIFFERS" for row in rows)
    if options.to:
        clear_progress()
        print(*(f"{key}: {value}" for key, value in rows[0].items()), sep="\n", file=sys.stderr)
        if not failed:
            write_model(rewrites[0].network, options.output, options.format)
    else:
        emit_rows(rows, options, "No rule applies.")
    return int(failed)


def _row(found: Rewrite, check: bool) -> dict[str, Any]:
    view = View(found.network)
    rooms = ["inf" if room == UNLIMITED else str(room) for room in view.room[:8].tolist()]
    row = {
        "rules": " > ".join(found.rules) or "none needed",
        "blocking": ", ".join(dict.fromkeys(filter(None, view.mechanisms))) or "none",
        "population": str(view.jobs) if view.is_closed else "open",
        "capacities": " ".join(rooms + ["..."] * (view.size > 8)),
        "preserves": ", ".join(found.preserves),
    }
    if not check:
        return row
    from pfqn.planner.checking import AGREES_WITHIN, differences

    worst = max(differences(found).values())
    return row | {
        "check": "agrees" if worst < AGREES_WITHIN else "DIFFERS",
        "difference": f"{worst:.1e}",
    }


def _compare(network: Any, options: Namespace) -> int:
    from pfqn.equivalence.links import link

    found = link(network, read_other(options, options.compare))
    sides = dict(
        zip(("first", "second"), (_row(r, options.check) for r in found or ()), strict=False)
    )
    if options.format == "json":
        emit(json_format.render({"linked": bool(found)} | sides), options.output)
    else:
        rows = [{"model": side} | row for side, row in sides.items()]
        emit_rows(
            rows,
            options,
            "No known rules link the two models.",
            "These rules take both to one model:",
        )
    return 0
