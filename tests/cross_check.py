"""Every method against the chain, on networks over all of the format's features.

pytest runs a few seeds. For more: `python -m tests.cross_check FIRST LAST`.
Seeds below 0 draw extreme models.
"""

import copy
import itertools
import random
import re
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import pfqn
from pfqn.equivalence.identities import IDENTITIES
from pfqn.equivalence.shifts import SPARE_ROOM
from pfqn.model.features import BASIC
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.productform.multichain import METHODS as FOR_CLASSES
from pfqn.results import MEASURES
from pfqn.structure.view import View
from tests.dynamics.held import against_the_readable_chain
from tests.equivalence.held import held_against_compare
from tests.extremes import extreme
from tests.networks import balanced, model, reordered, symmetric, varied
from tests.policies import with_policies

FORMS = ("BCMP", "PF1", "PF3", "PF4", "PF5", "PF6", "PF7", "PF8")
DECLINED = (pfqn.NotApplicableError, pfqn.TooLargeError)
MEMORY = "2MB"
TIMES = ("mean", "means", "mtbf", "mttr", "up", "down", "patience")
PER_TIME = {"throughput": 1, "loss_rate": 1, "response_time": -1}


def drawn(seed):
    """The data of a model, an extreme one for a seed below 0. It need not be valid."""
    if seed < 0:
        return extreme(-seed)
    if seed % 4 == 3:
        return with_policies(seed)
    rng = random.Random(f"cross {seed}")
    makers = (
        [varied] * 5 + [model, model, symmetric] + [lambda s: balanced(s, rng.choice(FORMS))] * 2
    )
    data = copy.deepcopy(rng.choice(makers)(seed))
    for name, station in data["stations"].items():
        servers, luck = station.get("servers", 1), rng.random()
        if luck < 0.03 and len(data.get("classes", ())) < 2:
            station.pop("capacity", None)
        elif luck < 0.15 and servers != "inf" and (station.get("capacity") or 0) >= servers:
            station["waiting_room"] = station.pop("capacity") - servers
        if station.get("rate") and rng.random() < 0.15:
            data.setdefault("parameters", {})[f"mu_{name}"] = station.pop("rate")
            station["mean"] = f"1 / mu_{name}"
    return data


def table_of(result, names=None, speed=1):
    """Each figure by its station, class and measure."""
    return {
        ((names or {}).get(name, name), job_class, measure): float(getattr(part, measure))
        / speed ** PER_TIME.get(measure, 0)
        for name, station in result.stations.items()
        for job_class, part in [(None, station), *station.classes.items()]
        for measure in MEASURES
    }


def require_equal(found, exact):
    assert found.keys() == exact.keys()
    for key, value in exact.items():
        assert abs(found[key] - value) <= 2e-8 * value + 1e-280, (key, found[key], value)


def exact_methods(network, exact, seed):
    routes = [{"exact": True}, {"method": "convolution"}, {"method": "mva"}]
    routes += [{"method": own} for own in FOR_CLASSES if len(network.classes) > 1]
    routes += [{"method": "markov", "symmetry": False}]
    routes += [{"digits": 20}] * ((exact.states < 40 and seed % 4 == 0) or seed < 0)
    for options in routes:
        with suppress(*DECLINED):
            result = pfqn.solve(network, max_memory="20MB", time_limit=2, **options)
            require_equal(table_of(result), table_of(exact))
            yield result.product_form or result.method
            yield from [result.method] * (result.method in FOR_CLASSES)


def bounds(network, exact, seed):
    names = random.Random(seed).sample(list(network.stations), 1)
    with suppress(*DECLINED):
        found = pfqn.bounds(network, names, time_limit=1)
        for measure, (low, high) in found[names[0]].items():
            value = getattr(exact.stations[names[0]], measure)
            assert low <= value * (1 + 1e-8) + 1e-11, (measure, low, value)
            assert value * (1 - 1e-8) - 1e-11 <= high, (measure, value, high)
        yield f"bounds by {found.method}"


def approximations(network, exact, seed):
    """A feature that was ignored would show as a gross error."""
    flows = exact.stations.columns["throughput"]
    if seed < 0:
        return
    with suppress(*DECLINED):
        found = pfqn.solve(network, "decomposition").stations.columns["throughput"]
        assert ((found < 2 * flows) & (flows < 2 * found)).all(), (found, flows)
        yield "decomposition"
    if seed % 20 in (0, 7):
        found = pfqn.solve(network, "simulation", seed=seed, threads=1, precision=0.1)
        for name, station in found.stations.items():
            for job_class, part in [(None, station), *station.classes.items()]:
                right = exact.stations[name].classes.get(job_class, exact.stations[name])
                for measure, (low, high) in part.intervals.items():
                    gap = abs(getattr(part, measure) - getattr(right, measure))
                    assert gap <= 3 * (high - low) + 1e-9, (name, job_class, measure)
        yield "simulation"
    with suppress(*DECLINED):
        if seed % 50 == 0:
            low, high = (
                pfqn.solve(network, "mem", time_limit=2).stations.figures.intervals["throughput"].T
            )
            assert ((low <= flows * (1 + 1e-8)) & (flows * (1 - 1e-8) <= high)).all()
            yield "mem"


