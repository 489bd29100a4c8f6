"""Fixed times keep the replications in step, so that they agree whatever their error."""

import pytest

import pfqn
from benchmarks.line_families import network_of


def fixed(mean):
    return {"distribution": "deterministic", "mean": mean}


@pytest.mark.parametrize(
    ("up", "down", "clock"), [(1000, 500, "work"), (5000, 1000, "work"), (450, 30, "calendar")]
)
def test_the_interval_of_a_machine_with_planned_stops_covers_its_availability(up, down, clock):
    stops = [{"up": fixed(up), "down": fixed(down), "clock": clock}]
    line = network_of(
        [{"service": fixed(1), "failures": stops}, {"service": fixed(0.5), "waiting_room": 2}]
    )
    low, high = pfqn.solve(line, precision=0.02).system.intervals["throughput"]
    assert low < up / (up + down) < high


def test_a_buffer_before_a_slightly_slower_station_ends_up_full():
    line = network_of(
        [{"service": fixed(33.332)}, {"service": fixed(100), "servers": 3, "waiting_room": 10}]
    )
    result = pfqn.solve(line)
    assert (result.system.jobs, result.bottleneck) == (pytest.approx(14, abs=0.01), "m2")
