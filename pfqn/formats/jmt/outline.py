"""The nodes and connections that a network needs in JSIM, before any of them is written."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pfqn.formats.jmt.differences import Party
from pfqn.model.mechanisms import SHARING, Blocking, Choice, Discipline
from pfqn.model.routes import taken
from pfqn.model.service import Service
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


class Outline:
    """Classes go by their names in the file. The station numbered `view.size` is the sink."""

    def __init__(self, view: View) -> None:
        self.view, self.network = view, view.network
        self.classes = {name or "Class1": name for name in view.classes}
        names = list(self.classes)
        self.visitors = [{names[view.class_of[p]]: p for p in own} for own in view.at]
        self.source, self.sink = (self._unused(name) for name in ("Source", "Sink"))
        self.streams = self._streams()
        self.makers = {i for i in range(view.size) if view.stations[i].source} - self.streams.keys()
        self.rules: dict[int, set[Blocking | None]] = {j: set() for j in range(view.size)}
        for i, j in view.arc_list(view.refusable_arcs):
            self.rules[j].add(view.mechanisms[i])
        self.entries = [j for j in view.entries if not view.stations[j].source]
        for j in (j for j in self.entries if view.refuses[j]):
            self.rules[j].add(Blocking.LOSS)
        self.ways = [
            {name: self._ways(i, name) for name in own} for i, own in enumerate(self.visitors)
        ]
        # JMT 1.2.1 switches classes only at a node of its own, so each such arc gets one.
        self.switches = {
            (i, j): self._unused(f"Switch {i + 1} to {j + 1}")
            for i, name, j, becomes in self._steps()
            if becomes != name and not self.is_fork(i)
        }
        ends = [*view.names, self.sink]
        arcs = dict.fromkeys((i, j) for i, _, j, _ in self._steps() if i not in self.makers)
        self.next_node = {arc: self.switches.get(arc, ends[arc[1]]) for arc in arcs}

    def _unused(self, name: str) -> str:
        return self._unused(f"{name}'") if name in self.view.index else name

    def setting(self, i: int, key: str, job_class: str) -> Any:
        """None for a class that does not come to the station."""
        p = self.visitors[i].get(job_class)
        return None if p is None else self.view.setting(p, key)

    def is_fork(self, i: int) -> bool:
        return any(self.view.choices[p] is Choice.FORK for p in self.view.at[i])

    def is_join(self, i: int) -> bool:
        return any(self.setting(i, "join", own) for own in self.visitors[i])

    def discipline(self, i: int) -> Discipline:
        """With a server for every job, none matters."""
        is_delay = self.view.servers[i] == UNLIMITED
        return Discipline.FCFS if is_delay else self.view.stations[i].discipline

    def _streams(self) -> dict[int, dict[str, Service]]:
        """The stations that are JSIM's sources, with the times between the jobs of each class.

        JSIM's source holds one job while BAS blocks it, and makes the next meanwhile. That is a
        station of one place and no time, behind a saturated station for each class.
        """
        view = self.view
        streams: dict[int, dict[str, Service]] = {}
        for i in (i for i in range(view.size) if view.stations[i].source):
            targets = view.targets[view.senders == i].tolist()
            holds = view.mechanisms[i] is Blocking.BAS and self._only_holds(targets)
            times = {name: view.service(p) for name, p in self.visitors[i].items()}
            streams.setdefault(targets[0] if holds else i, {}).update(times)
        return streams

    def _only_holds(self, targets: list[int]) -> bool:
        view, j = self.view, targets[0]
        return (
            len(targets) == 1
            and j < view.size
            and j not in view.entries
            and view.room[j] == 1
            and all(view.immediate[p] for p in view.at[j])
            and all(view.stations[i].source for i in view.senders[view.targets == j].tolist())
        )

    def _ways(self, i: int, job_class: str) -> dict[int, dict[str, Any]]:
        """The probability of each class at each next station."""
        ways: dict[int, dict[str, Any]] = {}
        for key, share in taken(self.network, self.setting(i, "routing", job_class)):
            name, becomes = self.network.target(key)
            own = ways.setdefault(self.view.index.get(name, self.view.size), {})
            becomes = becomes if becomes in self.classes else job_class
            own[becomes] = own.get(becomes, 0) + (self.network.scope.known(share) or 0)
        return ways

    def _steps(self) -> Iterator[tuple[int, str, int, str]]:
        """Those of a round robin come first, since JSIM's follows the order of the connections."""
        for i, own in enumerate(self.ways):
            for name in sorted(own, key=lambda c: self.setting(i, "choice", c) != "round-robin"):
                yield from ((i, name, j, becomes) for j, to in own[name].items() for becomes in to)

    def outputs(self, i: int, job_class: str) -> list[int]:
        """The stations among which JSIM lets a class choose."""
        view = self.view
        is_closed = view.chains[view.chain_of[self.visitors[i][job_class]]].population is not None
        return [j for own, j in self.next_node if own == i and not (is_closed and j == view.size)]

    def sources_of(self, job_class: str) -> list[str]:
        view = self.view
        arrives = any(self.visitors[j].get(job_class) in view.entry_pairs for j in self.entries)
        made = (view.names[i] for i, own in self.streams.items() if job_class in own)
        return [*made, *[self.source] * arrives]

    def parties(self) -> dict[str, Party]:
        view, names = self.view, [*self.view.names, self.sink]
        holding = view.refusable_arcs & view.uses(Blocking.BAS)[view.senders]
        targets, awaited = (view.successors(arcs) for arcs in (view.senders >= 0, holding))
        return {
            names[i]: Party(
                self.discipline(i) in SHARING,
                view.servers[i] == UNLIMITED == view.room[i],
                frozenset(names[j] for j in targets[i]),
                frozenset(names[j] for j in awaited[i]),
            )
            for i in range(view.size)
        }