def rewrites(network, exact, seed):
    found = []
    with suppress(pfqn.NotApplicableError):
        found = pfqn.equivalents(network)
    for rewrite in random.Random(seed).sample(found, min(2, len(found))):
        assert pfqn.Network.from_dict(rewrite.network.to_dict()) == rewrite.network
        with suppress(*DECLINED):
            mapped = rewrite.map_result(pfqn.solve(rewrite.network, "markov", max_memory=MEMORY))
            if mapped.exact or not re.search("small (difference|figures)", " ".join(mapped.steps)):
                require_equal(table_of(mapped), table_of(exact))
                yield f"rule {rewrite.rules[-1]}"


def rules_against_compare(network, _, seed):
    chance = random.Random(seed)

    def is_chosen(rule):
        return chance.random() < (0.1 if rule in (*IDENTITIES.values(), SPARE_ROOM) else 0.7)

    for name in held_against_compare(network, is_chosen):
        yield f"rule {name} against compare"


def conservation(network, exact, _):
    """Closed chains keep their jobs. Where each job goes as drawn, each pair's flows balance."""
    view, figures = View(network), table_of(exact)

    def at(p, measure):
        return figures[view.names[view.station_of[p]], view.classes[view.class_of[p]], measure]

    if not view.is_within(BASIC):
        return
    for chain in (own for own in view.chains if own.population is not None):
        jobs = sum(at(p, "queue_length") for p in chain.pairs)
        assert abs(jobs - chain.population) <= 1e-8 * chain.population
    controls = [view.limits, *view.class_limits.values()]
    if (
        view.adaptive.any()
        or (view.uses(*REDRAWS, Blocking.RECIRCULATE) & (view.destinations > 1)).any()
        or Blocking.RECIRCULATE in view.mechanisms
        or (len(view.classes) > 1 and view.uses(*REDRAWS).any())
        or any(own and (own.max or own.arrival_factors) for own in controls)
    ):
        return
    offered = Counter({p: float(network.scope.value(r)) for p, r in view.arrivals.items()})
    for p in view.pairs:
        for q, share in view.routes[p].items():
            offered[q] += at(p, "throughput") * float(network.scope.value(share))
    for p in (p for p in view.pairs if not view.stations[view.station_of[p]].saturated):
        if not (view.regions and Blocking.LOSS in view.mechanisms):
            gap = offered[p] - at(p, "throughput") - at(p, "loss_rate")
            assert abs(gap) <= 3e-8 * offered[p], p
    yield "flows"


def limits(network, exact, _):
    """A limit that every method ignored would pass all of the comparisons."""
    known, stations = network.scope.known, exact.stations
    for name, station in network.stations.items():
        parts = [(station, stations[name])]
        parts += [(own, stations[name].classes.get(key)) for key, own in station.classes.items()]
        for own, figures in parts:
            if figures and own.capacity is not None:
                assert not figures.distribution[int(known(own.capacity)) + 1 :].any(), name
    used = set(View(network).mechanisms)
    loses = used & {Blocking.LOSS, Blocking.RECIRCULATE}
    spans = [(own.stations, own, not loses) for own in network.regions.values()]
    if network.population_limits:
        spans.append((list(stations), network.population_limits, used == {Blocking.STOP}))
    for names, own, has_floor in spans:
        least, most = (known(own.min) or 0) * has_floor, known(own.max)
        for counts in itertools.product(*(range(len(stations[n].distribution[:6])) for n in names)):
            if sum(counts) < least or (most is not None and sum(counts) > most):
                assert exact.probability(dict(zip(names, counts, strict=True))) == 0, counts
        yield "limits"


def readable_dynamics(network, exact, _):
    """The compiled chain against the definition, for the keys that have a kernel of their own."""
    view = View(network)
    if not view.is_within(BASIC) and exact.states < 300 and max(view.most_at) < 100:
        assert not against_the_readable_chain(network, exact)
        yield "readable"


def files(network, _, seed):
    assert pfqn.loads(pfqn.dumps(network, ("toml", "yaml", "json")[seed % 3])) == network
    yield "files"


