"""The start of a transient or of a time to deadlock, as the user gives it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from pfqn.dynamics.start import first_counts
from pfqn.dynamics.state import Counts
from pfqn.dynamics.timer import pairs_at
from pfqn.errors import Fault, ModelError, listing, quote
from pfqn.numerics.budget import whole_argument
from pfqn.structure.placements import capacities_of
from pfqn.structure.view import View

Start = Mapping[str, int | Mapping[str, int]]
_MOST_JOBS = 10**9


def counts_of(view: View, start: Start | None) -> Counts:
    """By pair. By default an open network is empty, and closed classes are spread out."""
    if start is None:
        counts = list(first_counts(view))
    elif not isinstance(start, Mapping):
        fix = f'Give a table of stations and their jobs, such as {{"{view.names[0]}": 1}}.'
        raise view.error("start", f"{quote(start)} is not a start.", fix)
    else:
        counts = _placed(view, start)
        if faults := list(_faults(view, counts)):
            raise ModelError(faults, view.network.source)
    return tuple(counts)


def described(view: View, counts: Counts) -> str:
    held = [f"{view.pair_name(p)} = {n}" for p, n in enumerate(counts) if n]
    return f"starts with {listing(held, 8)}" if held else "starts empty"


def _placed(view: View, start: Start) -> list[int]:
    """A saturated station is full unless it is named."""
    counts = [0] * view.pair_count
    for i, station in enumerate(view.stations):
        if station.saturated:
            counts[view.at[i][0]] = int(view.servers[i])
    for key, given in start.items():
        name, job_class = str(key), None
        if name not in view.index and name.rpartition(":")[0] in view.index:
            name, _, job_class = name.rpartition(":")
        view.number(name, "start")
        for kind, jobs in given.items() if isinstance(given, Mapping) else [(job_class, given)]:
            count = whole_argument(f"start.{key}", jobs, 0, _MOST_JOBS)
            if not (count or view.stations[view.index[name]].saturated):
                continue
            p, *others = pairs_at(view, name, kind, "start")
            if others:
                cause = f"several classes visit {name}."
                raise view.error(f"start.{key}", cause, f"Name one, as in {view.pair_name(p)}.")
            counts[p] = count
    return counts


def _faults(view: View, counts: list[int]) -> Iterator[Fault]:
    def total(members: tuple[int, ...]) -> int:
        return sum(counts[p] for p in members)

    def where(members: tuple[int, ...]) -> str:
        return listing([view.pair_name(p) for p in members])

    for members, _, most in dict.fromkeys(capacities_of(view)):
        if total(members) > most:
            cause = f"{total(members)} jobs at {where(members)} are more than its capacity."
            yield Fault("start", cause, f"Put at most {most} there.")
    for chain, most in zip(view.chains, view.chain_bounds, strict=True):
        names = [str(view.classes[r]) for r in chain.classes if view.classes[r]]
        whose = f" of the class {listing(names)}" if names else ""
        if chain.population not in (None, jobs := total(chain.pairs)):
            cause = f"it has {jobs} jobs{whose}, and the population is {chain.population}."
            yield Fault(
                "start", cause, f"Place all {chain.population}; a station left out has none."
            )
        elif jobs > most:
            yield Fault(
                "start", f"it has {jobs} jobs{whose}, above the `max`.", f"Give {most} or less."
            )
    if len(view.chains) > 1 and not view.is_closed and sum(counts) > view.jobs:
        yield Fault("start", "it has more jobs than the `max`.", f"Give {view.jobs} or less.")
    for name in view.network.regions:
        for members, least, most, sizes in view.limits_of_region(name):
            each = sizes or [1] * len(members)
            taken = sum(counts[p] * size for p, size in zip(members, each, strict=True))
            if not least <= taken <= most:
                fix = (
                    f"Let them take {f'at least {least}' if taken < least else f'at most {most}'}."
                )
                yield Fault("start", f"the jobs take {taken} places in the region {name}.", fix)
    for i, station in enumerate(view.stations):
        if station.saturated and total(view.at[i]) != view.servers[i]:
            cause = f"{view.names[i]} is saturated, so it always has a job on each server."
            yield Fault("start", cause, "Leave it out.")
    for p in (p for p in view.pairs if counts[p] and view.has_forks):
        pair = view.names[view.station_of[p]], view.classes[view.class_of[p]]
        if pair in view.forks.with_tasks or view.forks.is_join(pair):
            cause = f"{view.pair_name(p)} holds the tasks of a fork, not whole jobs."
            yield Fault("start", cause, "Put them at the fork.")
