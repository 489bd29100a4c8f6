"""The measures of the whole network, and the starved share."""

import pickle
from contextlib import suppress
from fractions import Fraction

import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.report.spreadsheet import result_csv
from tests.networks import balanced, valid, varied
from tests.oracles import assert_close

TERMINALS = {
    "population": 2,
    "stations": {
        "cpu": {"rate": 2, "routing": "users"},
        "users": {"rate": 1, "servers": "inf", "routing": "cpu"},
    },
}


def figures(system):
    return system.throughput, system.jobs, system.response_time, system.loss_probability


@pytest.mark.parametrize("method", ["auto", "markov"])
def test_a_finite_queue_has_the_textbook_figures(method):
    # The chances of 0, 1 and 2 jobs are 4/7, 2/7 and 1/7.
    result = pfqn.solve(pfqn.tandem([2], [2], 1, "BAS"), method)
    assert_close(figures(result.system), [6 / 7, 4 / 7, 2 / 3, 1 / 7])
    assert_close(result.stations["s1"].starved, 4 / 7)


@pytest.mark.parametrize("method", ["auto", "markov"])
def test_cycles_are_counted_at_the_first_delay_whose_jobs_are_left_out(method):
    # The chances of 0, 1 and 2 jobs at the cpu are 2/5, 2/5 and 1/5.
    network = pfqn.Network.from_dict(TERMINALS)
    system = pfqn.solve(network, method).system
    assert system.reference == "users"
    assert_close(figures(system), [6 / 5, 4 / 5, 2 / 3, 0])
    system = pfqn.solve(network.with_values({"reference": "cpu"}), method).system
    assert_close(figures(system), [6 / 5, 2, 5 / 3, 0])


def test_each_class_has_figures_of_its_own():
    classes = {"a": {"arrival_rate": 1, "rate": 4}, "b": {"arrival_rate": 2, "rate": 8}}
    cpu = {"discipline": "PS", "routing": "exit", "classes": classes}
    network = pfqn.Network.from_dict({"classes": {"a": {}, "b": {}}, "stations": {"cpu": cpu}})
    result = pfqn.solve(network)
    assert_close(figures(result.system.classes["a"]), [1, 1 / 2, 1 / 2, 0])
    assert_close(figures(result.system.classes["b"]), [2, 1 / 2, 1 / 4, 0])
    assert_close(figures(result.system), [3, 1, 1 / 3, 0])
    assert_close(result.stations["cpu"].classes["a"].starved, 1 / 2)
    assert "class b" in str(result)
    assert result_csv(result).splitlines()[-1].split(",")[-4:-2] == ["2.0", "0.5"]


def counted_in_the_chain(network):
    chain = Chain(network, float, most_states=300)
    view = chain.view
    outside, saturated = view.pair_count, set(view.entry_pairs) - set(view.arrivals)

    def admissions(event):
        return sum(
            p == outside and (k == 0 or q in saturated) for k, (p, q) in enumerate(event.moves)
        )

    admitted = chain.frequency(admissions)
    offered = admitted + chain.frequency(lambda e: not e.moves and e.lost_at in view.pairs)
    lost = chain.frequency(lambda event: event.lost_at in view.pairs)
    jobs = chain.mean(lambda state: sum(state.counts))
    return offered - lost, jobs, jobs / admitted, lost / offered


def test_the_flows_of_open_networks_are_those_counted_in_the_chain():
    models = [varied(seed, closed=False, phases=0) for seed in range(60)]
    models += [balanced(seed, form) for seed in range(25) for form in ("PF4", "PF8")]
    compared = 0
    for network in valid(models):
        with suppress(pfqn.PfqnError, ZeroDivisionError):
            if any(own.population is not None for own in (network, *network.classes.values())):
                continue
            expected = counted_in_the_chain(network)
            found = figures(pfqn.solve(network, exact=True).system)
            for own, right in zip(found, expected, strict=True):
                if own is not None:
                    assert own == pytest.approx(right, rel=1e-8), network.to_dict()
                    compared += 1
    assert compared > 100


def test_a_simulation_has_intervals_for_the_system_and_the_starved_share():
    result = pfqn.solve(pfqn.tandem([2], [2], 1, "BAS"), "simulation")
    exact = {"throughput": 6 / 7, "jobs": 4 / 7, "response_time": 2 / 3, "loss_probability": 1 / 7}
    for name, value in exact.items():
        low, high = result.system.intervals[name]
        assert 0.95 * value < low < value < high < 1.05 * value
    low, high = result.stations["s1"].intervals["starved"]
    assert low < 4 / 7 < high


@pytest.mark.parametrize("method", ["convolution", "mva", "markov"])
def test_a_tiny_starved_share_has_all_of_its_digits(method):
    result = pfqn.solve(pfqn.cyclic([1, 10], population=30), method)
    assert_close(result.stations["s1"].starved, 9 / (10**31 - 1), 1e-8)
    assert "9.00000e-31" in str(result)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_the_new_measures_keep_the_digits_that_were_asked_for():
    data = pfqn.solve(pfqn.cyclic([1, 10], population=60), digits=40).to_dict()
    starved = Fraction(9, 10**61 - 1)
    assert abs(Fraction(data["stations"]["s1"]["starved"]) / starved - 1) < 1e-38
    data = pfqn.solve(pfqn.Network.from_dict(TERMINALS), digits=40).to_dict()
    assert abs(Fraction(data["system"]["response_time"]) - Fraction(2, 3)) < 1e-39


def test_a_station_that_no_job_visits_is_always_starved():
    stations = {name: {"rate": 1, "visits": v} for name, v in {"a": 0, "b": 1, "c": 1}.items()}
    network = pfqn.Network.from_dict({"population": 1, "stations": stations})
    for method in ("auto", "markov"):
        result = pfqn.solve(network, method)
        assert_close(result.stations.columns["starved"], [1, 1 / 2, 1 / 2])
        assert (result.system.reference, result.system.throughput) == ("b", pytest.approx(1 / 2))
