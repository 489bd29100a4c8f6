"""How often the simulator's 95% intervals hold the truth, on cases that are hard for it.

`python -m benchmarks.coverage [SEEDS [CASE ...]]` prints the table of docs/approximations.md.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import pfqn

TARGET = 0.92


class Case(NamedTuple):
    """The truth is the mean queue at the station `a`, by a formula or an exact method."""

    model: dict[str, Any]
    precision: float = 0.1
    time_limit: float = 0.7


def queue(load: float, **service: Any) -> dict[str, Any]:
    station = {"service": {"mean": 1, **service}, "arrival_rate": load, "routing": "exit"}
    return {"stations": {"a": station}}


def islands(link: float) -> dict[str, Any]:
    return {
        "population": 10,
        "stations": {
            "a": {"rate": 1, "routing": {"b": 1 - link, "c": link}},
            "b": {"rate": 2, "routing": "a"},
            "c": {"rate": 1.5, "routing": {"d": 1 - link, "a": link}},
            "d": {"rate": 3, "routing": "c"},
        },
    }


def finite(**keys: Any) -> dict[str, Any]:
    return {"blocking": "Loss", "stations": {"a": {"rate": 1, "routing": "exit", **keys}}}


CASES = {
    "lognormal, scv 4": Case(queue(0.5, distribution="lognormal", scv=4)),
    "lognormal, scv 20": Case(queue(0.3, distribution="lognormal", scv=20), 0.2),
    "Weibull, shape 0.3": Case(queue(0.5, distribution="weibull", shape=0.3)),
    "two branches, scv 1,000": Case(queue(0.1, scv=1000), 0.2),
    "two branches, scv 1e8": Case(queue(0.01, scv=1e8), time_limit=0.1),
    "islands linked by 1e-2": Case(islands(1e-2)),
    "islands linked by 1e-3": Case(islands(1e-3)),
    "islands linked by 1e-7": Case(islands(1e-7), time_limit=0.1),
    "M/M/1, load 0.95": Case(queue(0.95, scv=1)),
    "M/D/1, load 0.98": Case(queue(0.98, distribution="deterministic"), 0.2),
    "M/M/1, load 0.9999": Case(queue(0.9999, scv=1), time_limit=0.1),
    "M/M/1/150, load 1": Case(finite(arrival_rate=1, capacity=150)),
    "two equilibria": Case(
        finite(arrival_rate=0.6, capacity=40, rate_factors="1 if n < 20 else 0.36")
    ),
}


def outcome(name: str, truth: float, seed: int) -> bool | None:
    """Whether the interval holds the truth; None if the run gives none."""
    model, precision, time_limit = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfqn.PfqnWarning)
        try:
            result = pfqn.solve(
                pfqn.Network.from_dict(model),
                "simulation",
                threads=1,
                seed=seed,
                precision=precision,
                time_limit=time_limit,
            )
        except pfqn.TimeLimitError:
            return None
    ends = result.stations["a"].intervals.get("queue_length")
    return bool(ends[0] <= truth <= ends[1]) if ends else None


def rows(seeds: int, names: list[str]) -> Iterator[str]:
    yield "| case | runs with an interval | of those, right |\n| --- | --- | --- |"
    with ProcessPoolExecutor() as pool:
        for name in names:
            exact = pfqn.solve(pfqn.Network.from_dict(CASES[name].model), exact=True)
            run = partial(outcome, name, exact.stations["a"].queue_length)
            given = [own for own in pool.map(run, range(seeds)) if own is not None]
            share = sum(given) / len(given) if given else None
            right = "" if share is None else f"{share:.1%}{', MISSED' * (share < TARGET)}"
            yield f"| {name} | {len(given)} | {right} |"


if __name__ == "__main__":
    for row in rows(int((sys.argv[1:] or ["200"])[0]), sys.argv[2:] or list(CASES)):
        print(row, flush=True)
