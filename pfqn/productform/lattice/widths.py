"""The numbers that the lattice runs on. Where underflow may matter, it takes wider ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Multiprecision
from pfqn.structure.view import View

T = TypeVar("T")

RESCUE_DIGITS = 17


class Width(NamedTuple):
    """Below `tiny`, a number may become 0. The other figures are for estimates of the cost."""

    dtype: Any
    tiny: Any
    terms_per_second: float
    bytes_per_cell: int

    def of(self, view: View) -> View:
        """The view, with numbers of at least this range."""
        is_narrower = self.dtype is object and not view.arithmetic.digits
        return view.using(Multiprecision(RESCUE_DIGITS)) if is_narrower else view


DOUBLE = Width(np.float64, np.longdouble(np.finfo(np.float64).tiny), 2e9, 12)
LONG_DOUBLE = Width(np.longdouble, np.finfo(np.longdouble).tiny, 1e8, 24)
MPMATH = Width(object, 0, 2e5, Multiprecision(RESCUE_DIGITS).bytes_per_number)
WIDTHS = DOUBLE, LONG_DOUBLE, MPMATH


def in_the_narrowest(
    view: View, solve: Callable[[View, Width], T], widths: Sequence[Width] = WIDTHS
) -> T:
    """The first answer that is no `FloatingPointError`. With `digits`, only mpmath is tried."""
    for width in (MPMATH,) if view.arithmetic.digits else widths:
        with suppress(FloatingPointError):
            return solve(width.of(view), width)
        if width == MPMATH:
            raise NotApplicableError("No state meets all the limits.")
    raise FloatingPointError
