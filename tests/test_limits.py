"""Work that would take minutes ends at the time limit, and at Ctrl-C, in every method.

`python -m benchmarks.limits` measures how soon.
"""

import gc

import pytest

import pfqn
from benchmarks.limits import CASES, interrupted

# These give what they have when time is up.
ANYTIME = ("bounds", "allocation")


@pytest.fixture(autouse=True)
def without_collections():
    """Python drops an interrupt that arrives in a callback of its garbage collector."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("name", [own for own in CASES if own not in ANYTIME])
def test_the_time_limit_ends_it(name):
    with pytest.raises(pfqn.TimeLimitError):
        CASES[name](0.3)


@pytest.mark.parametrize("name", CASES)
def test_an_interrupt_ends_it(name):
    with pytest.raises(KeyboardInterrupt), interrupted(0.3):
        CASES[name](100)
