import math

import mpmath
import pytest

import pfqn
from tests.oracles import assert_close


def queue(service, rate, capacity=None):
    station = {"service": service, "arrival_rate": rate, "capacity": capacity, "routing": "exit"}
    return pfqn.Network.from_dict({"stations": {"a": station}})


def by_takacs(density, ends, rate, capacity):
    """The loss rate and the mean queue, by the textbook recursion with 60 digits to lose."""
    with mpmath.workdps(60):
        rate = mpmath.mpf(str(rate))

        def mean(function):
            return mpmath.quad(lambda t: function(t) * density(t), ends) if ends else function(1)

        a = [
            mean(lambda t, k=k: mpmath.exp(-rate * t) * (rate * t) ** k / math.factorial(k))
            for k in range(capacity)
        ]
        weights = [1]
        for n in range(capacity - 1):
            rest = sum(weights[j] * a[n + 1 - j] for j in range(1, n + 1))
            weights.append((weights[n] - weights[0] * a[n] - rest) / a[0])
        scale = weights[0] + rate * mean(lambda t: t) * sum(weights)
        full = 1 - sum(weights) / scale
        jobs = sum(n * w for n, w in enumerate(weights)) / scale + capacity * full
        return float(rate * full), float(jobs)


def lognormal(t):
    variance = mpmath.log(3)
    return mpmath.npdf(mpmath.log(t), -variance / 2, mpmath.sqrt(variance)) / t


def weibull(t):
    scale = 1 / mpmath.gamma(mpmath.mpf(4) / 3)
    return 3 * t**2 / scale**3 * mpmath.exp(-((t / scale) ** 3))


ENDLESS = [0, 0.1, 1, 4, 20, 200, 1e4, 1e7]
LAWS = {
    "deterministic": ({"mean": 1}, None, None, 0),
    "uniform": ({"low": 0.5, "high": 1.5}, lambda _: 1, [0.5, 1.5], 1 / 12),
    "gamma": (
        {"mean": 1, "shape": 2.5},
        lambda t: 2.5 * (2.5 * t) ** 1.5 * mpmath.exp(-2.5 * t) / mpmath.gamma(2.5),
        ENDLESS,
        0.4,
    ),
    "lognormal": ({"mean": 1, "scv": 2}, lognormal, ENDLESS, 2),
    "weibull": (
        {"mean": 1, "shape": 3},
        weibull,
        ENDLESS[:5],
        math.gamma(5 / 3) / math.gamma(4 / 3) ** 2 - 1,
    ),
}


@pytest.mark.parametrize("rate", [0.02, 3])
@pytest.mark.parametrize("kind", LAWS)
def test_a_finite_queue_has_the_figures_of_the_textbook_recursion(kind, rate):
    settings, density, ends, _ = LAWS[kind]
    result = pfqn.solve(queue({"distribution": kind, **settings}, rate, 6))
    found = result.stations["a"]
    assert result.exact
    assert_close([found.loss_rate, found.queue_length], by_takacs(density, ends, rate, 6), 1e-9)


def test_a_loss_of_1e_minus_40_keeps_its_digits():
    found = pfqn.solve(queue({"distribution": "deterministic", "mean": 1}, 0.5, 75)).stations["a"]
    assert_close(found.loss_rate, by_takacs(None, None, 0.5, 75)[0], 1e-9)


@pytest.mark.parametrize(
    ("service", "scv"),
    [({"distribution": kind, **law[0]}, law[3]) for kind, law in LAWS.items()]
    + [({"mean": 1, "scv": 3}, 3), ({"alpha": [1, 0], "T": [[-2, 2], [0, -2]]}, 0.5)],
)
def test_the_distribution_has_the_mean_of_pollaczek_and_khinchine(service, scv):
    found = pfqn.solve(queue(service, 0.5), exact=True).stations["a"]
    chances = found.distribution
    assert_close(found.queue_length, 0.5 + (1 + scv) / 4)
    assert_close([chances.sum(), chances @ range(len(chances))], [1, found.queue_length], 1e-7)


def test_a_rare_long_job_carries_the_mean():
    found = pfqn.solve(queue({"mean": 1, "scv": 1e8}, 0.01)).stations["a"]
    assert_close(found.queue_length, 0.01 + 1e-4 * (1 + 1e8) / 1.98)


def test_a_narrow_weibull_is_integrated():
    """With two places, a job is lost unless it is the first to come during a service."""
    scale = 1 / mpmath.gamma(1 + mpmath.mpf(1) / 500)
    none = mpmath.quad(lambda e: mpmath.exp(-e - scale * e**0.002 / 2), [0, 1e-9, 1e-3, 1, 60])
    service = {"distribution": "weibull", "mean": 1, "shape": 500}
    (found,) = pfqn.solve(queue(service, 0.5, 2), exact=True).stations.values()
    assert found.loss_rate == pytest.approx(float(0.5 * (1 - 1 / (none + 0.5))), rel=1e-8)
