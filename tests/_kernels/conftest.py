import pytest

from pfqn._kernels.common import runtime


@pytest.fixture(params=runtime.instruction_sets())
def each_instruction_set(request):
    best = runtime.instruction_set()
    runtime.select(request.param)
    yield
    runtime.select(best)
