"""The files from which traces are read."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.text import read_text

# The way from a model to its times. "*" is any name.
_TIMES: dict[str, Any] = {"service": None, "arrivals": None}
_PLACES = {"stations": {"*": _TIMES | {"classes": {"*": _TIMES}}}}


def with_traces(data: Any, folder: Path | None, values: Mapping[str, object]) -> Any:
    """The model with the `times` of each trace in place of its `file`.

    A model from a stranger must not read just any file. So the file lies in the model's `folder`,
    unless the user names it among the `values`.
    """
    given = [own.get("file") if isinstance(own, Mapping) else own for own in values.values()]
    named = {os.fspath(own) for own in given if isinstance(own, str | os.PathLike)}
    return _replaced(data, _PLACES, "", folder, named)


def _replaced(part: Any, places: Any, key: str, folder: Path | None, named: Collection[str]) -> Any:
    if not isinstance(part, Mapping):
        return part
    if places is None:
        if "file" not in part or str(part.get("distribution")).strip().lower() != "trace":
            return part
        times = _times(_located(part["file"], f"{key}file", folder, named), f"{key}file")
        return {name: own for name, own in part.items() if name != "file"} | {"times": times}
    changed = {}
    for name in part if "*" in places else (own for own in places if own in part):
        inner = _replaced(
            part[name], places["*" if "*" in places else name], f"{key}{name}.", folder, named
        )
        if inner is not part[name]:
            changed[name] = inner
    return {**part, **changed} if changed else part


def _located(given: object, key: str, folder: Path | None, named: Collection[str]) -> Path:
    fix = f"Put the trace beside the model, or name it with --set '{key}=PATH'."
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not name.strip() or "\0" in name:
        raise ModelError(Fault(key, "the trace has no file.", fix))
    if name in named:
        return Path(name)
    if folder is None:
        raise ModelError(Fault(key, "a model that is given as text has no file beside it.", fix))
    file = Path(os.path.realpath(folder / name))
    if not file.is_relative_to(os.path.realpath(folder)):
        raise ModelError(Fault(key, f"{quote(name)} is outside the model's folder.", fix))
    if not os.path.isfile(file):
        raise ModelError(Fault(key, f"there is no file {quote(name)} beside the model.", fix))
    return file


def _times(file: Path, key: str) -> list[float]:
    try:
        lines = read_text(file, file.name).splitlines()
    except ModelError as error:
        raise ModelError(Fault(key, own.cause, own.fix) for own in error.faults) from None
    times = []
    for number, line in enumerate(lines, 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        try:
            time = float(text)
        except ValueError:
            time = math.nan
        if not 0 <= time < math.inf:
            cause = f"line {number} of {quote(file.name)} is not a time."
            raise ModelError(Fault(key, cause, "Write one number of 0 or more on each line."))
        times.append(time)
    if not times:
        raise ModelError(Fault(key, f"{quote(file.name)} is empty.", "Write a time on each line."))
    return times
