"""A result, held against the chain that the readable dynamics give."""

import pytest

from pfqn.markov.readable import ReadableSolution
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.results.building import stations_of
from pfqn.results.measures import ALL_MEASURES, SYSTEM_MEASURES
from pfqn.results.system import system_of
from pfqn.structure.view import View


def figures(stations, system):
    """Each with its interval, if it has one."""
    found = {("", m): (getattr(system, m), system.intervals.get(m)) for m in SYSTEM_MEASURES}
    for name, station in stations.items():
        for job_class, part in [(None, station), *station.classes.items()]:
            for measure in (m for m in ALL_MEASURES if hasattr(part, m)):
                found[name, job_class, measure] = (
                    getattr(part, measure),
                    part.intervals.get(measure),
                )
    return found


def against_the_readable_chain(network, *results):
    """The figures that differ. An interval is made four times as wide."""
    view = View(network)
    readable = ReadableSolution(view, Arithmetic())
    stations = stations_of(view, readable.tallies, readable.law, Arithmetic())
    right = figures(stations, system_of(stations, Arithmetic()))
    return [
        (result.method, key, value, right[key][0])
        for result in results
        for key, (value, ends) in figures(result.stations, result.system).items()
        if (ends or result.method != "simulation")
        and value != pytest.approx(right[key][0], rel=1e-8, abs=_slack(ends))
    ]


def _slack(ends):
    return 2 * (ends[1] - ends[0]) + 1e-9 if ends else 1e-14
