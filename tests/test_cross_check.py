import json
from collections import Counter
from pathlib import Path

import pytest

from tests.cross_check import checked

# Each of these models once showed a fault. `sampling` seeds the checks' own choices.
FOUND = list(
    map(json.loads, Path(__file__).with_name("regressions.jsonl").read_text().splitlines())
)


@pytest.mark.parametrize("first", [0, 60])
def test_every_method_agrees_with_the_chain(first):
    counts = Counter(name for seed in range(first, first + 60) for name in checked(seed))
    assert counts.keys() >= {"BCMP", "bounds by qrf", "decomposition", "flows", "no figures"}
    assert counts["invariance"] > 30


def test_every_method_agrees_with_the_chain_on_extreme_models():
    counts = Counter(name for seed in range(-30, 0) for name in checked(seed))
    assert counts.keys() >= {"BCMP", "PF4", "markov", "invariance"}


@pytest.mark.parametrize("case", FOUND)
def test_a_model_that_showed_a_fault_passes(case):
    assert checked(case["sampling"], case["model"])
