"""What a computation may use of the machine."""

from __future__ import annotations

import math
import numbers
import operator
import os
import re
import time
from typing import NamedTuple

from pfqn.errors import Fault, ModelError, TimeLimitError, TooLargeError, quote

_ASSUMED_MEMORY = 8 * 2**30
_SIZE = r"\s*([0-9]{1,18}\.?[0-9]*(?:e[0-9]{1,2})?)\s*(?:([kmgt])(i?))?b?\s*"


class Budget(NamedTuple):
    """A number of threads and of bytes, and the moment at which time is up."""

    threads: int
    memory: int
    deadline: float = math.inf

    @classmethod
    def of(
        cls,
        threads: int | None = None,
        max_memory: int | float | str | None = None,
        time_limit: float | None = None,
    ) -> Budget:
        """The user's limits; by default every core, half of the memory, and any time."""
        return cls(
            _cores() if threads is None else whole_argument("threads", threads, 1, 4096),
            _machine_memory() // 2 if max_memory is None else _bytes(max_memory),
            math.inf if time_limit is None else time.monotonic() + _seconds(time_limit),
        )

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return self.deadline - time.monotonic()

    def check_time(self, purpose: str, needed: float = 0) -> None:
        """Refuse to go on if time is up, or would be after `needed` more seconds."""
        if needed > self.seconds:
            how = f"would take about {needed:,.0f} s" if needed >= 1 else "is not done"
            raise TimeLimitError(
                f"{purpose} {how}, which is past the time limit.\n  Raise time_limit."
            )

    def require(self, size: float, purpose: str, instead: str = "") -> None:
        """Refuse, before anything is allocated, a computation that needs `size` bytes."""
        if size > self.memory:
            raise TooLargeError(
                f"{purpose} needs about {_spell(size)}, and max_memory is {_spell(self.memory)}.\n"
                f"  {instead or 'Raise max_memory, or lower the population or the capacities.'}"
            )


def whole_argument(name: str, value: object, least: int, most: int) -> int:
    """An argument that must be a whole number; 10.0 counts as one."""
    try:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        whole = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        whole = least - 1
    if isinstance(value, bool) or not least <= whole <= most:
        fix = f"Give a whole number from {least:,} to {most:,}."
        raise ModelError(Fault(name, f"{quote(value)} is not allowed.", fix))
    return whole


def _seconds(limit: object) -> float:
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not float(limit) > 0:
        fix = "Give a positive number of seconds."
        raise ModelError(Fault("time_limit", f"{quote(limit)} is not allowed.", fix))
    return float(limit)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _bytes(size: int | float | str) -> int:
    match = re.fullmatch(_SIZE, str(size).replace("e+", "e"), re.IGNORECASE)
    if not match or float(match[1]) == 0:
        fix = 'Give a number of bytes, or a size such as "500MB" or "2GiB".'
        raise ModelError(Fault("max_memory", f"{quote(size)} is not a size.", fix))
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _spell(size: float) -> str:
    power = min(4, max(0, (len(str(int(size))) - 1) // 3))
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
