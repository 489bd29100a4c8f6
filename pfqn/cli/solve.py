"""`pfqn solve`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import LAYOUTS, add_model, add_output, add_resources, emit, read_model
from pfqn.formats import json_format
from pfqn.planner import solve
from pfqn.report.spreadsheet import result_csv
from pfqn.report.tables import result_table

SUMMARY = "give the stationary measures of every station"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument("--method", default="auto", help="auto (default), convolution or mva")
    parser.add_argument(
        "--distributions", action="store_true", help="also give each queue-length distribution"
    )
    parser.add_argument("--digits", type=int, help="solve to this many digits, in mpmath")
    add_resources(parser)


def run(options: Namespace) -> None:
    network = read_model(options)
    result = solve(network, options.method, options.digits, options.threads, options.max_memory)
    if options.format == "json":
        text = json_format.render(result.to_dict(options.distributions))
    elif options.format == "csv":
        text = result_csv(result, options.distributions)
    else:
        text = result_table(result, network.name, options.distributions)
    emit(text, options.output)
