"""Results as figures. Importing this is slow."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from pfqn.display.figures import MOST_CURVES, Picture, draw_curves, label, panels
from pfqn.results.shares import COLOURS, distributions_of, shares_of, trimmed
from pfqn.results.stations import Stations

_MOST_NAMES = 120


def stations_figure(stations: Stations, delays: frozenset[str], title: str) -> Picture:
    """How the servers spend their time, beside the distributions of the longest queues."""
    names, shares = list(stations), shares_of(stations, delays)
    figure, (left, right) = panels(title, 2, min(20, max(4, 0.16 * len(names))))
    rows, step = np.arange(len(names)), 1 + len(names) // _MOST_NAMES
    for k, (kind, colour) in enumerate(COLOURS.items()):
        start = shares[:, :k].sum(axis=1)
        if step == 1:
            left.barh(rows, shares[:, k], left=start, color=colour, label=kind)
        else:  # a bar for each would take minutes
            end = start + shares[:, k]
            left.fill_betweenx(rows, start, end, step="mid", color=colour, label=kind, lw=0)
    left.set_yticks(rows[::step], [label(name, 30) for name in names[::step]])
    left.set(xlabel="share of the servers", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    left.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    _draw_distributions(right, "jobs", distributions_of(stations, MOST_CURVES))
    return figure


def counts_figure(counts: Mapping[str, Any], title: str) -> Picture:
    """The distributions of the first few counts of a process."""
    figure, (axes,) = panels(title, 1)
    shown = islice(counts.items(), MOST_CURVES)
    _draw_distributions(
        axes, "count", {name: trimmed(own.distribution.astype(float)) for name, own in shown}
    )
    return figure


def _draw_distributions(axes: Any, noun: str, distributions: Mapping[str, Any]) -> None:
    curves = {name: (np.arange(len(own)), own) for name, own in distributions.items()}
    draw_curves(axes, noun, "probability", curves)
    if not curves:
        axes.text(0.5, 0.5, "The method gives no distributions.", ha="center")
