"""Where points are solved: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack
from multiprocessing import current_process
from typing import Any

from pfqn.errors import Fault, ModelError, NotApplicableError, TooLargeError, quote
from pfqn.numerics.budget import Budget, checkpoint, ignore_interrupts, whole_argument
from pfqn.planner.bounding import Bounder
from pfqn.planner.solving import Solver
from pfqn.studies.points import CROWDED, Outcome, Point, Task, solve_point, solve_points

# Starting processes pays only if more than this many seconds of work are left.
_WORTH_PROCESSES = 3.0
_SECONDS_PER_BATCH = 0.5
_CONNECTING = 10


class Workers(ExitStack):
    """Use it in a `with`, which ends the processes and the connection that it made."""

    def __init__(
        self, count: int | None = None, client: Any = None, scheduler: str | None = None
    ) -> None:
        super().__init__()
        self.count = (
            Budget.of().threads if count is None else whole_argument("workers", count, 1, 4096)
        )
        if current_process().daemon:  # as in a multiprocessing.Pool, which can start none
            self.count = 1
        if client is not None and (scheduler is not None or not hasattr(client, "get_executor")):
            fix = "Give a distributed.Client, or a scheduler's address, and not both."
            raise ModelError(Fault("client", "this is not allowed.", fix))
        self.client = client if scheduler is None else self.enter_context(_connected(scheduler))
        self._executor = None if self.client is None else self.client.get_executor(pure=False)
        self._tools = Solver(), Bounder()
        self._solved, self._seconds, self._here = 0, 0.0, 0.0

    def solve(self, task: Task, points: list[Point]) -> Iterator[tuple[int, Outcome]]:
        """Each point's number and outcome, as they finish."""
        for k, point in enumerate(points):
            # The first solves also pay for imports, and so overstate the rest.
            stop_factor = self._seconds / max(1, self._solved - 1)
            expected = stop_factor * (len(points) - k) + self._here
            if self._executor is None and self.count > 1 and expected > _WORTH_PROCESSES:
                self._start()
            if self._executor is not None and (self.client is not None or len(points) - k > 1):
                crowded = []
                for number, outcome in self._spread(task, points, k):
                    if outcome.status == CROWDED:
                        crowded.append(number)
                    else:
                        yield number, outcome
                # So the method does not depend on the number of workers.
                yield from ((n, solve_point(task, points[n], *self._tools)) for n in crowded)
                return
            began = time.monotonic()
            outcome = solve_point(task, point, *self._tools)
            spent = time.monotonic() - began
            self._seconds += spent * (self._solved > 0)
            self._solved, self._here = self._solved + 1, self._here + spent
            yield k, outcome

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self._executor = pool = ProcessPoolExecutor(self.count, initializer=ignore_interrupts)
        self.callback(pool.shutdown, kill_workers=True)
        self._tools = Solver(), Bounder()

    def _spread(self, task: Task, points: list[Point], sent: int) -> Iterator[tuple[int, Outcome]]:
        assert self._executor is not None
        threads = {"threads": task.options.get("threads") or 1}
        task = task._replace(
            options=task.options | threads,
            fallbacks=tuple(own | threads for own in task.fallbacks),
            shares=self.count if self.client is None else 1,
        )
        pending: dict[Future[Any], int] = {}
        try:
            while sent < len(points) or pending:
                lanes = (
                    self.count
                    if self.client is None
                    else max(1, sum(self.client.nthreads().values()))
                )
                while sent < len(points) and len(pending) < 2 * lanes:
                    size = _SECONDS_PER_BATCH * self._solved / self._seconds if self._seconds else 1
                    batch = points[
                        sent : sent + max(1, int(min(size, (len(points) - sent) / (2 * lanes))))
                    ]
                    pending[self._executor.submit(_timed, task, batch)] = sent
                    sent += len(batch)
                checkpoint()
                for future in wait(pending, 0.2, FIRST_COMPLETED).done:
                    outcomes, seconds = _result(future)
                    self._solved, self._seconds = (
                        self._solved + len(outcomes),
                        self._seconds + seconds,
                    )
                    yield from enumerate(outcomes, start=pending.pop(future))
        except (BrokenExecutor, OSError) as error:
            raise _lost(error) from None
        finally:
            for future in pending if self.client is not None else ():
                future.cancel()


def _timed(task: Task, points: list[Point]) -> tuple[list[Outcome], float]:
    began = time.monotonic()
    return solve_points(task, points), time.monotonic() - began


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:  # a point's own failures are outcomes, so this is the worker's
        raise _lost(error) from error


def _lost(error: Exception) -> TooLargeError:
    return TooLargeError(
        f"The workers failed: {type(error).__name__}, {quote(str(error), 200)}.\n"
        "  If they ran out of memory, use fewer. With an output file, resume goes on from here."
    )


def _connected(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import resolve_address
    except ImportError:
        fix = 'In the project\'s folder, run: pip install ".[dask]"'
        raise NotApplicableError(
            f"A scheduler needs Dask, which is not installed.\n  {fix}"
        ) from None
    try:
        resolve_address(address)  # a client that fails this early leaves a traceback behind
        return Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = f"{quote(address)} cannot be reached: {quote(str(error), 100)}."
        raise ModelError(
            Fault("scheduler", cause, "Give an address such as tcp://HOST:8786.")
        ) from None
