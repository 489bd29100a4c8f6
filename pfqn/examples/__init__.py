"""The models that ship with pfqn. `pfqn example` lists and prints them."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.formats.files import loads, read_data

if TYPE_CHECKING:
    from pfqn.symbolic.verdict import Verdict

_FOLDER = Path(__file__).parent
_CANDIDATES = _FOLDER / "candidates"


def names() -> list[str]:
    """Those that are model files."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def scripts() -> list[str]:
    """Those that are Python, as their states are no counts."""
    return sorted(path.stem.replace("_", "-") for path in _FOLDER.glob("[a-z]*.py"))


def published() -> list[str]:
    """Those that come with the formula of their stationary distribution."""
    return sorted(path.stem for path in _CANDIDATES.glob("*.toml")) + scripts()


def stem_of(name: str, among: list[str] | None = None, what: str = "example") -> str:
    among = among or names() + scripts()
    stem = name.lower().removesuffix(".toml").removesuffix(".py").replace("_", "-")
    if stem not in among:
        cause = f"there is no {what} {quote(name)}."
        raise ModelError(Fault("example", cause, suggestion(stem, among)))
    return stem


def text(name: str) -> str:
    """An example's TOML, or its Python."""
    stem = stem_of(name)
    file = f"{stem.replace('-', '_')}.py" if stem in scripts() else f"{stem}.toml"
    return (_FOLDER / file).read_text(encoding="utf-8")


def title(name: str) -> str:
    return text(name).split("\n")[0].strip('"') if name in scripts() else loads(text(name)).name


def candidate_file(name: str) -> Path:
    """For `pfqn verify --candidate`."""
    having = [own for own in published() if own not in scripts()]
    return _CANDIDATES / f"{stem_of(name, having, 'candidate file for')}.toml"


def claim(name: str, spoilt: bool = False) -> tuple[Any, dict[str, Any]]:
    """A published form's model, and the other arguments of `verify`.

    A `spoilt` weight is doubled: where the first count is 2, or for a script at the start.
    """
    stem = stem_of(name, published(), "published form")
    if stem in scripts():
        script = import_module(f"{__name__}.{stem.replace('-', '_')}")
        start, weight = script.process.function.start, script.weight
        return script.process, {"weight": lambda own: weight(own) * (1 + spoilt * (own == start))}
    model, arguments = loads(text(stem), source=stem), read_data(str(candidate_file(stem)))
    if spoilt and "weight" in arguments:
        arguments["weight"] += f" * (2 if {next(iter(model.counts))} == 2 else 1)"
    elif spoilt:
        arguments["factors"][next(iter(arguments["factors"]))] += " * (2 if n == 2 else 1)"
    return model, arguments


def verdict(name: str, spoilt: bool = False) -> Verdict:
    from pfqn.symbolic.verification import verify

    model, arguments = claim(name, spoilt)
    return verify(model, **arguments)
