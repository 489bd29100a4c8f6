"""`pfqn.verify`"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pfqn.errors import Fault, ModelError
from pfqn.model.network import Network
from pfqn.structure.stations import UNLIMITED
from pfqn.symbolic.candidates import candidate_of
from pfqn.symbolic.finite import verify_finite
from pfqn.symbolic.general import verify_general
from pfqn.symbolic.instances import Instances
from pfqn.symbolic.setting import Setting, deciding
from pfqn.symbolic.verdict import Verdict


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
    network: Network,
    factors: Any = None,
    total: Any = None,
    general: bool = False,
    assume: Any = None,
    time_limit: float | None = None,
) -> Verdict:
    """Whether π ∝ total(n) · Π factor_i(n_i) meets global balance.

    `factors` has an expression for each station; or is a function of the job counts, or the name
    of a form. By default it is the catalog's. With `general`, the claim is for all sizes that meet
    `assume`. Raises `NotApplicableError` or `TimeLimitError` where it stays undecided.
    """
    with deciding(time_limit) as budget:
        setting = Setting(network, assume, budget, general)
        candidate = candidate_of(setting, factors, total)
        # With no capacity at all, the general claim is the only one.
        if general or (not setting.is_finite and setting.view.room.min() == UNLIMITED):
            return verify_general(Instances(setting, candidate, factors, total, assume))
        if setting.assumptions.on_sizes:
            fault = Fault("assume", "the sizes are given.", "Use `general` to let them vary.")
            raise ModelError(fault)
        return verify_finite(setting, candidate)
