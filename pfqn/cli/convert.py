"""`pfqn convert`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import LANGUAGES, add_model, add_output, read_model, write_model
from pfqn.errors import Fault, ModelError

SUMMARY = "check a model, and write it as TOML, YAML, JSON, JMT's .jsimg or DOT"


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "For the same model under another blocking mechanism, use pfqn rewrite."
    add_model(parser)
    parser.add_argument("file", nargs="?", help="the same as --output")
    add_output(parser, LANGUAGES)


def run(options: Namespace) -> None:
    if options.file and options.output:
        raise ModelError(Fault("--output", "there are two output files.", "Name one."))
    write_model(read_model(options), options.file or options.output, options.format)
