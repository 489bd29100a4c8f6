"""Many short replications, in batches that grow together until their means are precise enough."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from pfqn._kernels.common.runtime import OutOfTime, Watch
from pfqn.errors import TimeLimitError
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, checkpoint
from pfqn.numerics.progress import Progress
from pfqn.simulation.estimates import STUDENT

BATCHES = 16
# With fewer runs than this, a precision that seems reached may only have missed something rare.
_LEAST_RUNS, _MOST_AT_ONCE = 512, 20_000
# Batches that differ much are skewed, and their interval is widened by this times their spread.
_FOR_SKEW, _MOST_SPREAD = 1, 0.5
_FLOOR = 0.05


class Batches:
    """`batch` makes one run for each row of seeds, and gives some sums over those runs.

    Each batch has its own random numbers, so the threads change nothing.
    """

    def __init__(
        self, batch: Callable[[Array, Watch], Sequence[Array]], seed: int, budget: Budget
    ) -> None:
        self._batch, self._budget = batch, budget
        self._streams = list(
            map(np.random.default_rng, np.random.SeedSequence(seed).spawn(BATCHES))
        )
        self.sums: list[Array] = []
        self.runs = 0

    @property
    def means(self) -> list[Array]:
        """Each of the sums for one run, by batch."""
        return [own * (BATCHES / self.runs) for own in self.sums]

    def extend(self, count: int) -> None:
        """By so many runs in each batch. If the time is up, none of them counts."""
        watch = Watch()
        seeds = [own.integers(2**64, size=(count, 4), dtype=np.uint64) for own in self._streams]
        with ThreadPoolExecutor(min(self._budget.threads, BATCHES)) as pool:
            try:
                runs = [pool.submit(copy_context().run, self._batch, own, watch) for own in seeds]
                found = [own.result() for own in runs]
            finally:
                watch.cancelled = True
        sums = [np.array(own) for own in zip(*found, strict=True)]
        self.sums = [a + b for a, b in zip(self.sums, sums, strict=True)] if self.sums else sums
        self.runs += count * BATCHES

    def until(self, width: Callable[[], float], precision: float) -> float:
        """Go on until the `width` is within the precision, or the time is up. Gives that width."""
        count, reached, progress = 1, np.inf, Progress()
        while count:
            began = time.monotonic()
            try:
                self.extend(count)
            except OutOfTime:
                if self.runs:
                    break
                raise TimeLimitError(
                    f"The simulation did not get through {BATCHES} runs.\n  Raise time_limit."
                ) from None
            pace = max(time.monotonic() - began, 1e-9) / count
            with self._budget.suspended():
                reached = width()
            if reached <= precision and self.runs >= _LEAST_RUNS:
                break
            progress.show(f"simulating: {self.runs:,} runs")
            done, lacking = self.runs // BATCHES, 1.1 * (reached / precision) ** 2 - 1
            wanted = done * (3 if self.runs < _LEAST_RUNS else min(max(lacking, 0.2), 3))
            count = int(min(wanted + 1, _MOST_AT_ONCE, max(0.8 * self._budget.seconds / pace, 0)))
        return reached


def look_at(watch: Watch) -> None:
    """For a batch whose kernels end too soon to do so themselves."""
    if watch.cancelled:
        raise KeyboardInterrupt
    checkpoint()


def half_width(samples: Array, value: Array) -> Array:
    """Of a 95% interval, from the figures of the batches along the first axis."""
    deviation = np.std(samples, axis=0, ddof=1)
    spread = np.minimum(deviation / np.where(value > 0, value, np.inf), _MOST_SPREAD)
    half: Array = STUDENT[BATCHES] * deviation / BATCHES**0.5 * (1 + _FOR_SKEW * spread)
    return half


def relative_width(figures: Sequence[Array], unseen: float) -> float:
    """The widest half-interval, as a share of the greatest value of its kind, or of a floor.

    Each of the `figures` is by batch, time and curve.
    """
    widths = [0.0]
    for samples in (own for own in figures if own.any()):
        mean = samples.mean(axis=0)
        widths.append(float((half_width(samples, mean).max() + unseen) / max(mean.max(), _FLOOR)))
    return max(widths)


def summary(runs: int, seed: int, reached: float, precision: float, of_what: str) -> list[str]:
    head = f"simulation: {runs:,} replications, seed {seed}; 95% intervals"
    if reached > precision:
        return [head, f"the time limit came before a precision of {precision:.2%}"]
    return [f"{head}, within {reached:.2%} {of_what}"]
