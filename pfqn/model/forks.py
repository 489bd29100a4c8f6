"""Which join belongs to which fork."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from pfqn.errors import listing
from pfqn.model.expressions.parser import Value
from pfqn.model.fields import Fields
from pfqn.model.mechanisms import Choice
from pfqn.model.schema import EXIT, Specification

# A station's name, and a class.
Pair = tuple[str, str | None]
_DEEPEST = 20


def has_forks(network: Specification) -> bool:
    return any(
        own.choice is Choice.FORK
        for station in network.stations.values()
        for own in (station, *station.classes.values())
    )


class Forks:
    """`ends` has, for each fork, the joins and the exit that its own tasks can come to.

    `with_tasks` are the pairs on their way there.
    """

    def __init__(self, network: Specification) -> None:
        self.network = network
        self.with_tasks: set[Pair] = set()
        self.ends: dict[Pair, set[Pair]] = {}
        # For a task at a join, the classes in which jobs go on from there.
        self._parents: dict[Pair, dict[str | None, None]] = {}
        self._too_deep: set[Pair] = set()
        classes: list[str | None] = list(network.classes) or [None]
        pairs = (
            [(name, c) for name in network.stations for c in classes] if has_forks(network) else []
        )
        for fork in filter(self._is_fork, pairs):
            for end in self._ends_of(fork, 0):
                self._parents.setdefault(end, {})[fork[1]] = None

    def _is_fork(self, pair: Pair) -> bool:
        return self.network.stations[pair[0]].setting("choice", pair[1]) is Choice.FORK

    def is_join(self, pair: Pair) -> bool:
        return self.network.stations[pair[0]].setting("join", pair[1]) is not None

    def _next(self, pair: Pair) -> Iterator[Pair]:
        for key, share in (
            self.network.stations[pair[0]].setting("routing", pair[1]) or {}
        ).items():
            if self.network.scope.known(share) != 0:
                name, becomes = self.network.target(key)
                yield name, becomes or pair[1]

    def _ends_of(self, fork: Pair, depth: int) -> set[Pair]:
        """An inner fork is passed over, to where its job goes on."""
        if fork in self.ends or depth > _DEEPEST:
            self._too_deep |= {fork} if depth > _DEEPEST else set()
            return self.ends.get(fork, set())
        ends: set[Pair] = set()
        frontier = list(self._next(fork))
        seen = set(frontier)
        for pair in frontier:
            if pair[0] == EXIT or self.is_join(pair):
                ends.add(pair)
                continue
            onward = list(self._next(pair))
            if self._is_fork(pair):
                inner = {(name, pair[1]) for name, _ in self._ends_of(pair, depth + 1)}
                onward = [q for p in inner for q in ([p] if p[0] == EXIT else self._next(p))]
            frontier += [own for own in dict.fromkeys(onward) if own not in seen]
            seen.update(onward)
        self.ends[fork] = ends
        self.with_tasks |= seen
        return ends

    def join_of(self, fork: Pair) -> str | None:
        return next((name for name, _ in self.ends[fork] if name != EXIT), None)

    def routing(self, name: str, job_class: str | None) -> Mapping[str, Value] | None:
        """A station's own; but a task that is joined in another class leads to that class."""
        station = self.network.stations[name]
        routing: Mapping[str, Value] | None = station.setting("routing", job_class)
        parents = self._parents.get((name, job_class))
        if not parents or list(parents) == [job_class]:
            return routing
        # No job takes these routes. They only show which pairs the jobs come to.
        others: dict[str, Value] = {f"{name}:{own}": 1e-300 for own in parents if own != job_class}
        is_parent = any(job_class in own for (at, _), own in self._parents.items() if at == name)
        if is_parent:
            return {**others, **(routing or {})}
        return {key: 1 / len(others) for key in others}

    def check(self, visited: Collection[Pair], fields: Fields) -> None:
        forks = [fork for fork in self.ends if fork in visited]
        for fork in forks:
            key, joins = (
                f"stations.{fork[0]}.choice",
                {name for name, _ in self.ends[fork]} - {EXIT},
            )
            if self._too_deep or not self.ends[fork]:
                cause = "its tasks can fork again and again, and come to no join."
                fields.fault(key, cause, "Lead them to a station with `join`.")
            elif len(joins) > 1:
                cause = f"its tasks can come to several joins: {listing(sorted(joins))}."
                fields.fault(key, cause, "Lead them all to one.")
            elif joins and not self.is_join((min(joins), fork[1])):
                cause = f"it does not join the class {fork[1]}, which is forked."
                fields.fault(f"stations.{min(joins)}.join", cause, "Give that class a `join`.")
        joined = {self.join_of(fork) for fork in forks}
        for name in sorted({pair[0] for pair in visited if self.is_join(pair)} - joined):
            fix = 'Remove `join`, or give a station before it `choice = "fork"`.'
            fields.fault(f"stations.{name}.join", "no fork sends its tasks here.", fix)
