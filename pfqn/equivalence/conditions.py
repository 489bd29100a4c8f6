"""Conditions that several rules share."""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import not_exponential, nowhere
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.model.arithmetic import Flags
from pfqn.model.topology import is_cycle as goes_round


@condition("no classes")
def has_no_classes(subject: Subject) -> Verdict:
    return (
        not subject.layout.network.classes,
        f"the model names {len(subject.layout.network.classes)}",
    )


@condition("routing")
def has_routing(subject: Subject) -> Verdict:
    return (
        subject.layout.has_routing,
        "it is given" if subject.layout.has_routing else "it has visits",
    )


@condition("a cycle")
def is_cycle(subject: Subject) -> Verdict:
    found = goes_round(subject.layout)
    return found, "it is one" if found else "it is open, or a station has several destinations"


def is_plain(subject: Subject) -> Flags:
    """One exponential server of constant rate, which refuses only when it is full."""
    layout = subject.layout
    curved = [
        any(own.rate_factors or own.acceptance for own in (s, *s.classes.values()))
        for s in layout.stations
    ]
    plain: Flags = (layout.servers == 1) & ~np.array(curved) & ~not_exponential(subject)
    return plain


@condition("single exponential servers of constant rate")
def are_plain(subject: Subject) -> Verdict:
    return nowhere(subject.layout, ~is_plain(subject), "at every station", "{} has more than that")
