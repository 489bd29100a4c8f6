"""`pfqn example`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pfqn import examples
from pfqn.cli.options import LANGUAGES, add_output, add_settings, emit, values_of, write_model
from pfqn.display.text import aligned
from pfqn.errors import Fault, ModelError
from pfqn.formats.files import format_of, loads
from pfqn.report.proofs import proof_text

SUMMARY = "list the example models, or print one"
# One for each kind of user.
_FIRST = ("line", "web-service", "call-centre", "loss-network", "new-form")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="leave it out to list the examples")
    actions = parser.add_mutually_exclusive_group()
    actions.add_argument("--candidate", action="store_true", help="print its published formula")
    actions.add_argument("--verify", action="store_true", help="prove that formula")
    actions.add_argument("--spoil", action="store_true", help="spoil the formula, and refute it")
    add_settings(parser)
    add_output(parser, LANGUAGES)


def run(options: Namespace) -> int:
    if options.name is None:
        names = dict.fromkeys([*_FIRST, *examples.names(), *examples.scripts()])
        rows = [[name, examples.title(name)] for name in names]
        emit("\n".join(aligned(rows, 2)) + "\n", options.output)
        return 0
    name = examples.stem_of(options.name)
    is_model = not (
        options.candidate or options.verify or options.spoil or name in examples.scripts()
    )
    if not is_model and (options.set or options.format):
        cause = "--set and --format are for printing a model file."
        raise ModelError(Fault("example", cause, "Leave them out."))
    if options.verify or options.spoil:
        verdict = examples.verdict(name, options.spoil)
        emit(proof_text(verdict), options.output)
        return int(not verdict)
    text = (
        examples.candidate_file(name).read_text("utf-8")
        if options.candidate
        else examples.text(name)
    )
    language = options.format or format_of(Path(options.output or "")) or "toml"
    if not is_model or (language == "toml" and not options.set):
        emit(text, options.output, exact=True)  # as it is, with its comments
    else:
        network = loads(text, values=values_of(options), source=options.name)
        write_model(network, options.output, language)
    return 0
