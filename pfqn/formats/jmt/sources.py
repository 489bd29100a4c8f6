"""JSIM's sources: an independent stream of jobs for each open class."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from fractions import Fraction
from typing import Any

from pfqn.formats.jmt.elements import Pair, plain
from pfqn.formats.jmt.paths import Paths
from pfqn.formats.jmt.times import Law, as_service, law_of


class Sources:
    """`held` are those that BAS can block.

    JMT draws a source's next job when it sends the last one on. So a blocked source is a
    saturated station for each class, and one place in which a job waits for its destination.
    """

    def __init__(self, paths: Paths, held: Collection[str]) -> None:
        self.paths, self.held = paths, held
        self.rates: dict[Pair, Fraction] = defaultdict(Fraction)
        self.laws: dict[Pair, Law] = {}
        self.saturated: dict[Pair, Law] = {}
        # These send some jobs straight to a sink.
        self.bypassed: set[str] = set()
        streams = {
            (name, job_class): self._law(name, job_class)
            for name, node in paths.nodes.items()
            for job_class in (paths.classes if node.is_source else ())
            if node.service(job_class).parts and not paths.is_closed(job_class)
        }
        self._made = {pair: streams.pop(pair) for pair in list(streams) if pair[0] in held}
        # Poisson streams go first: any other that would come to the same pair keeps its node.
        for pair in sorted(streams, key=lambda own: "rate" not in streams[own]):
            self._place(pair, streams[pair])

    def _law(self, name: str, job_class: str) -> Law:
        node, findings = self.paths.nodes[name], self.paths.findings
        if (strategy := node.service(job_class)).kind == "ServiceTimeStrategy":
            return law_of(strategy, findings)
        findings.lacks(node.key, f"arrivals by {strategy.kind}", "Give a distribution.")
        return {}

    def _place(self, pair: Pair, law: Law) -> None:
        paths = self.paths
        shares = {pair: Fraction(1)} if pair[0] in paths.kept else paths.onward(pair)
        if "rate" in law:
            self.bypassed.update(pair[0] for name, _ in shares if paths.is_exit(name))
            for end, share in shares.items():
                self.rates[end] += share * Fraction(repr(law["rate"]))
        elif len(paths.classes) == 1 and pair not in shares:
            self.saturated[pair] = law  # the compiled chain and the closed forms take this
        elif len(shares) == 1 and not any(
            own in self.rates or own in self.laws or paths.is_exit(own[0]) for own in shares
        ):
            self.laws[next(iter(shares))] = law
        else:
            paths.needed.add(pair[0])

    @property
    def starts(self) -> list[Pair]:
        return [*self.saturated, *self._made, *self.rates, *self.laws]

    def arrivals(self, pair: Pair) -> dict[str, Any]:
        if pair in self.laws:
            return {"arrivals": self.laws[pair]}
        return {"arrival_rate": plain(self.rates[pair])} if pair in self.rates else {}

    def makers(self) -> dict[str, dict[str, Any]]:
        """The saturated stations before the sources that are held."""
        return {
            self.paths.unused(f"{name} ({job_class})"): {
                "saturated": True,
                "source": True,
                "blocking": "BAS",
                "classes": {job_class: as_service(law) | {"routing": name}},
            }
            for (name, job_class), law in self._made.items()
        }
