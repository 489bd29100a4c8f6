"""Rate factors, acceptances and limits, in the one shape that they share."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from pfqn.model.expressions.curves import Curve
from pfqn.structure.stations import UNLIMITED


class Allowed(Enum):
    """The values that a factor may take."""

    PROBABILITY = "between 0 and 1"
    POSITIVE = "positive"
    NOT_NEGATIVE = "0 or more"


class Scaling(NamedTuple):
    """A factor that depends on n, the number of jobs at the `members`, which are pairs.

    It is 0 unless `least` ≤ n ≤ `most`, and else `curve[n - first]`, or 1 with no curve.
    `station` is where the curve's `n[CLASS]` is counted; with none, in the whole network.
    """

    members: tuple[int, ...]
    least: int = 0
    most: int = UNLIMITED
    curve: Curve | None = None
    first: int = 0
    station: int | None = None
    key: str = ""
    allowed: Allowed = Allowed.PROBABILITY
