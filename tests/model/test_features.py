"""A key that is new to the schema is refused by everything that does not declare it."""

from dataclasses import dataclass

import pytest

import pfqn
from pfqn.catalog.forms import FORMS
from pfqn.equivalence.search import RULES
from pfqn.model import schema, station_reader
from pfqn.model.features import BASIC, features_of
from pfqn.model.ranges import POSITIVE
from pfqn.planner.routes import METHODS
from pfqn.structure.view import View
from tests.samples import EVERYTHING

KEY = "stations.s2.warm_up"
LOOP = pfqn.cyclic([1, 2], 2, 3, "RS-RD")


@dataclass(frozen=True, kw_only=True)
class NewStation(schema.Station):
    warm_up: float | None = schema.number_key(POSITIVE)


@pytest.fixture
def with_key(monkeypatch):
    monkeypatch.setattr(station_reader, "Station", NewStation)

    def add(network):
        data = network.to_dict()
        data["stations"]["s2"]["warm_up"] = 3
        return pfqn.Network.from_dict(data)

    return add


CALLS = {
    **{m: lambda network, m=m: pfqn.solve(network, m) for m in ("auto", *METHODS)},
    "digits": lambda network: pfqn.solve(network, digits=20),
    "allocate": lambda network: pfqn.allocate(network, 5),
    "arrival_distribution": lambda network: pfqn.arrival_distribution(network, "s1"),
    "bounds": pfqn.bounds,
    "closed_form": pfqn.closed_form,
    "cycle_time": lambda network: pfqn.cycle_time(network, "s1"),
    "cycle_time_density": lambda network: pfqn.cycle_time_density(network, "s1"),
    "discover": pfqn.discover,
    "dot": lambda network: pfqn.dumps(network, "dot"),
    "equivalents": pfqn.equivalents,
    "generator": pfqn.generator,
    "jsimg": lambda network: pfqn.dumps(network, "jsimg"),
    "passage_time": lambda network: pfqn.passage_time(network, "s1", "s2"),
    "rewrite": lambda network: pfqn.rewrite(network, "BBS-SO"),
    "topology": pfqn.topology,
    "verify": pfqn.verify,
    "verify, for all sizes": lambda network: pfqn.verify(network, general=True),
}


@pytest.mark.parametrize("name", CALLS)
def test_everything_refuses_a_new_key_by_name(name, with_key):
    with pytest.raises(pfqn.NotApplicableError, match=KEY):
        CALLS[name](with_key(LOOP))


def test_no_form_and_no_rule_takes_a_new_key(with_key):
    network = with_key(LOOP)
    found = pfqn.classify(network)
    assert pfqn.classify(LOOP).forms
    assert not found.forms
    assert not found.rewritten
    assert all(KEY in found.unmet(form.name)[0].reason for form in FORMS)
    assert all(KEY in rule.step(View(network)) for rule in RULES)


@pytest.mark.parametrize("method", ["auto", "bounds"])
def test_a_sweep_gives_no_figures_for_a_new_key(method, with_key):
    rows = pfqn.sweep(with_key(LOOP), {"population": range(1, 4)}, method=method, workers=1)
    assert rows.column("status") == ["not applicable"] * 3


@pytest.mark.parametrize("format", ["toml", "yaml", "json"])
def test_the_own_formats_keep_a_new_key(format, with_key):
    network = with_key(LOOP)
    assert pfqn.loads(pfqn.dumps(network, format), format).stations["s2"].warm_up == 3


def test_a_key_that_is_not_set_is_no_feature(with_key):
    assert pfqn.solve(pfqn.Network.from_dict(LOOP.to_dict())).product_form == "PF1"


def test_format_1_as_released_has_only_basic_features():
    found = features_of(pfqn.Network.from_dict(EVERYTHING))
    assert {"stations.groups.capacity", "regions.max"} <= found.keys() <= BASIC
