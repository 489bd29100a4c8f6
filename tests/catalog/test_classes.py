"""The forms with classes, arrivals and regions, against the chain and against closed forms."""

import pickle
from collections import Counter
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from tests.networks import balanced, valid
from tests.oracles import assert_close, assert_equals_chain, assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")


@pytest.mark.parametrize("form", ["BCMP", "PF1", "PF3", "PF4", "PF5", "PF6", "PF7", "PF8"])
def test_a_form_gives_the_measures_of_the_chain(form):
    found = Counter()
    for k, network in enumerate(valid(balanced(seed, form) for seed in range(45))):
        if pfqn.classify(network).forms:
            result = pfqn.solve(network, digits=None if k % 8 else 20)
            if "one order" not in result.steps[-1]:
                assert_same_results(result, pfqn.solve(network, "markov"))
                found[result.product_form] += 1
    assert found[form] >= 10


@pytest.mark.parametrize("form", ["PF4", "PF6", "PF8"])
def test_each_class_has_the_distribution_of_the_readable_chain(form):
    checked = 0
    for network in valid(balanced(seed, form, classes=2) for seed in range(25)):
        try:
            chain = Chain(network, float, most_states=150)
        except pfqn.TooLargeError:
            continue
        if pfqn.classify(network).forms and not chain.view.may_keep_order:
            assert_equals_chain(pfqn.solve(network), network, chain)
            checked += 1
    assert checked >= 3


def two_classes(a=None, b=None, jobs=(2, 2), **station):
    """A station `x` with these settings, and an exponential station `y`."""
    own = {"a": {"rate": 1} | (a or {}), "b": {"rate": 1} | (b or {})}
    for table in own.values():
        table.pop("rate" if "service" in table else "", None)
    stations = {
        "x": {"routing": "y", "classes": own, **station},
        "y": {"rate": 2, "routing": "x", "discipline": "PS"},
    }
    classes = {name: {"population": n} for name, n in zip("ab", jobs, strict=True)}
    return pfqn.Network.from_dict({"blocking": "RS-RD", "classes": classes, "stations": stations})


ERLANG = {"service": {"distribution": "erlang", "mean": 1, "phases": 3}}
BURSTY = {"service": {"distribution": "hyperexponential", "mean": 1, "scv": 5}}


@pytest.mark.parametrize(
    "station", [{"discipline": "PS"}, {"discipline": "LCFS-PR"}, {"servers": 3}]
)
def test_only_the_mean_matters_under_a_symmetric_discipline(station):
    general = two_classes(ERLANG, BURSTY, capacity=3, **station)
    assert pfqn.classify(general).insensitive == ["x", "y"]
    plain = pfqn.solve(two_classes(capacity=3, **station))
    assert_same_results(plain, pfqn.solve(general, "markov"))


@pytest.mark.parametrize("own", [{"rate": 3}, ERLANG, {"rate_factors": [1, 2]}])
@pytest.mark.parametrize("discipline", ["FCFS", "RAND"])
def test_a_queue_that_is_not_symmetric_needs_one_exponential_rate(own, discipline):
    network = two_classes(own, discipline=discipline)
    assert pfqn.classify(network).forms == []
    assert pfqn.solve(network).method == "markov"


def test_a_failing_path_is_shown():
    network = two_classes({"acceptance": "1 / (1 + n[b])"}, discipline="PS")
    (check,) = pfqn.classify(network).unmet("PF6")
    assert "(1 × b, then 1 × a) and (1 × a, 1 × b) differ by a factor of 2" in check.reason
    assert pfqn.solve(network).product_form is None


def test_jobs_that_cannot_pass_each_other_have_no_product_form():
    data = pfqn.Network.from_arrays(
        [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], 1, 1, 2, "RS-RD"
    ).to_dict()
    data |= {"population": None, "classes": {"a": {"population": 1}, "b": {"population": 1}}}
    (check,) = pfqn.classify(pfqn.Network.from_dict(data)).unmet("PF4")
    assert "cut off from each other" in check.reason


def test_a_stack_that_never_empties_has_no_product_form():
    data = two_classes(discipline="LCFS-PR").with_values({"stations.y.capacity": 3})
    assert "never empty" in pfqn.classify(data).reasons()


@pytest.mark.parametrize("method", ["mva", "convolution"])
def test_a_jackson_network_has_independent_geometric_queues(method):
    network = pfqn.Network.from_arrays([[0, 1], [0.25, 0]], [2, 3], arrival_rates=[1, 0])
    result = pickle.loads(pickle.dumps(pfqn.solve(network, method)))
    assert result.product_form == "BCMP"
    assert_close(result.stations.columns["queue_length"], [2, 0.8])
    assert_close(result.probability([2, 1]), (1 / 3) * (2 / 3) ** 2 * (5 / 9) * (4 / 9))
    assert_close(result.stations["s1"].distribution[:50], (2 / 3) ** np.arange(50) / 3)


