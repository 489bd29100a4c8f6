"""How many cores and how much memory this process may really use."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_ASSUMED_MEMORY = 8 * 2**30
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores of the affinity mask, within the cgroup's quota and a Dask task's share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = int(min(cores or 1, _cgroup_limits()[0]))
    return 1 if _dask_worker() else max(1, cores)


def usable_memory() -> int:
    """The least of the machine's, the cgroup's, what the rlimits leave, and a Dask task's share."""
    limits = [_physical_memory(), _cgroup_limits()[1], *_left_by_rlimits()]
    if worker := _dask_worker():
        limits.append((worker.memory_manager.memory_limit or min(limits)) / worker.state.nthreads)
    return max(0, int(min(limits)))


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _left_by_rlimits() -> Iterator[int]:
    """These limits count address space, much of which the libraries have already taken."""
    with suppress(ImportError):
        import resource

        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = _words(Path("/proc/self/statm"))
                yield limit - (int(pages[column]) * resource.getpagesize() if pages else 0)


@cache
def _cgroup_limits() -> tuple[float, float]:
    return cgroup_limits(_CGROUPS, _MEMBERSHIP)


def cgroup_limits(root: Path, membership: Path) -> tuple[float, float]:
    """Cores and bytes, under version 1 or 2. The limits of the groups above count too."""
    cores = memory = math.inf
    for entry in _words(membership):
        controllers, _, group = entry.partition(":")[2].partition(":")
        path = Path(group.lstrip("/"))
        for folder in (root / controllers / own for own in (path, *path.parents)):
            if not controllers or "memory" in controllers:
                given = _words(folder / ("memory.limit_in_bytes" if controllers else "memory.max"))
                memory = min([memory, *(int(word) for word in given if word.isdigit())])
            if not controllers or "cpu" in controllers.split(","):
                names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
                quota = [word for name in names for word in _words(folder / name)]
                if len(quota) == 2 and all(word.isdigit() and int(word) for word in quota):
                    cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores, memory


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _dask_worker() -> Any:
    """The worker whose task this thread runs, if there is one."""
    module = sys.modules.get("distributed.worker")
    state = getattr(getattr(module, "thread_state", None), "execution_state", None)
    return state and state.get("worker")
