"""`pfqn.bounds`: QRF where it applies, and else the bounds that are always cheap."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from pfqn.equivalence.identities import IDENTITIES
from pfqn.errors import Fault, ModelError, NotApplicableError, TooLargeError, quote, suggestion
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.budget import Budget
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.bounding.qrf.optimum import Optimizer

BOUNDED = ("occupancy", "utilization", "throughput", "queue_length", "response_time")
# Loose bounds take this long, however short the time limit is.
_MOMENT = 0.4
_QRF_SUPPORTS = BASIC


class Bounds(dict[str, dict[str, tuple[float, float]]]):
    """[station][metric] is (lower, upper). `method` says where they come from."""

    method = "qrf"


def for_qrf(view: View) -> View:
    """With RS-RD wherever that is the same, in every measure, as a mechanism other than BAS."""
    if (
        view.refusable & ~view.uses(Blocking.BAS, Blocking.RS_RD)
    ).any() or view.server_not_occupied.any():
        step = IDENTITIES[Blocking.RS_RD].step(view)
        if not isinstance(step, str):
            return View(step.network, view.budget)
    return view


class Bounder:
    """Call it as `bounds`. It keeps the solver's bases, which speeds up models that are alike."""

    def __init__(self, keeps_bases: bool = True) -> None:
        self.keeps_bases = keeps_bases
        self.optimizer: Optimizer | None = None
        self._shares = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Bounder, (self.keeps_bases,)

    def __call__(
        self,
        network: Network,
        stations: str | Collection[str] | None = None,
        metrics: str | Collection[str] | None = None,
        time_limit: float | None = None,
        max_memory: int | str | None = None,
    ) -> Bounds:
        require_network(network)
        require_values(network)
        view = View(network, Budget.of(None, max_memory, time_limit).shared(self._shares))
        numbers, wanted = selection(view, stations, metrics)
        try:
            view.require_support(_QRF_SUPPORTS, "bounding")
            found, method = self._by_qrf(for_qrf(view), numbers, wanted), "qrf"
        except (NotApplicableError, TooLargeError) as error:
            from pfqn.bounding.cheap import cheap_bounds

            with view.budget.extended(_MOMENT).enforced("Bounding"):
                found, method = cheap_bounds(view, numbers, wanted)
            if not any(found.values()) or (
                metrics and any(len(own) < len(wanted) for own in found.values())
            ):
                raise error from None
        bounds = Bounds({view.names[i]: own for i, own in found.items()})
        bounds.method = method
        return bounds

    def _by_qrf(self, view: View, stations: list[int], metrics: list[str]) -> dict[int, Any]:
        from pfqn.bounding.qrf.model import Model
        from pfqn.bounding.qrf.optimum import Optimizer
        from pfqn.bounding.qrf.program import Program

        with view.budget.extended(_MOMENT).enforced("Setting up the linear program"):
            program = Program(Model(view))
        self.optimizer = self.optimizer or Optimizer(self.keeps_bases)
        self.optimizer.load(program)
        return self.optimizer.intervals(stations, metrics)


def bounder_with(shares: int) -> Bounder:
    """One that has one of so many shares of the memory."""
    bounder = Bounder()
    bounder._shares = shares
    return bounder


def selection(view: View, stations: Any, metrics: Any) -> tuple[list[int], list[str]]:
    wanted = _listed(metrics, BOUNDED)
    for metric in (m for m in wanted if m not in (*BOUNDED, "blocked")):
        cause = f"there is no metric {quote(metric)}."
        raise ModelError(Fault("metrics", cause, suggestion(metric, BOUNDED)))
    return [view.number(name, "stations") for name in _listed(stations, view.names)], wanted


def _listed(given: Any, default: Any) -> list[str]:
    names = (
        default if given is None else given if isinstance(given, list | tuple | set) else [given]
    )
    return list(dict.fromkeys(map(str, names)))


def bounds(
    network: Network,
    stations: str | Collection[str] | None = None,
    metrics: str | Collection[str] | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
) -> Bounds:
    """Guaranteed lower and upper bounds on the measures of a network.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        stations: One name or several. By default all.
        metrics: One or more of "occupancy", "utilization", "throughput", "queue_length",
            "response_time" and "blocked". By default all but the last.
        time_limit: Seconds. A short one can loosen the bounds, and never makes them wrong.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.

    Returns:
        `[station][metric]` is `(lower, upper)`, and `method` says where they come from.

    Example:
        >>> loop = pfqn.cyclic([1, 1, 1], capacities=2, population=4, blocking="BAS")
        >>> lower, upper = pfqn.bounds(loop, "s1", "throughput")["s1"]["throughput"]
        >>> bool(lower <= pfqn.solve(loop).stations["s1"].throughput <= upper)
        True

    Source:
        The quadratic reduction framework (QRF) of Casale, De Nitto Personé and Smirni;
        docs/approximations.md has the cheaper bounds that are used where it does not apply.
    """
    return Bounder(keeps_bases=False)(network, stations, metrics, time_limit, max_memory)
