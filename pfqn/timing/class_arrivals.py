"""The arrival theorem under rejection blocking, with classes.

In the product form, π(k + e_p) times the rate of service at the pair p is x_p b_p(k) g(k) / G,
where k are the other jobs, x_p is the visit ratio and b_p the acceptance. So the flow from p to q
that leaves k behind is

    x_p P_pq b_p(k) b_q(k) g(k) / G,

and that of the attempts is the same without b_q. The k have one job fewer in a closed chain of p.
From outside, x_p P_pq b_p is the arrival rate.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from pfqn.catalog.conditions import acts_as_repeated_service
from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.law import LatticeLaw
from pfqn.productform.lattice.solver import engine_of
from pfqn.productform.lattice.widths import DOUBLE, Width
from pfqn.structure.stability import require_capacity
from pfqn.structure.view import View

Counts = tuple[int, ...]
_LOG_NEGLECTED = math.log(1e-30)
_MOST_LISTED = 5000


def holds_with_classes(view: View) -> bool:
    """Nothing but a station's own counts may decide whether it takes a job."""
    is_controlled = any(view.arrival_control(p) or view.departure_control(p) for p in view.pairs)
    if not view.has_routing or view.adaptive.any() or view.regions or is_controlled:
        return False
    switches = (
        q for p in view.pairs for q in view.routes[p] if q != p and q in view.at[view.station_of[p]]
    )
    if any(view.filters[q] for q in switches) or not acts_as_repeated_service(view).all():
        return False
    form = form_of(view, Property.ARRIVAL_THEOREM)
    return form is not None and Property.HOLES not in form.properties


class _Weighted(LatticeLaw):
    """A product form in which the tables of some stations are multiplied by `values`."""

    def __init__(self, engine: Engine, values: Mapping[int, Array]) -> None:
        super().__init__(engine.view, lambda *_: engine)
        self.engine, self.factors = engine, list(engine.factors)
        self.scales = {i: engine.factors[i].mean(own) for i, own in values.items()}
        for i, own in values.items():
            factor = self.factors[i] = copy(engine.factors[i])
            joint = np.where(factor.conditional > 0, factor.conditional * own, 0)
            means = np.where(self.scales[i] > 0, self.scales[i], 1)[:, None]
            factor.conditional = (joint.reshape(len(means), -1) / means).reshape(joint.shape)
        self.total = engine.total(scales=self.scales)
        if self.total > 0:
            engine.require_range(self.total, self.total)

    @property
    def log_weight(self) -> Any:
        return self.engine.log_scale + np.log(self.total) if self.total > 0 else -np.inf

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        question = Question(station, lambda rows, weights: (rows, weights))
        rows, weights = self.engine.ask({0: question}, scales=self.scales)[0]
        return self._marginal(self.factors[station], rows, weights / self.total, job_class)

    def probability(self, counts: dict[int, int]) -> Any:
        scales = {i: self.factors[i].holding(n) * self.scales.get(i, 1) for i, n in counts.items()}
        return self.engine.total(scales=self.scales | scales) / self.total


class ClassArrivals(Mapping[Counts, float]):
    """What a job finds as it enters one of some pairs of a station. Senders are mixed by flow."""

    def __init__(self, view: View, pairs: Sequence[int], width: Width = DOUBLE) -> None:
        require_capacity(view)
        self.view, self._width, self._engines = view, width, dict[int | None, Engine]()
        flows = {(None, q): view.arrival_rates[q] for q in pairs if q in view.arrivals}
        arcs: dict[tuple[int | None, int], Any] = dict(flows.items())
        for p in (own for own in view.pairs if view.most_in[own]):
            arcs |= {(p, q): view.visits[p] * x for q, x in view.chances[p].items() if q in pairs}
        # Senders that refuse no job, and are of one chain, see the same.
        merged: dict[tuple[int | None, int | None, int, bool], Any] = defaultdict(int)
        for (sender, q), flow in arcs.items():
            chain = None if sender is None else view.chain_of[sender]
            chain = chain if chain is not None and view.chains[chain].population else None
            is_loop = sender is not None and view.station_of[sender] == view.station_of[q]
            is_limited = sender is not None and self._may_refuse(sender)
            merged[chain, sender if is_limited else None, q, is_loop] += flow
        self._laws, logs, refusals = [], [], [-np.inf]
        for (chain, sender, q, is_loop), flow in timed(merged.items()):
            engine, j = self._engine(chain), view.station_of[q]
            values = {}
            if sender is not None:
                i = view.station_of[sender]
                values[i] = engine.factors[i].table.acceptance(sender)
            if self._may_refuse(q) and not is_loop:
                table = engine.factors[j].table
                refused = _Weighted(engine, values | {j: table.refusal(q)})
                refusals.append(np.log(flow) + refused.log_weight)
                values[j] = table.acceptance(q)
            if (law := _Weighted(engine, values)).total > 0:
                self._laws.append(law)
                logs.append(np.log(flow) + law.log_weight)
        if not logs:
            raise FloatingPointError
        self._shares = np.exp(np.array(logs) - np.logaddexp.reduce(logs)).astype(float)
        self.refused = float(
            np.exp(np.logaddexp.reduce(refusals) - np.logaddexp.reduce(logs + refusals))
        )

    def _may_refuse(self, p: int) -> bool:
        view = self.view
        return bool(view.filters[p] or view.room[view.station_of[p]] < view.jobs)

    def _engine(self, chain: int | None) -> Engine:
        """That with one job fewer in a chain. Its limits are still those of the whole network."""
        if chain not in self._engines:
            _ = self.view.filters
            fewer = copy(self.view)
            for name in ("chain_bounds", "most_in", "most_at"):
                vars(fewer).pop(name, None)
            fewer.chains = [
                own._replace(population=(own.population or 0) - 1) if c == chain else own
                for c, own in enumerate(self.view.chains)
            ]
            self._engines[chain] = engine = engine_of(None, fewer, self._width, _LOG_NEGLECTED)
            engine.require_range(constant := engine.total(), constant)
        return self._engines[chain]

    def marginal(self, station: str) -> Array:
        i = self.view.number(station)
        with np.errstate(under="ignore"):
            parts = [law.distribution(i).astype(float) for law in self._laws]
        size = max(map(len, parts))
        found: Array = self._shares @ [np.pad(own, (0, size - len(own))) for own in parts]
        return np.trim_zeros(found, "b")

    def __getitem__(self, counts: Counts) -> float:
        if len(counts) != self.view.size:
            raise KeyError(counts)
        with np.errstate(under="ignore"):
            chances = [float(law.probability(dict(enumerate(counts)))) for law in self._laws]
        return float(self._shares @ chances)

    def __iter__(self) -> Iterator[Counts]:
        view, rows = self.view, [tuple[int, ...]()]
        least = sum(chain.population or 0 for chain in view.chains) - 1
        for i, most in enumerate(view.most_at):
            later = sum(view.most_at[i + 1 :])
            ranges = [
                range(max(0, least - sum(row) - later), min(most, view.jobs - 1 - sum(row)) + 1)
                for row in rows
            ]
            if sum(map(len, ranges)) > _MOST_LISTED:
                raise TooLargeError(
                    "The states are too many to list.\n  Use `marginal`, or ask for one."
                )
            rows = [(*row, n) for row, own in zip(rows, ranges, strict=True) for n in own]
        return (row for row in rows if self[row] > 0)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return "<the arrival distribution of a product form>"
