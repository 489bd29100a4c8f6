"""`pfqn convert`"""

from typing import Annotated

import typer

from pfqn.cli.options import (
    Encoding,
    Language,
    Model,
    ModelFormat,
    Output,
    Settings,
    emit,
    read_model,
)
from pfqn.errors import Fault, ModelError
from pfqn.formats.files import dumps, save
from pfqn.model.network import Network


def convert(
    model: Model,
    target: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="The same as --output.")
    ] = None,
    output: Output = None,
    language: ModelFormat = None,
    settings: Settings = None,
    encoding: Encoding = None,
) -> None:
    """Check a model and write it as TOML, YAML or JSON."""
    if target and output:
        raise ModelError(Fault("--output", "there are two output files.", "Name one."))
    write_model(read_model(model, settings, encoding), target or output, language)


def write_model(network: Network, output: str | None, language: Language | None) -> None:
    if output is None or output == "-":
        emit(dumps(network, language or Language.TOML), None, exact=True)
    else:
        save(network, output, language)
