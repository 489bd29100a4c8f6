"""One line of progress on standard error, if that is a terminal."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pfqn.errors import printable
from pfqn.numerics.progress import STAGES, Stage

_QUIET, _TICK = 1.0, 0.25


class _Line:
    """The stages and the seconds so far, drawn by a thread so that no kernel need do it.

    Unless a stage has begun since the last output, it is drawn only while the process computes:
    not while it waits for its input, or for the reader of its output.
    """

    def __init__(self) -> None:
        from threading import Event, Lock

        self.lock, self.ended = Lock(), Event()
        self.drawn = 0
        self.seen: list[Stage] = []
        self.began = self.cleared = time.monotonic()

    def run(self) -> None:
        used = time.process_time()
        while not self.ended.wait(_TICK):
            before, used, now = used, time.process_time(), time.monotonic()
            with self.lock:
                is_new = any(own not in self.seen for own in STAGES[1:])
                if (is_new or used - before > _TICK / 50) and now > self.cleared + _QUIET:
                    texts = [own.text[0].lower() + own.text[1:] for own in STAGES[:] if own.text]
                    stages = "; ".join(dict.fromkeys(texts[:1] + texts[-1:])) or "working"
                    self._draw(printable(f"[{now - self.began:.0f} s] {stages}"))

    def clear(self) -> None:
        with self.lock:
            self.cleared, self.seen = time.monotonic(), STAGES[:]
            if self.drawn:
                self._draw("")

    def _draw(self, text: str) -> None:
        from pfqn.display.text import folded, width_of

        with suppress(OSError, ValueError):  # the terminal may have gone
            text = folded(text, (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1)[0]
            print(f"\r{text}{' ' * (self.drawn - width_of(text))}", end="\r", file=sys.stderr)
            sys.stderr.flush()
            self.drawn = width_of(text)


_LINES: list[_Line] = []


def clear_progress() -> None:
    """Before anything else is printed."""
    for line in _LINES:
        line.clear()


@contextmanager
def show_progress() -> Iterator[None]:
    """Show what pfqn is doing, as its commands do, in one line on standard error.

    The line appears after a second, and is erased at the end of the block. Nothing is written
    unless standard error is a terminal.

    Returns:
        A context manager.

    Example:
        >>> with pfqn.show_progress():
        ...     result = pfqn.solve(pfqn.cyclic([1, 2], population=3))

    Source:
        docs/output.md.
    """
    if _LINES or not getattr(sys.stderr, "isatty", bool)():
        yield
        return
    from threading import Thread

    line = _Line()
    thread = Thread(target=line.run, daemon=True)
    _LINES.append(line)
    thread.start()
    try:
        with Stage(""):
            yield
    finally:
        line.ended.set()
        _LINES.clear()
        thread.join()
        line.clear()
