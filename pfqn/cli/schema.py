"""`pfqn schema`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import emit
from pfqn.formats import json_format

SUMMARY = "print the JSON Schema by which an editor completes and checks a model file"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="write to a file")


def run(options: Namespace) -> None:
    from pfqn.formats.json_schema import model_schema

    emit(json_format.render(model_schema()), options.output, exact=True)
