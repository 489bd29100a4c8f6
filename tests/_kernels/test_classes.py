import math

import numpy as np
import pytest

import pfqn
from tests.oracles import assert_close


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("method", ["mva", "convolution", "recal", "integral", "tree", "fourier"])
@pytest.mark.parametrize("jobs", [(19, 6), (11, 3, 2)])
def test_like_stations_have_the_closed_form(method, jobs):
    """With M of them, G = C(N + M - 1, N) N! Π D^n / n!, so X_r = n_r / (D_r (N + M - 1))."""
    demands, total = np.array([2, 0.5, 3][: len(jobs)]), sum(jobs)
    found = pfqn.solve_demands([demands] * 4, jobs, method=method)
    orders = math.comb(total + 3, 3) * math.factorial(total) / math.prod(map(math.factorial, jobs))
    assert_close(found.throughput, jobs / demands / (total + 3))
    assert_close(found.queue_length, [np.array(jobs) / 4] * 4)
    assert_close(found.log_g, math.log(orders) + jobs @ np.log(demands))


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("classes", range(2, 9))
def test_mva_has_the_figures_of_recal_for_any_number_of_chains(classes):
    demands = np.random.default_rng(classes).uniform(0.5, 1.5, (3, classes))
    jobs = [17] + [1] * (classes - 1)
    found, recal = (pfqn.solve_demands(demands, jobs, 2, method=own) for own in ("mva", "recal"))
    assert_close(found.queue_length, recal.queue_length)
