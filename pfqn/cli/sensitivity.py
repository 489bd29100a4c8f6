"""`pfqn sensitivity`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pfqn.cli.options import (
    LAYOUTS,
    add_model,
    add_output,
    add_resources,
    add_time_limit,
    emit_rows,
    names_of,
    read_model,
)
from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.network import Network, require_network
from pfqn.results.measures import ALL_MEASURES

if TYPE_CHECKING:
    from pfqn.studies.sensitivity import Sensitivities

SUMMARY = "rank the stations by what more speed buys, or give derivatives by any number"

# The change that 1% brings, in percent, is right to this.
_PLACES = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    parser.add_argument(
        "--by",
        action="append",
        metavar="NAMES",
        help="give the derivatives by these parameters or keys, or by `all`",
    )
    parser.add_argument(
        "--measure", metavar="NAME", help="such as system.response_time or cpu.queue_length"
    )
    add_time_limit(parser, "600 by default")
    add_resources(parser)


def run(options: Namespace) -> None:
    from pfqn.studies.sensitivity import sensitivity

    network = read_model(options)
    require_network(network)
    names = names_of(options.by) or speed_names(network)
    found = sensitivity(
        network,
        None if names == ["all"] else names,
        threads=options.threads,
        max_memory=options.max_memory,
        time_limit=options.time_limit,
    )
    figures = _figures(found)
    if options.measure is not None and options.measure not in figures:
        cause = f"there is no measure {quote(options.measure)}."
        raise ModelError(Fault("--measure", cause, suggestion(options.measure, figures)))
    if options.by:
        emit_rows(_derivatives(found, figures, options.measure), options, "Nothing changes.")
        return
    measure, value, rows = by_speed(network, found, options.measure)
    emit_rows(rows, options, title=f"What 1% more speed does to {measure}, now {value:.6g}\n")


def speed_names(network: Network) -> list[str]:
    return [f"stations.{name}.speed" for name in network.stations]


def by_speed(
    network: Network, found: Sensitivities, measure: str | None = None
) -> tuple[str, float, list[dict[str, Any]]]:
    """The measure, its value, and what more speed does to it at each station, the best first."""
    figures = _figures(found)
    measure = measure or _goal(network, found, figures)
    value, slopes = figures[measure]
    is_gain = measure.endswith((".throughput", ".utilization"))
    rows: list[dict[str, Any]] = [
        {"station": station, "method": found.methods[name], **_effect(value, slopes[name], 1)}
        for name, station in zip(speed_names(network), network.stations, strict=True)
    ]
    rows.sort(key=lambda row: -row["percent"] if is_gain else row["percent"])
    return measure, value, rows


def _figures(found: Sensitivities) -> dict[str, tuple[float, dict[str, float]]]:
    """Each measure's value and derivatives, by the name that `--measure` takes."""
    result = found.result
    figures = {
        f"system.{measure}": (getattr(result.system, measure), slopes)
        for measure, slopes in found.system.items()
    }
    for station, own in found.items():
        measures = result.stations[station]
        for measure in ALL_MEASURES:
            figures.setdefault(f"{station}.{measure}", (getattr(measures, measure), own[measure]))
    return figures


def _goal(network: Network, found: Sensitivities, figures: dict[str, Any]) -> str:
    """Speed cannot raise the throughput of an open network that admits and keeps every job."""
    is_fixed = not any(
        abs(own) > 1e-9 * found.result.system.throughput
        for own in found.system.get("throughput", {}).values()
    )
    goals = ["system.response_time", "system.jobs"]
    goals = ["system.throughput"] * (network.is_closed or not is_fixed) + goals
    return next(goal for goal in goals if goal in figures)


def _effect(value: float, slope: float, size: float) -> dict[str, float]:
    """Of a change by 1% in a number of this size, to first order."""
    percent = round(slope * size / value, _PLACES) + 0.0 if value else 0.0
    return {"change": slope * size / 100 if percent or not value else 0.0, "percent": percent}


def _derivatives(
    found: Sensitivities, figures: dict[str, tuple[float, dict[str, float]]], only: str | None
) -> list[dict[str, Any]]:
    """Measures that are 0 and stay 0 are left out, unless one is asked for."""
    return [
        {
            "by": name,
            "measure": measure,
            "method": method,
            "value": value,
            "derivative": slopes[name],
            "percent": _effect(value, slopes[name], found.at[name])["percent"],
        }
        for name, method in found.methods.items()
        for measure, (value, slopes) in figures.items()
        if (measure == only if only else value or slopes[name])
    ]
