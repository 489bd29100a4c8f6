"""`pfqn times`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_resources,
    add_time_limit,
    emit,
    emit_rows,
    read_model,
)
from pfqn.errors import Fault, ModelError, printable
from pfqn.formats import json_format
from pfqn.numerics.budget import Budget

SUMMARY = "give the mean and the percentiles of a cycle or passage time"
PERCENTILES = (50, 90, 95, 99)


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    add_resources(parser)
    add_time_limit(parser, "for all of the figures; none by default")
    parser.add_argument("--cycle", metavar="STATION", help="from entering it to entering it again")
    parser.add_argument("--from", dest="start", metavar="STATION", help="from entering this one")
    parser.add_argument("--to", dest="end", metavar="STATION", help="to leaving this one")
    parser.add_argument("--plot", metavar="FILE", help="draw it, as .png or .svg")


def run(options: Namespace) -> None:
    with Budget.of(time_limit=options.time_limit).enforced("Following a job"):
        _show(options)


def _show(options: Namespace) -> None:
    from pfqn.report.plots import check_suffix, plot_duration
    from pfqn.timing.passages import cycle_time, passage_time

    if [bool(options.start), bool(options.end)] != [not options.cycle] * 2:
        raise ModelError(
            Fault("", "say which time is wanted.", "Give --cycle, or --from and --to.")
        )
    if options.plot:
        check_suffix(options.plot)
    network, limits = read_model(options), (options.threads, options.max_memory, options.time_limit)
    if options.cycle:
        found, title = cycle_time(network, options.cycle, *limits), f"Cycle time at {options.cycle}"
    else:
        found = passage_time(network, options.start, options.end, *limits)
        title = f"Passage time from {options.start} through {options.end}"
    row = {"mean": found.mean, "std": found.std} | {
        f"p{p}": float(found.quantile(p / 100)) for p in PERCENTILES
    }
    if found.conditional:
        title += f", for the {found.probability:.4%} of the jobs that get there"
        row["probability"] = found.probability
    if options.format == "json":
        emit(
            json_format.render(
                row | {"probability": found.probability, "conditional": found.conditional}
            ),
            options.output,
        )
    else:
        emit_rows([row], options, title=printable(title))
    if options.plot:
        plot_duration(found, title, options.plot)
