"""What an allocation shares among the stations: capacity, waiting places or servers."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pfqn.errors import Fault, ModelError, NotApplicableError, UnstableError, listing
from pfqn.model.ranges import MAX_JOBS
from pfqn.numerics.budget import whole_argument
from pfqn.structure.stability import CRITICAL, availability, conserves_jobs
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.studies.points import Point

# An amount for each of the chosen stations.
Split = tuple[int, ...]


class Capacities:
    """Capacities, which count the jobs in service. With no `chosen` stations, all stay as given."""

    argument, key, noun = "total", "capacity", "capacity"

    def __init__(self, view: View, chosen: list[int]) -> None:
        self.view, self.chosen = view, chosen

    @classmethod
    def among(cls, view: View, stations: Iterable[str] | None) -> Capacities:
        if stations is None:
            chosen = cls.by_default(view)
        else:
            is_list = isinstance(stations, Iterable) and not isinstance(stations, str)
            chosen = [view.number(own, "stations") for own in (stations if is_list else [stations])]
        if not chosen or len(set(chosen)) < len(chosen):
            fix = f"Name each once, from: {listing(view.names)}."
            raise ModelError(Fault("stations", "this is no set of stations to share among.", fix))
        for i in chosen:
            cls.require_fit(view, i)
        return cls(view, chosen)

    @staticmethod
    def by_default(view: View) -> list[int]:
        """Those with a capacity, or else all but the delays; never a saturated one."""
        queues = [i for i, own in enumerate(view.stations) if not (own.saturated or own.source)]
        finite = [i for i in queues if view.room[i] < UNLIMITED]
        return finite or [i for i in queues if view.servers[i] < UNLIMITED]

    @staticmethod
    def require_fit(view: View, i: int) -> None:
        """Any station can have a capacity."""

    @cached_property
    def servers(self) -> Split:
        return tuple(self.view.servers[self.chosen].tolist())

    @cached_property
    def least(self) -> Split:
        return tuple(1 if own == UNLIMITED else own for own in self.servers)

    @cached_property
    def most(self) -> Split:
        return (UNLIMITED,) * len(self.chosen)

    @cached_property
    def given(self) -> Split:
        """Those of the model, some of which may be UNLIMITED."""
        return tuple(self.view.room[self.chosen].tolist())

    def ample(self, jobs: int) -> Split:
        """With so many jobs in the network, no station can tell more than this from any other."""
        return tuple(max(jobs + 1, low) for low in self.least)

    def capacities(self, split: Split) -> Split:
        return split

    def point(self, split: Split) -> Point:
        names = (f"stations.{self.view.names[i]}.{self.key}" for i in self.chosen)
        return dict(zip(names, split, strict=True))

    def total(self, given: object) -> int:
        """What the user asks to share. True stands for what the model has."""
        if given is True and self.argument != "total":
            if UNLIMITED in self.given:
                name = self.view.names[self.chosen[self.given.index(UNLIMITED)]]
                cause = f"{name} has no limit, so the model has no number of its own to share."
                raise ModelError(Fault(self.argument, cause, "Give a number, or a target."))
            given = sum(self.given)
        return self.checked(given)

    def checked(self, total: object) -> int:
        return whole_argument(self.argument, total, sum(self.least), MAX_JOBS)

    def even(self, total: int) -> Split:
        each, rest = divmod(total - sum(self.least), max(1, len(self.least)))
        middle = range((len(self.least) - rest) // 2, (len(self.least) + rest) // 2)
        return tuple(low + each + (k in middle) for k, low in enumerate(self.least))

    def scaled(self, split: ArrayLike, total: int) -> Split:
        """In the same proportions above the least, by the largest remainders."""
        spare = np.subtract(split, self.least)
        if not spare.any():
            return self.even(total)
        shares = spare / spare.sum() * (total - sum(self.least))
        whole = np.floor(shares).astype(int)
        whole[
            np.argsort(whole - shares, kind="stable")[: total - sum(self.least) - whole.sum()]
        ] += 1
        return tuple((whole + self.least).tolist())

    def admits(self, split: Split, total: int) -> bool:
        ends = zip(self.least, split, self.most, strict=True)
        fits = all(low <= own <= most and own < UNLIMITED for low, own, most in ends)
        return bool(split) and fits and sum(split) == total


class Places(Capacities):
    """Waiting places, which leave out the jobs in service."""

    argument, key, noun = "places", "waiting_room", "number of places"

    @staticmethod
    def by_default(view: View) -> list[int]:
        queues = [i for i in Capacities.by_default(view) if view.servers[i] < UNLIMITED]
        return queues or [i for i in Servers.by_default(view) if not view.stations[i].saturated]

    @staticmethod
    def require_fit(view: View, i: int) -> None:
        if view.servers[i] == UNLIMITED or view.stations[i].saturated:
            cause = f"no job ever waits before {view.names[i]}."
            fix = "Leave it out. A buffer belongs to the station that follows it."
            raise ModelError(Fault("stations", cause, fix))

    @cached_property
    def least(self) -> Split:
        return (0,) * len(self.chosen)

    @cached_property
    def given(self) -> Split:
        return tuple(places_of(self.view, i) for i in self.chosen)

    def ample(self, jobs: int) -> Split:
        return tuple(max(jobs + 1 - own, 0) for own in self.servers)

    def capacities(self, split: Split) -> Split:
        return tuple(own + servers for own, servers in zip(split, self.servers, strict=True))


class Servers(Capacities):
    """A station keeps its `capacity`, or its `waiting_room`, whichever the model gives."""

    argument, key, noun = "servers", "servers", "number of servers"

    @staticmethod
    def by_default(view: View) -> list[int]:
        return [
            i for i, s in enumerate(view.stations) if view.servers[i] < UNLIMITED and not s.source
        ]

    @staticmethod
    def require_fit(view: View, i: int) -> None:
        if view.stations[i].source:
            cause = f"{view.names[i]} stands for the arrivals, and has no servers to choose."
            raise ModelError(Fault("stations", cause, "Leave it out."))

    @cached_property
    def _loads(self) -> list[float]:
        """The servers that each station needs for its jobs, in proportion at least."""
        view = self.view
        with suppress(NotApplicableError):
            return [
                float(view.loads[list(view.at[i])].sum() / availability(view, i))
                for i in self.chosen
            ]
        return [1.0] * len(self.chosen)

    @cached_property
    def least(self) -> Split:
        """Where no job can be lost, fewer could not keep up."""
        view = self.view
        is_open = all(chain.population is None for chain in view.chains)
        if not (is_open and view.has_routing and not view.has_forks and conserves_jobs(view)):
            return (1,) * len(self.chosen)
        return tuple(
            1 if any(map(view.speed, view.at[i])) else int(min(load / CRITICAL, MAX_JOBS)) + 1
            for i, load in zip(self.chosen, self._loads, strict=True)
        )

    @cached_property
    def given(self) -> Split:
        return self.servers

    @cached_property
    def most(self) -> Split:
        """A capacity has to hold the jobs on all of the servers."""
        return tuple(self.view.count(self.view.stations[i].capacity) for i in self.chosen)

    def ample(self, jobs: int) -> Split:
        """A server beyond the jobs is still of use, if others can fail while they are idle."""
        return tuple(
            UNLIMITED
            if self.view.stations[i].failure_modes or most < UNLIMITED
            else max(low, jobs + 1)
            for i, low, most in zip(self.chosen, self.least, self.most, strict=True)
        )

    def capacities(self, split: Split) -> Split:
        view = self.view
        return tuple(
            min(view.count(own.capacity), view.count(own.waiting_room) + servers)
            for own, servers in zip((view.stations[i] for i in self.chosen), split, strict=True)
        )

    def checked(self, total: object) -> int:
        found = whole_argument("servers", total, len(self.chosen), MAX_JOBS)
        if found > (room := sum(self.most)):
            cause = f"the capacities have room for the jobs on only {room:,}."
            fix = "Give the stations a `waiting_room` in place of a `capacity`."
            raise ModelError(Fault("servers", cause, fix))
        if found < (needed := sum(self.least)):
            cause = f"{found:,} cannot keep up with the arrivals, however they are shared."
            raise UnstableError(Fault("servers", cause, f"Give at least {needed:,}."))
        return found

    def even(self, total: int) -> Split:
        """The one that loads the servers most evenly."""
        loads = [own / (sum(self._loads) or 1) for own in self._loads]
        spare = total - sum(self.least)
        split = np.maximum(
            np.minimum(np.multiply(loads, spare).astype(int), self.most), self.least
        ).tolist()
        busiest = [(-loads[k] / own, k) for k, own in enumerate(split) if own < self.most[k]]
        heapq.heapify(busiest)
        left = total - sum(split)
        while left > 0 and busiest:
            k = heapq.heappop(busiest)[1]
            # Where capacities have left very many over, they go in batches.
            more = min(max(1, left // (2 * len(split))), self.most[k] - split[k])
            split[k], left = split[k] + more, left - more
            if split[k] < self.most[k]:
                heapq.heappush(busiest, (-loads[k] / split[k], k))
        return tuple(split)


def places_of(view: View, i: int) -> int:
    room = int(view.room[i])
    return room if room == UNLIMITED else max(room - int(view.servers[i]), 0)
