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


def assert_equals_chain(result, network, chain=None):
    """Every measure, marginal and joint probability, against the brute-force chain."""
    chain = chain or Chain(network, float)
    for i, (name, station) in enumerate(result.stations.items()):
        expected = chain.measures(name)
        for measure in MEASURES:
            found = float(getattr(station, measure))
            # The chain's own `blocked` is a difference of floats.
            slack = 1e-14 if measure == "blocked" else 0
            assert abs(found - expected[measure]) <= 1e-10 * abs(found) + slack, (name, measure)
        marginal = [0] * len(station.distribution)
        for counts, probability in chain.counts.items():
            marginal[counts[i]] += probability
        assert_close(station.distribution, marginal, what=name)
    names = list(result.stations)
    for counts, probability in list(chain.counts.items())[:12]:
        assert_close(result.probability(dict(zip(names, counts, strict=True))), probability)
        partial = sum(p for other, p in chain.counts.items() if other[:2] == counts[:2])
        assert_close(result.probability(dict(zip(names[:2], counts, strict=False))), partial)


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
