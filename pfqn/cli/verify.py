"""`pfqn verify`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

from pfqn.cli.options import add_model, add_output, add_time_limit, emit, pairs_of, read_model
from pfqn.errors import Fault, ModelError, suggestion
from pfqn.formats import json_format
from pfqn.formats.files import read_data
from pfqn.report.proofs import proof_latex, proof_text

SUMMARY = "prove or refute a product form, in exact arithmetic"
_KEYS = ("factors", "total", "weight", "assume", "general")


def add_shared(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, ("text", "table", "json", "latex"))
    parser.add_argument(
        "--assume", action="append", default=[], metavar="CONDITION", help="such as 'H <= B_min'"
    )
    parser.add_argument("--brief", action="store_true", help="the answer without its proof")
    add_time_limit(parser, "after which the answer is undecided")


def add_arguments(parser: ArgumentParser) -> None:
    add_shared(parser)
    parser.add_argument(
        "--factor",
        action="append",
        default=[],
        metavar="NAME=EXPRESSION",
        help="of a station or a count; may be repeated",
    )
    parser.add_argument("--total", metavar="EXPRESSION", help="the factor of all jobs together")
    parser.add_argument("--weight", metavar="EXPRESSION", help="of a state, in place of factors")
    parser.add_argument("--form", metavar="NAME", help="check this form of the catalog")
    parser.add_argument(
        "--candidate", metavar="FILE", help=f"a file with the keys {', '.join(_KEYS)}"
    )
    parser.add_argument(
        "--general", action="store_true", help="for every population, capacity or other size"
    )


def show(found: Any, options: Namespace) -> int:
    if options.format == "json":
        text = json_format.render(found.to_dict())
    else:
        text = (proof_latex if options.format == "latex" else proof_text)(found, options.brief)
    emit(text, options.output)
    return int(not found)


def run(options: Namespace) -> int:
    from pfqn.symbolic.verification import verify

    network = read_model(options)
    given = read_data(options.candidate, options.encoding) if options.candidate else {}
    if (
        not isinstance(given, dict)
        or not isinstance(given.get("factors", {}), dict)
        or (options.candidate and not given)
    ):
        raise ModelError(
            Fault("", "this is not a candidate.", "Give a table `factors`."), options.candidate
        )
    for key in given.keys() - _KEYS:
        raise ModelError(
            Fault(str(key), "there is no such key.", suggestion(key, _KEYS)), options.candidate
        )
    factors = given.get("factors", {}) | pairs_of(options.factor, "--factor", "a=(x/mu)**n")
    if factors and options.form:
        raise ModelError(Fault("--form", "there are factors too.", "Give one or the other."))
    assumed = given.get("assume", [])
    assume = [*(assumed if isinstance(assumed, list) else [assumed]), *options.assume]
    general = options.general or str(given.get("general")).lower() == "true"
    total = options.total or given.get("total")
    weight = options.weight or given.get("weight")
    chosen = factors or options.form
    return show(
        verify(network, chosen, total, general, assume, options.time_limit, weight), options
    )
