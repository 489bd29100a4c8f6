"""The starved share of a station that is almost never idle.

As 1 less the other shares it would be rounding noise, so it is summed from the distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.numerics.arithmetic import MAX_DIGITS, Arithmetic, Array, Multiprecision
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# A smaller difference has lost too many digits, of machine numbers or of the guard digits.
_SMALL, _SMALL_WITH_DIGITS = 1e-4, 1e-15
# Where the distribution is not to be had, the difference is rounded to the places that are sure.
_PLACES = 10
# Each single probability costs about as much as the solve, and so do distributions this long.
_MOST_PROBABILITIES, _LONG = 16, 10_000


def starved_shares(view: View | None, columns: Mapping[str, Array], law: Any) -> Array:
    """`law` is the result's."""
    shares: Array = columns["starved"].copy()
    if "idle" in columns:
        return shares
    arithmetic = _arithmetic_of(shares)
    is_small = shares.astype(float) < (_SMALL_WITH_DIGITS if arithmetic.digits else _SMALL)
    if not arithmetic.digits:
        shares[is_small] = shares[is_small].round(_PLACES)
    else:
        shares[is_small] *= 0
    if view is None or "clock=calendar" in view.features:
        return shares
    has_servers = (view.servers != UNLIMITED) & [not own.saturated for own in view.stations]
    wanted = np.flatnonzero(is_small & has_servers)
    by_counts = view.servers[wanted].sum() <= _MOST_PROBABILITIES
    with suppress(NotApplicableError, TooLargeError):
        for i in wanted.tolist():
            servers, most = int(view.servers[i]), int(view.most[i])
            if by_counts and (most > _LONG or view.servers[wanted].sum() == 1):
                chances = np.array([law.probability({i: n}) for n in range(servers)])
            elif most <= _LONG or len(wanted) <= _MOST_PROBABILITIES:
                chances = law.distribution(i)[:servers]
            else:
                continue
            idle = arithmetic.taken(chances) @ (servers - np.arange(len(chances)))
            shares[i] = arithmetic.published(np.array([idle / servers])).item()
    return shares


def _arithmetic_of(shares: Array) -> Arithmetic:
    """One that keeps all of the digits of these figures."""
    return Multiprecision(MAX_DIGITS) if shares.dtype == object else Arithmetic()
