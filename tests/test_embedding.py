"""pfqn inside other people's programs: threads, pickles, pools, and the process's limits."""

import math
import multiprocessing
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import pytest

import pfqn
from pfqn.numerics.budget import Budget, CrowdedError
from pfqn.numerics.machine import cgroup_limits
from pfqn.studies import workers
from tests.samples import with_service

LOOP = pfqn.cyclic([1, 2, 3], 2, 4, "BAS")
STAR = pfqn.central_server([3, 2, 1], [None, 2, 3], 5, "RS-RD")
OPEN = pfqn.tandem([1, 2], None, 0.5, servers=[2, 1])
LINE = pfqn.tandem([1, 2], [None, 2], 0.5, "BAS")
PAIR = pfqn.cyclic(["a", "b"], 3, 3, "RS-RD")


def test_threads_with_different_digits_leave_each_other_and_mpmath_alone():
    def length(digits):
        found = pfqn.solve(pfqn.cyclic([1, 3], None, 400), digits=digits).stations["s2"]
        return found.queue_length, mpmath.mp.dps

    ratio = Fraction(1, 3)
    exact = sum(n * ratio**n for n in range(401)) / sum(ratio**n for n in range(401))
    with ThreadPoolExecutor(4) as pool:
        for digits, (found, dps) in zip([5, 150] * 8, pool.map(length, [5, 150] * 8), strict=True):
            assert isinstance(found, mpmath.mpf)
            assert dps == 15
            assert abs(Fraction(mpmath.nstr(found, 170)) / exact - 1) < Fraction(1, 10**digits)


@pytest.mark.parametrize(
    ("network", "options"),
    [
        *((STAR, {"method": own}) for own in ("convolution", "mva", "markov", "mem")),
        (STAR, {"method": "simulation", "precision": 0.2}),
        *((own, {}) for own in (LOOP, OPEN, LINE, pfqn.tandem([1], None, 0.5))),
        *((own, {"digits": 30}) for own in (LOOP, STAR, OPEN, pfqn.cyclic([1, 2, 3], 3, 8, "BAS"))),
        (pfqn.cyclic([1, 2, 3], 3, 8, "BAS"), {}),
        (pfqn.cyclic([1] * 4, 2, 4, "BAS"), {"method": "markov"}),
        (with_service(pfqn.tandem([1], None, 0.5), s1={"mean": 1, "scv": 3}), {}),
    ],
)
def test_a_result_can_be_pickled_before_and_after_its_distributions(network, options):
    result = pfqn.solve(network, **options)
    before = pickle.loads(pickle.dumps(result))
    expected = result.to_dict(distributions=True)
    assert before.to_dict(distributions=True) == expected
    assert pickle.loads(pickle.dumps(result)).to_dict(distributions=True) == expected


@pytest.mark.parametrize(
    ("make", "view"),
    [
        (lambda: pfqn.solve(LOOP, "decomposition"), lambda own: own.to_dict()),
        (lambda: pfqn.solve(OPEN).stations["s1"], lambda own: own.distribution.tolist()),
        (lambda: pfqn.mva([1, 2], 3, digits=20), lambda own: own.queue_length.tolist()),
        (lambda: pfqn.classify(STAR), lambda own: own.to_dict()),
        (lambda: pfqn.classify(PAIR.with_values({"population": "N"})), lambda own: own.to_dict()),
        (lambda: pfqn.bounds(STAR), lambda own: (dict(own), own.method)),
        (lambda: pfqn.generator(LINE), lambda own: list(own.states[:9])),
        (lambda: pfqn.cycle_time(LOOP, "s1"), lambda own: (own.mean, own.cdf(2))),
        (lambda: pfqn.arrival_distribution(LOOP, "s1"), lambda own: (dict(own), own.refused)),
        (
            lambda: pfqn.arrival_distribution(pfqn.cyclic([1] * 9, None, 90), "s1"),
            lambda own: own.marginal("s2").tolist(),
        ),
        (lambda: pfqn.verify(PAIR, {"s1": "1", "s2": "1"}), lambda own: own.to_dict()),
        (lambda: pfqn.discover(PAIR), lambda own: own.to_dict()),
        (lambda: pfqn.closed_form(PAIR), tuple),
        (lambda: pfqn.sweep(STAR, {"population": range(1, 9)}), list),
        (lambda: pfqn.allocate(LOOP, 7), lambda own: (own.to_dict(), own.network)),
        (
            lambda: [
                r
                for own in (STAR, pfqn.cyclic([1, 2], [5, 2], 6, "BAS"))
                for r in pfqn.equivalents(own)
            ],
            lambda own: [r.map_result(pfqn.solve(r.network)).to_dict() for r in own],
        ),
    ],
)
def test_every_other_answer_can_be_pickled(make, view):
    answer = make()
    expected = view(answer)
    assert view(pickle.loads(pickle.dumps(answer))) == expected


