"""`pfqn example`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pfqn import examples
from pfqn.cli.options import LANGUAGES, add_output, add_settings, emit, values_of, write_model
from pfqn.formats.files import format_of, loads
from pfqn.report.tables import aligned

SUMMARY = "list the example models, or print one"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="leave it out to list the examples")
    add_settings(parser)
    add_output(parser, LANGUAGES)


def run(options: Namespace) -> None:
    if options.name is None:
        rows = [[name, str(loads(examples.text(name)).name)] for name in examples.names()]
        emit("\n".join(aligned(rows, 2)) + "\n", options.output)
        return
    text = examples.text(options.name)
    language = options.format or format_of(Path(options.output or "")) or "toml"
    if language == "toml" and not options.set:
        emit(text, options.output, exact=True)  # as it is, with its comments
    else:
        network = loads(text, values=values_of(options), source=options.name)
        write_model(network, options.output, language)
