"""What a release promises. Lines may be added to public.txt, and never changed or removed."""

import inspect
from argparse import _SubParsersAction
from pathlib import Path

import pytest

import pfqn
from pfqn.cli import _parser
from pfqn.markov.generator import Generator, StateLabel
from pfqn.results.duration import Duration
from pfqn.results.transient import Transient
from pfqn.symbolic.closed_forms import ClosedForm
from pfqn.symbolic.verdict import Counterexample, Discovery, Verdict
from pfqn.timing.arrivals import Arrivals
from tests.samples import EVERYTHING

HERE = Path(__file__).parent
RETURNED = (
    Arrivals,
    ClosedForm,
    Counterexample,
    Discovery,
    Duration,
    Generator,
    StateLabel,
    Transient,
    Verdict,
)


def arguments(name, function):
    """Each with its position and its default, so that new ones can follow."""
    for k, own in enumerate(inspect.signature(function).parameters.values()):
        position = k if own.kind is own.POSITIONAL_OR_KEYWORD else own.kind.description
        default = "" if own.default is own.empty else f" = {own.default!r}"
        yield f"{name}({position}: {own.name}{default})"


def surface():
    public = {name: getattr(pfqn, name) for name in pfqn.__all__}
    for name, thing in (public | {own.__name__: own for own in RETURNED}).items():
        yield name
        if not inspect.isclass(thing):
            yield from arguments(name, thing)
            continue
        for base in (own for own in thing.__mro__ if own.__module__.startswith("pfqn")):
            yield from [f"{name} is a {base.__name__}"] * issubclass(thing, Exception)
            for key in (*vars(base), *inspect.get_annotations(base)):
                if not key.startswith("_"):
                    yield f"{name}.{key}"
                    if inspect.isroutine(own := getattr(thing, key, None)):
                        yield from (
                            arguments(f"{name}.{key}", own) if hasattr(own, "__code__") else ()
                        )
    (commands,) = (own for own in _parser()._actions if isinstance(own, _SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (f"pfqn {command} {flag}" for flag in action.option_strings or [action.dest])
    result = pfqn.solve(pfqn.cyclic([1, 2], None, 1)).to_dict(distributions=True)
    yield from (f"JSON {key}" for key in (*result, *result["stations"]["s1"]))


def test_the_public_names_arguments_and_flags_are_those_that_are_pinned():
    pinned, found = set((HERE / "public.txt").read_text().splitlines()), set(surface())
    assert not pinned - found, "this breaks programs"
    assert not found - pinned, "add these to public.txt"


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
def test_a_file_saved_in_format_1_opens_whole(suffix):
    assert pfqn.load(HERE / "formats" / f"format-1.{suffix}").to_dict() == EVERYTHING
