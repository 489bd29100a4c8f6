"""Matching the stations of two models, by refining colours and then fixing one pair at a time.

This is how graphs are tested for isomorphism (McKay and Piperno 2014). A colour is anything that a
matching must keep, so stations of different colours are never tried as a pair.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

from pfqn.numerics.budget import checkpoint

# Those of the first model's stations, and then those of the second's.
Colours = list[int]
# For each station of the first model, its partner in the second.
Matching = tuple[int, ...]


def numbered(keys: Iterable[Hashable]) -> Colours:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def matchings(
    names: tuple[Sequence[str], Sequence[str]],
    colours: Colours,
    refined: Callable[[Colours], Colours | None] = list,
) -> Iterator[Matching]:
    """Each matching that the colours do not rule out, once. Namesakes are tried first.

    `refined` tells more stations apart by what the colours imply; None refutes them.
    """
    size, seen = len(names[0]), set()
    index = {name: j for j, name in enumerate(names[1])}
    namesakes = [index.get(name) for name in names[0]]
    stack = [iter([colours])]
    while stack:
        checkpoint()
        if (own := next(stack[-1], None)) is None:
            stack.pop()
            continue
        for is_refined in (False, True):
            if own is None or Counter(own[:size]) != Counter(own[size:]):
                break
            if (pairing := _paired(own[:size], own[size:], namesakes)) not in seen:
                seen.add(pairing)
                yield pairing
            if len(set(own)) == size:
                break
            if is_refined:
                stack.append(_with_one_pair_fixed(own, pairing))
            else:
                own = refined(own)


def _paired(first: Colours, second: Colours, namesakes: list[int | None]) -> Matching:
    kept = {i: j for i, j in enumerate(namesakes) if j is not None and first[i] == second[j]}
    free: dict[int, list[int]] = {}
    for j in sorted(set(range(len(second))) - set(kept.values()), reverse=True):
        free.setdefault(second[j], []).append(j)
    return tuple(kept[i] if i in kept else free[colour].pop() for i, colour in enumerate(first))


def _with_one_pair_fixed(colours: Colours, pairing: Matching) -> Iterator[Colours]:
    """A station of the rarest colour that is shared, with each partner that it can have."""
    size = len(pairing)
    counts = Counter(colours[:size])
    i = min((i for i in range(size) if counts[colours[i]] > 1), key=lambda i: counts[colours[i]])
    others = (j for j in range(size) if colours[size + j] == colours[i] and j != pairing[i])
    for j in (pairing[i], *others):
        yield numbered(-1 if k in (i, size + j) else own for k, own in enumerate(colours))
