import itertools

import numpy as np
import pytest
import scipy.sparse

import pfqn

B, REVERSIBLE = "condition B", "reversible routing"


@pytest.mark.parametrize(
    ("network", "shapes"),
    [
        (
            pfqn.cyclic([1, 2], 2, 3, "BAS"),
            ["two stations", "cycle", "central server", REVERSIBLE, B],
        ),
        (pfqn.cyclic([1, 2, 3, 4], 2, 3, "BAS"), ["cycle", B]),
        (pfqn.central_server([1, 2, 3], 2, 3, "BAS"), ["central server", REVERSIBLE]),
        (
            pfqn.central_server([1, 2, 3], [2, None, None], 3, "BAS"),
            ["central server", REVERSIBLE, B],
        ),
        (pfqn.tandem([1, 2, 3], 2, 0.5, "BAS"), ["tandem", B]),
        (pfqn.tandem([1, 2, 3], 2, blocking="BAS"), ["tandem", B]),
        (pfqn.split([1, 2, 3], 2, 0.5, "BAS"), ["split"]),
        (pfqn.merge([1, 2, 3], 2, [0.1, 0.2], "BAS"), ["merge", B]),
        (pfqn.Network.from_arrays((1 - np.eye(3)) / 2, 1, 2, 3, "BAS"), [REVERSIBLE]),
        (pfqn.Network.from_arrays((1 - np.eye(3)) / 3, 1, arrival_rates=1), [REVERSIBLE, B]),
        (pfqn.Network.from_arrays((1 - np.eye(3)) / 3, 1, arrival_rates=[1, 2, 1]), [B]),
    ],
)
def test_shapes_do_not_depend_on_the_order_of_the_stations(network, shapes):
    data = network.to_dict()
    for order in itertools.permutations(data["stations"].items()):
        found = pfqn.topology(pfqn.Network.from_dict(data | {"stations": dict(order)}))
        assert found.shapes == shapes
        assert {found.split, found.merge} <= {None, "s1"}
        assert found.tandem in (None, ("s1", "s2", "s3"))


def test_dense_and_sparse_routing_give_the_same_network():
    routing = [[0, 0.25, 0.75], [1, 0, 0], [1, 0, 0]]
    built = pfqn.central_server([1, 2, 3], [2, np.inf, 3], 4, "BAS", [0.25, 0.75])
    for given in (routing, np.array(routing), scipy.sparse.csr_array(routing)):
        assert pfqn.Network.from_arrays(given, np.arange(1, 4), [2, None, 3], 4, "BAS") == built


@pytest.mark.parametrize(
    "build",
    [
        lambda: pfqn.cyclic([1, 2], [1, 2, 3], 1),
        lambda: pfqn.cyclic(3, 1, 1),
        lambda: pfqn.cyclic([1, 2], population=1, server=2),
        lambda: pfqn.cyclic([1, 2], population=1, names=["a", "a"]),
        lambda: pfqn.cyclic(np.ones(100_001), population=1),
        lambda: pfqn.Network.from_arrays([[0, 1]], 1, population=1),
        lambda: pfqn.Network.from_arrays([[0, 1], [1]], 1, population=1),
        lambda: pfqn.Network.from_arrays([[0, np.nan], [1, 0]], 1, population=1),
    ],
)
def test_bad_arguments_to_a_builder_get_a_model_error(build):
    with pytest.raises(pfqn.ModelError):
        build()


def test_a_hundred_thousand_stations_load_and_solve():
    size = 100_000
    ring = scipy.sparse.eye_array(size, k=1) + scipy.sparse.eye_array(size, k=1 - size)
    result = pfqn.solve(pfqn.Network.from_arrays(ring, 2, population=10))
    assert result.stations["s77"].throughput == pytest.approx(2 * 10 / (size + 9), rel=1e-10)
