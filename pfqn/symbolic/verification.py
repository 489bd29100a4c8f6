"""`pfqn.verify`"""

from __future__ import annotations

import gc
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.structure.stations import UNLIMITED
from pfqn.symbolic.assumptions import texts_of
from pfqn.symbolic.candidates import Formula, candidate_of
from pfqn.symbolic.finite import verify_finite
from pfqn.symbolic.general import verify_general
from pfqn.symbolic.process_claims import verify_process
from pfqn.symbolic.setting import Setting, deciding
from pfqn.symbolic.verdict import Verdict

_RATES = (".rate", ".mean", ".arrival_rate")


@contextmanager
def _uncollected() -> Iterator[None]:
    """A chain is millions of tuples with no cycles, and looking for some takes a third longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_uncollected()
def verify(
    network: Network | Process,
    factors: Mapping[str, Formula] | Callable[..., Formula] | str | None = None,
    total: Formula | None = None,
    general: bool = False,
    assume: str | Iterable[str] | None = None,
    time_limit: float | None = None,
    weight: Formula | Callable[..., Formula] | None = None,
) -> Verdict:
    """Prove or refute that π ∝ total(n) · Π factor_i(n_i) is the stationary distribution.

    Args:
        network: A `Network` or a `Process`. A parameter with no value is a positive symbol.
        factors: An expression for each station or count, in `n` and the parameters, and for a
            station also `n[CLASS]` and the visit ratio `x`; or a function of the job counts; or the
            name of a form. For a network, by default the form that the catalog finds.
        total: An expression in `n`, the jobs in the whole network.
        general: Make the claim for every population and all capacities; for a process, for every
            value of the whole parameters that limit its counts.
        assume: Conditions on the parameters, such as "a > b"; with `general`, also on the sizes,
            which in a network are `N`, `H`, `B_STATION`, `B_min`, `B_max` and `B_sum`.
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.
        weight: In place of factors, any expression in the counts, or a function of the state.

    Returns:
        `holds` is the answer, and `scope` says what it covers. If it is no, there is a
        `counterexample`. A general yes has a `proof`, to print or to write as LaTeX.

    Raises:
        NotApplicableError, TimeLimitError: The question stays undecided.

    Example:
        >>> loop = pfqn.cyclic(["a", "b"], capacities=2, population=3, blocking="RS-RD")
        >>> pfqn.verify(loop, {"s1": "a**-n", "s2": "b**-n"}, general=True).holds
        True
        >>> pfqn.verify(loop, {"s1": "a**n", "s2": "b**n"}).holds
        False

    Source:
        Global balance, in exact arithmetic; see docs/proofs.md.
    """
    with deciding(time_limit) as budget:
        if isinstance(network, Process):
            return verify_process(network, (factors, total, weight), general, assume, budget)
        assume = texts_of(assume)
        setting = Setting(network, assume, budget, general)
        given = factors, total, weight, assume
        if general and (verdict := _for_any_rates(network, given, budget)):
            return verdict
        candidate = candidate_of(setting, factors, total, weight)
        # With no capacity at all, the general claim is the only one.
        if general or (not setting.is_finite and setting.view.room.min() == UNLIMITED):
            return verify_general(setting, candidate, given)
        if setting.assumptions.on_sizes:
            fault = Fault("assume", "the sizes are given.", "Use `general` to let them vary.")
            raise ModelError(fault)
        return verify_finite(setting, candidate)


def _for_any_rates(network: Network, given: tuple[Any, ...], budget: Budget) -> Verdict | None:
    """A general claim with symbols for the parameters that are nothing but rates, if it holds."""
    *formulas, assume = given
    others = {word for text in assume for word in re.findall(r"\w+", text)}
    rates: set[str] = set()
    for key, own in network.expressions():
        is_rate = key.startswith("stations.") and key.endswith(_RATES) and own.tree.op == "name"
        (rates if is_rate else others).update(own.names)
    values = network.scope.values
    rates = {k for k in rates - others if isinstance(values.get(k), Fraction) and values[k] > 0}
    if not rates:
        return None
    kept = FrozenMap({name: own for name, own in network.parameters.items() if name not in rates})
    with suppress(ModelError, NotApplicableError):
        setting = Setting(replace(network, parameters=kept), assume, budget, general=True)
        return verify_general(setting, candidate_of(setting, *formulas), given)
    return None
