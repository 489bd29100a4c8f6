"""The algorithms for many classes, against exact fractions and against each other."""

import math
import pickle
import tracemalloc
from collections import Counter
from contextlib import nullcontext
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import pfqn
from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.fourier import Polynomials
from tests.oracles import assert_close

METHODS = ("mva", "convolution", "recal", "integral", "tree", "fourier")


def uniform(stations, classes):
    return np.random.default_rng(0).uniform(0.5, 1.5, (stations, classes))


def in_fractions(demands, jobs, think, servers, room):
    """The throughputs, the queue lengths and log G, from the definition of the weights."""
    cells = list(product(*(range(n + 1) for n in jobs)))

    def factor(row, pool, most):
        return {
            k: math.prod(Fraction(n, min(n, pool)) for n in range(1, sum(k) + 1))
            * math.prod(Fraction(d) ** n / math.factorial(n) for d, n in zip(row, k, strict=True))
            for k in cells
            if sum(k) <= (most or math.inf)
        }

    def joined(factors):
        totals = Counter({cells[0]: Fraction(1)})
        for own in factors:
            before, totals = totals, Counter()
            for (a, x), (b, y) in product(before.items(), own.items()):
                if all(m + n <= top for m, n, top in zip(a, b, jobs, strict=True)):
                    totals[tuple(np.add(a, b).tolist())] += x * y
        return totals

    def less(k):
        return tuple(np.subtract(jobs, k).tolist())

    factors = [*map(factor, demands, servers, room), factor(think, 10**6, None)]
    whole = joined(factors)
    constant, queues = whole[tuple(jobs)], []
    for i in range(len(demands)):
        rest = joined(factors[:i] + factors[i + 1 :])
        weights = {k: w * rest[less(k)] / constant for k, w in factors[i].items()}
        queues.append([sum(k[r] * w for k, w in weights.items()) for r in range(len(jobs))])
    flows = [whole[less(unit)] / constant for unit in np.eye(len(jobs), dtype=int)]
    return flows, queues, math.log(constant.numerator) - math.log(constant.denominator)


FREE = [None] * 3
APART = [[1e-6, 1e6, 1], [1e6, 1, 1e-6], [1, 1e-6, 1e6]]
SMALL = {
    "equal demands": ([[1, 1, 1]] * 3, [2, 3, 1], [0, 0, 0], [1, 1, 1], FREE),
    "zero demands": ([[2, 0, 1], [0, 3, 0], [0, 0, 0]], [3, 2, 2], [0, 1, 0], [1, 1, 1], FREE),
    "12 orders apart": (APART, [2, 2, 2], [0, 0, 0], [1, 1, 1], FREE),
    "12 orders, servers": (APART, [2, 3, 1], [1e-6, 0, 1e6], [2, 1, 3], FREE),
    "equal pools": ([[1, 1], [1, 1], [0, 2]], [1, 5], [0, 0], [2, 2, 3], FREE),
    "no jobs in a class": (
        [[1, 0, 2], [2, 0, 1], [1, 0, 1]],
        [3, 0, 2],
        [1, 0, 0],
        [1, 2, 1],
        FREE,
    ),
    "only delays": ([[1, 2], [3, 1], [1, 1]], [3, 2], [1, 0], [9, 9, 9], FREE),
    "a class that only thinks": ([[1, 0], [3, 0], [1, 0]], [3, 4], [1, 2], [1, 1, 1], FREE),
    "capacities": ([[1, 2], [3, 1], [1, 0.5]], [4, 3], [0, 0], [1, 2, 1], [3, 3, 2]),
    "full": ([[1, 2], [3, 1], [1, 0]], [4, 3], [0, 0], [1, 2, 1], [3, 2, 2]),
    "capacities, 12 orders": (APART, [2, 2, 2], [0, 0, 0], [1, 1, 1], [1, 2, None]),
}


@pytest.mark.parametrize("name", SMALL)
def test_each_algorithm_that_answers_has_the_exact_fractions(name):
    flows, queues, log_g = in_fractions(*SMALL[name])
    answered = set()
    for method in ("auto", *METHODS):
        try:
            found = pfqn.solve_demands(*SMALL[name], method=method)
        except pfqn.NotApplicableError:
            continue
        answered.add(method)
        assert_close(found.throughput, flows, what=method)
        assert_close(found.queue_length, queues, what=method)
        assert found.log_g == pytest.approx(log_g, abs=1e-10)
    assert answered >= {"auto", "convolution", "recal", "tree"}
    assert "integral" in answered or any(SMALL[name][-1])