@pytest.mark.parametrize(
    "call",
    [
        lambda: pfqn.loads("[stations.a]\nrate = -1", source="a.toml"),
        lambda: pfqn.solve(pfqn.cyclic([1, 1], 1, 2, "BAS")),
        lambda: pfqn.solve(pfqn.tandem([1], None, 2)),
        lambda: pfqn.solve(LOOP, "mva"),
        lambda: pfqn.solve(LOOP, "markov", max_memory=1),
        lambda: pfqn.solve(LOOP, "markov", time_limit=1e-9),
        lambda: pfqn.verify(pfqn.cyclic(["1 if a - 2 else 5", 1], 3, 3, "RS-RD")),
    ],
)
def test_an_error_can_be_pickled(call):
    with pytest.raises(pfqn.PfqnError) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (type(caught.value), str(caught.value))


def swept(count):
    workers._WORTH_PROCESSES = 0
    return pfqn.sweep(LOOP, {"stations.s1.rate": [1, 2, 3, 4]}, workers=count).column("status")


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_sweep_inside_a_pool_runs_in_place():
    with (
        warnings.catch_warnings(action="ignore"),
        multiprocessing.get_context("fork").Pool(1) as pool,
    ):
        assert pool.apply(swept, [2]) == ["ok"] * 4


def test_the_method_does_not_depend_on_the_number_of_workers(monkeypatch):
    """Each chain fits into the whole memory, and not into a third of it."""
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", -1)
    line, rates = pfqn.tandem([1, 2, 3, 1, 2], 6, blocking="BAS"), {"stations.s1.rate": [1, 2, 3]}
    with pytest.raises(pfqn.TooLargeError):
        pfqn.solve(line, exact=True, max_memory="0.5MB")
    assert pfqn.sweep(line, rates, workers=3, max_memory="1.5MB").column("method") == ["markov"] * 3
    with pytest.raises(CrowdedError):
        Budget.of(None, 900).shared(3).require(400, "It")


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        (
            "0::/jobs/7",
            {
                "jobs/memory.max": "3000",
                "jobs/7/memory.max": "max",
                "jobs/7/cpu.max": "150000 100000",
            },
            (2, 3000),
        ),
        (
            "4:memory:/\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "5000",
                "cpu,cpuacct/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            (3, 5000),
        ),
        ("0::/", {"cpu.max": "max 100000"}, (math.inf, math.inf)),
    ],
)
def test_the_limits_of_a_cgroup_are_read(tmp_path, membership, files, limits):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_limits(tmp_path, tmp_path / "membership") == limits


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_default_memory_stays_within_the_address_space():
    program = (
        "import resource; from pfqn.numerics.budget import Budget\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); print(Budget.of().memory)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert 2**28 < int(done.stdout) < 2**30


def test_a_dask_task_gets_its_share_of_the_worker():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 4 * 10**9}
    with (
        distributed.LocalCluster(
            processes=False, protocol="inproc", dashboard_address=None, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert client.submit(Budget.of).result()[:2] == (1, 10**9)
