"""A cache of lists with random replacement

An item that is asked for swaps places with a random item of the next list. List 0 has the items
that are not cached. The state gives each item's list.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import pfqn

State = tuple[int, ...]
SIZES = (3, 3, 2)
POPULARITY = [Fraction(1, rank) for rank in range(1, sum(SIZES) + 1)]


def moves(lists: State) -> Iterator[tuple[Fraction, State, str]]:
    for item, own in enumerate(lists):
        for other in (k for k, its in enumerate(lists) if its == own + 1):
            swapped = list(lists)
            swapped[item], swapped[other] = own + 1, own
            yield POPULARITY[item] / SIZES[own + 1], tuple(swapped), "hit" if own else "miss"


def weight(lists: State) -> Fraction:
    return math.prod(map(pow, POPULARITY, lists), start=Fraction(1))


start = tuple(own for own, size in enumerate(SIZES) for _ in range(size))
process = pfqn.Process.from_function(start, moves)

if __name__ == "__main__":
    print(pfqn.verify(process, weight=weight))
