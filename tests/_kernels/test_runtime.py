import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import pfqn
from tests.oracles import assert_close


@pytest.mark.usefixtures("each_instruction_set")
def test_every_instruction_set_gives_the_reference_values():
    for solve in (pfqn.mva, pfqn.convolution):
        plain = solve(np.linspace(0.5, 1.5, 100), 10_000)
        servers = solve(np.linspace(0.5, 1.5, 50), 1000, servers=8)
        found = [plain.queue_length[-1], servers.queue_length[-1]]
        assert_close(found, [9330.1594386305, 541.4985416707])


@pytest.mark.parametrize("method", ["convolution", "mva"])
def test_the_number_of_threads_changes_no_bit(method):
    network = pfqn.central_server(np.linspace(11, 1, 12), 6000, 30_000, "RS-RD", servers=2)
    one, *others = (pfqn.solve(network, method, threads=t).to_dict() for t in (1, 2, 5))
    assert others == [one, one]


def test_kernels_leave_subnormal_numbers_alone():
    pfqn.convolution([1, 2, 3], 50, servers=2)
    assert np.float64(1e-300) * 1e-15 > 0


@pytest.mark.parametrize(
    "call",
    [
        "pfqn.mva(numpy.ones(10_000), 10**9)",
        "pfqn.convolution(numpy.ones(100_000), 10**6)",
        "pfqn.mva(numpy.ones(300), 10**6, servers=2, threads=2)",
        "pfqn.convolution(numpy.ones(40), 10**6, servers=20_000, threads=2)",
    ],
)
def test_ctrl_c_stops_a_long_kernel(call):
    script = f"import numpy, pfqn; print(flush=True); {call}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

    def heed_interrupts():  # a background shell ignores them, and children inherit that
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, preexec_fn=heed_interrupts, **pipes) as process:
        process.stdout.readline()
        time.sleep(0.4)
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=10)[1]
        finally:
            process.kill()
