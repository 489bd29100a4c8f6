"""`pfqn example`"""

from pathlib import Path
from typing import Annotated

import typer

from pfqn import examples
from pfqn.cli.convert import write_model
from pfqn.cli.options import Language, ModelFormat, Output, Settings, emit, values_of
from pfqn.formats.files import format_of, loads
from pfqn.report.tables import aligned


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the examples.")
    ] = None,
    output: Output = None,
    language: ModelFormat = None,
    settings: Settings = None,
) -> None:
    """List the example models, or print one."""
    if name is None:
        rows = [[each, str(loads(examples.text(each)).name)] for each in examples.names()]
        emit("\n".join(aligned(rows, 2)) + "\n", output)
        return
    text = examples.text(name)
    wanted = language or format_of(Path(output or "")) or Language.TOML
    if wanted == Language.TOML and not settings:
        emit(text, output, exact=True)  # as it is, with its comments
    else:
        write_model(loads(text, values=values_of(settings), source=name), output, language)
