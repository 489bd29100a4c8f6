"""`pfqn solve`"""

import sys
from argparse import ArgumentParser, Namespace

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_solving,
    emit,
    read_model,
    solving_of,
)
from pfqn.cli.reading import reading_keys, reading_text, say_reading
from pfqn.display.progress import clear_progress
from pfqn.display.text import aligned
from pfqn.formats import json_format
from pfqn.model.network import Network, require_network
from pfqn.numerics.budget import Budget
from pfqn.planner import solve
from pfqn.report.spreadsheet import result_csv

SUMMARY = "give the stationary measures of every station"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    add_solving(parser, "60 by default, where it may approximate")
    parser.add_argument(
        "--distributions", action="store_true", help="also give each queue-length distribution"
    )
    parser.add_argument("--digits", type=int, help="solve to this many digits, in mpmath")
    parser.add_argument(
        "--explain", action="store_true", help="show the routes that were considered"
    )
    parser.add_argument("--report", metavar="FILE", help="also write one self-contained HTML page")
    parser.add_argument("--plot", metavar="FILE", help="also draw the result, as PNG or SVG")


def run(options: Namespace) -> None:
    if options.plot:
        from pfqn.report import plots

        plots.check_suffix(options.plot)
    network = read_model(options)
    if options.report:
        require_network(network)
    budget = Budget.of(time_limit=options.time_limit)
    result = solve(network, digits=options.digits, **solving_of(options))
    clear_progress()
    if not isinstance(network, Network):
        from pfqn.report.processes import process_text

        text = process_text(result, options.format, network.name, options.distributions)
    elif options.format == "json":
        text = json_format.render(result.to_dict(options.distributions) | reading_keys(network))
    elif options.format == "csv":
        text = result_csv(result, options.distributions)
        say_reading(network)
    else:
        text = f"{result.summary(options.distributions).text()}\n{reading_text(network)}"
    if options.explain:
        routes = aligned([("route", "outcome"), *(result.routes or [(result.method, "named")])], 2)
        if options.format in (None, "table"):
            text += "\n".join(["", *routes, ""])
        else:
            print(*routes, sep="\n", file=sys.stderr)
    emit(text, options.output)
    if options.report:
        from pfqn.cli.reporting import Reporter

        Reporter(options, budget).write(network, result)
    if options.plot:
        plots.save_figure(result.plot(), options.plot)
