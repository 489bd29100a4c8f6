"""`--report`: what the page shows beyond a solution is found here, a few seconds for each part."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pfqn.cli.options import emit
from pfqn.cli.sensitivity import by_speed, speed_names
from pfqn.errors import NotApplicableError, PfqnError, PfqnWarning
from pfqn.model.network import Network
from pfqn.numerics.budget import Budget
from pfqn.planner import solve, times
from pfqn.report.page import report_page
from pfqn.report.parts import Section, paragraph
from pfqn.report.sections import allocation_html, percentiles_html, speeds_html
from pfqn.results import Result
from pfqn.results.duration import Duration
from pfqn.studies.designs import Allocation
from pfqn.studies.sensitivity import sensitivity

_SECONDS_FOR_A_PART, _SECONDS_FOR_A_SOLVE = 3.0, 10.0
_PRECISION = 0.03


class Reporter:
    """`budget` is what the user's time limit leaves."""

    def __init__(self, options: Namespace, budget: Budget) -> None:
        self.options, self.budget = options, budget

    def _limits(self, seconds: float) -> dict[str, Any]:
        return {
            "threads": self.options.threads,
            "max_memory": self.options.max_memory,
            "time_limit": min(seconds, self.budget.seconds),
        }

    def _sampling(self) -> dict[str, Any]:
        return {"exact": self.options.exact, "seed": self.options.seed}

    def _part(self, what: str, command: str, find: Callable[[dict[str, Any]], str]) -> str:
        """What cannot be had soon is left out, with the reason."""
        limits, reason = self._limits(_SECONDS_FOR_A_PART), "The time limit has passed."
        if limits["time_limit"] > 0:
            try:
                # A simulation may take all of its time, and its figures take little.
                with Budget.of(time_limit=limits["time_limit"] + 0.5).enforced(what):
                    return find(limits)
            except PfqnError as error:
                reason = str(error).partition("\n")[0]
        return paragraph(f"{what} is left out. {reason} See the command pfqn {command}.")

    def _time(self, unit: str | None, find: Callable[..., Duration], limits: dict[str, Any]) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PfqnWarning)
            found = find(**limits, **self._sampling(), precision=_PRECISION)
            figures = found.figures()
        if not found.exact and len(figures["mean"]) == 1:
            raise NotApplicableError("A short simulation gave no intervals.")
        how = f"{found.method}, {'exact' if found.exact else 'approximate'}"
        return percentiles_html(found.heading, figures, how, unit)

    def _percentiles(self, network: Network, result: Result) -> str:
        wanted: dict[str, Callable[..., Duration]] = {}
        if not network.is_closed:
            wanted["The time through the network"] = partial(times.sojourn_time, network)
        elif start := result.system.reference:
            wanted["The cycle time"] = partial(times.cycle_time, network, start)
        if (slowest := result.bottleneck) and not network.stations[slowest].saturated:
            wanted["The wait at the bottleneck"] = partial(times.waiting_time, network, slowest)
        return "".join(
            self._part(what, "times", partial(self._time, network.time_unit, find))
            for what, find in wanted.items()
        )

    def write(self, network: Network, result: Result, *first: Section) -> None:
        def speeds(limits: dict[str, Any]) -> str:
            found = sensitivity(network, speed_names(network), **limits)
            return speeds_html(*by_speed(network, found))

        ranking = paragraph("The ranking is left out, since it needs an exact solution.")
        if result.exact:
            ranking = self._part("The ranking", "sensitivity", speeds)
        later = [
            Section("Percentiles", self._percentiles(network, result)),
            Section("Where more speed buys the most", ranking),
        ]
        page = report_page(network, result, first, [own for own in later if own.html])
        emit(page, self.options.report, exact=True)

    def _solved(self, network: Network) -> Result:
        limits = self._limits(_SECONDS_FOR_A_SOLVE)
        limits["time_limit"] = max(limits["time_limit"], 0.4)
        result: Result = solve(network, self.options.method, **limits, **self._sampling())
        return result

    def write_allocation(self, found: Allocation) -> None:
        results = {"after": self._solved(found.network)}
        if found.before and found.before.reason is None:
            with suppress(PfqnError):
                results = {"before": self._solved(found.before.network)} | results
        html = allocation_html(found.summary(), results)
        self.write(found.network, results["after"], Section("Before and after", html))
