"""`compare` against the definition, against closed forms, and on odd input."""

import pickle
import random
import re
from contextlib import suppress
from fractions import Fraction
from itertools import product

import pytest

import pfqn
from benchmarks import rules
from pfqn import central_server, compare, cyclic, tandem
from tests.equivalence.naive import matchings_of, rows_of
from tests.equivalence.test_rules import COX, controlled
from tests.networks import SERVICES, model, valid

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")
BOTH_WAYS = pytest.mark.parametrize("method", ["auto", "chains"])
LOOP = cyclic([1, 2, 3], 2, 4, "BAS")
FIXED = [{"distribution": "deterministic", "mean": mean} for mean in (1, 2, 3)]


def shuffled(network, seed):
    """With other names in another order, and the new name of each station."""
    old = list(network.stations)
    new = dict(zip(old, random.Random(seed).sample("pqrstuvwxyz", len(old)), strict=True))
    data = network.to_dict()
    stations = {}
    for name in sorted(old, key=new.get):
        routing = data["stations"][name]["routing"]
        routing = {routing: 1} if isinstance(routing, str) else routing
        stations[new[name]] = data["stations"][name] | {
            "routing": {new.get(to, to): share for to, share in routing.items()}
        }
    return pfqn.Network.from_dict(data | {"stations": stations}), new


def with_services(network, services):
    pairs = zip(network.stations, services, strict=False)
    return network.with_values({f"stations.{name}.service": own for name, own in pairs})


def test_the_chains_decide_as_the_definition_does():
    answers = []
    for seed in range(30):
        chance = random.Random(seed)
        base = rules.drawn(chance)
        base = base._replace(rates=tuple(chance.choice([1, 2]) for _ in base.rates))
        pair = [rules.varied(base, chance) for _ in range(2)]
        # The definition has no word on when a destination is drawn.
        if base.shape in ("star", "mesh") and {own.blocking for own in pair} & {
            "BBS-SO",
            "BBS-SNO",
        }:
            continue
        with suppress(pfqn.ModelError, pfqn.TooLargeError):
            first, second = pair[0].network(), shuffled(pair[1].network(), seed)[0]
            expected, found = list(matchings_of(first, second)), compare(first, second, "chains")
            assert found.equivalent is bool(expected), pair
            assert found.stations in expected if expected else found.witness
            assert compare(first, second).equivalent is bool(expected), pair
            answers.append(found.equivalent)
    assert min(answers.count(True), answers.count(False)) >= 3


@BOTH_WAYS
def test_a_network_is_found_again_under_other_names(method):
    count = 0
    for seed, network in enumerate(valid(map(model, range(12)))):
        other, names = shuffled(network, seed)
        with suppress(pfqn.DeadlockError):
            state = dict(zip(names, pfqn.generator(network).states[-1].jobs, strict=True))
            found = compare(network, other, method)
            assert (found.equivalent, found.stations) == (True, names)
            assert found.same_throughputs is found.same_distribution is True
            image = found.map_state(pfqn.generator(network).states[-1])
            assert dict(zip(other.stations, image, strict=True)) == {
                names[name]: n for name, n in state.items()
            }
            count += 1
    assert count > 5


@BOTH_WAYS
def test_a_blocked_job_is_mapped_to_its_destination_and_back(method):
    other = cyclic([2, 3, 1], 3, 4, "BBS-SNO")
    found = pickle.loads(pickle.dumps(compare(LOOP, other, method)))
    assert found.stations == {"s1": "s3", "s2": "s1", "s3": "s2"}
    assert found.map_state((2, 2, 0), blocked=[("s1", "s2")]) == (3, 0, 1)
    assert found.map_state({"s1": 2, "s2": 2, "s3": 0}) == {"s1": 2, "s2": 0, "s3": 2}
    assert compare(other, LOOP, method).map_state((3, 0, 1)) == (2, 2, 0)
    assert (found.same_throughputs, found.same_distribution) == (True, False)
    assert found.scope == ("all sizes" if method == "auto" else "these sizes")


@BOTH_WAYS
def test_holes_match_each_station_with_the_one_that_has_its_rate(method):
    found = compare(cyclic([1, 2, 3], 3, 4, "RS-RD"), cyclic([3, 2, 1], 3, 5, "BBS-O"), method)
    assert found.stations == {"s1": "s3", "s2": "s2", "s3": "s1"}
    # The holes at s2 wait for s1, whose work s3 does.
    assert found.map_state((3, 1, 0)) == (0, 3, 2)


