"""Progress of long runs: the stages that are under way, and records of the logger `pfqn.progress`.

`display/progress.py` shows the stages.
"""

from __future__ import annotations

import time

LOGGER = "pfqn.progress"
_EVERY = 0.5


class Stage:
    """A block of work. `text` is its name, until something within it says how far it is."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text

    def __enter__(self) -> Stage:
        STAGES.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        STAGES.remove(self)


# The outermost first.
STAGES: list[Stage] = []


class Progress:
    """Passes on at most two messages a second, and none in the first half second."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _EVERY

    def show(self, message: str) -> None:
        if time.monotonic() >= self._due:
            import logging

            for stage in STAGES[-1:]:
                stage.text = message
            logging.getLogger(LOGGER).info("%s", message)
            self._due = time.monotonic() + _EVERY
