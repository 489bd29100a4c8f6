"""One line of progress on standard error, if that is a terminal."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pfqn.numerics.progress import LOGGER

_ERASE = "\r\x1b[K"


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(_ERASE, end="", file=sys.stderr, flush=True)


@contextmanager
def progress_line() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    import logging

    logger, handler = logging.getLogger(LOGGER), logging.StreamHandler()
    handler.terminator = ""
    handler.setFormatter(logging.Formatter(f"{_ERASE}%(message).78s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        clear_progress()