def test_a_rule_that_depends_on_the_population_holds_for_these_sizes_only():
    pair = [cyclic([1, 2, 3], 3, 5, blocking) for blocking in ("BBS-SO", "BBS-SNO")]
    assert (compare(*pair).method, compare(*pair).scope) == ("rules", "these sizes")
    assert compare(*(own.with_values({"population": 6}) for own in pair)).equivalent is False


def test_the_rules_answer_for_a_thousand_stations_with_other_names():
    rates = [1] * 999 + [2]
    found = compare(
        cyclic(rates, 9, 5000, "BAS"), cyclic(rates[::-1], 10, 5000, "BBS-SNO"), "rules"
    )
    assert (found.rules, found.stations["s1000"], found.stations["s1"]) == (
        ("one-more-place",),
        "s1",
        "s2",
    )


@BOTH_WAYS
@pytest.mark.parametrize(
    ("key", "value", "near", "same"),
    [
        ("s3.rate", 3, "3 + 1/10**20", "6/2"),
        ("s3.rate", "sqrt(2) - 1", "sqrt(2 + 1/10**60) - 1", "1/(1 + sqrt(2))"),
        ("s3.rate", 0.1, "1/10 + 2**-80", "1/10"),
        ("s1.rate_factors", [1, 2], [1, "2 + 1/10**30"], "n"),
        ("s1.acceptance", [1, 0.5], [1, "1/2 - 1/10**30"], "1/(1 + n)"),
    ],
)
def test_rates_are_compared_exactly(key, value, near, same, method):
    first, close, equal = (
        cyclic([1, 2, 3], 2, 4, "RS-RD").with_values({f"stations.{key}": own})
        for own in (value, near, same)
    )
    assert compare(first, close, method).equivalent is False
    assert compare(first, equal, method).equivalent is True


def test_a_tiny_change_of_routing_has_a_witness_with_the_exact_rates():
    def hub(share):
        routing = [[0, share, f"1 - ({share})"], [1, 0, 0], [1, 0, 0]]
        return pfqn.Network.from_arrays(routing, [1, 2, 3], population=1)

    found = compare(hub("1/2"), hub("1/2 + 1/10**20"))
    # Service at the hub at the rate 1, the choice of s2, and service there at the rate 2.
    assert '"service at s1, then service at s2" has the rate 1.' in found.witness
    assert "1.00000000000000000002" in found.witness
    assert found.same_throughputs is False


def test_an_unknown_relation_between_irrational_rates_is_not_called_a_difference():
    first, second = (cyclic([1, rate], None, 2) for rate in ("log(6)", "log(2) + log(3)"))
    assert compare(first, second).equivalent is not False
    assert compare(first, cyclic([1, "log(7)"], None, 2)).equivalent is False


@BOTH_WAYS
def test_an_answer_with_symbols_holds_for_all_of_their_values(method):
    first = cyclic(["a", "b", "a + b"], 2, 4, "BAS")
    found = compare(first, cyclic(["b", "(a**2 - b**2)/(a - b)", "a"], 3, 4, "BBS-SNO"), method)
    assert found.equivalent
    assert found.scope.endswith("for all positive a, b")
    found = compare(first, cyclic(["a", "b", "2 * a"], 2, 4, "BAS"), method)
    assert (found.equivalent, found.same_throughputs) == (False, False)


@BOTH_WAYS
@pytest.mark.parametrize(
    "service",
    [
        COX,
        {"alpha": [0.3, 0.7], "T": [[-3, 2], [0.5, -1.5]]},
        {"distribution": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [1, 1]},
        {"D0": [[-3, 2], [1, -2]], "D1": [[0.5, 0.5], [0, 1]]},
    ],
)
def test_an_exponential_in_disguise_is_the_exponential(service, method):
    assert compare(with_services(LOOP, [service]), LOOP, method).equivalent


def test_symbols_that_must_sum_to_one_make_no_difference():
    def hub(rest):
        routing = [[0, "p", rest], [1, 0, 0], [1, 0, 0]]
        return pfqn.Network.from_arrays(routing, [1, 2, 3], population=2)

    found = compare(hub("q"), hub("1 - p"))
    assert False not in (found.equivalent, found.same_throughputs, found.same_distribution)


def test_a_number_too_long_to_keep_exact_leaves_the_answer_open():
    long = cyclic([1, "1.001**5000"], None, 3)
    assert compare(long, cyclic([1, "1.001**5000 + 1/10**99"], None, 3)).equivalent is None
    assert compare(long, long).equivalent


def test_only_the_distribution_of_a_service_time_matters():
    def stages(first, second):
        return with_services(LOOP, [{"alpha": [1, 0], "T": [[-first, first], [0, -second]]}])

    assert compare(stages(1.5, 3), stages(3, 1.5)).equivalent
    assert compare(stages(1.5, 3), stages(2, 2)).equivalent is False
    assert compare(stages(2, 2), LOOP).equivalent is False


