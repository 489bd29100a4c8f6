"""The search for rewrites, and a symbolic proof."""

from __future__ import annotations

import random
from functools import partial
from itertools import permutations, product

import numpy as np
import sympy

import pfqn
from benchmarks.measure import Call, Comparison, Growth, best_time

SIZE, ROOM, JOBS, SAMPLE = 5, 7, 16, 12
NAMES = [f"mu{i}" for i in range(SIZE)]


def loop(size: int) -> str:
    return pfqn.dumps(pfqn.cyclic(np.linspace(1, 2, size), 3, 3 * size - 2, "BBS-SO"))


def equivalents(size: int) -> Call:
    network = pfqn.loads(loop(size))
    return lambda: len(pfqn.equivalents(network))


def search() -> Comparison:
    """It may take ten times as long as loading."""
    ours = best_time(partial(equivalents, 1000))
    theirs = best_time(lambda: partial(pfqn.loads, loop(1000)))
    remark = f"{ours.answer} equivalents"
    return Comparison(ours.seconds, "loading it", theirs.seconds, 0.1, remark)


def verified(room: int = ROOM, jobs: int = JOBS) -> Call:
    routing = [[f"1/{SIZE - 1}" if i != j else 0 for j in range(SIZE)] for i in range(SIZE)]
    network = pfqn.Network.from_arrays(routing, NAMES, room, jobs, "RS-RD")
    return lambda: pfqn.verify(network).holds


def proof() -> Comparison:
    ours = best_time(verified, calls=2)
    assert ours.answer
    rates = sympy.symbols(NAMES, positive=True)
    states = [n for n in product(range(ROOM + 1), repeat=SIZE) if sum(n) == JOBS]

    def equation(n: tuple[int, ...]) -> sympy.Expr:
        def weight(counts: list[int] | tuple[int, ...]) -> sympy.Expr:
            return sympy.Mul(*(rate**-k for rate, k in zip(rates, counts, strict=True)))

        terms = []
        for i, j in permutations(range(SIZE), 2):
            if n[i] and n[j] < ROOM:
                terms.append((i, j, [k - (m == i) + (m == j) for m, k in enumerate(n)]))
        leaving = weight(n) * sympy.Add(*(rates[i] / (SIZE - 1) for i, _, _ in terms))
        return (
            sympy.Add(*(weight(other) * rates[j] / (SIZE - 1) for _, j, other in terms)) - leaving
        )

    sample = [equation(n) for n in random.Random(0).sample(states, SAMPLE)]
    theirs = best_time(lambda: lambda: [sympy.simplify(own) for own in sample], calls=1, patience=0)
    assert not any(theirs.answer)
    remark = f"{len(states):,} states; the peer is timed on {SAMPLE} of them"
    seconds = theirs.seconds * len(states) / SAMPLE
    return Comparison(ours.seconds, "`sympy.simplify`", seconds, 100, remark)


CASES = {"rewrites": search, "proof": proof}
GROWTHS = [
    Growth("rewrites", "stations", partial(equivalents, 1000), partial(equivalents, 10_000)),
    Growth("proof", "states", verified, partial(verified, 13, 32)),
]
