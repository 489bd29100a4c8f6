"""A network as the arrays of `_kernels/simulation/simulator.pyx`."""

from __future__ import annotations

import numpy as np

from pfqn._kernels.markov.events import ORDERS
from pfqn.dynamics.programs import Programs
from pfqn.dynamics.quantities import Quantities
from pfqn.markov.encoding import BAS, reaction_of
from pfqn.model.mechanisms import DRAWS_FIRST, Blocking, Discipline
from pfqn.simulation.samplers import sampler_of
from pfqn.structure.scaling import Allowed

UNORDERED, RANDOM, _, FIFO, LIFO = ORDERS
_CLOCK = 3  # its column
_MOST_BINS = 4096
_ALL_BINS = 200_000


class Plan:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.view = quantities, quantities.view
        view = self.view
        self.programs = Programs(quantities, list)
        self.fields = np.array([(p, 0, 2**62 - 1) for p in view.pairs], np.int64)
        self.bins = min(max(view.most_at) + 2, _MOST_BINS, max(16, _ALL_BINS // view.size))
        self._arcs: list[tuple[int, ...]] = []
        self._chances: list[float] = []
        self._laws: list[float] = []
        spans = [self._add_routes(p) for p in view.pairs]
        rates, entries = quantities.arrival_rates, []
        for chain in view.chains:
            first = len(self._arcs)
            for q in (q for q in chain.pairs if q in rates):
                self._add_arc(view.pair_count, q, rates[q])
            entries.append((first, len(self._arcs)))
        self.arrivals = entries[0][0], len(self._arcs)
        owners: dict[str, int] = {}
        pairs = [self._pair(p, spans[p], entries[view.chain_of[p]], owners) for p in view.pairs]
        self.pairs = np.array([*pairs, (view.size, *[0] * 16)], np.int64)
        self.arcs, self.chances = np.array(self._arcs, np.int64), np.array(self._chances)
        self.laws = np.array(self._laws)
        self.swaps = view.network.deadlock == "swap"
        far = bool(view.region_pairs) or bool(view.server_not_occupied.any())
        self.is_local = not (far or view.limits_classes.any() or view.refuses_at_random.any())
        controlled = any(view.arrival_control(p) or view.departure_control(p) for p in view.pairs)
        self.is_coupled = far or controlled or bool(view.adaptive.any())
        self._add_stations(pairs)
        # At the start the first class is served first, as in the exact chain.
        stacks = [station.discipline is Discipline.LCFS_PR for station in view.stations]
        self.joining = [p for i, own in enumerate(view.at) for p in own[:: -1 if stacks[i] else 1]]

    def _add_routes(self, p: int) -> tuple[int, int]:
        first, adaptive = len(self._arcs), self.view.is_adaptive(p)
        routing = {} if adaptive else self.quantities.routing(p, ())
        for q, share in self.view.routes[p].items():
            self._add_arc(
                p, q, routing.get(q, 0), self.programs.share(p, share) if adaptive else -1
            )
        return first, len(self._arcs)

    def _add_arc(self, p: int, q: int, chance: float, program: int = -1) -> None:
        scalings = self.programs.span(self.view.admission(p, q))
        self._arcs.append((p, q, self.view.must_have_room(p, q), program, *scalings))
        self._chances.append(float(chance))

    def _pair(
        self, p: int, arcs: tuple[int, int], entries: tuple[int, int], owners: dict[str, int]
    ) -> tuple[int, ...]:
        view, span, service = self.view, self.programs.span, self.view.service(p)
        mechanism = view.mechanisms[view.station_of[p]]
        kind, law = sampler_of(service, self.quantities.scope)
        is_shared = not (service.is_renewal() or service.is_exponential(self.quantities.scope))
        clock = owners.setdefault(view.key(p, "service"), p) if is_shared else -1
        self._laws += law
        controls = view.departure_control
        return (
            *(
                view.station_of[p],
                kind,
                len(self._laws) - len(law),
                clock,
                mechanism in DRAWS_FIRST,
            ),
            *arcs,
            *entries,
            *span(view.speed(p)),
            *span(controls(p) if mechanism is Blocking.STOP else ()),
            *span(controls(p, Allowed.PROBABILITY) if mechanism is Blocking.RECIRCULATE else ()),
            *span(view.arrival_control(p) if p in view.arrivals else ()),
        )

    def _add_stations(self, pairs: list[tuple[int, ...]]) -> None:
        view = self.view
        reactions = [reaction_of(mechanism) for mechanism in view.mechanisms]
        readers: list[list[int]] = [[] for _ in range(view.size)]
        for i, j in view.arc_list(view.refusable_arcs):
            readers[j] += [i] * (reactions[i] < BAS)
        rows, senders = [], [0]
        for i, station in enumerate(view.stations):
            own, servers = view.at[i], int(view.servers[i])
            shares = station.discipline is Discipline.PS
            order = {Discipline.LCFS_PR: LIFO, Discipline.RAND: RANDOM}.get(
                station.discipline, FIFO
            )
            order = FIFO if servers >= view.most_at[i] else order
            order = UNORDERED if len(own) == 1 and order != LIFO else order
            closes = view.targets[view.senders == i][0] if view.server_not_occupied[i] else -1
            recirculates, is_read = (
                view.mechanisms[i] is Blocking.RECIRCULATE,
                any(view.filters[p] for p in own),
            )
            limits = servers, int(view.room[i]), closes, reactions[i], recirculates, order, shares
            queue, span = (
                0 if view.region_pairs else i,
                (len(senders), len(senders) + len(readers[i])),
            )
            is_plain = (
                order == UNORDERED
                and servers == 1
                and not (shares or self.is_coupled or view.speed(own[0]))
                and (reactions[i] >= BAS or not view.refusable[i])
                and pairs[own[0]][_CLOCK] < 0
            )
            place = own[0] if own else 0
            rows.append((*limits, station.saturated, queue, place, is_read, is_plain, *span))
            senders += readers[i]
        self.stations, self.senders = np.array(rows, np.int64), np.array(senders, np.int64)