@BOTH_WAYS
def test_a_destination_drawn_early_is_no_difference(method):
    so, fd, rd = (
        central_server([3, 1, 2], [None, 2, 3], 6, b) for b in ("BBS-SO", "RS-FD", "RS-RD")
    )
    assert compare(so, fd, method).equivalent
    assert compare(so, rd, method).equivalent is False


@BOTH_WAYS
def test_stop_and_recirculate_share_their_distribution_alone(method):
    limits = {"min": 1, "max": 4, "departure_factors": [1, 0.5, 0.8]}
    found = compare(controlled("Stop", **limits), controlled("Recirculate", **limits), method)
    assert (found.equivalent, found.same_distribution, found.same_throughputs) == (
        False,
        True,
        False,
    )


@BOTH_WAYS
def test_a_reversed_bas_line_has_the_same_throughput_and_another_chain(method):
    line = tandem([1, 2, 3], [1, 2, 3], blocking="BAS")
    found = compare(line, tandem([3, 2, 1], [1, 3, 2], blocking="BAS"), method)
    assert (found.equivalent, found.same_throughputs) == (False, True)
    pair = (tandem(rates, [1, 3], blocking="BAS") for rates in ([1, 2], [2, 1]))
    assert compare(*pair, method).stations == {"s1": "s2", "s2": "s1"}


@pytest.mark.parametrize("blocking", ["BAS", "BBS-SO"])
def test_a_reversed_line_has_the_same_throughput_with_any_service_times(blocking):
    line = with_services(tandem([1, 1, 1], [1, 1, 3], blocking=blocking), SERVICES)
    turned = pfqn.rewrite(line, "reversed")
    ours, theirs = (pfqn.solve(own).stations["s2"].throughput for own in (line, turned.network))
    assert ours == pytest.approx(theirs, rel=1e-10)
    with pytest.raises(pfqn.NotApplicableError, match="Solve the line itself"):
        turned.map_result(pfqn.solve(turned.network))


def test_a_model_with_no_chain_gets_what_the_rules_can_say():
    line = with_services(tandem([1, 1, 1], [1, 2, 3], blocking="BAS"), FIXED)
    found = compare(line, with_services(tandem([1, 1, 1], [1, 3, 2], blocking="BAS"), FIXED[::-1]))
    assert (found.equivalent, found.same_throughputs, found.rules) == (
        None,
        True,
        ("reverse-line",),
    )
    assert "no Markov chain" in found.steps[-1]
    assert compare(line, shuffled(line, 0)[0]).equivalent
    assert compare(line, line.with_values({"blocking": "RS-RD"})).same_throughputs is None


def test_a_long_run_of_events_tells_nearly_equal_networks_apart():
    found = compare(cyclic([1, 2], None, 100), cyclic([1, 2], None, 101))
    assert found.equivalent is False
    assert "(100 times)" in found.witness


def test_a_witness_can_be_followed_in_the_readable_chain():
    second = cyclic([1, 3, 2], 2, 4, "BAS")
    witness = compare(LOOP, second).witness
    *events, last = (int(k) - 1 for k in re.findall(r"service at s(\d)", witness))
    assert "times" not in witness

    def rates_after(network, stations):
        rows = rows_of(network)
        states = set(rows)
        for i in events:
            states = {t for s in states for own, t, _ in rows[s] if own == (False, stations[i])}
        return {sum(r for own, _, r in rows[s] if own == (False, stations[last])) for s in states}

    ours = Fraction(re.search(r"has the rate (\d)", witness)[1])
    theirs = Fraction(re.search(r"that rate is (\d)", witness)[1])
    assert ours != theirs
    assert ours in rates_after(LOOP, (0, 1, 2))
    assert theirs in rates_after(second, (0, 2, 1))


def test_like_stations_are_matched_without_trying_every_order():
    """There are 11! matchings of stations with one rate."""
    ring = cyclic([1] * 11, [2] + [1] * 10, 3, "RS-RD")
    other, names = shuffled(ring, 1)
    assert compare(ring, other, "chains", time_limit=30).stations == names
    hub = central_server([1] * 11, [None] + [1] * 10, 3, "RS-RD")
    assert compare(hub, shuffled(hub, 2)[0], "chains", time_limit=30).equivalent


