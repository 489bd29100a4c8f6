"""Equivalence straight from its definition: rounds of splitting, under every permutation."""

from collections import Counter
from itertools import permutations

from pfqn.dynamics.chain import Chain


def rows_of(network):
    """For each recurrent state, (label, next state, rate). A hidden event has the label None."""
    chain = Chain(network, most_states=400)
    view, rows = chain.view, {}
    for state in chain.recurrent:
        rows[state] = []
        for rate, following, moves, _ in chain.transitions[chain.index[state]]:
            cause = [*moves, *(Counter(following.blocked) - Counter(state.blocked))][:1]
            label = None
            for p, q in cause:
                arrives = p == view.pair_count
                label = arrives, view.station_of[q if arrives else p]
            rows[state].append((label, following, rate))
    return rows


def blocks_of(rows):
    blocks = dict.fromkeys(rows, 0)
    while True:
        signatures = {}
        for state, row in rows.items():
            sums = Counter()
            for label, following, rate in row:
                if label is not None or blocks[following] != blocks[state]:
                    sums[label, blocks[following]] += rate
            signatures[state] = blocks[state], frozenset(sums.items())
        numbers = {own: k for k, own in enumerate(dict.fromkeys(signatures.values()))}
        if len(numbers) == len(set(blocks.values())):
            return blocks
        blocks = {state: numbers[own] for state, own in signatures.items()}


def matchings_of(first, second):
    """Each matching of the stations under which the two have one lumping."""
    ours, theirs = rows_of(first), rows_of(second)
    names = list(first.stations), list(second.stations)
    for to in permutations(range(len(names[0]))):
        both = {
            (0, state): [(own and (own[0], to[own[1]]), (0, t), rate) for own, t, rate in row]
            for state, row in ours.items()
        } | {
            (1, state): [(own, (1, t), rate) for own, t, rate in row]
            for state, row in theirs.items()
        }
        blocks = blocks_of(both)
        if {blocks[0, s] for s in ours} == {blocks[1, s] for s in theirs}:
            yield {name: names[1][j] for name, j in zip(names[0], to, strict=True)}
