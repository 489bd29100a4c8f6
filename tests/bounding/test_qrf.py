import numpy as np
import pytest

import pfqn
from pfqn.bounding.qrf.model import Context, Model
from pfqn.bounding.qrf.optimum import certified
from pfqn.bounding.qrf.program import Program
from pfqn.dynamics.chain import Chain
from pfqn.results.measures import LINEAR
from pfqn.structure.view import View
from tests.networks import MAP, model, symmetric, valid
from tests.samples import SLOW_MAP, with_service

SMALL = pfqn.central_server([1, 1, 0.5], [1, None, None], 3, "RS-RD")


def sample():
    for seed in range(90):
        data = model(seed, mechanisms=[["BAS"], ["RS-RD"], ["BAS", "RS-RD"]][seed % 3])
        data.pop("deadlock", None)
        first = data["stations"]["s0"]
        if seed % 2:
            first |= {"rate": None, "service": MAP}
        if seed % 5 == 0 and first["blocking"] == "RS-RD":
            other = next(name for name in first["routing"] if name != "s0")
            first["routing"] = {
                to: f"({p}) / (n + jobs[{to}])" for to, p in first["routing"].items() if to != "s0"
            }
            first["routing"]["s0"] = f"1 - {' - '.join(first['routing'].values())}" if other else 0
        yield data
        if (like := symmetric(seed)).get("population"):
            yield like | {"blocking": ["BAS", "RS-RD"][seed % 2], "deadlock": "error"}


def true_marginals(program, chain):
    """The program's unknowns, from the exact chain. Those that are shared must be equal."""
    qrf, values = program.model, np.full(program.size, np.nan)
    totals = {}
    for state, chance in chain.probabilities.items():
        lists = {j: tuple(i for i, to in state.blocked if to == j) for _, j in state.blocked}
        full = tuple(j for j in sorted(qrf.watched) if state.counts[j] == qrf.room[j])
        context, clocks = Context(tuple(sorted(lists.items())), full), chain.quantities.clocks
        own = [
            n * len(qrf.queues[i].ending) + (state.phases[clocks[i]] if i in clocks else 0)
            for i, n in enumerate(state.counts)
        ]
        for stations in [(i,) for i in range(qrf.size)] + [
            (i, j) for i in range(qrf.size) for j in range(i)
        ]:
            unknowns = program.unknowns(context, *stations)
            total = totals.setdefault((context, stations), (unknowns, np.zeros(unknowns.shape)))[1]
            total[tuple(own[i] for i in stations)] += chance
    for unknowns, total in totals.values():
        assert not total[unknowns < 0].any()
        before = values[unknowns[unknowns >= 0]]
        assert not (abs(before - total[unknowns >= 0]) > 1e-12).any()
        values[unknowns[unknowns >= 0]] = total[unknowns >= 0]
    return np.nan_to_num(values)


def test_the_exact_marginals_meet_every_row_and_lie_within_the_bounds():
    checked = cascades = 0
    for network in valid(sample()):
        try:
            program, chain = (
                Program(Model(View(network))),
                Chain(network, float, most_states=300),
            )
        except pfqn.PfqnError:
            continue
        if any(service.is_per_job for service in chain.quantities.services):
            continue
        values = true_marginals(program, chain)
        assert abs(program.matrix @ values - program.sums).max() < 1e-11, network.to_dict()
        name = chain.view.names[0]
        exact = chain.measures(name)
        assert [program.cost(0, m) @ values for m in LINEAR] == pytest.approx(
            [exact[m] for m in LINEAR], abs=1e-11
        )
        for metric, (low, high) in pfqn.bounds(network, [name])[name].items():
            assert low - 1e-13 <= exact[metric] <= high + 1e-13
        checked, cascades = checked + 1, cascades + bool(program.model.watched)
    assert checked > 70
    assert cascades > 10


