"""Partition refinement beside Storm's, and the comparison of two large chains."""

from __future__ import annotations

from functools import partial

import numpy as np

import pfqn
from benchmarks import rules
from benchmarks.chains import RATES, cycle_program
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process
from pfqn.equivalence.lumping import lumped
from pfqn.markov.labelled import labelled_chain
from pfqn.numerics.rates import Rates
from pfqn.structure.view import View

# Stations, capacity and jobs of cycles with about a hundred thousand and a million states.
SMALL, LARGE = (8, 5, 17), (8, 7, 28)
MOST_MEMORY = 2000
# The rules were found on the seeds below 1,000.
FRESH_SEEDS = range(1000, 1120)


def refinement(size: int, room: int, jobs: int) -> Call:
    """As Storm has no labels on arcs, all that is seen is whether the first station is empty."""
    rates = Rates()
    _, arcs, states = labelled_chain(View(pfqn.cyclic(RATES[:size], room, jobs, "RS-RD")), rates)
    unlabelled = arcs._replace(labels=np.ones_like(arcs.labels))
    return lambda: (arcs.size, lumped(unlabelled, rates, states.counts[:, 0] == 0).arcs.size)


def storm_refinement(size: int, room: int, jobs: int) -> Call:
    import stormpy

    program = cycle_program(size, room, jobs, 'label "empty" = n0=0;')
    query = stormpy.parse_properties('LRA=? ["empty"]', program)
    model = stormpy.build_model(program, query)
    minimized = partial(stormpy.transformations.perform_bisimulation, model, query)
    return lambda: (model.nr_states, minimized().nr_states)


def beside_storm() -> Comparison:
    """Each side refines and builds the quotient, on one thread. Building the chain is not timed."""
    ours, theirs = (
        in_own_process(partial(side, *LARGE)) for side in (refinement, storm_refinement)
    )
    assert ours.answer == theirs.answer
    remark = f"{ours.answer[0]:,} states; both find {ours.answer[1]:,} blocks"
    remark += f"; {ours.memory} against {theirs.memory}"
    return Comparison(ours.seconds, "Storm", theirs.seconds, 3, remark)


def comparison(size: int, room: int, jobs: int) -> Call:
    """A cycle and its dual, under other names: all of `compare` but for the rules."""
    first = pfqn.cyclic(RATES[:size], room, jobs, "RS-RD")
    second = pfqn.cyclic(RATES[:size][::-1], room, size * room - jobs, "BBS-SO")
    return lambda: pfqn.compare(first, second, "chains").to_dict()


def two_chains() -> Comparison:
    found = in_own_process(partial(comparison, *LARGE))
    assert found.answer["equivalent"]
    assert found.answer["stations"]["s1"] == "s8"
    is_missed = int(found.memory.removesuffix(" MB").replace(",", "")) > MOST_MEMORY
    remark = f"{found.answer['steps'][0]}; {found.memory}{', MISSED' * is_missed}"
    return Comparison(found.seconds, remark=remark)


def explained() -> Comparison:
    def count() -> list[bool]:
        return [is_explained for is_explained, *_ in rules.outcomes(FRESH_SEEDS)]

    found = best_time(lambda: count, calls=1, patience=0)
    return Comparison(found.seconds, remark=rules.summary(found.answer))


CASES = {"refinement": beside_storm, "compare": two_chains, "rules": explained}
GROWTHS = [
    Growth("refinement", "states", partial(refinement, *SMALL), partial(refinement, *LARGE)),
    Growth("compare", "states", partial(comparison, *SMALL), partial(comparison, *LARGE)),
]