@pytest.mark.parametrize("seed", range(40))
def test_the_algorithms_agree_on_drawn_models(seed):
    rng = np.random.default_rng(seed)
    size, classes = rng.integers(1, 4), rng.integers(2, 4)
    spread = rng.choice([1e-3, 1, 6])
    demands = 10 ** rng.uniform(-spread, spread, (size, classes))
    demands[1:] *= rng.random((size - 1, classes)) < 0.7
    jobs = rng.integers(1, [90, 12, 3][:classes])
    servers = rng.choice([1, 1, 2, 8, 40], size)
    think = seed % 2 * rng.random(classes) * jobs.sum() * (demands / servers[:, None]).max(axis=0)
    first, *others = (
        pfqn.solve_demands(demands, jobs, think, servers, method=method)
        for method in ("convolution", "recal", "integral", "tree")
    )
    for found in others:
        assert_close(found.throughput, first.throughput, what=found.method)
        assert_close(found.queue_length, first.queue_length, what=found.method)
        assert found.log_g == pytest.approx(first.log_g, abs=1e-9)


def test_a_saturated_pool_with_no_think_time_serves_at_its_full_rate():
    """The integrand has one size all round the circle, so no node of it may be left out."""
    found = pfqn.solve_demands([[1, 1, 1]], [5, 14, 58], servers=40, method="integral")
    assert_close(found.throughput, np.array([5, 14, 58]) * 40 / 77, 1e-12)


@pytest.mark.parametrize(
    ("shape", "jobs", "queues"),
    [
        ((3, 6), 100, [23.3669781296, 454.5855051940, 122.0475166764]),
        ((4, 20), 2, [8.7265815916, 14.0661810361, 5.6717494448, 11.5354879276]),
        ((3, 50), 5, [56.2383915116, 153.8789947098, 39.8826137786]),
    ],
)
@pytest.mark.parametrize("method", ["recal", "integral"])
def test_few_stations_have_the_reference_values(shape, jobs, queues, method):
    found = pfqn.solve_demands(uniform(*shape), [jobs] * shape[1], method=method)
    assert_close(found.queue_length.sum(axis=1), queues)


def ring(stations, classes):
    first = np.arange(classes) * stations // classes
    return uniform(stations, classes) * ((np.arange(stations)[:, None] - first) % stations < 3)


@pytest.mark.parametrize(
    ("demands", "jobs", "think", "method"),
    [
        (uniform(4, 30), 200, 0, "integral"),
        (uniform(5, 4), 1000, 0, "integral"),
        (uniform(3, 12), 5000, 60_000, "integral"),
        (np.repeat(uniform(2, 9), 20, axis=0), 300, 50, "integral"),
        (ring(30, 20), 3, 0, "tree"),
        (ring(90, 60), 8, 2, "tree"),
        (uniform(7, 16), 1, 3, "mva"),
        (uniform(6, 25), 1, 0, "recal"),
    ],
)
def test_large_models_keep_their_jobs_and_the_mva_identity(demands, jobs, think, method):
    populations = np.full(demands.shape[1], jobs)
    found = pfqn.solve_demands(demands, populations, think, threads=1)
    assert (found.method, found.exact) == (method, True)
    assert_close(found.queue_length.sum(axis=0) + think * found.throughput, populations)
    populations[1] -= 1
    seen = 1 + pfqn.solve_demands(demands, populations, think).queue_length.sum(axis=1)
    assert_close(found.queue_length[:, 1], found.throughput[1] * demands[:, 1] * seen)


def test_many_finite_stations_that_are_alike_share_the_jobs_by_fourier_inversion():
    found = pfqn.solve_demands([[1, 2, 3]] * 60, [200, 150, 100], capacities=15)
    assert found.method == "fourier"
    assert_close(found.queue_length, [np.array([200, 150, 100]) / 60] * 60)


def test_fourier_inversion_has_the_figures_of_the_lattice():
    arguments = uniform(30, 2), [70, 25], [3, 0], [1, 2] * 15, [6, 9, None] * 10
    found, lattice = (pfqn.solve_demands(*arguments, method=m) for m in ("fourier", "convolution"))
    assert_close(found.queue_length, lattice.queue_length)
    assert_close(found.throughput, lattice.throughput)
    assert_close(found.log_g, lattice.log_g)


def test_weights_that_underflow_in_recal_are_shown_not_to_matter():
    arguments = [[1e-3, 2e-3], [1, 3]], [400, 300], [50, 10]
    found, lattice = (pfqn.solve_demands(*arguments, method=m) for m in ("recal", "mva"))
    assert_close(found.queue_length, lattice.queue_length)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("recal", (uniform(5, 12), [4] * 12)),
        ("integral", (uniform(5, 10), [100] * 10, 300)),
        ("fourier", (uniform(50, 3), [100] * 3, 0, 1, 15)),
    ],
)
def test_the_number_of_threads_changes_no_bit(method, arguments):
    one, two = (pfqn.solve_demands(*arguments, method=method, threads=n) for n in (1, 2))
    # numpy 2.0 does not give these two the same last bits.
    is_rounded = method == "fourier" and np.__version__.startswith("2.0.")
    np.testing.assert_allclose(one.queue_length, two.queue_length, rtol=1e-13 * is_rounded)


