"""Loading and saving models."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.formats.text import (
    MAX_BYTES,
    decode,
    is_workbook,
    normalized,
    read_content,
    read_text,
    too_large,
    write_text,
)
from pfqn.formats.traces import with_traces
from pfqn.model import process
from pfqn.model.network import Network, require_network
from pfqn.model.overrides import overridden
from pfqn.model.process import Process
from pfqn.model.process_reader import is_process

# Each is imported when it is first used.
_MODULES = {
    "toml": "toml_format",
    "yaml": "yaml_format",
    "yml": "yaml_format",
    "json": "json_format",
}
_READERS = _MODULES | dict.fromkeys(("jmva", "jsimg", "jsimw"), "jmt")
_READERS |= dict.fromkeys(("csv", "tsv"), "line_format")
_READERS |= dict.fromkeys(("xlsx", "xlsm"), "workbook")
_WRITERS = _MODULES | dict.fromkeys(("jsimg", "jsimw"), "jmt.writer")
_WRITERS |= dict.fromkeys(("dot", "gv"), "dot_format")


def load(
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    values: Mapping[str, object] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a model file.

    Args:
        path: The file.
        format: "toml", "yaml", "json", "csv", "xlsx", "jsimg" or "jmva". By default the suffix
            gives it, or else the content.
        values: Parameters or dotted keys to set before the model is checked, as
            `Network.with_values` does.
        encoding: That of the text. By default UTF-8, or what a byte order mark says.
        sheet: The sheet of a workbook. By default the only one that holds a line.

    Returns:
        The `Network`, or the `Process` if it has `counts`.

    Raises:
        ModelError: It cannot be read, or is no valid model. `faults` lists every cause.

    Example:
        >>> pfqn.save(pfqn.cyclic([1, 2], population=3), "loop.toml")
        >>> pfqn.load("loop.toml", values={"population": 5})
        <Network: 2 stations, population 5>

    Source:
        docs/model-format.md, and docs/other-files.md for spreadsheets and JMT.
    """
    file = _path(path)
    text = read_content(file, str(path), encoding)
    return model_of(text, format or format_of(file), values or {}, str(path), sheet, file.parent)


