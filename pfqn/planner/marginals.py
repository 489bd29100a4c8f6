"""The methods `mem` and `mmi`: a point of QRF's linear program, with its bounds as intervals."""

from __future__ import annotations

import numpy as np

from pfqn.approximate.entropy import Marginals, least_information, most_entropy
from pfqn.bounding.qrf.law import PairLaw
from pfqn.bounding.qrf.model import Model
from pfqn.bounding.qrf.optimum import Optimizer
from pfqn.bounding.qrf.program import Program
from pfqn.results import MEASURES, Figures, Result
from pfqn.results.building import by_class
from pfqn.results.measures import LINEAR, columns_of, totals_of
from pfqn.structure.view import View


def estimate(view: View, method: str) -> Result:
    program = Program(Model(view))
    marginals = Marginals(
        program.matrix, program.sums, program.copies, program.is_pair, view.size, view.budget
    )
    values, note = most_entropy(marginals), "the most entropy"
    if method == "mmi":
        values, rounds = least_information(marginals, values)
        note = f"the least mutual information found in {rounds} rounds"
    optimizer, stations = Optimizer(keeps_bases=False), range(view.size)
    optimizer.load(program)
    found = optimizer.intervals(stations, [name for name in MEASURES if name != "loss_rate"])
    intervals = {name: np.array([found[i][name] for i in stations]) for name in found[0]}
    columns = {
        name: np.array([program.cost(i, name) @ values for i in stations]) for name in LINEAR
    }
    for name in columns.keys() & intervals.keys():
        columns[name] = np.clip(columns[name], *intervals[name].T)
    if not np.isfinite(intervals["response_time"]).all():
        del intervals["response_time"]
    figures = Figures(columns_of(view, totals_of(view, columns)), intervals)
    return Result(
        method=method,
        exact=False,
        product_form=None,
        steps=(
            f"{method}: {note}, over {program.size:,} marginals of pairs",
            "the intervals are guaranteed bounds",
        ),
        stations=by_class(view, lambda _: figures, PairLaw(program, values)),
        delay_stations=view.delays,
    )
