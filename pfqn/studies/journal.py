"""The record from which an interrupted sweep goes on: a line of JSON for each finished point."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pfqn.errors import Fault, ModelError
from pfqn.formats.text import write_text
from pfqn.studies.points import Outcome, Point, Task

_FINISHED = '"finished"'
# These change how long a solve takes, and a run may go on with other values of them.
_RESOURCES = ("threads", "max_memory", "time_limit")


def key_of(point: Point) -> str:
    return json.dumps(point, sort_keys=True, default=str)


class Journal:
    """It stands beside the output. `known` has the outcomes of earlier runs."""

    def __init__(self, output: Path, task: Task, resume: bool) -> None:
        self.path = output.with_name(f"{output.name}.journal")
        options = {k: v for k, v in task.options.items() if k not in _RESOURCES}
        order = list(task.data.get("stations", ()))
        study = key_of({"model": task.data, "order": order, **options})
        header = json.dumps({"sweep": hashlib.sha256(study.encode()).hexdigest()})
        with self._guarded():
            text = self.path.read_text("ascii", "replace") if self.path.exists() else ""
        first, *lines = text.split("\n")
        lines = lines[:-1]  # the last is empty, or was cut short
        if resume and text and first != header:
            raise self._error(
                "it is the record of another model or method.",
                "Choose another output, or delete it.",
            )
        if not resume and lines and lines[-1] != _FINISHED:
            raise self._error("it holds an unfinished sweep.", "Resume that, or delete this file.")
        lines = [line for line in lines if line != _FINISHED] if resume else []
        self.known: dict[str, Outcome] = {}
        self._columns: tuple[str, ...] = ()
        try:
            for key, status, reason, method, exact, columns, values in map(json.loads, lines):
                self._columns = self._columns if columns is None else tuple(columns)
                self.known[key] = Outcome(status, reason, method, exact, self._columns, values)
                self.known[key].figures()
        except (ValueError, TypeError, RecursionError):
            raise self._error("it is damaged.", "Delete it to start again.") from None
        write_text(self.path, "".join(f"{line}\n" for line in (header, *lines)))

    def add(self, entries: list[tuple[Point, Outcome]]) -> None:
        lines = []
        for point, outcome in entries:
            columns = None if outcome.columns == self._columns else outcome.columns
            self._columns = outcome.columns
            record: list[Any] = [
                key_of(point),
                *outcome[:4],
                columns,
                [*outcome.figures().values()],
            ]
            lines.append(json.dumps(record))
        self._append(lines)

    def finish(self) -> None:
        self._append([_FINISHED])

    def _append(self, lines: list[str]) -> None:
        with self._guarded(), self.path.open("a", encoding="ascii", newline="\n") as stream:
            stream.writelines(f"{line}\n" for line in lines)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._error(f"it cannot be used: {error.strerror}.", "Check the path.") from None

    def _error(self, cause: str, fix: str) -> ModelError:
        return ModelError(Fault("", cause, fix), str(self.path))
