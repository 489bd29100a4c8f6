"""Where JMT 1.2.1 does something else than pfqn does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pfqn.errors import Fault
from pfqn.model.mechanisms import BY_SIZE, PREEMPTIVE, SHARING, Blocking, Choice
from pfqn.model.schema import EXIT
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


class Party(NamedTuple):
    """A station. `waits_for` has those of its `targets` for which it blocks after service."""

    shares: bool
    is_delay: bool
    targets: frozenset[str]
    waits_for: frozenset[str]


def bas_differences(stations: Mapping[str, Party]) -> Iterator[Fault]:
    awaited = {name for own in stations.values() for name in own.waits_for}
    for name, own in stations.items():
        cases = {
            "a processor-sharing sender, which never blocks in JMT": own.waits_for and own.shares,
            "a delay that sends to several stations": own.waits_for
            and own.is_delay
            and len(own.targets) > 1,
            "a station that sends to itself": name in own.targets
            and (own.waits_for or name in awaited),
            "a processor-sharing receiver": name in awaited and own.shares,
            "a delay as the receiver": name in awaited and own.is_delay,
        }
        for case in (case for case, is_so in cases.items() if is_so):
            cause = f"JMT's BAS differs from pfqn's at {case}, so their figures will differ."
            yield Fault(f"node {name}", cause)


def policy_differences(view: View) -> Iterator[Fault]:
    enclosed = {name for own in view.network.regions.values() for name in own.stations}
    awaited = set(view.targets[view.refusable_arcs & view.uses(Blocking.BAS)[view.senders]])
    with_tasks = {name for name, _ in view.forks.with_tasks}
    for i, (name, station) in enumerate(zip(view.names, view.stations, strict=True)):
        rules, pairs = {station.discipline, station.ties}, view.at[i]
        abandons = any(view.setting(p, "patience") for p in pairs)
        drops = view.can_be_refused[i] and view.mechanisms[i] is Blocking.LOSS
        is_inside = name in with_tasks and not any(view.setting(p, "join") for p in pairs)
        forks = [p for p in pairs if view.choices[p] is Choice.FORK]
        cases = {
            "patience under sharing or preemption": abandons and rules & (SHARING | PREEMPTIVE),
            "patience at a station that blocks its senders": abandons and i in awaited,
            "impatience inside a region": view.is_impatient[i] and name in enclosed,
            "a task that is lost before its join": (is_inside and view.is_impatient[i])
            or (drops and (is_inside or forks)),
            "a join that may get fewer tasks than it awaits": any(_lacks(view, p) for p in forks),
            "an order by size, with service that depends on the load": rules & BY_SIZE
            and any(view.by_load[p] for p in pairs),
            "the least utilization, where a delay can be chosen": any(
                view.choices[p] is Choice.LEAST_UTILIZATION
                and q < view.pair_count
                and view.servers[view.station_of[q]] == UNLIMITED
                for p in pairs
                for q in view.routes[p]
            ),
        }
        for case in (case for case, is_so in cases.items() if is_so):
            yield Fault(f"node {name}", f"JMT differs from pfqn on {case}.")


def _lacks(view: View, p: int) -> bool:
    """JMT's join would wait for ever: the fork may make too few tasks, or some may leave."""
    fork = view.names[view.station_of[p]], view.classes[view.class_of[p]]
    if (join := view.forks.join_of(fork)) is None:
        return False
    given = view.setting(p, "tasks") or (1,)
    least = [min(map(int, own)) if isinstance(own, Mapping) else view.count(own) for own in given]
    tasks = sum(least) * (len(view.setting(p, "routing")) if len(given) == 1 else 1)
    quorum = view.count(view.network.stations[join].setting("join", fork[1]))
    return max(tasks, 1) < quorum < UNLIMITED or any(
        own == EXIT for own, _ in view.forks.ends[fork]
    )
