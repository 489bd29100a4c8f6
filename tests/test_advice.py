"""Each fix that an error suggests is applied, and the model must then be solved."""

import re
from collections import Counter

import pytest

import pfqn
from tests.networks import model, valid, varied
from tests.samples import with_service


def everywhere(network, **keys):
    """With these keys at every station; None takes one away."""
    data = network.to_dict()
    for name, station in data["stations"].items():
        data["stations"][name] = {k: own for k, own in (station | keys).items() if own is not None}
    return pfqn.Network.from_dict(data)


def without_limits(network):
    data = network.to_dict()
    data.pop("regions", None)
    for station in data["stations"].values():
        for table in (station, *station.get("classes", {}).values()):
            for key in ("capacity", "acceptance", "groups"):
                table.pop(key, None)
    return pfqn.Network.from_dict(data)


def with_population(network, jobs):
    key = "".join(f"classes.{name}." for name in network.classes)
    return network.with_values({f"{key}population": int(jobs)})


DEADLOCK_CURES = {
    r"ower the population to (\d+)": with_population,
    r"dmit at most (\d+)": lambda net, n: net.with_values({"population_limits.max": int(n)}),
    r'`deadlock = "swap"`': lambda net: net.with_values({"deadlock": "swap"}),
    r'`blocking = "Loss"`': lambda net: everywhere(net, blocking="Loss"),
    r"a capacity of (\d+)": lambda net, n: everywhere(net, capacity=int(n)),
    r"emove the capacities": without_limits,
}


def test_every_cure_for_a_deadlock_works():
    models = [*map(varied, range(150)), *map(model, range(60))]
    applied = Counter()
    for network in valid(models):
        try:
            pfqn.solve(network, "markov", max_memory="300kB")
        except pfqn.DeadlockError as error:
            fixes = error.faults[0].fix.partition(" To see how soon")[0].split(", or ")
        except (pfqn.PfqnError, pfqn.PfqnWarning):
            continue
        else:
            continue
        for fix in fixes:
            ((pattern, found),) = ((p, m) for p in DEADLOCK_CURES if (m := re.search(p, fix)))
            try:
                cured = DEADLOCK_CURES[pattern](network, *found.groups())
                assert pfqn.solve(cured, "markov", max_memory="300kB").stations
            except (pfqn.PfqnWarning, pfqn.TooLargeError, pfqn.UnstableError):
                continue
            applied[pattern] += 1
    assert applied.keys() == DEADLOCK_CURES.keys()


def changed(**values):
    return lambda network: network.with_values({k.replace("__", "."): v for k, v in values.items()})


def finite(network):
    return everywhere(network, capacity=5, blocking="Loss")


def queue(**keys):
    station = {"rate": 1, "arrival_rate": 0.5, "routing": "exit"} | keys
    return pfqn.Network.from_dict({"stations": {"s1": station}})


OVERLOADED = pfqn.tandem([9, 1, 1], None, 2)
HELD_UP = pfqn.tandem([1, 1], [None, 1], 0.9, "BAS")
FLOODED = pfqn.tandem([2, 1, 1.5], [1, None, None], blocking="BAS")
MIXED = pfqn.Network.from_dict(
    {
        "classes": {"batch": {"population": 2}, "web": {}},
        "stations": {
            "cpu": {
                "rate": 1,
                "discipline": "PS",
                "classes": {
                    "batch": {"routing": "cpu"},
                    "web": {"arrival_rate": 2, "routing": "exit"},
                },
            }
        },
    }
)
LOOP = pfqn.cyclic([1, 2, 3, 1, 2], 4, 10, "BAS")
WIDE = pfqn.cyclic([1, 1, 1], None, 200_000)
CLOCKED = with_service(LOOP, s1={"distribution": "deterministic", "mean": 1})
RARE = pfqn.cyclic([1e-300, 1e10], [2, 2], 3, "RS-RD")
TINY = {"max_memory": "20kB", "exact": True}
SIMULATION = {"method": "simulation", "precision": 0.1}
DECOMPOSITION = {"method": "decomposition"}

