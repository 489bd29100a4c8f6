"""JMT's routing, disciplines, impatience, regions and forks, read and written."""

import csv
import warnings
from collections import defaultdict
from xml.etree import ElementTree

import pytest

import pfqn
from tests.featured import FEATURED
from tests.formats.test_jmt import PUBLIC, TEXT, edited, public
from tests.policies import with_policies

MEASURES = {"Throughput": "throughput", "Number of Customers": "queue_length"}
REFERENCES = defaultdict(list)
if PUBLIC.is_dir():
    for row in csv.DictReader((PUBLIC / "REFERENCE.tsv").read_text().splitlines(), delimiter="\t"):
        REFERENCES[row["file"]].append(row)


def figures(network):
    result = pfqn.solve(network, precision=0.1, threads=1, max_memory="5MB")
    return {
        (name, measure): (getattr(own, measure), own.intervals.get(measure, (0, 0)))
        for name, own in result.stations.items()
        for measure in MEASURES.values()
    }


@public
@pytest.mark.filterwarnings("ignore::pfqn.PfqnWarning")
@pytest.mark.parametrize("name", REFERENCES)
def test_a_public_file_agrees_with_the_simulator_of_jmt(name):
    """Both intervals are doubled: among hundreds, a few miss by chance."""
    result, compared = pfqn.solve(pfqn.load(PUBLIC / name), precision=0.05, threads=1), 0
    for row in REFERENCES[name]:
        measure = MEASURES.get(row["measure"])
        is_blocked = name.startswith("bas_") and measure == "queue_length"
        if not (measure and row["station"] in result.stations and row["low"]) or is_blocked:
            continue
        part = result.stations[row["station"]]
        part = part.classes.get(row["class"], part)
        low, high = part.intervals.get(measure, (0, 0))
        slack = high - low + float(row["high"]) - float(row["low"])
        assert getattr(part, measure) == pytest.approx(float(row["mean"]), abs=slack + 1e-9), row
        compared += 1
    assert compared


@pytest.mark.filterwarnings("ignore:.*(later JMT|In the simulation)")
@pytest.mark.parametrize("name", FEATURED)
def test_each_feature_is_written_and_read_back(name):
    network = pfqn.Network.from_dict(FEATURED[name])
    before, after = figures(network), figures(pfqn.loads(pfqn.dumps(network, "jsimg")))
    assert len(before.keys() & after.keys()) >= len(before) - 2
    for key in before.keys() & after.keys():
        slack = sum(high - low for _, (low, high) in (before[key], after[key]))
        assert after[key][0] == pytest.approx(before[key][0], rel=1e-8, abs=slack), key
    assert pfqn.dumps(network, "dot").startswith("digraph")


