"""`pfqn allocate`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import LAYOUTS, add_model, add_output, emit, names_of, read_model
from pfqn.cli.studies import add_study, series_of, study_of
from pfqn.formats import json_format
from pfqn.formats.files import save
from pfqn.formats.spreadsheet import rows_csv
from pfqn.model.description import figure
from pfqn.report.tables import aligned, rows_table

SUMMARY = "find the best capacities or population, or the least capacity that meets a target"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)
    add = parser.add_argument
    add("--total", type=int, help="the capacity to share, or with a target the most to use")
    add("--stations", "--station", action="append", metavar="NAMES", help="by default the finite")
    add("--throughput", type=float, metavar="TARGET", help="the least that will do")
    add("--loss", type=float, metavar="TARGET", help="the most, as a share of the offered jobs")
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
    add_study(parser, "for the whole search; 60 by default")


def run(options: Namespace) -> int:
    from pfqn.studies.allocation import allocate

    population = options.population
    if isinstance(population, str):
        population = series_of(population, "--population")
    network = read_model(options, *[{"population": 1}] * bool(population))
    found = allocate(
        network,
        options.total,
        names_of(options.stations, network.stations),
        throughput=options.throughput,
        loss=options.loss,
        population=population,
        reference=options.reference,
        **study_of(options),
    )
    rows = [{"station": name, "capacity": room} for name, room in found.capacities.items()]
    if options.format == "json":
        text = json_format.render(found.to_dict())
    elif options.format == "csv":
        rest = {k: v for k, v in found.to_dict().items() if k not in ("capacities", "steps")}
        text = rows_csv([row | rest for row in rows or [{}]])
    else:
        facts = [(label and f"{label}:", figure(value)) for label, value in found.facts()]
        text = "\n".join([*aligned(facts, 2), *(["", *rows_table(rows)] if rows else []), ""])
    emit(text, options.output)
    if options.save:
        save(found.network, options.save)
    return 0 if found.met else 1
