"""`help` on a public function is enough to call it, and its example runs."""

import doctest
import inspect
import re

import pytest

import pfqn

FUNCTIONS = [name for name in pfqn.__all__ if inspect.isfunction(getattr(pfqn, name))]
METHODS = [pfqn.Network.from_dict, pfqn.Network.from_arrays, pfqn.Network.with_values]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_parameter_is_described_and_typed(name):
    function = getattr(pfqn, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    listed = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^    \**(\w+):", listed, re.MULTILINE) == list(signature.parameters)
    assert "Source:" in text
    assert "Returns:" in text or signature.return_annotation == "None"
    assert not [own for own in signature.parameters.values() if "Any" in own.annotation]


@pytest.mark.parametrize("function", [*(getattr(pfqn, name) for name in FUNCTIONS), *METHODS])
def test_the_example_prints_what_it_shows(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, name = inspect.getdoc(function), function.__name__
    example = doctest.DocTestParser().get_doctest(text, {"pfqn": pfqn}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
