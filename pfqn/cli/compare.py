"""`pfqn compare`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_solving,
    emit,
    emit_rows,
    read_model,
    solving_of,
)
from pfqn.display.text import aligned
from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.formats import json_format
from pfqn.model.description import figure

if TYPE_CHECKING:
    from pfqn.planner.mechanisms import MechanismGroup

SUMMARY = "decide whether two models are equivalent, or rank the mechanisms for one"
_STATUSES = {True: 0, False: 1, None: NotApplicableError.exit_code}
# With --mechanisms a model need not name one, but it must have one to be read.
_STAND_INS = ({"blocking": "RS-RD"}, {"blocking": "Stop"})


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("other", nargs="?", help="the second model")
    add_output(parser, LAYOUTS)
    parser.add_argument("--by", metavar="WAY", help="auto (default), rules or chains")
    parser.add_argument(
        "--mechanisms", action="store_true", help="solve one model under each, and rank them"
    )
    add_solving(parser, "after which the answer is undecided; with --mechanisms, 60 by default")


def run(options: Namespace) -> int:
    if options.mechanisms == (options.other is not None):
        cause = "there is no second model." if options.other is None else "there are two models."
        raise ModelError(Fault("compare", cause, "Give two models, or one and --mechanisms."))
    if options.mechanisms and options.by:
        raise ModelError(Fault("--by", "it is for two models.", "Leave it out."))
    if not options.mechanisms and options.method != "auto":
        fix = "For two models, choose with --by rules or --by chains."
        raise ModelError(Fault("--method", "it is for --mechanisms.", fix))
    return _rank(options) if options.mechanisms else _compare(options)


def _compare(options: Namespace) -> int:
    from pfqn.planner.comparing import compare

    first, second = read_model(options), read_other(options, options.other)
    limits = options.time_limit, options.max_memory, options.threads
    found = compare(first, second, options.by or "auto", *limits)
    if options.format == "json":
        emit(json_format.render(found.to_dict()), options.output)
    elif options.format == "csv":
        emit_rows(
            [{"fact": label or "Steps", "value": own} for label, own in found.facts()], options
        )
    else:
        emit("\n".join(aligned(list(found.facts()), 2)) + "\n", options.output)
    return _STATUSES[found.equivalent]


def read_other(options: Namespace, name: str) -> Any:
    """A second model, with the same settings as the first."""
    return read_model(Namespace(**vars(options) | {"model": name}))


def _rank(options: Namespace) -> int:
    from pfqn.planner.mechanisms import UNSOLVED, compare_mechanisms

    groups = compare_mechanisms(read_model(options, *_STAND_INS), **solving_of(options))
    if options.format == "json":
        emit_rows([group.to_dict() for group in groups], options)
    elif options.format == "csv":
        emit_rows([_row(group) for group in groups], options)
    else:
        rows = [["rank", "mechanisms", "throughput", "note"], *map(_line, groups)]
        emit("\n".join(aligned(rows, 4)) + "\n", options.output)
    statuses = {group.status for group in groups}
    return _STATUSES[None] if UNSOLVED in statuses and not any(g.method for g in groups) else 0


def _row(group: MechanismGroup) -> dict[str, Any]:
    row: dict[str, Any] = group.to_dict() | {"mechanisms": " ".join(group.mechanisms)}
    row["low"], row["high"] = row.pop("interval") or (None, None)
    return {key: "" if own is None else own for key, own in row.items()}


def _line(group: MechanismGroup) -> list[str]:
    ranks = dict.fromkeys(str(own) for own in (group.rank, group.worst_rank) if own)
    note = group.note
    if group.interval and not group.exact:
        note = f"{note}: {' to '.join(map(figure, group.interval))}, by {group.method}"
    shown = group.status if group.throughput is None else figure(group.throughput)
    return [" to ".join(ranks) or "-", ", ".join(group.mechanisms), shown, note]
