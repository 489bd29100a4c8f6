import numpy as np
import pytest

import pfqn
from benchmarks import accuracy
from pfqn.approximate import lines
from pfqn.results import MEASURES

LONG = pfqn.tandem([1] * 40, 3, blocking="BAS")


@pytest.mark.parametrize(
    ("family", "mean", "worst"),
    [
        ("lines", 0.01, 0.05),
        ("splits and merges", 0.03, 0.1),
        ("closed networks", 0.03, 0.12),
        ("four classes", 0.005, 0.02),
    ],
)
def test_decomposition_is_as_accurate_as_published(family, mean, worst):
    found = list(accuracy.errors(accuracy.FAMILIES[family], range(25)))
    assert np.mean(found) < mean
    assert max(found) < worst


@pytest.mark.parametrize(
    "network",
    [
        pfqn.tandem([1, 2], [1, 3], blocking="BAS"),
        pfqn.tandem([1], 7, 2, servers=3),
        pfqn.cyclic([1, 2, 3], 3, 7, "RS-RD"),
    ],
)
def test_decomposition_is_exact_where_it_has_nothing_to_approximate(network):
    found, exact = (pfqn.solve(network, m).stations.columns for m in ("decomposition", "markov"))
    for measure in MEASURES:
        assert found[measure] == pytest.approx(exact[measure], abs=1e-4), measure


def test_a_decomposition_that_does_not_converge_gives_no_figure(monkeypatch):
    monkeypatch.setattr(lines, "_MOST_SWEEPS", 2)
    with pytest.raises(pfqn.NotApplicableError, match="did not converge"):
        pfqn.solve(LONG, "decomposition")
