"""`pfqn transient`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    emit,
    emit_rows,
    names_of,
    read_model,
    solving_of,
)
from pfqn.cli.times import add_methods, add_start, numbers_of, start_of
from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.formats import json_format

SUMMARY = "give the measures at some times after a start"
_MOST_TIMES = 100_000


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument(
        "--times", metavar="T,T", help="a list, or FIRST:LAST:STEP, or FIRST:LAST for 20 steps"
    )
    add_start(parser)
    parser.add_argument(
        "--measure", action="append", metavar="NAME", help="to show, such as queue_length"
    )
    add_methods(parser, "auto (default), markov or simulation")
    parser.add_argument("--plot", metavar="FILE", help="draw it, as .png or .svg")


def _times(text: str | None) -> list[float]:
    fix = "For example: --times 0,10,60 or --times 0:60:5"
    if not text:
        raise ModelError(Fault("--times", "say at which times.", fix))
    if ":" not in text:
        return numbers_of(text, "--times", "0,10,60")
    parts = numbers_of(text.replace(":", ","), "--times", "0:60:5")
    first, last, step, *rest = *parts, (parts[1] - parts[0]) / 20
    if "," in text or len(rest) > 1 or not (step > 0 and 0 <= (last - first) / step < _MOST_TIMES):
        cause = f"{quote(text)} is not a rising range of at most {_MOST_TIMES:,} times."
        raise ModelError(Fault("--times", cause, fix))
    count = int((last - first) / step + 1e-9)
    return [float(f"{first + k * step:.15g}") for k in range(count + 1)]


def run(options: Namespace) -> None:
    from pfqn.model.network import Network
    from pfqn.planner.transients import transient
    from pfqn.report.plots import check_suffix, save_figure
    from pfqn.results.measures import SYSTEM_MEASURES
    from pfqn.results.transient import STATION_MEASURES

    times, measures = _times(options.times), names_of(options.measure)
    if options.plot:
        check_suffix(options.plot)
    model = read_model(options)
    known = (
        {*STATION_MEASURES, *SYSTEM_MEASURES} if isinstance(model, Network) else {"mean", "rate"}
    )
    for name in (own for own in measures or () if own not in known):
        cause = f"there is no measure {quote(name)}."
        raise ModelError(Fault("--measure", cause, suggestion(name, sorted(known))))
    found = transient(model, times, start_of(options), **solving_of(options))
    if options.format == "json":
        emit(json_format.render(found.to_dict()), options.output)
    elif options.format == "csv":
        columns = {name: own.tolist() for name, own in found.columns(measures).items()}
        columns |= {} if found.exact else {"approximation": [found.method] * len(times)}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        emit_rows(rows, options)
    else:
        emit(f"{found.summary(measures).text()}\n", options.output)
    if options.plot:
        save_figure(found.plot(measures), options.plot)
