"""`pfqn bounds`"""

import math
from argparse import ArgumentParser, Namespace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_time_limit,
    emit,
    emit_rows,
    names_of,
    read_model,
)
from pfqn.formats import json_format

SUMMARY = "give guaranteed bounds, also where the model is too large to solve"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument(
        "--stations", "--station", action="append", metavar="NAMES", help="by default all"
    )
    parser.add_argument(
        "--metrics", "--metric", action="append", metavar="NAMES", help="by default all"
    )
    parser.add_argument("--max-memory", metavar="SIZE", help="such as 2GB")
    add_time_limit(parser, "after which the remaining bounds are looser")


def run(options: Namespace) -> None:
    from pfqn.planner.bounding import bounds

    network = read_model(options)
    stations = names_of(options.stations, network.stations)
    found = bounds(
        network, stations, names_of(options.metrics), options.time_limit, options.max_memory
    )
    if options.format == "json":
        data = {
            s: {m: [x if math.isfinite(x) else None for x in pair] for m, pair in own.items()}
            for s, own in found.items()
        }
        emit(json_format.render(data), options.output)
        return
    rows = []
    for station, own in found.items():
        for metric, (low, high) in own.items():
            if options.format != "csv":  # rounded outwards, so that they still hold
                low, high = (
                    float(Context(6, way).plus(Decimal(x)))
                    for x, way in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
                )
            rows.append({"station": station, "metric": metric, "lower": low, "upper": high})
    emit_rows(rows, options, title=f"Guaranteed bounds ({found.method})")
