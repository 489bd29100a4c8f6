"""Everything pfqn raises or warns about, and the wording that messages share."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

MOST_FAULTS_SHOWN = 50
# Spaces and joiners, which names in many scripts need.
_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"


class Fault(NamedTuple):
    """One thing wrong with the input: where it is, what it is, and how to mend it."""

    key: str
    cause: str
    fix: str = ""

    def describe(self, source: str | None = None) -> str:
        head = printable(": ".join(part for part in (source, self.key, self.cause) if part))
        return f"{head}\n  {printable(self.fix)}" if self.fix else head


class PfqnError(Exception):
    """Base of every error that pfqn raises on purpose."""

    exit_code = 2


class ModelError(PfqnError, ValueError):
    """The input is wrong. `faults` lists everything that was found, `source` names the file."""

    def __init__(self, faults: str | Fault | Iterable[Fault], source: str | None = None) -> None:
        if isinstance(faults, str):
            faults = Fault("", faults)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        self.source = source
        super().__init__(self.faults, source)

    def __str__(self) -> str:
        lines = [fault.describe(self.source) for fault in self.faults[:MOST_FAULTS_SHOWN]]
        if len(self.faults) > MOST_FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - MOST_FAULTS_SHOWN} more faults.")
        return "\n".join(lines)


class DeadlockError(ModelError):
    """The network can reach a state in which some jobs never move again."""


class UnstableError(ModelError):
    """Jobs arrive faster than the network can serve them."""


class NotApplicableError(PfqnError):
    """The model is valid, but the method cannot solve it."""

    exit_code = 3


class TooLargeError(PfqnError):
    """The model is valid, but the method would need too much memory or time."""

    exit_code = 3


class TimeLimitError(TooLargeError):
    """The method did not finish, or would not, within `time_limit`."""


class UndecidedError(TooLargeError, NotApplicableError):
    """The network can deadlock from one start, and the others are too many to examine."""


class PfqnWarning(UserWarning):
    """The input was usable, but not exactly as it was written."""


def printable(text: str) -> str:
    """Escape whatever a terminal would act on instead of showing."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or c in _HARMLESS else c.encode("unicode_escape").decode()
        for c in text
    )


def quote(value: object, most: int = 60) -> str:
    """A short, harmless rendering of something that the user wrote."""
    if isinstance(value, dict | list | tuple):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    text = "nothing" if value is None else repr(value) if isinstance(value, str) else str(value)
    return printable(text if len(text) <= most else text[: most - 3] + "...")


def listing(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many were left out."""
    shown = ", ".join(printable(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(word: object, choices: Collection[str]) -> str:
    """The nearest choice as a question, or else a list of the choices."""
    from difflib import get_close_matches

    by_folded = {choice.casefold()[:60]: choice for choice in islice(choices, 5000)}
    close = get_close_matches(str(word).casefold()[:60], by_folded, n=1)
    if close:
        return f"Did you mean {quote(by_folded[close[0]])}?"
    return f"Choose from: {listing(list(choices), 16)}." if choices else "None is defined."
