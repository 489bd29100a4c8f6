"""The cycle of the case `simulation`, as a model for cimba, which compiles it."""

import cimba
from cimba import inputs

from benchmarks.chains import RATES

STATIONS, CAPACITY, EACH = 5, 6, 3


class Station(cimba.Model):
    """A job takes one of the next station's free places before it leaves this one."""

    service: cimba.Input[float]
    jobs: cimba.Container
    free: cimba.Container
    following: cimba.Ref["Station"]
    served: int = 0
    services: cimba.Output[float]

    def __init__(self, rate: float) -> None:
        self.service = inputs.dist.exponential(mean=1 / rate)
        self.jobs, self.free = cimba.Container(EACH), cimba.Container(CAPACITY - EACH)

    @cimba.process
    def server(self) -> None:
        while True:
            self.jobs.get(1)
            cimba.hold(self.service.next())
            self.following.free.get(1)
            self.following.jobs.put(1)
            self.free.put(1)
            self.served += 1

    @cimba.on_end
    def count(self) -> None:
        self.services = self.served


class Cycle(cimba.Model):
    stations: list[Station]

    def __init__(self, stations: list[Station]) -> None:
        self.stations = stations


def services(replications: int, duration: float, workers: int) -> float:
    stations = [Station(rate) for rate in RATES[:STATIONS]]
    for own, following in zip(stations, [*stations[1:], stations[0]], strict=True):
        own.following = following
    window = cimba.Window(duration=duration)
    experiment = cimba.Experiment(Cycle(stations), replications=replications, window=window)
    results = experiment.run(workers=workers)
    return float(sum(results[own].services.values.sum() for own in stations))
