import json
from collections import Counter

import ciw
import numpy as np
import pytest
import sympy
from scipy import stats

import pfqn
from pfqn.cli import main
from pfqn.dynamics.chain import Chain
from pfqn.structure.view import View
from pfqn.timing import absorption
from pfqn.timing.arrivals import by_arrival_theorem
from pfqn.timing.class_arrivals import ClassArrivals, holds_with_classes
from tests.networks import balanced, model, valid, varied
from tests.oracles import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")


def solved(models):
    for network in valid(models):
        try:
            yield network, pfqn.solve(network, "markov", max_memory="300kB")
        except pfqn.PfqnError:
            continue


def test_means_obey_little_s_law():
    checked = Counter()
    for network, result in solved(varied(seed, classes=1) for seed in range(150)):
        name, station = next(iter(result.stations.items()))
        stacks = [s for s in network.stations.values() if s.discipline == "LCFS-PR"]
        if stacks or not station.throughput:  # a job may lie at the bottom of one for ever
            continue
        assert_close(
            pfqn.passage_time(network, name, name).mean,
            station.response_time,
            1e-8,
            network.to_dict(),
        )
        if network.is_closed:
            assert_close(
                pfqn.cycle_time(network, name).mean, network.population / station.throughput, 1e-8
            )
        checked[network.is_closed] += 1
    assert min(checked.values()) > 25


def test_an_entering_job_sees_the_flow_into_the_station():
    checked = 0
    for network, _ in solved(map(varied, range(70))):
        chain, flows = Chain(network, float), Counter()
        for state, chance in chain.probabilities.items():
            for rate, following, moves, _ in chain.transitions[chain.index[state]]:
                if times := sum(q in chain.view.at[0] for _, q in moves):
                    first, *rest = chain.jobs(following)
                    flows[first - 1, *rest] += chance * rate * times
        if flows and not any(s.discipline == "LCFS-PR" for s in network.stations.values()):
            found = pfqn.arrival_distribution(network, chain.view.names[0])
            assert found == pytest.approx(
                {n: flow / flows.total() for n, flow in flows.items()}, rel=1e-8
            )
            checked += 1
    assert checked > 30


def test_the_arrival_theorem_agrees_with_the_chain():
    checked = 0
    for network, _ in solved(map(model, range(120))):
        name = next(iter(network.stations))
        for found in by_arrival_theorem(View(network), 0):
            listed = pfqn.arrival_distribution(network, name)
            assert_close([found[counts] for counts in listed], list(listed.values()), 1e-8)
            assert_close(found.marginal(name), listed.marginal(name), 1e-8)
            assert found.refused == pytest.approx(listed.refused, abs=1e-12), network.to_dict()
            checked += 1
    assert checked > 20


def test_the_arrival_theorem_with_classes_agrees_with_the_chain():
    checked = Counter()
    forms = ("PF4", "PF6", "PF3", "PF5", "BCMP")
    for network, _ in solved(balanced(seed, forms[seed % 5]) for seed in range(40)):
        view = View(network)
        if not holds_with_classes(view) or max(view.most_at) > 100 or view.may_keep_order:
            continue
        name, job_class = view.names[view.station_of[0]], view.classes[view.class_of[0]]
        listed = pfqn.arrival_distribution(network, name, job_class=job_class)
        found = ClassArrivals(view, [0])
        assert dict(found) == pytest.approx(listed, abs=1e-10), network.to_dict()
        assert found.marginal(name) == pytest.approx(listed.marginal(name), abs=1e-10)
        assert found.refused == pytest.approx(listed.refused, abs=1e-10)
        checked[view.is_closed] += 1
    assert checked[True] > 10
    assert checked[False] > 0


def test_a_job_of_a_class_sees_one_place_fewer_at_both_ends():
    def pair(first, rooms):
        stations = {
            "x": {"rate": 1, "capacity": rooms[0], "routing": "y"},
            "y": {"discipline": "PS", "capacity": rooms[1], "routing": "x"}
            | {"classes": {"a": {"rate": 3}, "b": {"rate": 0.7}}},
        }
        classes = {"a": {"population": first}, "b": {"population": 30}}
        return pfqn.Network.from_dict(
            {"blocking": "RS-RD", "classes": classes, "stations": stations}
        )

    seen = pfqn.arrival_distribution(pair(40, (45, 40)), "y", job_class="a")
    assert_close(seen.marginal("y"), pfqn.solve(pair(39, (44, 39))).stations["y"].distribution)


def test_the_arrival_theorem_works_at_product_form_sizes():
    rates = np.linspace(1, 2, 30)
    seen = pfqn.arrival_distribution(pfqn.cyclic(rates, None, 500), "s3").marginal("s3")
    assert_close(seen @ np.arange(len(seen)), pfqn.mva(1 / rates, 499).queue_length[2])


