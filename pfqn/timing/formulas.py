"""The method `closed-form` for a time: laws that are known without a chain of the network.

Each is a few exponential stages in a row or side by side, and is evaluated as such.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.classes import has_one_rate
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.dynamics.timer import CYCLE, PASSAGE, SOJOURN, WAITING, Timer
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.building import Graph
from pfqn.model.features import BALKING, BASIC, PATIENCE
from pfqn.model.mechanisms import Discipline
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.numerics.graph import reachable
from pfqn.structure.stability import require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.timing.phase_type import PhaseType, absorption_of

SUPPORTS = BASIC | PATIENCE | BALKING
# The ends of a time: one that counts, and one that does not.
_DONE, _LEFT_OUT, _START = 0, 1, 2
_MOST_PATHS, _MOST_ARCS, _MOST_STAGES = 500, 2e7, 300_000
_NEGLIGIBLE = 1e-30

# The stationary law of the jobs at a station. With a pair, as a job of its class finds it.
Marginal = Callable[[int, int | None], Array]


class _Stages:
    """The states of a time, and the rates between them. Those out of _START are chances."""

    def __init__(self, view: View) -> None:
        self.view, self.size = view, _START + 1
        self.arcs: list[tuple[Array, ...]] = []
        self.count = 0

    def new(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)

    def join(self, sources: Any, targets: Any, rates: Any) -> None:
        own = [np.ravel(x) for x in np.broadcast_arrays(sources, targets, np.float64(rates))]
        self.arcs.append(tuple(x[own[2] > 0] for x in own))
        self.count += len(self.arcs[-1][0])
        self.view.budget.require(
            150 * self.count, "The stages of the closed form", "Raise max_memory."
        )

    def law(self, timer: Timer, step: str) -> PhaseType:
        sources, targets, rates = map(np.concatenate, zip(*self.arcs, strict=True))
        first = sources == _START
        start = np.bincount(targets[first], rates[first], self.size)
        graph = Graph.of(self.size, sources[~first], targets[~first], rates[~first])
        counts = np.arange(self.size) == _DONE
        absorption = absorption_of(graph, start / start.sum(), counts, self.view.budget)
        if absorption is None:
            raise timer.never_ends(self.view)
        law = PhaseType(absorption, "closed-form", [f"closed form: {step}"])
        law.states = None
        return law


def by_formula(view: View, timer: Timer, marginal: Marginal) -> PhaseType:
    view.require_no_deadlock()
    first = view.station_of[timer.pairs[0]]
    is_alone = view.size == 1 and not view.is_closed and set(view.targets.tolist()) == {1}
    is_alone &= not (view.limits or any(view.departure_control(p) for p in view.pairs))
    if timer.kind == WAITING or (timer.kind, timer.goal) == (PASSAGE, first):
        return _at_one_station(view, timer, first, marginal)
    if timer.kind == SOJOURN and is_alone:
        return _at_one_station(view, timer, first, marginal)
    if not form_of(view, Property.MEAN_VALUES):
        raise NotApplicableError("a path has a closed form only in a product form with no limits.")
    if view.is_one_closed_class:
        return _closed_paths(view, timer)
    if any(chain.population is not None for chain in view.chains):
        raise NotApplicableError("a path has no closed form where classes are closed.")
    return _open_paths(view, timer)


def _require_plain(view: View, i: int) -> None:
    """FCFS with one exponential rate, where nothing holds a job up."""
    name, own = view.names[i], view.at[i]
    in_turn = view.stations[i].discipline is Discipline.FCFS or view.servers[i] >= view.most_at[i]
    if not (in_turn and has_one_rate(view)[i]) or any(map(view.speed, own)):
        raise NotApplicableError(f"{name} is not FCFS with one exponential rate.")
    is_held = view.can_be_refused[i] or view.regions or any(map(view.departure_control, own))
    if is_held or view.stations[i].saturated:
        raise NotApplicableError(f"the jobs at {name} can be held up.")


def _at_one_station(view: View, timer: Timer, i: int, marginal: Marginal) -> PhaseType:
    """A job that finds n others waits for n - c + 1 of them to go."""
    _require_plain(view, i)
    p, stages = timer.pairs[0], _Stages(view)
    servers, rate = int(view.servers[i]), float(view.rates[p])
    served = _DONE if timer.kind == WAITING else stages.new(1)
    if timer.kind != WAITING:
        stages.join(served, _DONE, rate)
    is_open = all(chain.population is None for chain in view.chains)
    if is_open and form_of(view, Property.MEAN_VALUES):
        require_capacity(view)
        waits, speed = _erlang_c(view, i)
        stages.join(_START, served, 1 - waits)
        stages.join(_START, line := stages.new(1), waits)
        stages.join(line, served, speed)
        return stages.law(timer, f"Erlang's C formula for {view.names[i]}")
    if timer.pairs == view.at[i]:
        # As many jobs come and find n as go and leave n behind.
        chances = marginal(i, None)[1:]
        patience = view.setting(p, "patience")
        impatience = float(1 / patience.mean(view.scope)) if patience else 0.0
        jobs = np.arange(1, len(chances) + 1)
        found = chances * (
            rate * np.minimum(jobs, servers) + impatience * np.maximum(jobs - servers, 0)
        )
    else:
        found, impatience = marginal(i, p), 0.0
    if not found.any():
        raise timer.never_starts(view)
    ahead = found[servers:]
    ahead = ahead[: np.count_nonzero(np.cumsum(ahead[::-1]) > _NEGLIGIBLE * ahead.sum())]
    if len(ahead) > _MOST_STAGES:
        raise TooLargeError(f"The queue at {view.names[i]} has more than {_MOST_STAGES:,} jobs.")
    line = stages.new(len(ahead))
    stages.join(_START, served, found[:servers].sum())
    stages.join(_START, line, ahead)
    moving = servers * rate + impatience * np.arange(len(line))
    stages.join(line, np.append(served, line)[:-1], moving)
    stages.join(line, _LEFT_OUT if timer.served else _DONE, impatience)
    return stages.law(timer, f"a mixture over the jobs that an arrival finds at {view.names[i]}")


def _erlang_c(view: View, i: int) -> tuple[float, float]:
    """The chance to wait in an open product form, and the rate at which a wait ends."""
    servers, load = int(view.servers[i]), view.loads[list(view.at[i])].sum()
    if servers == UNLIMITED or not load:
        return 0.0, 1.0
    view.budget.require(48 * servers, "Erlang's formula", "Raise max_memory.")
    with np.errstate(over="ignore"):
        lost = 1 / (1 + np.cumprod(np.arange(servers, 0, -1) / load).sum())
    waits = servers * lost / (servers - load * (1 - lost))
    return float(waits), float((servers - load) * view.rates[view.at[i][0]])


class _Path(NamedTuple):
    chance: float
    stations: tuple[int, ...]
    counts: bool


def _paths(view: View, timer: Timer) -> Iterator[_Path]:
    """Every way that the job can take. None may pass a station twice."""
    if not view.has_routing:
        raise NotApplicableError("the model gives visits, not routing.")
    flows = view.arrival_rates if timer.kind == SOJOURN else view.visits
    total = sum(flows[p] for p in timer.pairs)
    stack: list[tuple[float, int, tuple[int, ...]]]
    stack = [(float(flows[p] / total), p, (view.station_of[p],)) for p in timer.pairs]
    found, seen = 0, 0
    ends = [p for p in view.pairs if view.station_of[p] == timer.goal]
    if timer.kind != PASSAGE:
        ends = list(timer.pairs) if timer.kind == CYCLE else [view.pair_count]
    backward: list[list[int]] = [[] for _ in range(view.pair_count + 1)]
    for p, route in enumerate(view.routes):
        for q in route:
            backward[q].append(p)
    may_arrive = reachable(backward, ends)
    while stack:
        chance, p, stations = stack.pop()
        if (seen := seen + len(stations)) > _MOST_ARCS or found > _MOST_PATHS:
            raise NotApplicableError("the job's paths are too many, or too long.")
        if stations[-1] == timer.goal:
            found += 1
            yield _Path(chance, stations, True)
            continue
        for q, share in timed(view.chances[p].items()):
            has_ended = q in ends and timer.kind != PASSAGE
            if has_ended or q not in may_arrive:
                found += 1
                yield _Path(chance * float(share), stations, has_ended)
            elif view.station_of[q] in stations:
                raise NotApplicableError(f"a job can pass {view.pair_name(q)} twice.")
            else:
                stack.append((chance * float(share), q, (*stations, view.station_of[q])))


def _free_paths(view: View, timer: Timer) -> tuple[list[_Path], float]:
    """Those that count, and the chance of the others. No job may overtake on one of the former:
    from each of its stations, every way to a later one is through the next (Walrand and Varaiya).
    Only its two ends may have several servers (Burke; Schassberger and Daduna).
    """
    every, successors = list(_paths(view, timer)), view.successors(view.moves)
    paths = [path for path in every if path.counts]
    for i in timed({i for path in paths for i in path.stations}):
        _require_plain(view, i)
    for stations in {path.stations for path in paths}:
        for k, i in timed(enumerate(stations[:-1])):
            if k and min(view.servers[i], view.most_at[i]) > 1:
                raise NotApplicableError(f"jobs can overtake on the servers of {view.names[i]}.")
            if len(successors[i]) > 1:
                without = [[] if j == stations[k + 1] else own for j, own in enumerate(successors)]
                if reachable(without, [i]).keys() & {*stations[k + 2 :]}:
                    raise NotApplicableError(f"jobs can overtake from {view.names[i]} on.")
    return paths, sum(path.chance for path in every if not path.counts)


def _open_paths(view: View, timer: Timer) -> PhaseType:
    """The times at the stations are independent, and each is that of an M/M/c queue."""
    require_capacity(view)
    (paths, lost), stages = _free_paths(view, timer), _Stages(view)
    stages.join(_START, _LEFT_OUT, lost)
    waiting = {i: _erlang_c(view, i) for i in {i for path in paths for i in path.stations}}
    for chance, stations, _ in paths:
        last, speed = _START, chance
        for i in timed(stations):
            (waits, leaving), rate = waiting[i], float(view.rates[view.at[i][0]])
            (served,) = stages.new(1)
            if view.servers[i] == 1:  # the wait and the service are together exponential
                stages.join(last, served, speed)
                last, speed = served, leaving
                continue
            stages.join(last, served, speed * (1 - waits))
            stages.join(last, line := stages.new(1), speed * waits)
            stages.join(line, served, leaving)
            last, speed = served, rate
        stages.join(last, _DONE, speed)
    return stages.law(timer, "independent times along paths with no overtaking, in a product form")


def _closed_paths(view: View, timer: Timer) -> PhaseType:
    """The time is as if the job found at each station what the network with one job fewer holds
    there. Those counts are drawn on the way, so a stage is a station and the jobs still to place.
    """
    (paths, lost), stages, jobs = _free_paths(view, timer), _Stages(view), view.jobs
    if not jobs:
        raise timer.never_starts(view)
    wide = sum(min(n, jobs) for n in view.servers.tolist() if n > 1) + view.size
    if any(station.rate_factors for station in view.stations):
        raise NotApplicableError("a station has rate factors.")
    if wide * jobs * len(paths) > _MOST_ARCS:
        raise TooLargeError("The closed form has too many stages.")
    stages.join(_START, _LEFT_OUT, lost)
    chances: dict[tuple[int, ...], float] = defaultdict(float)
    for path in paths:
        chances[path.stations] += path.chance
    left = np.arange(jobs)
    for stations, chance in chances.items():
        rest = np.where(left == 0, 0, -np.inf).astype(np.longdouble)
        for i in timed(sorted(set(range(view.size)) - set(stations))):
            rest = _with_station(view, i, rest)[0]
        tables = []
        for i in timed(reversed(stations)):
            tables.append((rest, *_with_station(view, i, rest)))
            rest = tables[-1][1]
        last, held, speed = np.array([_START]), left[-1:], chance
        for i, (after, whole, queued, logs) in zip(stations, reversed(tables), strict=True):
            served, rate, servers = stages.new(jobs), float(view.rates[i]), len(logs) - 1
            for n in timed(range(servers)):
                own = held >= n
                m = held[own]
                stages.join(
                    last[own], served[m - n], speed * _ratio(logs[n] + after[m - n], whole[m])
                )
            if servers < jobs:
                line, own = stages.new(jobs - servers), held >= servers
                m, k = held[own] - servers, left[: jobs - servers]
                stages.join(
                    last[own], line[m], speed * _ratio(logs[-1] + queued[m], whole[held[own]])
                )
                more = np.log(view.loads[i] / servers) + queued[k[:-1]]
                stages.join(line[1:], line[:-1], servers * rate * _ratio(more, queued[k[1:]]))
                stages.join(line, served[k], servers * rate * _ratio(after[k], queued[k]))
            last, held, speed = served, left, rate
        stages.join(last, _DONE, speed)
    return stages.law(timer, "a path with no overtaking, in a closed product form")


def _ratio(top: Array, bottom: Array) -> Array:
    """Of two logarithms; 0 where the weight below is."""
    with np.errstate(under="ignore"):
        ratios: Array = np.exp(top - np.where(bottom > -np.inf, bottom, np.inf)).astype(float)
    return ratios


def _with_station(view: View, i: int, rest: Array) -> tuple[Array, Array, Array]:
    """Logarithms: of the normalizing constants `rest` with one more station; of the same with only
    its waiting jobs; and of its weights up to its number of servers.
    """
    jobs, load = len(rest), np.log(view.loads[i])
    servers = min(int(view.servers[i]), jobs)
    logs = np.append(0, np.cumsum(load - np.log(np.arange(1, servers + 1, dtype=np.longdouble))))
    slope = np.arange(jobs) * (load - np.log(np.longdouble(servers)))
    queued, whole = slope + np.logaddexp.accumulate(rest - slope), rest.copy()
    for n in timed(range(1, min(servers + 1, jobs))):
        whole[n:] = np.logaddexp(whole[n:], logs[n] + (rest if n < servers else queued)[:-n])
    return whole, queued, logs
