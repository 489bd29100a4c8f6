import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

import pfqn
from pfqn import examples
from pfqn.formats.json_schema import model_schema
from tests.policies import with_policies
from tests.samples import EVERYTHING

SCHEMA = model_schema()
VALIDATOR = Draft7Validator(SCHEMA)
QUEUE = {"rate": 2, "arrival_rate": 1, "routing": "exit"}


def test_the_published_schema_is_valid_and_is_that_of_the_code():
    Draft7Validator.check_schema(SCHEMA)
    published = Path(__file__).parents[2] / "docs" / "model.schema.json"
    assert json.loads(published.read_text("utf-8")) == SCHEMA, f"Run: pfqn schema -o {published}"


def test_every_example_and_every_saved_model_meets_it():
    models = [EVERYTHING, *(tomllib.loads(examples.text(name)) for name in examples.names())]
    for seed in range(80):
        try:
            models.append(
                json.loads(pfqn.dumps(pfqn.Network.from_dict(with_policies(seed)), "json"))
            )
        except pfqn.ModelError:
            continue
    assert len(models) > 50
    for model in models:
        VALIDATOR.validate(model)


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"stations": {"q": QUEUE}, "blocking": "BAD"},
        {"stations": {"q": QUEUE}, "counts": {"x": {}}},
        {"stations": {"q": QUEUE | {"capacty": 3}}},
        {"stations": {"q": QUEUE | {"capacity": 2.5}}},
        {"stations": {"q": QUEUE | {"rate": -1}}},
        {"stations": {"q": QUEUE | {"mean": 1}}},
        {"stations": {"q": QUEUE | {"routing": {"exit": 2}}}},
        {"stations": {"q": QUEUE | {"failures": [{"up": 1}]}}},
        {"stations": {"q": QUEUE | {"patience": {"distribution": "cauchy", "mean": 1}}}},
        {"counts": {"x": {}}, "transitions": {"up": {"change": {"x": 1}}}},
        {"counts": {"x": {}}, "transitions": {"up": {"rate": 1}}, "population": 1},
    ],
)
def test_it_refuses_what_the_reader_does(model):
    assert not VALIDATOR.is_valid(model)
    with pytest.raises(pfqn.ModelError):
        pfqn.loads(json.dumps(model), "json")
