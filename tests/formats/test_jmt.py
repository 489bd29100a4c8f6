import warnings
from pathlib import Path
from xml.etree import ElementTree

import pytest

import pfqn
from tests.networks import valid, varied
from tests.samples import JMVA, with_service

PUBLIC = Path(__file__).parents[3] / "shared" / "jmt"
public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public files of JMT are absent")
LINE = pfqn.tandem([1, 2], [3, 2], 0.8, "BAS")
TEXT = pfqn.dumps(LINE, "jsimg")


def columns(network):
    found = pfqn.solve(network, exact=True, max_memory="2MB").stations.columns
    return [*found["throughput"], *found["queue_length"], *found["loss_rate"]]


def edited(change):
    root = ElementTree.fromstring(TEXT.encode())
    change(root.find("sim"))
    return ElementTree.tostring(root, "unicode")


@public
@pytest.mark.parametrize("path", sorted(PUBLIC.glob("*.jmva")), ids=lambda path: path.name)
def test_the_solutions_that_jmva_stored_are_matched(path):
    stations = pfqn.solve(pfqn.load(path)).stations
    keys = {"Throughput": "throughput", "Utilization": "utilization"}
    keys |= dict.fromkeys(("Queue length", "Number of Customers"), "queue_length")
    pairs = [
        (
            getattr(stations[s.get("station")].classes[c.get("customerclass")], key),
            m.get("meanValue"),
        )
        for s in ElementTree.parse(path).iter("stationresults")
        for c in s
        for m in c
        if (key := keys.get(m.get("measureType")))
    ]
    assert len(pairs) >= 3
    assert [ours for ours, _ in pairs] == pytest.approx([float(x) for _, x in pairs], rel=1e-6)


@public
@pytest.mark.parametrize(
    ("name", "station", "length"),
    [
        *(
            (name, -1, sum(n * 0.9**n for n in range(12)) / sum(0.9**n for n in range(12)))
            for name in ("drop_mm1k_line", "drop_mm1k_old", "fcr_mm1k_line")
        ),
        ("open_mm1_nodecl_pyjmt", 0, 1),
        ("open_probrouting", -1, 3 / 7),
        (
            "closed_repairmen_pyjmt",
            1,
            (3 / 8 + 6 / 64 + 9 / 1024) / (1 + 3 / 8 + 3 / 64 + 3 / 1024),
        ),
        ("waitingqueue_reentrant_pyjmt", 0, 1),
    ],
)
def test_public_simulations_have_their_textbook_values(name, station, length):
    result = pfqn.solve(pfqn.load(PUBLIC / f"{name}.jsimg"))
    assert result.stations.columns["queue_length"][station] == pytest.approx(length)


def test_jmva_is_read_in_its_declared_encoding_and_takes_another_population():
    network = pfqn.loads(JMVA.encode("latin-1"))
    # The weights of 0, 1 and 2 jobs at b are 2, 2 and 1/4.
    assert pfqn.solve(network).stations["Büro"].queue_length == pytest.approx(6 / 4.25)
    alone = network.with_values({"population": 1})
    assert pfqn.solve(alone).stations["b"].throughput == pytest.approx(1 / 3)


def test_a_model_that_is_written_is_read_back_the_same():
    written = 0
    for seed in range(500):
        data = varied(seed) | {"deadlock": None, "regions": None}
        for station in data["stations"].values():
            for own in (station, *station.get("classes", {}).values()):
                own |= {"rate_factors": None, "acceptance": None}
            station["blocking"] = "Loss" if seed % 2 else "BAS"
        with warnings.catch_warnings(action="ignore"):
            try:
                network = pfqn.Network.from_dict(data)
                text, before = pfqn.dumps(network, "jsimg"), columns(network)
            except pfqn.PfqnError:
                continue
            assert columns(pfqn.loads(text)) == pytest.approx(before, rel=1e-8, abs=1e-12), seed
        written += 1
    assert written > 80


@pytest.mark.parametrize(
    "service",
    [
        {"distribution": "deterministic", "mean": 0.5},
        {"distribution": "uniform", "low": 0.25, "high": 1},
        {"distribution": "gamma", "mean": 0.5, "shape": 0.4},
        {"distribution": "lognormal", "mean": 0.5, "scv": 0.7},
        {"distribution": "weibull", "mean": 0.5, "shape": 2},
    ],
)
def test_general_service_survives(service):
    back = pfqn.loads(pfqn.dumps(with_service(LINE, s1=service), "jsimg"))
    assert back.to_dict()["stations"]["s1"]["service"] == pytest.approx(service)


def test_arrivals_that_are_not_poisson_come_from_a_saturated_station():
    steady = with_service(LINE, s1={"distribution": "erlang", "mean": 1.25, "phases": 2})
    root = ElementTree.fromstring(pfqn.dumps(steady, "jsimg").encode())
    source, first = root.findall("sim/node")[:2]
    source[0][0][1] = first.find("section/parameter[@name='ServiceStrategy']")[1]
    result = pfqn.solve(pfqn.loads(ElementTree.tostring(root, "unicode"))).stations
    assert result["s2"].throughput + result["s1"].loss_rate == pytest.approx(0.8)
    assert result["s1"].loss_rate < pfqn.solve(steady).stations["s1"].loss_rate


def test_a_router_takes_no_time():
    def make_router(simulation):
        node = simulation.find("node[@name='s2']")
        node[0][0][0].text = "-1"
        node[1] = ElementTree.Element("section", className="ServiceTunnel")

    assert columns(pfqn.loads(edited(make_router))) == columns(pfqn.tandem([1], 3, 0.8))