# The model, the options, what the error says, and the changed model or the changed options.
ADVICE = [
    (OVERLOADED, {}, "Lower the arrival rates", changed(stations__s1__arrival_rate=0.5)),
    (OVERLOADED, {}, "speed up the service", lambda net: everywhere(net, rate=9)),
    (OVERLOADED, {}, "every station a capacity", finite),
    (HELD_UP, {}, "Lower the arrival rates", changed(stations__s1__arrival_rate=0.5)),
    (HELD_UP, {}, "the stations after it", lambda net: everywhere(net, rate=2)),
    (HELD_UP, {}, "every station a capacity", finite),
    (FLOODED, {}, "Slow the saturated", changed(stations__s1__rate=0.2)),
    (FLOODED, {}, "every station a capacity", finite),
    (MIXED, {}, "open classes a `max`", changed(classes__web__max=5)),
    (queue(rate_factors="1/n"), {}, "Keep the rates", changed(stations__s1__rate_factors="1")),
    (queue(rate_factors="1/n"), {}, "every station a capacity", finite),
    (LOOP, TINY, "Raise max_memory", {"exact": True}),
    (LOOP, TINY, "decomposition", DECOMPOSITION),
    (LOOP, TINY, "simulation", SIMULATION),
    (LOOP, {"method": "markov", "time_limit": 1e-9}, "Raise time_limit", {"time_limit": 100}),
    (LOOP, SIMULATION | {"max_memory": 100}, "decomposition", DECOMPOSITION),
    (CLOCKED, DECOMPOSITION, "Use simulation", SIMULATION),
    (
        WIDE,
        {"method": "convolution", "max_memory": "1MB"},
        'method="mva"',
        {"method": "mva", "max_memory": "1MB"},
    ),
    (pfqn.tandem([1, 2], None, 0.5, servers=2), {"method": "mva"}, "Use convolution", {}),
    (RARE, {"method": "convolution"}, "`digits=20`", {"digits": 20}),
    (pfqn.cyclic(["a", 1], None, 2), {}, "under `parameters`", changed(a=2)),
    (
        pfqn.tandem([1, 2], [None, 1], 0.1, "BAS"),
        {"digits": 20},
        "Give capacities",
        changed(stations__s1__capacity=3),
    ),
]


@pytest.mark.parametrize(("network", "options", "advice", "fix"), ADVICE)
def test_a_suggested_fix_gives_a_result(network, options, advice, fix):
    with pytest.raises(pfqn.PfqnError, match=re.escape(advice)):
        pfqn.solve(network, **options)
    result = pfqn.solve(fix(network), **options) if callable(fix) else pfqn.solve(network, **fix)
    assert all(own.queue_length >= 0 for own in result.stations.values())


A, B = {"rate": 1, "routing": "b"}, {"rate": 2, "routing": "a"}
ENTRY, LAST = A | {"arrival_rate": 0.5}, B | {"routing": "exit"}


def pair(a=A, b=B, **keys):
    return {"stations": {"a": a, "b": b}} | keys


# A faulty model, what the error says, and the model with that fix.
FAULTY = [
    (pair(), "Give `population`", pair(population=2)),
    (pair(ENTRY, LAST, population=2), "eave out `population`", pair(ENTRY, LAST)),
    (pair(ENTRY), 'a route to "exit"', pair(ENTRY, LAST)),
    (pair(A, {"routing": "a"}, population=2), "Give `rate`", pair(population=2)),
    (pair(A, {"rate": 2}, population=2), "Add `routing", pair(population=2)),
    (
        pair(A, {"rate": 2, "visits": 2}, population=2),
        "`visits` everywhere",
        pair({"rate": 1, "visits": 1}, {"rate": 2, "visits": 2}, population=2),
    ),
    (
        pair(A | {"capacity": 1}, population=2),
        "Set `blocking`",
        pair(A | {"capacity": 1}, population=2, blocking="BAS"),
    ),
    (
        pair(A | {"capacity": 1}, B | {"capacity": 1}, population=3, blocking="BAS"),
        "add capacity",
        pair(A | {"capacity": 1}, B | {"capacity": 3}, population=3, blocking="BAS"),
    ),
    (
        pair(A | {"capacity": 1}, population=2, blocking="Loss"),
        "Choose BAS, BBS, RS or Stop",
        pair(A | {"capacity": 1}, population=2, blocking="Stop"),
    ),
    (
        pair(A | {"acceptance": [0.5]}, population=2, blocking="BAS"),
        "RS or BBS blocking",
        pair(A | {"acceptance": [0.5]}, population=2, blocking="RS-RD"),
    ),
    (
        pair(ENTRY, LAST, population_limits={"min": 1, "max": 3}),
        "Stop or Recirculate",
        pair(ENTRY, LAST, population_limits={"min": 1, "max": 3}, blocking="Recirculate"),
    ),
    (
        pair(population=2, population_limits={"max": 3}),
        "Remove them",
        pair(population=2),
    ),
    (
        pair(population=2, blocking="RS-RD", regions={"r": {"stations": ["a"], "min": 3}}),
        "Widen",
        pair(population=2, blocking="RS-RD", regions={"r": {"stations": ["a"], "min": 1}}),
    ),
]


@pytest.mark.parametrize(("faulty", "advice", "fixed"), FAULTY)
def test_a_suggested_change_of_a_faulty_model_gives_a_result(faulty, advice, fixed):
    with pytest.raises(pfqn.ModelError, match=re.escape(advice)):
        pfqn.solve(pfqn.Network.from_dict(faulty))
    assert pfqn.solve(pfqn.Network.from_dict(fixed)).stations["a"].throughput > 0
