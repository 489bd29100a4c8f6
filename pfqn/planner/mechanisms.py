"""One network under every blocking mechanism: which are equivalent, and which is best."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

from pfqn.equivalence import identities
from pfqn.errors import (
    DeadlockError,
    ModelError,
    PfqnError,
    UnstableError,
)
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.budget import Budget
from pfqn.numerics.progress import Stage
from pfqn.planner.case import Case
from pfqn.planner.routes import Request
from pfqn.planner.solving import TIME_LIMIT, request_of, run
from pfqn.structure.view import View

SOLVED, DEADLOCKS, OVERLOADED, UNDEFINED, UNSOLVED = STATUSES = (
    "solved",
    "deadlocks",
    "overloaded",
    "undefined",
    "not solved",
)
# Exact throughputs that are closer than this count as equal.
_TIE = 1e-8
# A comparison of two chains may take this share of the time that is left.
_SHARE_FOR_CHAINS = 0.25


@dataclass(frozen=True, kw_only=True)
class MechanismGroup:
    """Mechanisms under which a network is equivalent, and has one `throughput`.

    `status` is solved, deadlocks, overloaded, undefined or not solved, and `note` says why. `rank`
    is 1 and the number of groups that are sure to be better. Where intervals overlap, the group
    may come as late as its `worst_rank`. A figure that is neither exact nor has an `interval` has
    no rank.
    """

    mechanisms: tuple[str, ...]
    status: str = SOLVED
    throughput: float | None = None
    exact: bool = False
    interval: tuple[float, float] | None = None
    method: str | None = None
    rank: int | None = None
    worst_rank: int | None = None
    note: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""
        return {key: list(v) if isinstance(v, tuple) else v for key, v in asdict(self).items()}

    @property
    def span(self) -> tuple[float, float] | None:
        """Where the true throughput lies."""
        if self.exact and self.throughput is not None:
            return self.throughput * (1 - _TIE), self.throughput * (1 + _TIE)
        return self.interval


def compare_mechanisms(
    network: Network,
    method: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    seed: int | None = None,
    *,
    time_limit: float | None = None,
    exact: bool = False,
    precision: float = 0.01,
) -> list[MechanismGroup]:
    """Solve a network with each blocking mechanism at all of its stations, and rank them.

    Args:
        network: The model. Its own mechanisms are replaced.
        method: As for `solve`.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        seed: That of a simulation; by default 0.
        time_limit: Seconds for all mechanisms together. By default 60.
        exact: Leave a mechanism unsolved in place of approximating.
        precision: The relative half-width at which a simulation ends.

    Returns:
        Groups of equivalent `mechanisms`, the best first, each with the `throughput` of the whole
        system and its `rank`. Those whose `status` is not "solved" come last.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 3], capacities=2, population=4, blocking="RS-RD")
        >>> [group.mechanisms[0] for group in pfqn.compare_mechanisms(loop) if group.rank]
        ['Skip', 'BAS', 'BBS-SO']

    Source:
        Balsamo's survey of queueing networks with finite capacities, which leaves this question
        open. docs/comparing.md says how the groups are ranked.
    """
    require_network(network)
    require_values(network)
    seconds = TIME_LIMIT if time_limit is None else time_limit
    request = request_of(
        network, method, None, threads, max_memory, seed, seconds, exact, precision
    )
    defined, groups = {}, []
    for mechanism in Blocking:
        try:
            defined[str(mechanism)] = _under(network, mechanism)
        except ModelError as error:
            groups.append(_failed((str(mechanism),), error))
    families = _by_identities(defined, request.budget)
    for k, family in enumerate(families):
        own = replace(request, budget=request.budget.part(1 / (len(families) - k + 0.5)))
        with Stage(f"under {family[0]}, {k + 1} of {len(families)}"):
            groups.append(_solved(family, replace(own, network=defined[family[0]])))
    return _ranked(_merged(groups, defined, request.budget))


def _under(network: Network, mechanism: Blocking) -> Network:
    data = network.to_dict()
    data["blocking"] = str(mechanism)
    for station in data["stations"].values():
        station.pop("blocking", None)
    return Network.from_dict(data)


def _by_identities(networks: dict[str, Network], budget: Budget) -> list[tuple[str, ...]]:
    """The mechanisms that act alike at every station, so that one solution does for all."""
    families: list[tuple[str, ...]] = []
    views = {name: View(network, budget) for name, network in networks.items()}
    for name, view in views.items():
        for k, family in enumerate(families):
            if identities.are_interchangeable(views[family[0]], view):
                families[k] += (name,)
                break
        else:
            families.append((name,))
    return families


def _solved(mechanisms: tuple[str, ...], request: Request) -> MechanismGroup:
    try:
        result = run(request)
    except PfqnError as error:
        return _failed(mechanisms, error)
    if (system := result.system).throughput is None:
        note = f"the method {result.method} gives no throughput of the whole system"
        return MechanismGroup(mechanisms=mechanisms, status=UNSOLVED, note=note)
    interval = system.intervals.get("throughput")
    return MechanismGroup(
        mechanisms=mechanisms,
        throughput=float(system.throughput),
        exact=result.exact,
        interval=interval,
        method=result.method,
        note="" if result.exact else "approximate" + ", with no interval" * (interval is None),
    )


def _failed(mechanisms: tuple[str, ...], error: PfqnError) -> MechanismGroup:
    kinds = {DeadlockError: DEADLOCKS, UnstableError: OVERLOADED, ModelError: UNDEFINED}
    status = next((own for kind, own in kinds.items() if isinstance(error, kind)), UNSOLVED)
    note = error.faults[0].cause if isinstance(error, ModelError) else str(error).partition("\n")[0]
    return MechanismGroup(mechanisms=mechanisms, status=status, note=note)


def _merged(
    groups: list[MechanismGroup], networks: dict[str, Network], budget: Budget
) -> list[MechanismGroup]:
    """Groups whose throughputs may be equal become one, if their models are equivalent."""
    kept: list[MechanismGroup] = []
    for group in sorted(groups, key=lambda own: not own.exact):
        for k, other in enumerate(kept):
            if group.span and other.span and _overlap(group.span, other.span):
                first, second = (networks[own.mechanisms[0]] for own in (other, group))
                found = Case((first, second), budget.part(_SHARE_FOR_CHAINS)).decided(weakly=False)
                if found.equivalent:
                    names = (*other.mechanisms, *group.mechanisms)
                    kept[k] = replace(
                        other, mechanisms=tuple(own for own in networks if own in names)
                    )
                    break
                if found.equivalent is None and group.exact:
                    note = f"whether it is equivalent to {other.mechanisms[0]} is undecided"
                    group = replace(group, note=note)
        else:
            kept.append(group)
    return kept


def _overlap(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return first[0] <= second[1] and second[0] <= first[1]


def _ranked(groups: list[MechanismGroup]) -> list[MechanismGroup]:
    spans = [(own, own.span) for own in groups if own.span]
    found = [own for own in groups if not own.span]
    for group, (low, high) in spans:
        rank = 1 + sum(span[0] > high for _, span in spans)
        near = (own for own, span in spans if own is not group and _overlap(span, (low, high)))
        doubtful = sum(not (own.exact and group.exact) for own in near)
        found.append(replace(group, rank=rank, worst_rank=rank + doubtful))
    return sorted(
        found,
        key=lambda own: (STATUSES.index(own.status), own.rank is None, -(own.throughput or 0)),
    )