def test_open_closed_and_unequal_networks_get_an_answer():
    assert compare(tandem([1, 2], None, 0.5), cyclic([1, 2], None, 3)).equivalent is False
    found = compare(LOOP, cyclic([1, 2], None, 4))
    assert (found.equivalent, found.same_throughputs, found.same_distribution) == (False,) * 3
    assert "3 stations" in found.witness
    # The M/M/1/3 queue, whose source is the other station of a cycle with three jobs.
    found = compare(tandem([2], 3, 1), cyclic([1, 2], None, 3))
    assert (found.stations, found.same_distribution) == ({"s1": "s2"}, True)
    assert found.map_state((1,)) == (2, 1)


def test_infinite_chains_are_told_apart_by_their_first_events():
    found = compare(tandem([2, 3], None, 1), tandem([3, 2], None, 1))
    assert "has the rate 2 in the first model, and 3 in the second" in found.witness
    assert "overloaded" in compare(tandem([2], None, 1), tandem([2], None, 3)).witness
    doubled = tandem([1], None, 1).with_values({"stations.s1.rate_factors": [2]})
    assert compare(tandem([2], None, 1), doubled).equivalent is not False


def test_a_deadlock_is_a_difference():
    stuck = LOOP.with_values({"population": 6})
    assert "Only in the second model" in compare(LOOP, stuck).witness
    assert compare(stuck, cyclic([1, 2, 4], 2, 6, "BAS")).equivalent is None


def test_what_is_too_large_is_undecided():
    first = cyclic([1] * 30, 9, 150, "BAS")
    found = compare(first, first.with_values({"population": 151}))
    assert (found.equivalent, found.witness, bool(found)) == (None, None, False)
    small = cyclic([1, 2, 3, 4], 9, 18, "BAS")
    for limit in ({"max_memory": 1000}, {"time_limit": 1e-9}):
        assert compare(small, small, "chains", **limit).equivalent is None


def queue(arrival, service, most=3, names=("n", "come", "go")):
    count, come, go = names
    transitions = {
        go: {"rate": service, "change": {count: -1}},
        come: {"rate": arrival, "change": {count: 1}},
    }
    return pfqn.Process.from_dict({"counts": {count: {"max": most}}, "transitions": transitions})


def test_a_process_compares_with_a_process():
    found = compare(queue("a", "b"), queue("b", "a", names=("free", "leave", "enter")))
    assert found.stations == {"come": "enter", "go": "leave"}
    assert found.map_state({"n": 1}) == {"free": 2}
    assert compare(queue(1, 2), queue(1, 2, 4)).equivalent is False
    assert compare(queue(1, 2), queue(1, "2 + 1/10**20")).equivalent is False
    assert compare(queue(1, 2), tandem([2], 3, 1)).equivalent is None


def test_two_like_switches_lump_to_their_count():
    def flips(state):
        for k, (on, rate) in product(range(2), [(0, 1), (1, 3)]):
            if state[k] == on:
                yield rate, tuple(1 - x if i == k else x for i, x in enumerate(state))

    found = compare(pfqn.Process.from_function((0, 0), flips), queue("2 - n", "3 * n", 2))
    assert found.equivalent
    assert found.map_state((1, 0)) == found.map_state((0, 1)) == (1,)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: compare(LOOP, "loop.toml"), "not a Network"),
        (lambda: compare(LOOP, LOOP, "chain"), "Did you mean 'chains'"),
        (lambda: compare(LOOP, cyclic([1, 2], None, "N")), "N has no value"),
        (lambda: compare(LOOP, LOOP).map_state((1, 2)), "each of the 3 stations"),
        (lambda: compare(LOOP, LOOP).map_state((2, 2, 0), ["s1"]), "pairs of stations"),
        (lambda: compare(LOOP, LOOP, "chains").map_state((4, 0, 0)), "never in this state"),
        (lambda: compare(LOOP, cyclic([1], None, 1)).map_state((2, 2, 0)), "have a map"),
    ],
)
def test_bad_input_is_explained(call, said):
    with pytest.raises(pfqn.PfqnError, match=said):
        call()


def test_the_rules_explain_the_equivalent_pairs_of_random_networks():
    explained = [is_explained for is_explained, *_ in rules.outcomes(range(500, 506))]
    assert len(explained) > 20
    assert sum(explained) >= rules.TARGET * len(explained)


def test_a_line_that_fails_has_the_throughput_of_its_reverse():
    line = tandem([1, 2, 3], [1, 2, 1], blocking="BAS")
    line = line.with_values({"stations.s1.mtbf": 20, "stations.s1.mttr": 3})
    turned = pfqn.rewrite(line, "reversed").network
    for method in ("auto", "chains"):
        found = compare(line, turned, method)
        assert (found.equivalent, found.same_throughputs) == (False, True)
