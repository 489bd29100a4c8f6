"""The arguments that commands share, and their input and output."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from pfqn.display.progress import clear_progress
from pfqn.display.text import wrapped
from pfqn.errors import Fault, ModelError, quote
from pfqn.formats import json_format
from pfqn.formats.files import dumps, format_of, model_of, save
from pfqn.formats.spreadsheet import rows_csv
from pfqn.formats.text import read_content, write_text
from pfqn.model.network import Network
from pfqn.report.tables import rows_table

LAYOUTS = ("table", "json", "csv")
LANGUAGES = ("toml", "yaml", "json", "jsimg", "dot")


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", help="a TOML, YAML, JSON, JMT, CSV or .xlsx file; - is standard input"
    )
    parser.add_argument("--encoding", metavar="NAME", help="the file's code page, if it has one")
    parser.add_argument("--sheet", metavar="NAME", help="the workbook's sheet that holds the line")
    add_settings(parser)


def add_settings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter, or a key such as population or stations.cpu.capacity",
    )


def add_time_limit(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=meaning)


def add_solving(parser: ArgumentParser, time_limit: str) -> None:
    methods = "auto (default), convolution, mva, recal, integral, tree, fourier, markov, mem, mmi, "
    methods += "decomposition or simulation"
    parser.add_argument("--method", default="auto", help=methods)
    parser.add_argument("--exact", action="store_true", help="fail rather than approximate")
    parser.add_argument("--seed", type=int, help="of a simulation")
    parser.add_argument(
        "--precision", type=float, default=0.01, help="of a simulation; 0.01 by default"
    )
    add_time_limit(parser, time_limit)
    add_resources(parser)


def solving_of(options: Namespace) -> dict[str, Any]:
    keys = ("method", "exact", "seed", "precision", "time_limit", "threads", "max_memory")
    return {key: getattr(options, key) for key in keys}


def add_resources(parser: ArgumentParser) -> None:
    parser.add_argument("--threads", type=int, help="by default one for each core")
    parser.add_argument(
        "--max-memory", metavar="SIZE", help="such as 2GB; by default half of the machine's"
    )


def add_output(parser: ArgumentParser, formats: tuple[str, ...]) -> None:
    default = "the output's suffix, or " if formats is LANGUAGES else ""
    parser.add_argument(
        "--format", type=str.lower, choices=formats, help=f"by default {default}{formats[0]}"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write to a file")


def pairs_of(settings: list[str], flag: str, example: str) -> dict[str, str]:
    values = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not (equals and name.strip()):
            cause = f"{quote(setting)} is not NAME=VALUE."
            raise ModelError(Fault(flag, cause, f"For example: {flag} {example}"))
        values[name.strip()] = value.strip()
    return values


def names_of(given: list[str] | None, known: Collection[str] = ()) -> list[str] | None:
    """From flags that may each hold several, with commas."""
    parts = ([own] if own in known else own.split(",") for own in given or ())
    return [name.strip() for own in parts for name in own] or None


def values_of(options: Namespace) -> dict[str, str]:
    return pairs_of(options.set, "--set", "population=20")


def read_model(options: Namespace, *trials: dict[str, Any]) -> Any:
    """A model that is incomplete by itself may be completed by one of the `trials`."""
    is_piped = options.model == "-"
    source = "standard input" if is_piped else options.model
    text = read_content(sys.stdin.buffer if is_piped else Path(source), source, options.encoding)
    language, values = format_of(Path(options.model)), values_of(options)
    place = source, options.sheet, None if is_piped else Path(source).parent
    for trial in trials:
        with suppress(ModelError):
            return model_of(text, language, values | trial, *place)
    return model_of(text, language, values, *place)


def write_model(network: Network, output: str | None, language: str | None) -> None:
    if output is None or output == "-":
        emit(dumps(network, language or "toml"), None, exact=True)
    else:
        save(network, output, language)


def emit_rows(
    rows: list[dict[str, Any]], options: Namespace, none: str = "", title: str = ""
) -> None:
    """Rows with the same keys, in the chosen layout. A table says `none` if there are none."""
    if options.format == "json":
        text = json_format.render(rows)
    elif options.format == "csv":
        text = rows_csv(rows)
    else:
        text = (
            "\n".join([*(wrapped(title) if title else ()), *rows_table(rows)] if rows else [none])
            + "\n"
        )
    emit(text, options.output)


def emit(text: str, output: str | None, exact: bool = False) -> None:
    """Print or write the text. Unless `exact`, escape what the terminal cannot encode."""
    if output is not None and output != "-":
        write_text(Path(output), text)
        return
    clear_progress()
    encoding = "utf-8" if exact else sys.stdout.encoding
    sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
    sys.stdout.buffer.flush()