def test_a_region_that_drops_limits_its_stations_together():
    region = """<blockingRegion name="r"><regionNode nodeName="s1"/><regionNode nodeName="s2"/>
    <globalConstraint maxJobs="1"/><dropRules jobClass="Class1" dropThisClass="true"/>
    </blockingRegion>"""
    text = edited(lambda simulation: simulation.append(ElementTree.fromstring(region)))
    assert columns(pfqn.loads(text))[1] == pytest.approx(1 / (1.25 + 1 + 0.5))
    assert pfqn.loads(text.replace('Class="true"', 'Class="false"')).regions["r"].waiting


def test_a_waiting_queue_is_an_unlimited_one():
    with pytest.warns(pfqn.PfqnWarning, match="wait outside"):
        network = pfqn.loads(TEXT.replace("BAS blocking", "waiting queue"))
    assert network.stations["s2"].capacity is None


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('className="Server"', 'className="Fork"', "node s1: .*Fork"),
        ("Strategies.TailStrategy", "Strategies.EDFStrategy", "node s2: .*EDF"),
        ('random.Exponential"', 'random.StudentT"', "node Source: .*StudentT"),
        ("GetStrategies.FCFSstrategy", "GetStrategies.GatedPollingGetStrategy", "node s1: .*Poll"),
        (">drop<", ">retrial<", "node s1: .*retrial"),
        ('name="numberOfVisits"', 'name="setupTimes"', "node s1: .*setupTimes"),
        ("<value>2.0<", "<value>2,0<", "node s2, lambda: '2,0' is not a number"),
        ("<archive", '<!DOCTYPE a [<!ENTITY b "c">]><archive', "entities"),
        ("</sim>", "<a>" * 99, "too deep"),
        ("</sim>", "", "not XML"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_node(old, new, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(TEXT.replace(old, new))


def test_priorities_are_read_only_where_they_differ():
    network = next(valid([{
        "classes": {"a": {"population": 1}, "b": {"population": 2}},
        "stations": {"x": {"rate": 1, "routing": "y"}, "y": {"rate": 2, "routing": "x"}},
    }]))  # fmt: skip
    text = pfqn.dumps(network, "jsimg").replace(".TailStrategy", ".TailStrategyPriority")
    assert columns(pfqn.loads(text)) == pytest.approx(columns(network))
    ranked = pfqn.loads(text.replace('priority="0"', 'priority="2"', 1))
    assert (ranked.stations["x"].discipline, ranked.classes["a"].priority) == ("priority", 2)


def test_what_jmt_lacks_is_not_written(tmp_path):
    with pytest.raises(pfqn.NotApplicableError, match=r"stations\.s1: .*RS-RD"):
        pfqn.save(pfqn.cyclic([1, 2], 2, 3, "RS-RD"), tmp_path / "loop.jsimg")
    assert not list(tmp_path.iterdir())


SWITCHING = {
    "classes": {"a": {"population": 2}, "b": {"population": 0}},
    "stations": {
        "x": {"rate": 1, "routing": {"y:a": 0.25, "y:b": 0.75}, "discipline": "LCFS-PR"},
        "y": {"servers": "inf", "routing": "x", "classes": {"a": {"rate": 2}, "b": {"rate": 5}}},
    },
}


def sections(text):
    return [own.get("className") for own in ElementTree.fromstring(text.encode()).iter("section")]


def test_a_class_switch_is_a_node_whose_rows_are_divided_by_their_sums():
    network = pfqn.Network.from_dict(SWITCHING)
    text = pfqn.dumps(network, "jsimg")
    assert {"ClassSwitch", "PreemptiveServer"} <= set(sections(text))
    assert "ClassSwitchRouting" not in text
    scaled = text.replace("<value>0.25<", "<value>1<").replace("<value>0.75<", "<value>3<")
    assert scaled != text
    assert columns(pfqn.loads(scaled)) == pytest.approx(columns(network))


def test_a_class_switch_into_a_station_that_blocks_is_refused():
    values = {"blocking": "BAS", "stations.y.capacity": 1}
    with pytest.raises(pfqn.NotApplicableError, match="class switch"):
        pfqn.dumps(pfqn.Network.from_dict(SWITCHING).with_values(values), "jsimg")


def test_infinite_servers_with_a_capacity_are_written_as_that_many():
    text = pfqn.dumps(pfqn.tandem([1], 4, 3, servers="inf"), "jsimg")
    assert "Delay" not in sections(text)
    assert pfqn.loads(text).stations["s1"].servers == 4


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"stations.s1.discipline": "PS"}, "node s1: .*processor-sharing sender"),
        ({"stations.s2.discipline": "PS"}, "node s2: .*processor-sharing receiver"),
        ({"stations.s1.routing": {"s1": 0.2, "s2": 0.4, "s3": 0.4}}, "node s1: .*to itself"),
        ({"stations.s1.servers": "inf"}, "node s1: .*delay that sends to several"),
    ],
)
def test_writing_and_reading_both_say_where_jmt_blocks_otherwise(values, words):
    network = pfqn.central_server([1, 2, 3], [None, 2, None], 4, "BAS").with_values(values)
    with pytest.warns(pfqn.PfqnWarning, match=words):
        text = pfqn.dumps(network, "jsimg")
    with pytest.warns(pfqn.PfqnWarning, match=words):
        pfqn.loads(text)


@pytest.mark.parametrize("section", ["Storage", "Firing", "Cache"])
def test_a_petri_net_or_a_cache_gets_one_sentence(section):
    with pytest.raises(pfqn.ModelError, match="no queueing network") as caught:
        pfqn.loads(TEXT.replace('className="Server"', f'className="{section}"'))
    assert "\n" not in str(caught.value)