def test_the_bounds_are_no_looser_than_those_of_section_7_3():
    found = pfqn.bounds(SMALL, metrics="occupancy")
    for own, (low, high) in zip(
        found.values(), [(0.4762, 0.5), (0.3333, 0.75), (0.75, 0.9524)], strict=True
    ):
        assert low - 5e-5 <= own["occupancy"][0] <= own["occupancy"][1] <= high + 5e-5


@pytest.mark.parametrize(
    ("size", "low", "high"),
    [(4, 0.9406, 0.9411), (8, 0.8407, 0.8421), (12, 0.7601, 0.7619), (16, 0.6935, 0.6956)],
)
def test_the_bounds_are_no_looser_than_those_of_table_iii(size, low, high):
    network = pfqn.central_server([100] + [1] * (size - 1), [16] + [None] * (size - 1), 32, "RS-RD")
    found = pfqn.bounds(network, ["s4"], ["occupancy"])["s4"]["occupancy"]
    assert low <= found[0] <= pfqn.solve(network).stations["s4"].occupancy <= found[1] < high + 1e-4


def test_any_dual_vector_and_any_time_limit_give_a_bound():
    program, exact = Program(Model(View(SMALL))), pfqn.solve(SMALL).stations["s2"]
    for seed in range(20):
        duals = np.random.default_rng(seed).normal(0, 10.0**-seed, len(program.sums))
        assert certified(program, program.cost(1, "queue_length"), duals) <= exact.queue_length
    network = pfqn.central_server([100, *np.linspace(1, 2, 5)], [16] + [None] * 5, 32, "RS-RD")
    low, high = pfqn.bounds(network, ["s2"], time_limit=0.3)["s2"]["throughput"]
    assert low <= pfqn.solve(network).stations["s2"].throughput <= high


@pytest.mark.parametrize(("method", "within"), [("mem", 0.11), ("mmi", 0.02)])
def test_estimates_are_labelled_and_lie_within_their_bounds(method, within):
    result = pfqn.solve(SMALL, method)
    assert not result.exact
    for station, exact in zip(result.stations.values(), [0.4828, 0.4483, 0.8966], strict=True):
        low, high = station.intervals["occupancy"]
        assert low <= station.occupancy <= high
        assert station.occupancy == pytest.approx(exact, abs=within)
        assert 1 - station.distribution[0] == pytest.approx(station.occupancy, abs=1e-4)


def test_phases_of_a_job_and_rewritten_mechanisms_are_bounded():
    erlang = with_service(
        pfqn.cyclic([1, 2, 3], 3, 5, "BAS"), s1={"mean": 1, "scv": 0.4}, s2=SLOW_MAP
    )
    for network in (erlang, pfqn.cyclic([1, 2, 3], 3, 5, "BBS-SO")):
        found, exact = pfqn.bounds(network), pfqn.solve(network)
        assert found.method == "qrf"
        assert all(
            low <= getattr(exact.stations[s], m) <= high
            for s in found
            for m, (low, high) in found[s].items()
        )


def test_a_kept_basis_saves_most_of_the_work():
    networks = [
        pfqn.central_server([9, rate, 1.5, 2], [6, None, None, None], 12, "RS-RD")
        for rate in (1, 1.01)
    ]
    bounder, work = pfqn.Bounder(), []
    for network in networks:
        warm = bounder(network, ["s2"], ["occupancy"])
        work.append(bounder.optimizer.iterations - sum(work))
    assert warm["s2"]["occupancy"] == pytest.approx(
        pfqn.bounds(network, ["s2"], ["occupancy"])["s2"]["occupancy"], abs=1e-7
    )
    assert work[1] < work[0] / 5


def test_what_qrf_cannot_do_is_declined():
    with pytest.raises(pfqn.NotApplicableError, match="BAS or RS-RD"):
        pfqn.solve(pfqn.central_server([3, 1, 2], [None, 2, 2], 3, "BBS-O"), "mem")
    with pytest.raises(pfqn.TooLargeError, match="lists of blocked jobs"):
        pfqn.solve(pfqn.central_server(np.linspace(1, 2, 14), [2] + [None] * 13, 30, "BAS"), "mem")
