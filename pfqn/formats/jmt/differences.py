"""Where JMT 1.2.1 does something else under BAS than pfqn does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pfqn.errors import Fault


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