def test_erlang_s_formulas():
    terms = np.cumprod([1, *(9.9 / np.arange(1, 11))])
    loss = terms[-1] / terms.sum()
    lossy = pfqn.solve(pfqn.tandem([1], 10, 9.9, servers=10))
    assert (lossy.product_form, lossy.states) == ("PF4", None)
    assert_close(lossy.stations["s1"].loss_rate, 9.9 * loss)
    waiting = pfqn.solve(pfqn.tandem([1], None, 9.9, servers=10)).stations["s1"]
    assert_close(waiting.queue_length, 9.9 + loss / (1 - 0.99 * (1 - loss)) * 99)


@pytest.mark.parametrize("servers", [1, 3])
def test_an_overloaded_open_form_is_unstable(servers):
    with pytest.raises(pfqn.UnstableError, match=r"stations\.s2:"):
        pfqn.solve(pfqn.tandem([9, 1], None, servers, servers=servers))


def test_digits_follow_an_endless_queue_with_several_servers():
    """M/M/2 at half load holds 4/3 jobs."""
    found = pfqn.solve(pfqn.tandem([1], None, 1, servers=2), digits=30).stations["s1"]
    assert abs(mpmath.fsub(mpmath.fmul(3, found.queue_length, exact=True), 4)) < 1e-28


def test_open_classes_whose_routing_reads_the_state_have_no_product_form():
    routing = {"b": "1 / (2 + jobs[b])", "exit": "1 - 1 / (2 + jobs[b])"}
    stations = {
        "a": {"rate": 3, "arrival_rate": 0.5, "routing": routing},
        "b": {"rate": 3, "routing": "exit"},
    }
    network = pfqn.Network.from_dict({"classes": {"x": {}, "y": {}}, "stations": stations})
    assert not pfqn.classify(network).forms


def test_a_controlled_population_with_no_limit_is_followed_as_far_as_it_matters():
    data = pfqn.tandem([1], None, 200).to_dict()
    data["population_limits"] = {"arrival_factors": "1 / (1 + n)"}
    assert_close(pfqn.solve(pfqn.Network.from_dict(data)).stations["s1"].queue_length, 200)


@pytest.mark.parametrize("method", ["mva", "convolution"])
def test_a_mixed_network_by_visits(method):
    # Lazowska et al.: the open class takes half of the server, and the closed job does the rest.
    own = {"open": {"visits": 2, "arrival_rate": 1}, "closed": {"visits": 1}}
    stations = {
        "cpu": {"rate": 4, "classes": own},
        "think": {"mean": 1, "servers": "inf", "classes": {"closed": {"visits": 1}}},
    }
    data = {"classes": {"open": {}, "closed": {"population": 1}}, "stations": stations}
    cpu = pfqn.solve(pfqn.Network.from_dict(data), method).stations["cpu"].classes
    assert_close([cpu["closed"].throughput, cpu["closed"].queue_length], [2 / 3, 1 / 3])
    assert_close([cpu["open"].throughput, cpu["open"].queue_length], [2, 4 / 3])


@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
@pytest.mark.parametrize("digits", [None, 30])
def test_the_two_classes_of_lazowska_et_al(solve, digits):
    result = solve([[1, 2], [3, 4]], [1, 1], digits=digits)
    assert_close(result.throughput, [Fraction(3, 19), Fraction(2, 19)])
    assert_close(result.log_g, np.log(38))


@pytest.mark.parametrize("jobs", [(9, 0, 17), (3, 4, 2, 5), (300, 420), (40, 35, 30, 31)])
def test_mva_and_convolution_agree_on_demands_far_apart(jobs):
    rng = np.random.default_rng(len(jobs))
    demands = rng.uniform(0.5, 1.5, (4, len(jobs))) * 10.0 ** rng.integers(-6, 7, len(jobs))
    think = demands[0] * (jobs[0] < 40)
    first, second = (
        pfqn.mva(demands, jobs, think),
        pfqn.convolution(demands, jobs, think_time=think),
    )
    for name in ("throughput", "queue_length", "log_g"):
        assert_close(getattr(first, name), getattr(second, name), what=name)


def test_equal_classes_add_up_to_one_class_whose_constant_no_double_holds():
    demands, servers = np.array([900.0, 2000, 1]), [1, 3, 1]
    whole = pfqn.convolution(demands, 500, [400, 450, 500], servers)
    parts = pfqn.convolution(np.column_stack([demands] * 2), [200, 300], [400, 450, 500], servers)
    assert whole.log_g > 3000
    assert_close(parts.queue_length, np.outer(whole.queue_length, [0.4, 0.6]))


@pytest.mark.parametrize("solve", [pfqn.mva, pfqn.convolution])
def test_a_lattice_that_cannot_fit_is_refused(solve):
    with pytest.raises(pfqn.TooLargeError, match="populations needs about"):
        solve(np.ones((10, 8)), [100] * 8)
