"""One design by simulation, for as long as the question about it needs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pfqn.errors import PfqnError
from pfqn.model.network import Network
from pfqn.planner.solving import request_of, run
from pfqn.results import Figures
from pfqn.studies.points import Outcome, failure_of, outcome_of, summary_of
from pfqn.studies.scoring import Score, Scorer

# How far a simulation goes, as a share of `precision`: throughputs are quick to find, and designs
# differ in them by little.
_FOR_THROUGHPUT, _FOR_OTHERS = 0.1, 0.5


def simulated(
    scorer: Scorer,
    design: Score,
    network: Network,
    seconds: float,
    seed: int,
    is_enough: Callable[[Score], bool],
) -> Score:
    """The same seed gives all designs common random numbers."""

    def decides(figures: Figures) -> bool:
        found = score_of(scorer, design, figures)
        return bool(found.intervals) and is_enough(found)

    return measured(
        scorer, design, network, decides, method="simulation", time_limit=seconds, seed=seed
    )


def measured(
    scorer: Scorer,
    design: Score,
    network: Network,
    decides: Callable[[Figures], bool] | None = None,
    **options: Any,
) -> Score:
    """With these options of `solve`, and the user's limits."""
    limits = ("threads", "max_memory", "precision")
    options |= {key: own for key, own in scorer.task.options.items() if key in limits}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = run(replace(request_of(network, **options), decides=decides))
            outcome = outcome_of(scorer.task, network, result, options, caught)
        except PfqnError as error:
            outcome = failure_of(error)
    return scorer.score(design.split, design.population, outcome)


def score_of(scorer: Scorer, design: Score, figures: Figures) -> Score:
    """From the figures of a simulation that is still running."""
    columns = summary_of(scorer.view.names, figures, figures.system)
    outcome = Outcome("ok", "", "simulation", False, tuple(columns), [*columns.values()])
    return scorer.score(design.split, design.population, outcome)


def is_precise(scorer: Scorer, score: Score, name: str) -> bool:
    """Whether the interval of this measure is as narrow as a simulation is taken."""
    if name not in score.intervals:
        return name not in score.figures
    share = _FOR_THROUGHPUT if name == "throughput" else _FOR_OTHERS
    (low, high), precision = score.intervals[name], scorer.task.options.get("precision", 0.01)
    return bool(high - low <= 2 * share * precision * score.figures[name])
