"""The search for rewrites, and a symbolic proof."""

from __future__ import annotations

import random
from functools import partial
from itertools import permutations, product

import numpy as np
import sympy

import pfqn
from benchmarks.measure import Comparison, Growth, best_time

SIZE, ROOM, JOBS, SAMPLE = 5, 7, 16, 12


def search() -> Comparison:
    """It may take ten times as long as loading."""
    text = pfqn.dumps(pfqn.cyclic(np.linspace(1, 2, 1000), 3, 2998, "BBS-SO"))
    ours = best_time(lambda: partial(pfqn.equivalents, pfqn.loads(text)))
    theirs = best_time(lambda: partial(pfqn.loads, text))
    remark = f"{len(ours.answer)} equivalents"
    return Comparison(ours.seconds, "loading it", theirs.seconds, 0.1, remark)


def proof() -> Comparison:
    names = [f"mu{i}" for i in range(SIZE)]
    routing = [[f"1/{SIZE - 1}" if i != j else 0 for j in range(SIZE)] for i in range(SIZE)]
    network = pfqn.Network.from_arrays(routing, names, ROOM, JOBS, "RS-RD")
    ours = best_time(lambda: partial(pfqn.verify, network), calls=2)
    assert ours.answer.holds
    rates = sympy.symbols(names, positive=True)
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
GROWTHS: list[Growth] = []
