"""`pfqn times`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_resources,
    add_time_limit,
    emit,
    emit_rows,
    pairs_of,
    read_model,
    solving_of,
)
from pfqn.display.text import wrapped
from pfqn.errors import Fault, ModelError, printable, quote
from pfqn.formats import json_format
from pfqn.numerics.budget import Budget

if TYPE_CHECKING:
    from pfqn.results.duration import Duration

SUMMARY = "give the mean and the percentiles of a waiting, sojourn, cycle or passage time"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument("--wait", "--waiting", metavar="STATION", help="until a job has a server")
    parser.add_argument("--sojourn", action="store_true", help="through an open network or a line")
    parser.add_argument("--cycle", metavar="STATION", help="from entering it to entering it again")
    parser.add_argument("--from", dest="start", metavar="STATION", help="from entering this one")
    parser.add_argument("--to", dest="end", metavar="STATION", help="to leaving this one")
    parser.add_argument("--deadlock", action="store_true", help="from a start until a deadlock")
    add_start(parser)
    parser.add_argument(
        "--class", "--job-class", dest="job_class", metavar="NAME", help="its jobs alone"
    )
    parser.add_argument(
        "--served", action="store_true", help="leave out jobs that abandon or are dropped"
    )
    parser.add_argument(
        "--percentiles", metavar="P,P", default="50,90,95,99", help="by default 50,90,95,99"
    )
    parser.add_argument("--within", metavar="T,T", help="also give the share within these times")
    add_methods(parser, "auto (default), closed-form, markov or simulation")
    parser.add_argument("--plot", metavar="FILE", help="draw it, as .png or .svg")


def add_start(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--start",
        dest="placed",
        action="append",
        default=[],
        metavar="NAME=JOBS",
        help="the jobs at a STATION or STATION:CLASS at first; an open network is otherwise empty",
    )


def add_methods(parser: ArgumentParser, methods: str) -> None:
    parser.add_argument("--method", default="auto", help=methods)
    parser.add_argument("--exact", action="store_true", help="fail rather than simulate")
    parser.add_argument("--seed", type=int, help="of a simulation")
    parser.add_argument(
        "--precision", type=float, default=0.01, help="of a simulation; 0.01 by default"
    )
    add_time_limit(parser, "for all of the figures; 60 by default where a simulation may be taken")
    add_resources(parser)


def start_of(options: Namespace) -> dict[str, Any] | None:
    """From flags that may each hold several, with commas."""
    parts = [
        part for own in options.placed for part in (own.split(",") if own.count("=") > 1 else [own])
    ]
    given = pairs_of(parts, "--start", "mill=3")
    return {
        name: int(n) if n.isdecimal() and len(n) < 20 else n for name, n in given.items()
    } or None


def numbers_of(text: str, flag: str, example: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        cause = f"{quote(text)} is not a list of numbers."
        raise ModelError(Fault(flag, cause, f"For example: {flag} {example}")) from None


def run(options: Namespace) -> None:
    from pfqn.report.plots import check_suffix, save_figure

    levels = numbers_of(options.percentiles, "--percentiles", "80,95")
    within = numbers_of(options.within, "--within", "20") if options.within else []
    if not all(0 < level < 100 for level in levels):
        raise ModelError(Fault("--percentiles", "each must lie between 0 and 100.", "Give 80,95."))
    if not all(0 <= time < float("inf") for time in within):
        raise ModelError(Fault("--within", "a time is negative or not finite.", "Give 0 or more."))
    if options.plot:
        check_suffix(options.plot)
    whole, arguments = Budget.of(time_limit=options.time_limit), solving_of(options)
    found = _wanted(options, arguments)
    # A simulation may have taken all of the time, and its figures take none.
    with whole.extended(0.5).enforced("Following a job"):
        _show(found, levels, within, options)
        if options.plot:
            save_figure(found.plot(), options.plot)


def _wanted(options: Namespace, arguments: dict[str, Any]) -> Duration:
    from pfqn.planner import times
    from pfqn.planner.transients import time_to_deadlock

    kinds = options.wait, options.sojourn, options.cycle, options.start, options.deadlock
    if sum(map(bool, kinds)) != 1 or bool(options.start) != bool(options.end):
        fix = "Give one of --wait, --sojourn, --cycle, --from with --to, and --deadlock."
        raise ModelError(Fault("", "say which time is wanted.", fix))
    for flag, is_idle in (
        ("--start", options.placed and not options.deadlock),
        ("--class", options.job_class and options.deadlock),
        ("--served", options.served and (options.deadlock or options.cycle)),
    ):
        if is_idle:
            raise ModelError(Fault(flag, "it does not apply to this time.", "Leave it out."))
    network = read_model(options)
    if options.deadlock:
        return time_to_deadlock(network, start_of(options), **arguments)
    arguments["job_class"] = options.job_class
    if options.cycle:
        return times.cycle_time(network, options.cycle, **arguments)
    arguments["served"] = options.served
    if options.wait:
        return times.waiting_time(network, options.wait, **arguments)
    if options.sojourn:
        return times.sojourn_time(network, **arguments)
    return times.passage_time(network, options.start, options.end, **arguments)


def _show(found: Duration, levels: list[float], within: list[float], options: Namespace) -> None:
    if options.format == "json":
        emit(json_format.render(found.to_dict(levels, within)), options.output)
    elif options.format == "csv":
        row: dict[str, Any] = {}
        for name, (value, *ends) in found.figures(levels, within).items():
            row |= {name: value} | dict(zip((f"{name}_low", f"{name}_high"), ends, strict=False))
        row |= {"probability": found.probability} if found.conditional else {}
        emit_rows([row | ({} if found.exact else {"approximation": found.method})], options)
    else:
        lines = [*wrapped(printable(found.heading)), found.summary(levels, within).text(), ""]
        emit("\n".join(lines), options.output)
