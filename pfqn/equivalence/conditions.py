"""Conditions that several rules share."""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import not_exponential, nowhere
from pfqn.catalog.form import Verdict, condition
from pfqn.numerics.arithmetic import Flags
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding


@condition("no classes")
def has_no_classes(view: View) -> Verdict:
    return (
        not view.network.classes,
        f"the model names {len(view.network.classes)}",
    )


@condition("routing")
def has_routing(view: View) -> Verdict:
    return (
        view.has_routing,
        "it is given" if view.has_routing else "it has visits",
    )


@condition("a cycle")
def is_cycle(view: View) -> Verdict:
    found = view.is_cycle
    return found, "it is one" if found else "it is open, or a station has several destinations"


@finding
def is_plain(view: View) -> Flags:
    """One exponential server of constant rate, which refuses only when it is full."""
    curved = [
        any(own.rate_factors or own.acceptance for own in (s, *s.classes.values()))
        for s in view.stations
    ]
    plain: Flags = (view.servers == 1) & ~np.array(curved) & ~not_exponential(view)
    return plain


@condition("single exponential servers of constant rate")
def are_plain(view: View) -> Verdict:
    return nowhere(view, ~is_plain(view), "at every station", "{} has more than that")


@finding
def has_limit(view: View) -> Flags:
    """The stations that could refuse a job if there were more jobs, or fewer places."""
    has_curve = np.array([station.acceptance is not None for station in view.stations])
    found: Flags = (view.room < UNLIMITED) | has_curve | view.limits_classes
    return found


def limited_arcs(view: View) -> Flags:
    """The moves to those stations."""
    found: Flags = view.moves & np.append(has_limit(view), False)[view.targets]
    return found
