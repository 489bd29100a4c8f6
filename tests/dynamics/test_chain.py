"""The brute-force chain is the oracle for the rest, so it is held against published values."""

from fractions import Fraction
from math import factorial

import pytest
import sympy

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.dynamics.state import Job, Line, State
from tests.networks import model

RATES = [1, 1.2, 0.9, 1.1, 1.3]


def throughput(network, station="s1"):
    return Chain(network).measures(station)["throughput"]


def test_three_station_cycle_has_the_probabilities_of_onvural_and_perros():
    chain = Chain(pfqn.cyclic([1, 1, 1], 2, 4, "BAS"))
    found = sorted(round(float(p), 6) for p in chain.probabilities.values())
    assert found == sorted([0.071429, 0.119048, 0.095238, 0.047619] * 3)


@pytest.mark.parametrize(
    ("size", "expected"), [(2, 0.666667), (3, 0.564103), (4, 0.514775), (5, 0.485798)]
)
def test_saturated_line_has_the_known_throughput(size, expected):
    assert round(float(throughput(pfqn.tandem([1] * size, 1, blocking="BAS"))), 6) == expected


@pytest.mark.parametrize(("blocking", "states"), [("BAS", 2211), ("RS-RD", 1451)])
def test_five_station_cycle_has_the_known_number_of_states(blocking, states):
    assert len(Chain(pfqn.cyclic(RATES, 6, 15, blocking), float).states) == states


@pytest.mark.parametrize("servers", [1, 2, 4])
def test_one_open_station_is_the_mmck_queue(servers):
    weights = [
        Fraction(3, 2) ** n / (factorial(min(n, servers)) * servers ** max(0, n - servers))
        for n in range(5)
    ]
    found = Chain(pfqn.tandem([2], 4, arrival_rate=3, servers=servers)).measures("s1")
    assert found["loss_rate"] == 3 * weights[4] / sum(weights)
    assert found["queue_length"] == sum(n * w for n, w in enumerate(weights)) / sum(weights)


def test_loss_drops_the_refused_job_and_counts_it_at_the_refusing_station():
    # The saturated head is a Poisson source, so the second station is M/M/1/1.
    chain = Chain(pfqn.tandem([2, 3], 1, blocking="Loss"))
    assert chain.measures("s1")["throughput"] == 2
    assert chain.measures("s2")["loss_rate"] == 2 * Fraction(2, 5)


@pytest.mark.parametrize("population", [3, 4, 5, 6])
def test_bas_is_bbs_sno_with_one_more_place(population):
    after = pfqn.cyclic([1, 2, 3], [2, 3, 2], population, "BAS")
    before = pfqn.cyclic([1, 2, 3], [3, 4, 3], population, "BBS-SNO")
    assert throughput(after) == throughput(before)


def test_bas_is_not_bbs_so_with_one_more_place():
    after = pfqn.cyclic([1, 2, 3], [2, 3, 2], 6, "BAS")
    assert throughput(after) != throughput(pfqn.cyclic([1, 2, 3], [3, 4, 3], 6, "BBS-SO"))


def test_bbs_so_is_rs_fd_but_not_rs_rd_at_a_hub():
    found = {
        blocking: throughput(pfqn.central_server([3, 1, 2, 1], [None, 2, 3, 2], 5, blocking))
        for blocking in ("BBS-SO", "RS-FD", "RS-RD")
    }
    assert found["BBS-SO"] == found["RS-FD"] != found["RS-RD"]


def test_bbs_o_hub_has_the_probabilities_of_the_counterexample():
    counts = Chain(pfqn.central_server([1, 1, 1], [None, 2, 2], 3, "BBS-O")).counts
    assert (counts[1, 2, 0], counts[1, 1, 1]) == (Fraction(6, 58), Fraction(4, 58))


def test_stop_and_recirculate_share_a_distribution_but_not_a_throughput():
    def chain(blocking):
        data = pfqn.tandem([2, 3], arrival_rate=1).to_dict()
        data |= {"blocking": blocking, "population_limits": {"min": 1, "max": 3}}
        return Chain(pfqn.Network.from_dict(data))

    stop, recirculate = chain("Stop"), chain("Recirculate")
    weights = {(a, b): Fraction(1, 2**a * 3**b) for a, b in stop.counts}
    assert stop.counts == {state: w / sum(weights.values()) for state, w in weights.items()}
    assert stop.counts == recirculate.counts
    assert stop.measures("s2")["throughput"] < recirculate.measures("s2")["throughput"]


def test_a_region_of_one_station_is_a_capacity():
    limited = pfqn.cyclic([1, 2, 3], [None, 2, None], 4, "BAS")
    data = pfqn.cyclic([1, 2, 3], None, 4, "BAS").to_dict()
    data["regions"] = {"r": {"stations": ["s2"], "max": 2}}
    assert Chain(pfqn.Network.from_dict(data)).counts == Chain(limited).counts


def test_the_first_job_to_be_blocked_is_released_first():
    dynamics = Chain(pfqn.central_server([1, 1, 1], [1, 5, 5], 3, "BAS")).dynamics
    state = State((1, 1, 1), (Line((Job(0),)), Line(), Line()), blocked=((2, 0), (1, 0)))
    assert {(t.moves[1:], t.state.blocked) for t in dynamics.transitions(state)} == {
        (((2, 0),), ((1, 0),))
    }


def test_a_full_cycle_with_swaps_moves_when_the_slowest_has_finished():
    network = pfqn.cyclic([1, 1, 1], 1, 3, "BAS", deadlock="swap")
    assert throughput(network) == 1 / (1 + Fraction(1, 2) + Fraction(1, 3))


def test_the_dynamics_run_on_symbols():
    a, b = sympy.symbols("a b", positive=True)
    chain = Chain(pfqn.cyclic(["a", "b"], 1, 1, "RS-RD"), symbols={"a": a, "b": b})
    assert sympy.simplify(chain.measures("s1")["throughput"] - a * b / (a + b)) == 0


def test_flow_is_conserved_under_every_mechanism():
    checked = 0
    for seed in range(60):
        try:
            chain = Chain(pfqn.Network.from_dict(model(seed, "cycle", loops=False)), float)
            flows = [chain.measures(name)["throughput"] for name in chain.view.names]
        except pfqn.ModelError:
            continue
        assert flows == pytest.approx([flows[0]] * len(flows), rel=1e-12)
        checked += 1
    assert checked > 40