@pytest.mark.parametrize("factored", [0, 100])
def test_the_mm1k_sojourn_is_a_mixture_of_erlangs(factored, monkeypatch):
    monkeypatch.setattr(absorption, "_MOST_FACTORED", factored)
    network = pfqn.tandem([2], 6, 1.5)
    found, ahead = pfqn.passage_time(network, "s1", "s1", method="markov"), np.arange(6)
    weights, parts = 0.75**ahead / (0.75**ahead).sum(), stats.erlang(ahead + 1, scale=0.5)
    times = np.linspace(0, 20, 41).reshape(-1, 1)
    assert found.cdf(times) == pytest.approx(parts.cdf(times) @ weights[:, None], abs=1e-13)
    assert found.pdf(times) == pytest.approx(parts.pdf(times) @ weights[:, None], abs=1e-13)
    assert_close(found.moment(3), parts.moment(3) @ weights)
    assert_close(found.laplace([0, 0.7]), [1, (2 / 2.7) ** (ahead + 1) @ weights])
    assert_close(found.cdf(found.quantile([0.01, 0.5, 0.999])), [0.01, 0.5, 0.999])
    assert found.cdf([-1, np.inf]).tolist() == [0, 1]
    assert_close(
        pfqn.arrival_distribution(network, "s1").refused, 0.75**6 / (0.75 ** np.arange(7)).sum()
    )


def test_an_endless_queue_has_an_exponential_sojourn():
    assert_close(
        pfqn.passage_time(pfqn.tandem([2], None, 1), "s1", "s1").quantile(0.9), np.log(10), 1e-9
    )


def test_rates_far_apart():
    found, times = (
        pfqn.cycle_time(pfqn.cyclic([1e-3, 1e4], None, 1), "s1", method="markov"),
        np.array([1e-4, 1, 3000]),
    )
    exact = 1 - (1e4 * np.exp(-1e-3 * times) - 1e-3 * np.exp(-1e4 * times)) / (1e4 - 1e-3)
    assert found.cdf(times) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("blocking", ["BAS", "BBS-SO", ["BAS", "RS-FD"]])
@pytest.mark.parametrize(
    ("rates", "rooms", "jobs"), [([1, 2], [3, 2], 4), ([3, 3], [2, 9], 5), ([2, 1], 2, 3)]
)
def test_the_closed_form_equals_the_numerical_one(blocking, rates, rooms, jobs):
    network, times = pfqn.cyclic(rates, rooms, jobs, blocking), [0.5, 2, 7]
    density = pfqn.cycle_time_density(network, "s1")
    (t,) = density.free_symbols
    assert_close(
        pfqn.cycle_time(network, "s1").pdf(times),
        [density.subs(t, sympy.S(str(x))).evalf(30) for x in times],
        1e-8,
    )


def test_the_closed_form_keeps_symbols():
    a, b, t = sympy.symbols("a b t", positive=True)
    found = pfqn.cycle_time_density(pfqn.cyclic(["a", "b"], None, 1), "s1")
    assert sympy.simplify(found - a * b * (sympy.exp(-a * t) - sympy.exp(-b * t)) / (b - a)) == 0


@pytest.mark.parametrize("blocking", ["BAS", "BBS-SO"])
def test_levelling_two_capacities_keeps_the_cycle_time(blocking):
    network = pfqn.cyclic([1, 2], [5, 2], 6, blocking)
    (level,) = (r for r in pfqn.equivalents(network) if r.rules == ("level-capacities",))
    assert "cycle time" in level.preserves
    assert_close(*(pfqn.cycle_time(n, "s1").cdf([2, 6, 12]) for n in (network, level.network)))


def test_the_time_through_a_line_fits_the_samples_of_ciw():
    ciw.seed(1)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1), None],
            service_distributions=[ciw.dists.Exponential(rate) for rate in (1.5, 1.2)],
            routing=[[0.0, 1.0], [0.0, 0.0]],
            number_of_servers=[1, 1],
            queue_capacities=[2, 1],
        )
    )
    simulation.simulate_until_max_time(12_000)
    jobs = [job.data_records for job in simulation.nodes[-1].all_individuals]
    samples = [own[1].exit_date - own[0].arrival_date for own in jobs if len(own) == 2][::15]
    found = pfqn.passage_time(pfqn.tandem([1.5, 1.2], [3, 2], 1, "BAS"), "s1", "s2")
    assert stats.kstest(samples, found.cdf).pvalue > 0.01


def test_a_job_that_may_not_arrive_gets_a_conditional_answer_or_an_error():
    network = pfqn.split([2, 1, 4], 1, 1, "BAS", probabilities=[0.25, 0.75])
    found = pfqn.passage_time(network, "s1", "s2")
    assert (found.conditional, found.probability) == (True, pytest.approx(0.25))
    assert found.cdf(200) == pytest.approx(1)
    with pytest.raises(pfqn.ModelError, match="ever gets through s3"):
        pfqn.passage_time(network, "s2", "s3")
    with pytest.raises(pfqn.ModelError, match="ever returns"):
        pfqn.cycle_time(network, "s1")


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(pfqn.cyclic([1, 1], None, 1), "m.toml")
    assert main(["times", "m.toml", "--cycle", "s1", "--format", "json", "--plot", "t.png"]) == 0
    assert json.loads(capsys.readouterr().out)["p95"] == pytest.approx(stats.erlang(2).ppf(0.95))
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    assert [
        main(["times", "m.toml", *own]) for own in ([], ["--from", "s1"], ["--cycle", "x"])
    ] == [2] * 3
