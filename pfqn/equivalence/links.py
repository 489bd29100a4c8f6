"""Chains of rules that take two networks to the same one, but for the names of its stations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import islice, zip_longest
from operator import attrgetter
from typing import Any, NamedTuple

from pfqn.equivalence import renaming
from pfqn.equivalence.closing import CLOSING
from pfqn.equivalence.renaming import Shape, Spelling
from pfqn.equivalence.rule import THROUGHPUTS, Counts, Rewrite, Rule, counts_of, shaped_as
from pfqn.equivalence.search import LINKING, UNBLOCKING, Found, Use, reachable, reached_from
from pfqn.model.network import Network
from pfqn.structure.view import View

_LINKS_WEIGHED = 8


def is_equivalence(use: Use) -> bool:
    return use.rule.is_equivalence(use.view, use.step)


def keeps_distribution(use: Use) -> bool:
    return use.step.keeps_counts and use.rule not in UNBLOCKING


def keeps_throughputs(use: Use) -> bool:
    return THROUGHPUTS in use.step.preserves


class Link(NamedTuple):
    """`names` has the second end's name for each station of the first end."""

    first: Found
    second: Found
    names: dict[str, str]

    @property
    def uses(self) -> tuple[Use, ...]:
        return *self.first.path, *self.second.path

    @property
    def length(self) -> tuple[int, int]:
        """Of two with as many rules, the one that changes the second network less comes first."""
        return len(self.uses), len(self.second.path)

    @property
    def is_general(self) -> bool:
        return all(rule.holds_at_any_size(view, step) for rule, view, step in self.uses)

    @property
    def stations(self) -> dict[str, str]:
        """For each station of the first network, the one of the second that does its work."""
        theirs = {end: name for name, end in _servers(self.second).items()}
        ends = ((name, self.names[end]) for name, end in _servers(self.first).items())
        return {name: theirs[end] for name, end in ends if end in theirs}

    @property
    def keeps_entries(self) -> bool:
        """Whether jobs arrive at matching stations, if they arrive in both networks."""
        ours, theirs = (_entries(end) for end in (self.first, self.second))
        return not (ours and theirs) or set(map(self.stations.get, ours)) == theirs

    def state_map(self) -> RuleMap:
        return RuleMap(
            list(self.first.rewrite.original.stations),
            [use.step.forth for use in self.first.path],
            self.names,
            [use.step.undo for use in reversed(self.second.path)],
            list(self.second.rewrite.original.stations),
        )


class RuleMap(NamedTuple):
    """Forth along one chain of rules, and back along the other."""

    first: list[str]
    forth: list[Callable[[Counts], Counts]]
    names: dict[str, str]
    back: list[Callable[[Counts], Counts]]
    second: list[str]

    def __call__(self, state: Any, blocked: Collection[tuple[str, str]]) -> Any:
        counts, new = counts_of(self.first, state, blocked), self.names
        for forth in self.forth:
            counts = forth(counts)
        counts = Counts(
            {new[name]: n for name, n in counts.jobs.items()},
            tuple((new.get(i, i), new.get(j, j)) for i, j in counts.blocked),
        )
        for undo in self.back:
            counts = undo(counts)
        return shaped_as(state, {name: counts.jobs[name] for name in self.second})


def _servers(end: Found) -> dict[str, str]:
    names = {name: name for name in end.rewrite.original.stations}
    for use in end.path:
        names = {name: use.step.servers.get(now, now) for name, now in names.items()}
    return names


def _entries(end: Found) -> set[str]:
    view = end.path[0].view if end.path else end.view
    return {view.names[view.station_of[p]] for p in view.arrivals}


def _outside(end: Found) -> str | None:
    """The station that does the work of the outside, if the network was closed by a rule."""
    if any(use.rule is CLOSING for use in end.path):
        return min(set(end.view.names) - set(_servers(end).values()))
    return None


def links(
    first: View, second: View, allows: Callable[[Use], bool], rules: Sequence[Rule]
) -> Iterator[Link]:
    """Both searches go on in turn, so a short link is found before either is complete."""
    views = first, second
    if not all(view.is_within(renaming.SUPPORTS) for view in views):
        if repr(first.network.to_dict()) == repr(second.network.to_dict()):
            ends = (next(reached_from(view, ())) for view in views)
            yield Link(next(ends), next(ends), {name: name for name in first.names})
        return
    numbers: dict[Hashable, int] = {}
    spellings = [Spelling(view.network, numbers) for view in views]
    are_open = all(view.arrivals for view in views)
    known: list[dict[Hashable, list[tuple[Found, Shape]]]] = [{}, {}]
    for pair in zip_longest(*(reached_from(view, rules, allows) for view in views)):
        for side, found in ((side, own) for side, own in enumerate(pair) if own):
            shape = Shape(found.view, spellings[side], _outside(found) if are_open else None)
            known[side].setdefault(shape.key, []).append((found, shape))
            for other in known[1 - side].get(shape.key, ()):
                (ours, own), (theirs, their) = [(found, shape), other][:: 1 - 2 * side]
                if names := next(own.renamings(their), None):
                    yield Link(ours, theirs, names)


class Linker:
    """Finds the best link of each kind between two networks whose services are written alike."""

    def __init__(self, first: View, second: View) -> None:
        self.views = first, second
        # The steps that the search for an equivalence left out. None unless it came to its end.
        self._left_out: list[Use] | None = None

    @cached_property
    def _share_services(self) -> bool:
        """These rules only move services between stations, or add one for the outside."""
        spellings = (Spelling(view.network, {}) for view in self.views)
        ours, theirs = (
            Counter(spelling.exact(station.service) for station in view.network.stations.values())
            for spelling, view in zip(spellings, self.views, strict=True)
        )
        return ours <= theirs or theirs <= ours

    def _links(self, allows: Callable[[Use], bool]) -> Iterator[Link]:
        rules = [rule for rule in LINKING if rule not in UNBLOCKING]
        return links(*self.views, allows, rules) if self._share_services else iter(())

    def equivalence(self) -> Link | None:
        left_out = []

        def allows(use: Use) -> bool:
            if not (is_allowed := is_equivalence(use)):
                left_out.append(use)
            return is_allowed

        found = _best(link for link in self._links(allows) if link.keeps_entries)
        self._left_out = None if found else left_out
        return found

    def weaker(self, allows: Callable[[Use], bool]) -> Link | None:
        if self._left_out is not None and not any(map(allows, self._left_out)):
            return None
        return _best(self._links(allows))


def _best(found: Iterator[Link]) -> Link | None:
    """Of the first few, one that holds for all sizes, and has the fewest rules."""
    weighed = []
    for own in islice(found, _LINKS_WEIGHED):
        weighed.append(own)
        if len(own.uses) < 2 and own.is_general:
            break
    return min(weighed, key=lambda own: (not own.is_general, own.length), default=None)


def link(first: Network, second: Network) -> tuple[Rewrite, Rewrite] | None:
    """The shortest chains that take two networks to the same one, whatever they preserve."""
    views = [next(reachable(network)).view for network in (first, second)]
    found = min(links(views[0], views[1], bool, LINKING), key=attrgetter("length"), default=None)
    return found and (found.first.rewrite, found.second.rewrite)
