"""Progress of long runs, as records of the logger `pfqn.progress`. The command line shows them."""

from __future__ import annotations

import time

LOGGER = "pfqn.progress"
_EVERY = 0.5


class Progress:
    """Passes on at most two messages a second, and none in the first half second."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _EVERY

    def show(self, message: str) -> None:
        if time.monotonic() >= self._due:
            import logging

            logging.getLogger(LOGGER).info("%s", message)
            self._due = time.monotonic() + _EVERY
