"""With fixed times all replications agree, which proves nothing."""

import pytest

import pfqn
from pfqn.simulation.solver import simulate
from pfqn.structure.view import View


def fixed(mean):
    return {"distribution": "deterministic", "mean": mean}


def line(first, second):
    stations = {"a": {"saturated": True, "routing": "b"} | first, "b": {"routing": "exit"} | second}
    return pfqn.Network.from_dict({"blocking": "BAS", "stations": stations})


@pytest.mark.parametrize("by_events", [False, True])
@pytest.mark.parametrize(("up", "down"), [(1000, 500), (450, 30), (37, 100)])
def test_planned_stops_leave_the_share_that_is_up(up, down, by_events):
    stopping = {"service": fixed(1), "failures": [{"up": fixed(up), "down": fixed(down)}]}
    network = line(stopping, {"service": fixed(0.5), "waiting_room": 2})
    low, high = simulate(View(network), by_events=by_events).system.intervals["throughput"]
    assert low <= up / (up + down) <= high < 1.03 * low


def test_a_buffer_that_fills_slowly_is_full_in_the_long_run():
    network = line({"service": fixed(1)}, {"service": fixed(1.0002), "waiting_room": 10})
    assert pfqn.solve(network).system.jobs == pytest.approx(12, rel=0.01)
    slower = network.with_values({"stations.b.service.mean": 1 + 1e-9})
    with pytest.warns(pfqn.PfqnWarning, match="slow filling of the buffer at b"):
        pfqn.solve(slower, time_limit=0.5)


def test_planned_stops_by_the_calendar_leave_the_share_that_is_up():
    stops = [{"up": fixed(450), "down": fixed(30), "clock": "calendar"}]
    network = line(
        {"service": fixed(1), "failures": stops}, {"service": fixed(0.5), "waiting_room": 2}
    )
    low, high = pfqn.solve(network, precision=0.02).system.intervals["throughput"]
    assert low < 450 / 480 < high


def test_several_servers_that_are_slightly_slower_together_are_the_bottleneck():
    ovens = {"service": fixed(100), "servers": 3, "waiting_room": 10}
    result = pfqn.solve(line({"service": fixed(33.332)}, ovens))
    assert (result.system.jobs, result.bottleneck) == (pytest.approx(14, abs=0.01), "b")