def _faster(part, key=""):
    """With every rate times 4, which is exact."""
    if isinstance(part, dict):
        return {k: _faster(own, k) for k, own in part.items()}
    if isinstance(part, list):
        return [_faster(own, key) for own in part]
    if key in ("rate", "rates", "arrival_rate", "D0", "D1", "T"):
        return f"4 * ({part})"
    return f"({part}) / 4" if key in TIMES else part


def _renamed(part):
    if isinstance(part, dict):
        return {_renamed(key): _renamed(own) for key, own in part.items()}
    if isinstance(part, list):
        return list(map(_renamed, part))
    return re.sub(r"\bs(\d)\b", lambda m: f"z{9 - int(m[1])}", part) if type(part) is str else part


def invariance(network, exact, seed, renames=True):
    """Where the start matters, it goes by the names of the stations."""
    rename = _renamed if renames else lambda part: part
    data = rename(_faster(network.to_dict()))
    order = random.Random(seed).sample(list(data["stations"]), len(data["stations"]))
    data["stations"] = {name: data["stations"][name] for name in order}
    with suppress(pfqn.TooLargeError):
        result = pfqn.solve(pfqn.Network.from_dict(data), exact=True, max_memory="20MB")
        names = {rename(name): name for name in network.stations}
        require_equal(table_of(result, names, 4), table_of(exact))
        yield "invariance"


CHECKS = (
    exact_methods,
    bounds,
    approximations,
    rewrites,
    rules_against_compare,
    conservation,
    limits,
    readable_dynamics,
    files,
    invariance,
)


def beyond_the_chain(network, seed):
    """Past the sizes at which the kernels change their algorithm, mpmath is the reference."""
    if seed < 0:
        with suppress(*DECLINED, pfqn.UnstableError, pfqn.DeadlockError):
            exact = table_of(pfqn.solve(network, "convolution", digits=20, time_limit=5))
            for method in ("convolution", "mva", *FOR_CLASSES):
                with suppress(*DECLINED):
                    require_equal(table_of(pfqn.solve(network, method, time_limit=5)), exact)
                    yield f"large {method}"


def same_refusal(network, error, seed):
    names = list(network.stations)
    try:
        other = reordered(network, random.Random(seed).sample(names, len(names)))
        pfqn.solve(other, "markov", max_memory=MEMORY, exact=True)
    except (type(error), pfqn.TooLargeError):
        return ["same refusal"]
    raise AssertionError(f"another order of the stations has no {type(error).__name__}")


def no_figures(network):
    """A network that can deadlock, or is overloaded, gets none from any method."""
    for method in ("auto", "convolution", "mva", "decomposition", "mem"):
        with suppress(pfqn.PfqnError):
            pfqn.solve(network, method, max_memory="20MB", time_limit=2, exact=method == "auto")
            raise AssertionError(f"{method} gave figures")
    yield "no figures"


def checked(seed, data=None):
    """The names of the checks that a model passed, by default the one that this seed draws."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pfqn.PfqnWarning)
        try:
            network = pfqn.Network.from_dict(data or drawn(seed))
        except pfqn.ModelError:
            return []
        try:
            exact = pfqn.solve(network, "markov", max_memory=MEMORY, exact=True)
        except (pfqn.DeadlockError, pfqn.UnstableError) as error:
            return ["model", *no_figures(network), *same_refusal(network, error, seed)]
        except pfqn.TooLargeError:
            return ["model", *beyond_the_chain(network, seed)]
        except pfqn.PfqnError as error:
            return same_refusal(network, error, seed)
        if depends_on_the_start(network, exact):
            return ["model", *files(network, exact, seed), *invariance(network, exact, seed, False)]
        return ["model", *(name for check in CHECKS for name in check(network, exact, seed))]


def depends_on_the_start(network, exact):
    """The chain says so itself, in a warning or a step."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if len(network.classes) > 1 or network.regions:
            pfqn.solve(network, "markov", max_memory=MEMORY)
    said = (*exact.steps, *(w.message for w in caught))
    return any(re.search("order|start matters", str(own)) for own in said)


def _reported(seed):
    try:
        return checked(seed)
    except Exception as error:
        frames = [own.name for own in traceback.extract_tb(error.__traceback__)][2:]
        print(seed, *frames[:2], frames[-1], repr(error)[:200], flush=True)
        return ["model", "FAULT"]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rounds = pool.map(_reported, range(*map(int, sys.argv[1:])), chunksize=20)
        counts = Counter(name for own in rounds for name in own)
    print(*(f"{count:7,} {name}" for name, count in sorted(counts.items())), sep="\n")
    sys.exit(bool(counts["FAULT"]))
