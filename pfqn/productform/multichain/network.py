"""A network as a `Problem`, and the totals of its pairs from the `Solution`."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.catalog.class_hub_routing import ClassHubRouting, hub_routing_of
from pfqn.catalog.tables import StationTable, dimensions, extra_room
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.productform.lattice import ledger
from pfqn.productform.multichain.problem import Layout, Reward, Solution, Term
from pfqn.results.measures import Totals
from pfqn.structure.view import View

SUPPORTS = BASIC


def obstacle_to_demands(view: View) -> str | None:
    """Why a product form's weights are not those of a `Problem`."""
    if not view.is_within(SUPPORTS):
        return "the model has keys that it does not cover"
    if not view.is_closed or view.region_pairs or any(map(view.departure_control, view.pairs)):
        return "the network is open, or has regions"
    if not view.jobs or not all(chain.pairs for chain in view.chains if chain.population):
        return "there are no jobs"
    hub_routing = _hub_routing(view)
    for i, own in enumerate(view.at):
        is_plain = not (hub_routing or any(view.filters[p] or view.speed(p) for p in own))
        if not is_plain and len(dimensions(view, i, hub_routing, lambda _: None)) > 1:
            return f"{view.names[i]} has limits or rate factors that tell the classes apart"
    return None


def _hub_routing(view: View) -> ClassHubRouting | None:
    found = hub_routing_of(view)
    assert not isinstance(found, str)
    return found


class Demands:
    """Those of the chains of a product form with no `obstacle_to_demands`.

    It `is_plain` if every station has constant servers, and refuses no job.
    """

    def __init__(self, view: View) -> None:
        self.view, self.hub_routing = view, _hub_routing(view)
        self.stations, self.chains = np.array(view.station_of[:-1]), np.array(view.chain_of)
        self.populations = np.array([chain.population or 0 for chain in view.chains])
        self.matrix = np.zeros((view.size, len(view.chains)), np.longdouble)
        np.add.at(self.matrix, (self.stations, self.chains), view.loads)
        self.visiting = (self.matrix > 0) @ self.populations
        self.room, self.curves = view.room.copy(), {}
        self.holds = Blocking.BAS in view.mechanisms and bool((view.room < self.visiting).any())
        has_curve = [any(view.filters[p] or view.speed(p) for p in own) for own in view.at]
        self.is_plain = not (
            self.hub_routing or any(has_curve) or (self.room < self.visiting).any()
        )
        for i in np.flatnonzero(self.visiting).tolist():
            if self.hub_routing or self.holds or has_curve[i]:
                logs, feasible = self.tables[i].weights
                self.room[i] = most = np.flatnonzero(feasible).max(initial=0)
                self.curves[i] = np.exp(np.diff(logs[: most + 1])) if most else np.ones(1)
        self.layout = self.laid_out()

    def laid_out(self, *apart: int) -> Layout:
        view = self.view
        return Layout.of(self.matrix, self.populations, view.servers, self.room, self.curves, apart)

    @cached_property
    def tables(self) -> list[StationTable]:
        view, tables = self.view, []
        for i, own in timed(enumerate(view.at)):
            extra = extra_room(view, i) if Blocking.BAS in view.mechanisms else 0
            most = min(view.most_at[i] + extra, int(self.visiting[i]))
            tables.append(StationTable(view, i, [own], [most], self.hub_routing))
        return tables

    @cached_property
    def _entries(self) -> tuple[list[Term], list[tuple[ledger.Term, int]]]:
        """The problem's terms, and the place of each of the ledger's among them.

        A mean over the jobs of a pair is its load times a sum with one job fewer. At the delay
        that sum is the throughput, which has the place -1, unless another station has a say.
        """
        if self.is_plain:
            return [], []
        book, rewards = ledger.Ledger(self.view, self.tables), _Rewards(self)
        places: dict[tuple[int, int], int] = {(id(None), id(None)): -1}
        terms: list[Term] = []
        entries = []
        for entry in timed(book.terms()):
            if not self.populations[self.chains[entry.pair]]:
                continue
            assert entry.kind is not None
            i, admission = self.view.station_of[entry.pair], entry.admission
            is_own = admission is not None and self.view.station_of[admission.pair] == i
            first = rewards.sending(book, i, entry.kind, admission if is_own else None)
            second = rewards.receiving(book, admission) if admission and not is_own else None
            if (key := (id(first), id(second))) not in places:
                places[key] = len(terms)
                terms.append(Term(first, second) if first else Term(second))  # type: ignore[arg-type]
            entries.append((entry, places[key]))
        return terms, entries

    @property
    def terms(self) -> list[Term]:
        return self._entries[0]

    def totals(self, solution: Solution) -> tuple[Totals, dict[tuple[int, int], Any]]:
        """Those of the pairs, and the chances of the `Ledger` that jobs are blocked."""
        view = self.view
        throughputs, queues = self.layout.spread(solution, self.matrix)
        if self.is_plain:
            return self.plain_totals(throughputs, queues), {}
        book = ledger.Ledger(view, self.tables)
        means = np.zeros((len(solution.means) + 1, len(throughputs)), np.longdouble)
        means[:-1, self.layout.classes], means[-1] = solution.means, throughputs
        for (total, p, _, scale, *_), place in self._entries[1]:
            book.totals[total][p] += scale * view.loads[p] * means[place, self.chains[p]]
        return book.totals, book.close()

    def plain_totals(self, throughputs: Array, queues: Array) -> Totals:
        """From those of the chains."""
        loads, at = self.view.loads, (self.stations, self.chains)
        busy = loads * throughputs[self.chains]
        shares = loads / np.where(loads > 0, self.matrix[at], 1)
        totals = {"jobs": queues[at] * shares, "busy": busy, "useful": busy, "wasted": 0 * busy}
        return totals | {"leaving": busy * self.view.rates, "lost": 0 * busy}


class _Rewards:
    """Equal rewards of one station are one object, and like stations share their values."""

    def __init__(self, demands: Demands) -> None:
        self.demands, self.problem = demands, demands.layout.problem
        self.places = {i: k for k, i in enumerate(demands.layout.queues.tolist())}
        self.most = self.problem.most
        self._quantities: dict[Hashable, list[Array]] = {}
        self._by_key: dict[Hashable, Reward] = {}
        self._distinct: dict[int, list[Reward]] = {}

    def _reward(self, key: Hashable, k: int, values: Array) -> Reward:
        known = self._distinct.setdefault(k, [])
        found = next((own for own in known if (own.values == values).all()), None)
        if found is None:
            known.append(found := Reward(k, values))
        self._by_key[key] = found
        return found

    def sending(
        self, book: ledger.Ledger, i: int, kind: int, admission: ledger.Admission | None
    ) -> Reward | None:
        """What one more job at i finds there, for each unit of its load. At the delay that is 1."""
        if (key := ("sending", i, kind, admission)) in self._by_key or i not in self.places:
            return self._by_key.get(key)
        table, k = book.tables[i], self.places[i]
        if table.likeness not in self._quantities:
            self._quantities[table.likeness] = ledger.quantities(table, 0, table.total)
        values = self._quantities[table.likeness][kind]
        values = values * book.admitted(admission) if admission else values
        most = int(self.most[k])
        after = values[1 : most + 1] * self.problem.ratios(k, most)
        return self._reward(key, k, np.append(after, 0))

    def receiving(self, book: ledger.Ledger, admission: ledger.Admission) -> Reward:
        if admission in self._by_key:
            return self._by_key[admission]
        k = self.places[self.demands.view.station_of[admission.pair]]
        return self._reward(admission, k, book.admitted(admission)[: self.most[k] + 1])
