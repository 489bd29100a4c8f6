"""The method `simulation` for the transient of a process: Gillespie's, for many runs at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.process_events import ProcessEvents
from pfqn.dynamics.process import ProcessDynamics
from pfqn.errors import NotApplicableError
from pfqn.markov.process_encoding import ProcessEncoding
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget
from pfqn.results.process import _Named
from pfqn.results.transient import Series, Transient
from pfqn.simulation.batches import BATCHES, Batches, half_width, look_at, relative_width, summary

_EVENTS_AT_ONCE = 200_000


def simulate_process(
    dynamics: ProcessDynamics, times: Array, budget: Budget, seed: int, precision: float
) -> Transient:
    if dynamics.process.function:
        raise NotApplicableError(
            "A process from a function is not simulated.\n  Use the method markov."
        )
    distinct, places = np.unique(times, return_inverse=True)
    encoding, names = ProcessEncoding(dynamics), list(dynamics.process.transitions)
    owners = np.array([names.index(rule.name) for rule in dynamics.rules], np.int64)
    at_once = max(1, _EVENTS_AT_ONCE // encoding.words // max(1, len(owners)))
    budget.require(40.0 * BATCHES * len(times) * (len(names) + len(dynamics.names)), "Simulation")

    def batch(seeds: Array, watch: Watch) -> tuple[Array, Array]:
        events, rng = ProcessEvents(encoding), np.random.default_rng(seeds[0])
        counts, rates = (np.zeros((len(distinct), len(own))) for own in (dynamics.names, names))
        for first in range(0, len(seeds), at_once):
            states = np.repeat(
                encoding.packed(dynamics.start), len(seeds[first:][:at_once]), axis=0
            )
            for k, span in enumerate(np.diff(distinct, prepend=0)):
                _advance(events, states, span, rng, watch)
                counts[k] += encoding.unpacked(states).sum(axis=0)
                flows = events.tally(states, np.ones(len(states))).astype(float)
                rates[k] += np.bincount(owners, flows, len(names))
        return counts, rates

    # numpy's short steps hold the interpreter, so threads would gain nothing.
    batches = Batches(batch, seed, budget._replace(threads=1))
    reached = batches.until(lambda: relative_width(batches.means[:1], 3 / batches.runs), precision)

    def series(samples: Array, labels: list[str], measure: str) -> Mapping[str, Series]:
        mean = samples.mean(axis=0)
        unseen = 3 / batches.runs * np.maximum(mean.max(axis=0), 1)
        half = half_width(samples, mean) + unseen
        low, high = np.maximum(mean - half, 0)[places].T, (mean + half)[places].T
        return _Named(
            (name, Series({measure: mean[places, k]}, {measure: (low[k], high[k])}))
            for k, name in enumerate(labels)
        )

    return Transient(
        times=times,
        method="simulation",
        exact=False,
        steps=tuple(summary(batches.runs, seed, reached, precision, "of the largest count")),
        counts=series(batches.means[0], dynamics.names, "mean"),
        transitions=series(batches.means[1], names, "rate"),
    )


def _advance(
    events: ProcessEvents, states: Array, span: float, rng: np.random.Generator, watch: Watch
) -> None:
    """Move each of the `states` on by the span. An event that would come later is drawn anew."""
    running, left = np.arange(len(states)), np.full(len(states), span)
    while len(running):
        found, ends = events.listed(states[running])
        found, ends = found.reshape(-1, 1 + states.shape[1]), np.asarray(ends)
        if not len(found):
            return
        # The events of a state race, and the first to come wins.
        waits = rng.standard_exponential(len(found)) / found[:, 0].view(float)
        counts = np.diff(ends)
        firsts, running, left = (own[counts > 0] for own in (ends[:-1], running, left))
        least = np.minimum.reduceat(waits, firsts)
        winners = np.flatnonzero(waits == np.repeat(least, counts[counts > 0]))
        winners, left = winners[np.searchsorted(winners, firsts)], left - least
        running, winners, left = running[left > 0], winners[left > 0], left[left > 0]
        states[running] = found[winners, 1:]
        look_at(watch)