def test_features_in_combination_are_written_and_read_back():
    kinds = "sizes outside arrivals patience balking immediate load order weights choice"
    kinds, written = kinds.split(), 0
    for seed in range(600):
        data = with_policies(seed, [kinds[seed % 10], kinds[seed // 10 % 10]]) | {"deadlock": None}
        for station in data["stations"].values():
            station |= {"rate_factors": None, "acceptance": None, "groups": None}
            station["blocking"] = "Loss" if seed // 100 % 2 else "BAS"
            for own in station.get("classes", {}).values():
                own |= {"rate_factors": None, "acceptance": None, "capacity": None}
        with warnings.catch_warnings(action="ignore"):
            try:
                network = pfqn.Network.from_dict(data)
                text = pfqn.dumps(network, "jsimg")
                before = pfqn.solve(network, exact=True, max_memory="1MB").stations
            except pfqn.PfqnError:
                continue
            after = pfqn.solve(pfqn.loads(text), exact=True).stations
        for name, own in before.items():
            for measure in ("throughput", "queue_length", "loss_rate"):
                assert getattr(after[name], measure) == pytest.approx(getattr(own, measure)), seed
        written += 1
    assert written > 40


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("pareto", {"stations.q.service.shape": 1.5}, "stations.q: .*Pareto"),
        ("patience", {"stations.q.balking": [0.5]}, "both patience and balking"),
        ("patience", {"stations.q.mtbf": 9, "stations.q.mttr": 1}, "stations.q.mtbf"),
        ("region that drops", {"regions.cell.sizes": {"q": 2}}, "regions.cell: .*sizes"),
        (
            "scale by a formula",
            {"stations.q.service_by_load": [{"jobs": 1, "scale": "1/min(n, 3)"}]},
            "stations.q: .*scale",
        ),
    ],
)
def test_what_jmt_would_do_otherwise_is_not_written(name, values, words):
    with pytest.raises(pfqn.NotApplicableError, match=words):
        pfqn.dumps(pfqn.Network.from_dict(FEATURED[name]).with_values(values), "jsimg")


def test_a_discipline_of_later_versions_is_written_with_a_warning():
    with pytest.warns(pfqn.PfqnWarning, match="node q: SRPT needs a later JMT"):
        pfqn.dumps(pfqn.Network.from_dict(FEATURED["SRPT"]), "jsimg")


def with_setting(name, value):
    def add(simulation):
        given = f"""<parameter classPath="java.lang.Integer" name="{name}">
            <value>{value}</value></parameter>"""
        simulation.find("node[@name='s2']")[0].append(ElementTree.fromstring(given))

    return edited(add)


@pytest.mark.parametrize(("name", "off"), [("maxRunning", -1), ("somethingNew", "null")])
def test_a_newer_setting_is_refused_only_if_it_is_switched_on(name, off):
    assert pfqn.loads(with_setting(name, off)) == pfqn.loads(TEXT)
    with pytest.raises(pfqn.ModelError, match=f"node s2: .*{name}"):
        pfqn.loads(with_setting(name, 2))


def test_a_trace_is_read_from_beside_the_model_whatever_folder_the_file_names(tmp_path):
    def replay(simulation):
        time = simulation.find("node[@name='s2']/section/parameter[@name='ServiceStrategy']")[1]
        time[0].set("classPath", "jmt.engine.random.Replayer")
        time[1][0].set("name", "fileName")
        time[1][0][0].text = r"C:\data\times.txt"

    (model := tmp_path / "line.jsimg").write_text(edited(replay))
    with pytest.raises(pfqn.ModelError, match=r"s2\.service\.file: there is no file 'times.txt'"):
        pfqn.load(model)
    (tmp_path / "times.txt").write_text("0.25\n0.75\n")
    assert pfqn.load(model).to_dict()["stations"]["s2"]["service"]["times"] == [0.25, 0.75]


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("patience", {"stations.q.discipline": "PS"}, "node q: .*patience under sharing"),
        ("patience", {"stations.q.discipline": "LCFS-PR"}, "node q: .*preemption"),
        ("region that drops", {"stations.r.balking": [0.5]}, "node r: .*inside a region"),
        ("blocked router", {"stations.q.patience": 1}, "node q: .*blocks its senders"),
        ("fork", {"stations.x.capacity": 1, "blocking": "Loss"}, "node fork: .*task that is lost"),
        ("fork", {"stations.x.patience": 1}, "node x: .*task that is lost"),
        ("fork", {"stations.join.join": 3}, "node fork: .*fewer tasks"),
        ("scale by a list", {"stations.q.discipline": "SJF"}, "node q: .*order by size"),
        ("least-utilization", {"stations.x.servers": "inf"}, "node in: .*delay"),
    ],
)
def test_writing_and_reading_both_say_where_jmt_behaves_otherwise(name, values, words):
    with pytest.warns(pfqn.PfqnWarning, match=words):
        text = pfqn.dumps(pfqn.Network.from_dict(FEATURED[name]).with_values(values), "jsimg")
    with pytest.warns(pfqn.PfqnWarning, match=words):
        pfqn.loads(text)
