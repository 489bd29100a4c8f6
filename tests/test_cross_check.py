from collections import Counter

import pytest

from tests.cross_check import checked

# Each of these once showed a fault.
FOUND = [290, 400, 600, 1300, 1593, 1773, 4152, 4900, 5933, 6475, 7257, 7622, 13256, 13401, 18662]
FOUND += [28648, 37130, 56349, 69213]


@pytest.mark.parametrize("first", [0, 60])
def test_every_method_agrees_with_the_chain(first):
    counts = Counter(name for seed in range(first, first + 60) for name in checked(seed))
    assert counts.keys() >= {"BCMP", "bounds by qrf", "decomposition", "flows", "no figures"}
    assert counts["invariance"] > 30


@pytest.mark.parametrize("seed", FOUND)
def test_a_model_that_showed_a_fault_passes(seed):
    assert len(checked(seed)) > 1
