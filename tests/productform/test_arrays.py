from fractions import Fraction

import mpmath
import numpy as np
import pytest

import pfqn
from tests.oracles import assert_close, convolve, factor, marginal


@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
def test_a_hundred_stations_have_the_reference_values(solve):
    result = solve(np.linspace(0.5, 1.5, 100), 10_000)
    assert_close([result.queue_length[-1], result.log_g], [9330.1594386305, 4190.5747865781])


@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
def test_eight_servers_are_stable(solve):
    result = solve(np.linspace(0.5, 1.5, 50), 1000, servers=8)
    found = [result.throughput, result.queue_length[-1], result.log_g]
    assert_close(found, [5.3333075661, 541.4985416707, -1395.7583397895])


@pytest.mark.parametrize("digits", [None, 30])
@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
def test_think_time_is_a_delay_station(solve, digits):
    factors = [factor(0.5, 20), factor(0.3, 20), factor(7, 20, 20)]
    totals = convolve(factors, 20)
    result = solve([0.5, 0, 0.3], 20, think_time=7, digits=digits)
    means = [mpmath.fdot(enumerate(marginal(factors, i, 20))) for i in (0, 1)]
    assert_close(result.queue_length, [means[0], 0, means[1]])
    assert_close(
        [result.throughput, result.log_g], [totals[19] / totals[20], mpmath.log(totals[20])]
    )


@pytest.mark.parametrize("capacities", [[4, 9, 6], [4, np.inf, 6], [4, None, 6]])
def test_capacities_cut_the_factors_off(capacities):
    most = [4, 9 if capacities[1] == 9 else 12, 6]
    factors = list(map(factor, [1.5, 0.4, 2], most, [1, 1, 2]))
    totals = convolve(factors, 12)
    result = pfqn.convolution([1.5, 0.4, 2], 12, capacities, [1, 1, 2])
    assert_close(result.queue_length[2], mpmath.fdot(enumerate(marginal(factors, 2, 12))))
    assert_close(
        [result.throughput, result.log_g], [totals[11] / totals[12], mpmath.log(totals[12])]
    )


@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
def test_edges(solve):
    assert solve([1, 2], 0).queue_length.tolist() == [0, 0]
    assert_close(solve([Fraction(1, 4)], 5).throughput, 4)
    assert_close(solve([0], 6, think_time=3).throughput, 2)
    assert_close(solve([1e-200, 2e-200], 2).throughput, 3 / 7e-200)
    column = solve([[1], [3]], [1])
    assert_close(column.queue_length, [[0.25], [0.75]])
    assert_close(column.throughput, [0.25])


@pytest.mark.parametrize(
    "arguments",
    [
        ([], 1),
        ([1, -1], 1),
        ([1, np.nan], 1),
        ([np.inf], 1),
        ([0, 0], 1),
        ("fast", 1),
        ([1j], 1),
        ([[1], [1, 2]], 1),
        ([1], -1),
        ([1], 1.5),
        ([1], True),
        ([1], 10**9 + 1),
        ([1], [1, 2]),
        ([1, 1], 5, [2, 2]),
        ([1, 1], 1, [2, 2, 2]),
        ([1, 1], 1, [0, 2]),
        ([1, 1], 1, None, [1.5, 1]),
    ],
)
def test_bad_arrays_get_a_model_error(arguments):
    with pytest.raises(pfqn.ModelError):
        pfqn.convolution(*arguments)


def test_mva_declines_several_servers_with_classes():
    with pytest.raises(pfqn.NotApplicableError, match="convolution"):
        pfqn.mva([[1, 2], [3, 4]], [2, 2], servers=2)
