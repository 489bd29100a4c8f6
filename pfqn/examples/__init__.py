"""The models that ship with pfqn. `pfqn example` lists and prints them."""

from pathlib import Path

from pfqn.errors import Fault, ModelError, quote, suggestion

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    """An example's TOML."""
    stem = name.lower().removesuffix(".toml").replace("_", "-")
    if stem not in names():
        cause = f"there is no example {quote(name)}."
        raise ModelError(Fault("example", cause, suggestion(stem, names())))
    return (_FOLDER / f"{stem}.toml").read_text(encoding="utf-8")
