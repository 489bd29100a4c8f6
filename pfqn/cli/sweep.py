"""`pfqn sweep`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pfqn.cli.options import LAYOUTS, add_model, add_output, emit, names_of, pairs_of, read_model
from pfqn.cli.reading import say_reading
from pfqn.cli.studies import add_study, series_of, study_of
from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.process import Process
from pfqn.results import MEASURES
from pfqn.results.process import MEASURES as OF_PROCESSES

if TYPE_CHECKING:
    from pfqn.studies.sweeping import Sweep

SUMMARY = "solve at every combination of some values, with one row for each"
_SHOWN = ("throughput", "queue_length")
_MOST_SHOWN = 4


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="such as population=1:100, mu=1:2:0.1 or stations.cpu.capacity=4,8,16",
    )
    parser.add_argument(
        "--stations", "--station", action="append", metavar="NAMES", help="to show or plot"
    )
    parser.add_argument(
        "--metrics", "--metric", action="append", metavar="NAMES", help="to show or plot"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw the curves, as PNG or SVG")
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted --output")
    add_study(parser, "for each point; 60 by default, where it may approximate")


def run(options: Namespace) -> None:
    from pfqn.report.plots import check_suffix, save_figure
    from pfqn.studies.sweeping import sweep

    pairs = pairs_of(options.vary, "--vary", "population=1:100")
    if len(pairs) < len(options.vary):
        raise ModelError(Fault("--vary", "a name is varied twice.", "List its values with commas."))
    vary = {name: series_of(text, f"--vary {name}") for name, text in pairs.items()}
    if options.plot:
        check_suffix(options.plot)
    ends = ({name: own[k] for name, own in vary.items() if own} for k in (0, -1))
    network = read_model(options, *ends)
    if is_process := isinstance(network, Process):
        places, measures = [*network.counts, *network.transitions], list(OF_PROCESSES)
        usual = places[: 2 * _MOST_SHOWN], measures
    else:
        places, measures = list(network.stations), list(MEASURES)
        usual = places[:_MOST_SHOWN], list(_SHOWN)
    stations, metrics = names_of(options.stations, places), names_of(options.metrics)
    for flag, given, known in (("--stations", stations, places), ("--metrics", metrics, measures)):
        for name in (own for own in given or () if own not in known):
            raise ModelError(Fault(flag, f"there is no {quote(name)}.", suggestion(name, known)))
    output = None if options.output == "-" else options.output
    layout = options.format or (
        "table" if output is None else "json" if Path(output).suffix.lower() == ".json" else "csv"
    )
    drawn = stations or usual[0], metrics or usual[1]
    shown = drawn if layout == "table" else (stations or places, metrics or measures)
    settings = study_of(options)
    if options.method == "bounds":
        settings = {
            k: v
            for k, v in settings.items()
            if k in ("method", "time_limit", "max_memory", "workers", "scheduler")
        }
        settings |= {
            "stations": shown[0],
            "metrics": metrics or (shown[1] if layout == "table" else None),
        }
    if not is_process:
        say_reading(network)
    render = partial(_rendered, layout=layout, shown=shown)
    rows = sweep(network, vary, output=output, resume=options.resume, render=render, **settings)
    if output is None:
        emit(render(rows), None)
    if options.plot:
        most = None if stations or is_process or len(vary) == 1 else 1
        curves = rows.only(drawn[0][:most], drawn[1])
        save_figure(curves.figure(), options.plot)


def _rendered(rows: Sweep, layout: str, shown: tuple[list[str], list[str]]) -> str:
    rows = rows.only(*shown)
    if layout != "table":
        return rows.to_json() if layout == "json" else rows.to_csv()
    return "\n".join([*rows.table().lines(), ""])
