import os
import random
import tomllib
import warnings

import pytest
import yaml

import pfqn
from tests.networks import model
from tests.samples import EVERYTHING, LOOP

FORMATS = pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
WHOLE = pfqn.Network.from_dict(EVERYTHING)


def test_to_dict_gives_back_what_was_read():
    assert WHOLE.to_dict() == EVERYTHING


@FORMATS
def test_a_saved_model_opens_whole(suffix, tmp_path):
    path = tmp_path / f"model.{suffix.upper()}"
    for network in (WHOLE, *(pfqn.Network.from_dict(model(s, None, ["BAS"])) for s in range(20))):
        pfqn.save(network, path)
        assert pfqn.load(path) == pfqn.loads(path.read_bytes()) == network
        assert list(pfqn.load(path).stations) == list(network.stations)
    assert list(tmp_path.iterdir()) == [path]


def test_other_parsers_read_what_is_written():
    assert tomllib.loads(pfqn.dumps(WHOLE)) == EVERYTHING
    assert yaml.safe_load(pfqn.dumps(WHOLE, "yaml")) == EVERYTHING


@FORMATS
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings_and_line_ends(suffix, encoding, newline):
    assert pfqn.loads(pfqn.dumps(WHOLE, suffix).replace("\n", newline).encode(encoding)) == WHOLE


def test_a_legacy_code_page_is_guessed_aloud_or_can_be_named(tmp_path):
    path = tmp_path / "model.toml"
    text = pfqn.dumps(pfqn.Network.from_dict(LOOP | {"name": "NAME"}))
    path.write_bytes(text.replace("NAME", "Fräse €").encode("cp1252"))
    with pytest.warns(pfqn.PfqnWarning, match="Windows-1252"):
        assert pfqn.load(path).name == "Fräse €"
    path.write_bytes(text.replace("NAME", "Линия").encode("cp1251"))
    assert pfqn.load(path, encoding="cp1251").name == "Линия"


def test_yaml_guesses_no_types_and_merges_anchors():
    network = pfqn.loads(
        """
        population: 010
        stations:
          1: &plain {rate: 1e3, routing: no}
          no: {<<: *plain, routing: {1: .5, 1.10: .5}}
          1.10: {mean: "2", routing: 1}
        """
    )
    assert network.to_dict()["stations"] == {
        "1": {"rate": 1000, "routing": "no"},
        "no": {"rate": 1000, "routing": {"1": 0.5, "1.10": 0.5}},
        "1.10": {"mean": 2, "routing": "1"},
    }
    assert network.population == 10


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12))
MANY = range(100_001)


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("toml", "population = 1\npopulation = 2", "line 2: this is not valid TOML: duplicate"),
        ("yaml", "population: 1\npopulation: 2", "line 2: the key 'population' is a duplicate"),
        ("json", '{"population": 1, "population": 2}', "duplicate"),
        ("toml", "population = 1,5", "decimal comma"),
        ("yaml", "stations: {a: {rate: 1,5}}", "1,5 has a comma"),
        ("json", '{"population": NaN}', "not a finite number"),
        ("yaml", "population: .nan", "not a finite number"),
        ("json", '{"population": ' + "9" * 5000 + "}", "digits"),
        ("json", "[1]", "not a table"),
        ("yaml", "", "not a table"),
        ("toml", "", "there are none"),
        ("yaml", "a: !!python/object/apply:os.getcwd []", "tag"),
        ("yaml", "a: &a [*a]", "no anchor"),
        ("yaml", "a: 1\n---\nb: 2", "second document"),
        ("yaml", "a: \x00", "not valid YAML"),
        ("yaml", LAUGHS, "aliases expand"),
        ("yaml", "[" * 100_000, "nest"),
        ("yaml", "[" * 30 + "]" * 30, "nested"),
        ("json", "[" * 100_000, "nested"),
        ("toml", "a = " + "[" * 100_000, "nested"),
        ("toml", "a." * 100_000 + "a = 1", "nested"),
        ("xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "XML"),
        ("toml", "".join(f"[stations.s{k}]\n" for k in MANY), "100,001 stations"),
        ("yaml", "stations:\n" + "".join(f"  s{k}: {{}}\n" for k in MANY), "100,001 stations"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_gets_an_error_that_names_it(suffix, text, message, tmp_path):
    path = tmp_path / f"bad.{suffix}"
    path.write_text(text)
    with pytest.raises(pfqn.ModelError) as caught:
        pfqn.load(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_a_missing_or_huge_file_is_refused(tmp_path):
    path = tmp_path / "model.toml"
    with pytest.raises(pfqn.ModelError, match="No such file"):
        pfqn.load(path)
    with path.open("wb") as stream:
        stream.truncate(64 * 2**20 + 1)
    with pytest.raises(pfqn.ModelError, match="64 MiB"):
        pfqn.load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.toml"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(pfqn.ModelError, match="No space"):
        pfqn.save(WHOLE, path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    real, link = tmp_path / "real.toml", tmp_path / "link.toml"
    real.touch(0o600)
    link.symlink_to(real)
    pfqn.save(WHOLE, link)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, pfqn.load(real)) == (True, 0o600, WHOLE)


@FORMATS
def test_damaged_bytes_give_a_model_or_a_model_error(suffix):
    rng, refused = random.Random(0), 0
    original = pfqn.dumps(WHOLE, suffix).encode()
    for _ in range(600):
        data = bytearray(original)
        at = rng.randrange(len(data))
        data[at : at + rng.randint(0, 3)] = bytes([rng.choice(b"\0\n\t\"'[]{}:,=&*!#-.\\9e\xff")])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pfqn.PfqnWarning)
            try:
                pfqn.loads(bytes(data), suffix)
            except pfqn.ModelError:
                refused += 1
    assert 300 < refused < 600
