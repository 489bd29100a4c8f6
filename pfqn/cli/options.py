"""The arguments that commands share, and their input and output."""

from __future__ import annotations

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.files import load, loads
from pfqn.formats.text import read_text, write_text
from pfqn.model.network import Network


class Layout(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


class Language(StrEnum):
    TOML = "toml"
    YAML = "yaml"
    JSON = "json"


Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A TOML, YAML or JSON file, or - for standard input.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a parameter, or a key such as population or stations.cpu.capacity.",
    ),
]
Format = Annotated[Layout, typer.Option("--format", case_sensitive=False, help="How to print it.")]
ModelFormat = Annotated[
    Language | None,
    typer.Option(
        "--format", "--to", case_sensitive=False, help="By default the output's suffix, or TOML."
    ),
]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="Write to a file.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The model file's code page, if it has one.")
]


def values_of(settings: list[str] | None) -> dict[str, str]:
    values = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not (equals and name.strip()):
            cause = f"{quote(setting)} is not NAME=VALUE."
            raise ModelError(Fault("--set", cause, "For example: --set population=20"))
        values[name.strip()] = value.strip()
    return values


def read_model(model: str, settings: list[str] | None, encoding: str | None) -> Network:
    values = values_of(settings)
    if model != "-":
        return load(model, values=values, encoding=encoding)
    source = "standard input"
    return loads(read_text(sys.stdin.buffer, source, encoding), values=values, source=source)


def emit(text: str, output: str | None, exact: bool = False) -> None:
    """Print or write the text. Unless it must be `exact`, escape what the terminal cannot encode."""
    if output not in (None, "-"):
        write_text(Path(str(output)), text)
        return
    sys.stdout.flush()
    encoding = "utf-8" if exact else sys.stdout.encoding
    sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
    sys.stdout.buffer.flush()
