"""What a computation may use of the machine."""

from __future__ import annotations

import math
import numbers
import operator
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from pfqn._kernels.common.runtime import DEADLINE, OutOfTime
from pfqn.errors import Fault, ModelError, TimeLimitError, TooLargeError, quote
from pfqn.numerics.machine import usable_cores, usable_memory
from pfqn.numerics.progress import Stage

T = TypeVar("T")

_SIZE = r"\s*([0-9]{1,18}\.?[0-9]*(?:e[0-9]{1,2})?)\s*(?:([kmgt])(i?))?b?\s*"


class Budget(NamedTuple):
    """A number of threads and of bytes, and the moment at which time is up.

    Workers that run side by side each get one of several `shares` of the memory.
    """

    threads: int
    memory: int
    deadline: float = math.inf
    shares: int = 1

    @classmethod
    def of(
        cls,
        threads: int | None = None,
        max_memory: int | float | str | None = None,
        time_limit: float | None = None,
    ) -> Budget:
        """The user's limits; by default the process's cores, half its memory, and any time."""
        return cls(
            usable_cores() if threads is None else whole_argument("threads", threads, 1, 4096),
            usable_memory() // 2 if max_memory is None else _bytes(max_memory),
            math.inf if time_limit is None else time.monotonic() + _seconds(time_limit),
        )

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return self.deadline - time.monotonic()

    def untimed(self) -> Budget:
        return self._replace(deadline=math.inf)

    def shared(self, count: int) -> Budget:
        """That of one among so many workers."""
        return self._replace(memory=max(1, self.memory // count), shares=count)

    def extended(self, seconds: float) -> Budget:
        """With at least so many seconds left."""
        return self._replace(deadline=max(self.deadline, time.monotonic() + seconds))

    def part(self, share: float) -> Budget:
        """With this share of the time that is left."""
        return self._replace(deadline=time.monotonic() + share * self.seconds)

    @contextmanager
    def enforced(self, purpose: str) -> Iterator[None]:
        """Within this block, every kernel and every `checkpoint` stops at the deadline."""
        token = DEADLINE.set(min(self.deadline, DEADLINE.get()))
        try:
            with Stage(purpose):
                yield
        except OutOfTime:
            raise past_the_limit(f"{purpose} is not done") from None
        except RuntimeError as error:  # Ctrl-C can catch a thread's lock half released
            if isinstance(error.__context__, KeyboardInterrupt):
                raise error.__context__ from None
            raise
        finally:
            DEADLINE.reset(token)

    @staticmethod
    @contextmanager
    def suspended() -> Iterator[None]:
        """For a short step that turns work already done into an answer."""
        token = DEADLINE.set(math.inf)
        try:
            yield
        finally:
            DEADLINE.reset(token)

    def check_time(self, purpose: str, needed: float = 0) -> None:
        """Refuse to go on if time is up, or would be after `needed` more seconds."""
        if needed > self.seconds:
            how = f"would take about {needed:,.0f} s" if needed >= 1 else "is not done"
            raise past_the_limit(f"{purpose} {how}")

    def require(self, size: float, purpose: str, instead: str = "") -> None:
        """Refuse, before anything is allocated, a computation that needs `size` bytes."""
        if self.memory < size <= self.memory * self.shares:
            raise CrowdedError
        if size > self.memory:
            raise TooLargeError(
                f"{purpose} needs about {_spell(size)}, and max_memory is {_spell(self.memory)}.\n"
                f"  {instead or 'Raise max_memory, or lower the population or the capacities.'}"
            )


class CrowdedError(Exception):
    """A worker's share of the memory is too small, where the whole of it might do."""


def checkpoint() -> None:
    """For a long loop that has no budget at hand: stop if an `enforced` deadline has passed."""
    if time.monotonic() > DEADLINE.get():
        raise OutOfTime


def timed(items: Iterable[T]) -> Iterator[T]:
    """The items, with a `checkpoint` before each."""
    for item in items:
        checkpoint()
        yield item


def awaited(call: Callable[[], T]) -> T:
    """For a library's long call, which nothing can interrupt: it gets a thread that can be left."""
    return all_awaited([call], 1)[0]


def all_awaited(calls: Sequence[Callable[[], T]], threads: int) -> list[T]:
    """As `awaited`, for several calls that share so many threads."""
    from concurrent.futures import Future, wait
    from threading import Thread

    futures: list[Future[T]] = [Future() for _ in calls]

    def run(first: int) -> None:
        for call, future in zip(calls[first::threads], futures[first::threads], strict=True):
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)

    for first in range(min(threads, len(calls))):
        Thread(target=run, args=[first], daemon=True).start()
    while wait(futures, 0.1).not_done:
        checkpoint()
    return [future.result() for future in futures]


def in_a_process(call: Callable[[], T]) -> T:
    """As `awaited`, for a call that holds the interpreter. It must be one that can be pickled."""
    from multiprocessing import current_process

    from loky import ProcessPoolExecutor

    if current_process().daemon:  # it may have no children
        return awaited(call)
    pool = ProcessPoolExecutor(1, initializer=ignore_interrupts)
    try:
        found: T = awaited(pool.submit(call).result)
        return found
    finally:
        pool.shutdown(kill_workers=True)


def ignore_interrupts() -> None:
    """Ctrl-C reaches every process, and the first one ends the others."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def past_the_limit(what: str) -> TimeLimitError:
    return TimeLimitError(f"{what}, which is past the time limit.\n  Raise time_limit.")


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