def loads(
    text: str | bytes,
    format: str | None = None,
    *,
    values: Mapping[str, object] | None = None,
    source: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a model from text.

    Args:
        text: What a model file would hold.
        format: As for `load`. By default the content gives it.
        values: Parameters or dotted keys to set before the model is checked, as
            `Network.with_values` does.
        source: A name for the text, for messages.
        sheet: As for `load`.

    Returns:
        The `Network`, or the `Process` if it has `counts`.

    Raises:
        ModelError: It cannot be read, or is no valid model. `faults` lists every cause.

    Example:
        >>> pfqn.loads('{"stations": {"q": {"arrival_rate": 1, "rate": 2, "routing": "exit"}}}')
        <Network: 1 stations, open>

    Source:
        docs/model-format.md, and docs/other-files.md for spreadsheets and JMT.
    """
    return model_of(text, format, values or {}, source, sheet, None)


def model_of(
    text: str | bytes,
    format: str | None,
    values: Mapping[str, object],
    source: str | None,
    sheet: str | None,
    folder: Path | None,
) -> Any:
    """As `loads`, for a text whose traces lie in `folder`."""
    if len(text) > MAX_BYTES:
        raise too_large(source)
    try:
        reader, data = _parsed(text, format, source, sheet)
        if is_process(data):
            return Process.from_dict(process.overridden(data, values), source)
        data = with_traces(overridden(data, values), folder, values)
    except ModelError as error:
        raise ModelError(error.faults, source) from None
    return getattr(reader, "network_of", Network.from_dict)(data, source)


def _parsed(
    content: str | bytes, format: str | None, source: str | None, sheet: str | None
) -> tuple[ModuleType, Any]:
    if is_workbook(content) or _READERS.get(str(format).lower()) == "workbook":
        reader = _module("xlsx", _READERS, "read")
        return reader, reader.parse(content, None if sheet is None else str(sheet))
    if sheet is not None:
        raise ModelError(Fault("sheet", "only a workbook has sheets.", "Leave it out."))
    text = normalized(decode(content, source) if isinstance(content, bytes) else content)
    reader = _module(format or _detect(text), _READERS, "read")
    return reader, reader.parse(text)


def read_data(path: str, encoding: str | None = None) -> Any:
    """The plain content of any TOML, YAML or JSON file."""
    text = normalized(read_text(Path(path), path, encoding))
    try:
        return _module(format_of(Path(path)) or _detect(text), _MODULES, "read").parse(text)
    except ModelError as error:
        raise ModelError(error.faults, path) from None


def dumps(network: Network | Process, format: str = "toml") -> str:
    """Write a model as text.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        format: "toml", "yaml", "json", "jsimg" or "dot".

    Returns:
        What `save` would write.

    Raises:
        NotApplicableError: The format cannot hold this model.

    Example:
        >>> loop = pfqn.cyclic([1, 2], population=3)
        >>> pfqn.loads(pfqn.dumps(loop, "json")) == loop
        True

    Source:
        docs/model-format.md, and docs/other-files.md for spreadsheets and JMT.
    """
    writer, is_own = _module(format, _WRITERS, "write"), str(format).lower() in _MODULES
    if not (is_own and isinstance(network, Process)):
        require_network(network)
    text: str = writer.render(network.to_dict()) if is_own else writer.write(network)
    return text


def save(
    network: Network | Process, path: str | os.PathLike[str], format: str | None = None
) -> None:
    """Write a model file. An old one is replaced atomically.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        path: The file.
        format: "toml", "yaml", "json", "jsimg" or "dot". By default the suffix gives it.

    Raises:
        NotApplicableError: The format cannot hold this model.

    Example:
        >>> loop = pfqn.cyclic([1, 2], population=3)
        >>> pfqn.save(loop, "loop.yaml")
        >>> pfqn.load("loop.yaml") == loop
        True

    Source:
        docs/model-format.md, and docs/other-files.md for spreadsheets and JMT.
    """
    file = _path(path)
    format = format or format_of(file)
    if format is None:
        fault = Fault(
            "", "the suffix names no format.", "End it in .toml, .yaml, .json, .jsimg or .dot."
        )
        raise ModelError(fault, str(path))
    text = dumps(network, format)
    if len(text.encode()) > MAX_BYTES:  # it could not be opened again
        raise too_large(str(path))
    write_text(file, text)


def format_of(path: Path) -> str | None:
    suffix = path.suffix.lower().lstrip(".")
    return suffix if suffix in _READERS or suffix in _WRITERS else None


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(Fault("path", f"{quote(path)} is not a path.", "Give a file name."))
    return Path(path)


def _module(format: str, modules: dict[str, str], verb: str) -> ModuleType:
    name = modules.get(str(format).lower())
    if name is None:
        cause = f"pfqn does not {verb} a format {quote(format)}."
        raise ModelError(Fault("format", cause, suggestion(format, modules)))
    return import_module(f"pfqn.formats.{name}")


def _detect(text: str) -> str:
    """By the first line that is not blank or a comment."""
    start = re.search(r"^[^\S\n]*+([^\s#].{0,200})", text, re.MULTILINE)
    line = start[1] if start else ""
    if line.startswith("<"):
        return "jsimg"
    if line.startswith("{"):
        return "json" if start and re.match(r'\{\s*["}]', text[start.start(1) :]) else "yaml"
    if not re.search(
        r"^[ \t\"\'\[]*+(?:stations|counts)\b", text, re.MULTILINE
    ) and _is_spreadsheet(text):
        return "csv"
    return "toml" if re.match(r"\[|[^:]*=", line) else "yaml"


def _is_spreadsheet(text: str) -> bool:
    from pfqn.formats.line_format import find_header

    return find_header(text) is not None
