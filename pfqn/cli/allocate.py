"""`pfqn allocate`"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pfqn.cli.options import LAYOUTS, add_model, add_output, emit, names_of, read_model
from pfqn.cli.reading import reading_keys, reading_text, say_reading
from pfqn.cli.studies import add_study, series_of, study_of
from pfqn.errors import ModelError
from pfqn.formats import json_format
from pfqn.formats.files import save
from pfqn.formats.spreadsheet import rows_csv
from pfqn.model.network import Network, require_network
from pfqn.numerics.budget import Budget

if TYPE_CHECKING:
    from pfqn.studies.designs import Allocation

SUMMARY = "find the best buffers, servers or population, or the least that meets a target"
_QUESTIONS: tuple[str, ...] = ("total", "places", "servers", "throughput", "loss", "response_time")
_QUESTIONS += ("service_level", "within")
# The rest of a time limit is left to a report.
_SHARE_OF_SEARCH = 0.8


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    add = parser.add_argument
    for name, what in (("--places", "waiting places"), ("--servers", "servers")):
        meaning = f"the {what} to share, by default the model's own; with a target the most to use"
        add(name, type=int, nargs="?", const=True, metavar="N", help=meaning)
    add("--total", type=int, help="as --places, for capacities, which count the jobs in service")
    add("--stations", "--station", action="append", metavar="NAMES", help="those that get a share")
    add("--throughput", type=float, metavar="TARGET", help="the least that will do")
    add("--loss", type=float, metavar="TARGET", help="the most, as a share of the offered jobs")
    add("--response-time", type=float, metavar="TARGET", help="the most, as a mean")
    add("--service-level", type=float, metavar="SHARE", help="the least that is served in time")
    add("--within", type=float, metavar="TIME", help="the longest wait that is in time")
    add(
        "--population",
        nargs="?",
        const=True,
        default=False,
        metavar="RANGE",
        help="choose it too, from such as 1:50; by default from all that fit",
    )
    add("--reference", metavar="STATION", help="whose throughput counts")
    add("--save", metavar="FILE", help="write the model with the answer in it")
    add("--report", metavar="FILE", help="also write one HTML page, with before and after")
    add_study(parser, "for the whole search; 60 by default")


def run(options: Namespace) -> int:
    from pfqn.studies.allocation import allocate

    population = options.population
    if isinstance(population, str):
        population = series_of(population, "--population")
    network, is_given = _model(options, bool(population))
    asked = {name: getattr(options, name) for name in _QUESTIONS}
    if network.notes and not population and all(own is None for own in asked.values()):
        asked["places"] = True  # a line from a spreadsheet shares its own places
    budget = Budget.of(time_limit=options.time_limit)
    if options.report and options.time_limit:
        options.time_limit *= _SHARE_OF_SEARCH
    found = allocate(
        network,
        stations=names_of(options.stations, network.stations),
        population=population,
        reference=options.reference,
        **asked,
        **study_of(options),
    )
    if not is_given:
        steps = tuple(own for own in found.steps if "model as given" not in own)
        nothing: dict[str, Any] = dict.fromkeys(("before", "gain", "gain_interval", "gain_measure"))
        found = replace(found, steps=steps, **nothing)
    if options.format == "json":
        text = json_format.render(found.to_dict() | reading_keys(network))
    elif options.format == "csv":
        text = rows_csv(_csv_rows(found))
        say_reading(network)
    else:
        text = f"{found}\n{reading_text(network)}"
    emit(text, options.output)
    if options.save:
        save(found.network, options.save)
    if options.report:
        from pfqn.cli.reporting import Reporter

        Reporter(options, budget).write_allocation(found)
    return 0 if found.met else 1


def _model(options: Namespace, chooses_population: bool) -> tuple[Network, bool]:
    """And whether it is as given. One whose population is to be chosen need not have any."""
    network = read_model(options, *[{"population": 1}] * chooses_population)
    require_network(network)
    if chooses_population and options.model != "-":
        with suppress(ModelError):
            if (given := read_model(options)).is_closed:
                return given, True
    return network, not chooses_population


def _csv_rows(found: Allocation) -> list[dict[str, Any]]:
    """One for each station, which all repeat the figures of the whole."""
    plain = found.to_dict()
    whole = {key: own for key, own in plain.items() if not isinstance(own, dict | list)}
    whole = {key: own for key, own in whole.items() if key not in ("gain_interval", "before")}
    whole |= dict(zip(("gain_low", "gain_high"), found.gain_interval or (None, None), strict=True))
    for name, ends in found.intervals.items():
        whole |= {f"{name}_low": ends[0], f"{name}_high": ends[1]}
    before = plain["before"] or {}
    measures = ("throughput", "loss", "response_time", "service_level")
    whole |= {f"{name}_before": before.get(name) for name in measures}
    rows = [
        {"station": name, "capacity": room}
        | whole
        | {"places": found.places[name], "servers": found.servers[name]}
        | {f"{found.shared}_before": before.get(found.shared, {}).get(name)}
        for name, room in found.capacities.items()
    ]
    return rows or [whole]
