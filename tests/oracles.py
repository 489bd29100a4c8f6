"""Expected values that do not come from the solvers."""

from fractions import Fraction

import mpmath
import numpy as np

from pfqn.dynamics.chain import Chain
from pfqn.results import MEASURES


def assert_close(found, expected, within=1e-10, what=""):
    """A purely relative test, so that tiny values count as much as large ones."""
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(found, expected, rtol=within, atol=0, err_msg=str(what))


def assert_equals_chain(result, network, chain=None, within=1e-10):
    """Every measure, marginal and joint probability, against the brute-force chain."""
    chain = chain or Chain(network, float)
    view = chain.view
    for i, (name, station) in enumerate(result.stations.items()):
        for job_class, part in [(None, station), *station.classes.items()]:
            expected = chain.measures(name, job_class)
            for measure in expected:
                found = float(getattr(part, measure))
                # The chain's own `blocked` is a difference of floats.
                slack = within * abs(found) + (1e-14 if measure == "blocked" else 0)
                assert abs(found - expected[measure]) <= slack, (name, job_class, measure)
            if job_class and result.product_form and "BAS" in chain.view.mechanisms:
                continue  # these forms give no distribution by class
            own = [p for p in view.at[i] if job_class in (None, view.classes[view.class_of[p]])]
            marginal = [0] * len(part.distribution)
            for state, probability in chain.probabilities.items():
                marginal[sum(state.counts[p] for p in own)] += probability
            assert_close(part.distribution, marginal, within, what=name)
    names = list(result.stations)
    for counts, probability in list(chain.counts.items())[:12]:
        assert_close(result.probability(dict(zip(names, counts, strict=True))), probability, within)
        partial = sum(p for other, p in chain.counts.items() if other[:2] == counts[:2])
        assert_close(
            result.probability(dict(zip(names[:2], counts, strict=False))), partial, within
        )


def to_mpf(number):
    exact = Fraction(str(number))
    return mpmath.mpf(exact.numerator) / exact.denominator


def factor(demand, most, servers=1):
    """g(0), ..., g(most) of a standard station, in mpmath."""
    values = [mpmath.mpf(1)]
    for n in range(1, most + 1):
        values.append(values[-1] * to_mpf(demand) / min(n, servers))
    return values


def convolve(factors, population):
    """G(0), ..., G(population), by the schoolbook sum."""
    totals = [mpmath.mpf(1)] + [mpmath.mpf(0)] * population
    for values in factors:
        totals = [
            mpmath.fdot((v, totals[n - k]) for k, v in enumerate(values[: n + 1]))
            for n in range(population + 1)
        ]
    return totals


def marginal(factors, station, population):
    rest = convolve(factors[:station] + factors[station + 1 :], population)
    weights = [v * rest[population - n] for n, v in enumerate(factors[station][: population + 1])]
    total = mpmath.fsum(weights)
    return [weight / total for weight in weights]


def assert_same_results(found, expected, within=1e-8):
    """Two methods' measures, by station and class, and their distributions."""

    def close(a, b, what):
        np.testing.assert_allclose(np.asarray(a, float), b, within, 1e-13, err_msg=str(what))

    for name, station in found.stations.items():
        other = expected.stations[name]
        for job_class in (None, *station.classes):
            a, b = (s if job_class is None else s.classes[job_class] for s in (station, other))
            for measure in MEASURES:
                close(getattr(a, measure), getattr(b, measure), (name, job_class, measure))
        length = min(len(station.distribution), len(other.distribution))
        close(station.distribution[:length], other.distribution[:length], name)
    modes = {name: int(np.argmax(s.distribution)) for name, s in expected.stations.items()}
    for state in (modes, dict(list(modes.items())[:2])):
        close(found.probability(state), expected.probability(state), state)
