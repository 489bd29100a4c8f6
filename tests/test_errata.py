"""Each published claim of docs/errata.md fails on its counterexample, and its correction holds."""

import numpy as np
import pytest

import pfqn
from pfqn.dynamics.chain import Chain

MESH = [[0, 0.7, 0.3, 0], [0, 0, 0.4, 0.6], [0.5, 0, 0, 0.5], [0.9, 0.1, 0, 0]]


def flow(network):
    return Chain(network).measures("s1")["throughput"]


def test_pf2_on_a_cycle_has_the_rates_and_not_their_reciprocals():
    ring = pfqn.cyclic(["a", "b", "c"], 2, 4, "BBS-SO")
    assert pfqn.verify(ring, {"s1": "c**n", "s2": "a**n", "s3": "b**n"})
    assert not pfqn.verify(ring, {"s1": "c**-n", "s2": "a**-n", "s3": "b**-n"})


def test_bas_is_bbs_sno_and_not_bbs_so():
    so, sno = (flow(pfqn.cyclic([1, 2, 3], [3, 4, 3], 6, m)) for m in ("BBS-SO", "BBS-SNO"))
    assert so != sno == flow(pfqn.cyclic([1, 2, 3], [2, 3, 2], 6, "BAS"))


def test_bbs_so_at_a_hub_is_rs_fd_and_not_rs_rd():
    so, fd, rd = (
        flow(pfqn.central_server([3, 1, 2, 1], [None, 2, 3, 2], 6, m))
        for m in ("BBS-SO", "RS-FD", "RS-RD")
    )
    assert so == fd != rd


def test_the_second_row_of_table_iii_needs_x_times_epsilon():
    rates, routing = np.array([1, 2, 0.7, 1.4]), np.array(MESH)

    def stationary(flows):
        return np.linalg.svd((flows - np.diag(flows.sum(axis=1))).T)[2][-1]

    epsilon, x, y = (
        abs(stationary(own)) for own in ((rates[:, None] * routing).T, routing, routing.T)
    )
    network = pfqn.Network.from_arrays(MESH, rates, 3, 9, "RS-RD")
    found = pfqn.rewrite(network, "nonblocking").network.stations.values()
    ours = np.array([station.service.rate for station in found])
    assert (
        np.ptp(np.log(ours / (x * epsilon)))
        < 1e-12
        < 0.1
        < np.ptp(np.log(ours / (rates * epsilon * y)))
    )


def test_the_third_row_of_table_iii_needs_more_than_the_largest_rate():
    network = pfqn.central_server([1, 2, 2, 2], 2, 6, "RS-RD")
    (found,) = (r for r in pfqn.equivalents(network) if r.rules == ("unblock-reversed",))
    assert {station.service.rate for station in found.network.stations.values()} == {6}


def test_open_stop_is_closed_bbs_o_only_with_an_exit_everywhere():
    line = pfqn.Network.from_arrays(
        [[0, 1, 0], [0, 0, 1], [0.5, 0, 0]], [1, 2, 3], arrival_rates=[1, 0, 0]
    )
    line = line.with_values({"blocking": "Stop", "population_limits": {"min": 1, "max": 3}})
    ring = [[0, 1, 0, 0], [0, 0, 1, 0], [0.5, 0, 0, 0.5], [1, 0, 0, 0]]
    assert flow(line) != flow(
        pfqn.Network.from_arrays(ring, [1, 2, 3, 1], [None] * 3 + [2], 3, "BBS-O")
    )
    with pytest.raises(pfqn.NotApplicableError, match="has no exit"):
        pfqn.rewrite(line, "closed")


def test_theorem_3_needs_capacities_of_at_most_n():
    first, second, third = (
        pfqn.cycle_time(pfqn.cyclic([1, 2], b, 5, "BBS-SO"), "s1").moment(2)
        for b in ([4, 3], [5, 2], [6, 1])
    )
    assert first == pytest.approx(second)
    assert first != pytest.approx(third)


def test_bbs_o_with_reversible_routing_is_not_the_standard_form():
    assert not pfqn.verify(pfqn.central_server([1, 1, 1], [None, 2, 2], 3, "BBS-O"), "PF4")
    assert not pfqn.discover(pfqn.central_server([1, 1, 1, 1], [None, 2, 3, 2], 6, "BBS-O"))


def test_the_symmetric_merge_loses_its_form_with_six_jobs():
    merges = {n: pfqn.central_server([2, 1, 1, 1], [2, None, None, None], n, "BAS") for n in (3, 6)}
    assert pfqn.verify(merges[3], "BCMP")
    assert not pfqn.verify(merges[6], "BCMP")


def test_the_third_station_of_the_qrf_paper_has_the_mean_2():
    found = [
        pfqn.solve(pfqn.central_server([1, 1, rate], [1, None, None], 3, "RS-RD"))
        for rate in (0.5, 2)
    ]
    assert [round(result.stations["s3"].occupancy, 4) == 0.8966 for result in found] == [
        True,
        False,
    ]
