"""A saturated line and its reverse, in which each buffer stays between the same two stations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.conditions import has_no_regions, nowhere, repeats_service
from pfqn.catalog.form import Verdict, condition
from pfqn.equivalence.conditions import are_plain, has_no_classes
from pfqn.equivalence.mapping import affine
from pfqn.equivalence.rule import THROUGHPUTS, Counts, Rule, Step, always, edited, with_room
from pfqn.equivalence.shifts import SAME_CHAIN
from pfqn.errors import NotApplicableError
from pfqn.model.features import BASIC, support
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.network import Network
from pfqn.model.schema import EXIT
from pfqn.numerics.arithmetic import Array
from pfqn.results import Figures, Law, Result, Stations
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


def _order(view: View) -> list[int]:
    """The stations along the flow, from the first entry, where each has one destination."""
    order = view.entries[:1]
    while len(order) <= view.size and (following := int(view.targets[order[-1]])) < view.size:
        order.append(following)
    return order


@condition("a saturated line with finite buffers")
def is_saturated_line(view: View) -> Verdict:
    is_line = len(view.entries) == 1 and view.size > 1 and (view.destinations == 1).all()
    if not is_line or view.limits or not view.stations[view.entries[0]].saturated:
        return False, "it is not one line behind a saturated station"
    unlimited = view.room >= UNLIMITED
    unlimited[view.entries] = False
    return nowhere(view, unlimited, "it is one", "{} has no capacity")


@condition("single servers that take one job at a time, with independent service times")
def serve_in_turn(view: View) -> Verdict:
    odd = [
        bool(s.rate_factors or s.acceptance)
        or s.discipline is not Discipline.FCFS
        or not (s.service and s.service.is_renewal())
        for s in view.stations
    ]
    return nowhere(view, np.array(odd) | (view.servers > 1), "it is so", "{} does not")


@condition("BAS throughout, or BBS-SO or BBS-O throughout")
def blocks_in_one_way(view: View) -> Verdict:
    kinds = view.uses(Blocking.BAS), view.uses(Blocking.BBS_SO, Blocking.BBS_O)
    found = any(own[view.refusable].all() for own in kinds)
    return found, "it is so" if found else "another mechanism is used"


def _reversed(view: View, blocking: Blocking | None) -> Network:
    order = _order(view)
    first, last = (view.names[i] for i in (order[0], order[-1]))
    changes: dict[str, dict[str, Any]] = {name: {"blocking": None} for name in view.names}
    for i, j in pairwise(order):
        changes[view.names[i]] |= with_room(int(view.room[j]))
        changes[view.names[j]]["routing"] = FrozenMap({view.names[i]: 1})
    changes[first] |= {"saturated": False, "source": False, "routing": FrozenMap({EXIT: 1})}
    changes[last] |= {"saturated": True} | with_room(view.stations[order[0]].capacity)
    return edited(view.network, changes, blocking=blocking)


def _throughputs_alone(_: Any) -> Any:
    raise NotApplicableError(
        "A line and its reverse share their throughput, and neither states nor other measures.\n"
        "  Solve the line itself."
    )


def _reverse(view: View) -> Step:
    network = _reversed(view, view.mechanisms[view.entries[0]])
    refuse = _throughputs_alone
    return Step(network, REVERSE_LINE.preserves, forth=refuse, back=refuse, undo=refuse)


class MovedLaw(NamedTuple):
    """Station i has the jobs that station `places[i]` has under `law`."""

    law: Law
    places: Sequence[int]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self.law.distribution(self.places[station])

    def probability(self, counts: dict[int, int]) -> Any:
        return self.law.probability({self.places[i]: n for i, n in counts.items()})


def _holes(view: View) -> Step:
    """A station's free places are jobs at its sender. The two saturated stations hold one job."""
    order = _order(view)
    places = dict(zip(order, [order[-1], *order[:-1]], strict=True))
    totals = np.where(view.room < UNLIMITED, view.room, 0)
    totals[order[0]] = 2
    pairs = [(view.names[i], view.names[j], int(totals[i])) for i, j in places.items()]
    used = view.mechanisms[order[0]]
    return Step(
        _reversed(view, Blocking.BBS_SO if used is Blocking.BBS_SNO else used),
        SAME_CHAIN,
        partial(_complemented, pairs),
        partial(_with_jobs, view, [places[i] for i in range(view.size)], totals),
        partial(_complemented, [(new, old, total) for old, new, total in pairs]),
    )


def _complemented(pairs: list[tuple[str, str, int]], counts: Counts) -> Counts:
    return Counts({new: total - counts.jobs[old] for old, new, total in pairs})


def _with_jobs(view: View, places: list[int], totals: Array, result: Result) -> Result:
    found = result.stations
    figures = Figures({name: column[places] for name, column in found.columns.items()})
    moved = replace(result, stations=Stations(view.names, figures, MovedLaw(found.law, places)))
    return affine(view, totals, -1, totals > 0, moved)


REVERSE_LINE: Rule = Rule(
    name="reverse-line",
    source="Yamazaki and Sakasegawa 1975; Muth 1979",
    summary="a saturated line run backwards, with any service times",
    preserves=(THROUGHPUTS,),
    conditions=(
        has_no_classes,
        has_no_regions,
        is_saturated_line,
        serve_in_turn,
        blocks_in_one_way,
    ),
    apply=_reverse,
    # Such failures only lengthen each service, independently of all others.
    supports=BASIC | support("stations.", "mtbf mttr"),
    is_general=always,
)
LINE_HOLES = Rule(
    name="line-holes",
    source="Ammar and Gershwin 1981",
    summary="the reversed saturated line under BBS or RS, whose jobs are the free places",
    preserves=SAME_CHAIN,
    conditions=(has_no_classes, has_no_regions, is_saturated_line, repeats_service, are_plain),
    apply=_holes,
    supports=BASIC,
    is_general=always,
)
