"""`pfqn classify`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import LAYOUTS, add_model, add_output, emit, read_model
from pfqn.formats import json_format
from pfqn.planner import classify
from pfqn.report.spreadsheet import classification_csv
from pfqn.report.tables import classification_table

SUMMARY = "show which product forms apply, and why the others do not"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, LAYOUTS)


def run(options: Namespace) -> None:
    found = classify(read_model(options))
    if options.format == "json":
        text = json_format.render(found.to_dict())
    elif options.format == "csv":
        text = classification_csv(found)
    else:
        text = classification_table(found)
    emit(text, options.output)