def test_one_class_and_digits_are_solved_by_convolution():
    assert_close(pfqn.solve_demands([2, 1], 2).throughput, 3 / 7)
    assert_close(pfqn.solve_demands([2, 1], 2, method="recal").queue_length, [10 / 7, 4 / 7])
    found = pickle.loads(pickle.dumps(pfqn.solve_demands([[1, 2], [2, 1]], [1, 0], digits=30)))
    assert abs(3 * found.throughput[0] - 1) < 1e-15
    assert not pfqn.solve_demands([[1, 2]], [0, 0]).queue_length.any()


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        (([[1, -1]], [1, 1]), "demands"),
        (([[1, np.nan]], [1, 1]), "demands"),
        (([[1, 2], [3]], [1, 1]), "demands"),
        (([[1, 0], [2, 0]], [1, 1]), "demands"),
        (([[1, 2]], [1, 1, 1]), "population"),
        (([[1, 2]], [1, 0.5]), "population"),
        (([[1, 2]], [1, 1], [1, 2, 3]), "think_time"),
        (([[1, 2]], [1, 1], -1), "think_time"),
        (([[1, 2]], [1, 1], 0, [1, 2]), "servers"),
        (([[1, 2], [1, 1]], [3, 3], 0, 1, [2, 3]), "population"),
        (([[1, 1, 0], [0, 0, 1]], [200, 200, 1], 0, 1, [399, None]), "population"),
        (([[1, 1, 0], [0, 0, 1], [0, 1, 1]], [2, 2, 1], 0, 1, [2, 9, 1]), "population"),
    ],
)
def test_bad_arrays_get_a_model_error_that_names_them(arguments, key):
    with pytest.raises(pfqn.ModelError) as caught:
        pfqn.solve_demands(*arguments)
    assert caught.value.faults[0].key == key


def test_what_does_not_fit_is_refused_before_it_starts():
    with pytest.raises(pfqn.TooLargeError, match="exact algorithm"):
        pfqn.solve_demands(uniform(40, 12), [50] * 12)
    with pytest.raises(pfqn.TooLargeError, match="max_memory"):
        pfqn.solve_demands(uniform(4, 6), [60] * 6, method="recal", max_memory="5MB")
    with pytest.raises(pfqn.ModelError, match="Did you mean 'recal'"):
        pfqn.solve_demands(uniform(2, 2), [1, 1], method="recall")


def test_a_named_algorithm_that_a_limit_rules_out_names_the_limit():
    with pytest.raises(pfqn.TooLargeError, match="max_memory"):
        pfqn.solve_demands(uniform(3, 2), [10**5] * 2, method="tree", max_memory="50MB")
    with pytest.raises(pfqn.TooLargeError, match="max_memory"):
        pfqn.solve_demands(uniform(3, 2), [10**5] * 2, method="fourier", max_memory="50MB")
    with pytest.raises(pfqn.TooLargeError, match="time_limit"):
        pfqn.solve_demands(uniform(3, 7), [100] * 7, method="fourier", time_limit=60)


def test_fourier_inversion_sees_from_one_long_line_that_it_would_be_late():
    with pytest.raises(pfqn.TooLargeError, match="would take about"):
        pfqn.solve_demands(
            [[0.68, 1.37]], [75541, 1], [0, 51670], 2, method="fourier", time_limit=20
        )


def test_a_long_polynomial_is_stopped_between_its_points():
    watch, count = Watch(), 4001
    kernel = Polynomials([np.full(10**5, 1e-5)], np.zeros(1, int), np.ones((1, 1)), 0.1, watch)
    watch.cancelled, kept = True, np.zeros((1, count))
    waves, turns = np.ones((1, 1), complex), np.ones(count, complex)
    with pytest.raises(KeyboardInterrupt):
        kernel.search(waves, turns, np.zeros(1), 1e-20, kept, math.inf, watch)
    assert not kept.any()


@pytest.mark.parametrize("megabytes", [1, 3, 10, 20])
def test_a_large_matrix_stays_within_the_memory_whether_or_not_it_is_refused(megabytes):
    demands, options = uniform(200, 200), {"exact": False, "max_memory": megabytes * 10**6}
    pfqn.solve_demands(uniform(40, 12), [50] * 12, 10, 2, exact=False)  # loads the modules
    tracemalloc.start()
    try:
        with nullcontext() if megabytes == 20 else pytest.raises(pfqn.TooLargeError):
            pfqn.solve_demands(demands, [5] * 200, 10, 2, **options)
        assert tracemalloc.get_traced_memory()[1] < options["max_memory"]
    finally:
        tracemalloc.stop()
