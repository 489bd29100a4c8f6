import numpy as np
import pytest
import scipy.sparse

from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget
from pfqn.numerics.stationary import stationary
from tests.oracles import assert_close


@pytest.mark.parametrize(("size", "cycles"), [(30, 3), (400, 2), (700, 20), (15_000, 5)])
def test_weights_twelve_orders_apart_are_recovered_on_every_route(size, cycles):
    # A sum of cycles is a flow that balances, so the rates flow / weight have those weights.
    rng = np.random.default_rng(size)
    tours = [rng.permutation(size) for _ in range(cycles)]
    ends = np.concatenate(tours), np.concatenate([np.roll(tour, 1) for tour in tours])
    flows = scipy.sparse.coo_array((np.repeat(rng.uniform(1, 2, cycles), size), ends))
    flows.sum_duplicates()
    weights = 10 ** rng.uniform(-6, 6, size)
    senders, targets = flows.row.astype(np.int64), flows.col.astype(np.int64)
    rates = flows.data.astype(np.longdouble) / weights[senders]
    found = stationary(size, senders, targets, rates, Arithmetic(), Budget.of())
    assert_close(found, weights / weights[0], 1e-13)
