"""Rate factors, acceptances and limits, in the one shape that they share."""

from __future__ import annotations

from collections.abc import Sequence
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
    With `sizes`, a job at each member counts that many times.
    """

    members: tuple[int, ...]
    least: int = 0
    most: int = UNLIMITED
    curve: Curve | None = None
    first: int = 0
    station: int | None = None
    key: str = ""
    allowed: Allowed = Allowed.PROBABILITY
    sizes: tuple[int, ...] = ()

    def total(self, counts: Sequence[int]) -> int:
        if self.sizes:
            return sum(counts[p] * size for p, size in zip(self.members, self.sizes, strict=True))
        return sum(counts[p] for p in self.members)


class RegionLimit(NamedTuple):
    """The jobs at the `members` take from `least` to `most` places; without `sizes`, one each."""

    members: tuple[int, ...]
    least: int
    most: int
    sizes: tuple[int, ...] = ()

    def size(self, p: int) -> int:
        if p not in self.members:
            return 0
        return self.sizes[self.members.index(p)] if self.sizes else 1

    def binds(self, p: int) -> bool:
        return self.most < UNLIMITED and p in self.members

    def admission(self, p: int, q: int) -> list[Scaling]:
        """What the places must be for a move from p to q."""
        change = self.size(q) - self.size(p)
        if change > 0 and self.most < UNLIMITED:
            return [Scaling(self.members, most=self.most - change, sizes=self.sizes)]
        if change < 0 and self.least:
            return [Scaling(self.members, least=self.least - change, sizes=self.sizes)]
        return []

    def in_jobs(self) -> tuple[tuple[int, ...], int, int]:
        most = self.most // min(self.sizes) if self.most < UNLIMITED else UNLIMITED
        return self.members, -(-self.least // max(self.sizes)), most
