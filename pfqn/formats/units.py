"""The units that a spreadsheet's header gives for a time or a rate."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import NamedTuple
from unicodedata import normalize

_SECONDS = {
    Fraction(1, 10**6): "us μs microsecond",
    Fraction(1, 1000): "ms msec millisecond",
    Fraction(1): "s sec second sek sekunde sekunden",
    Fraction(60): "min minute minuten",
    Fraction(3600): "h hr hour std stunde stunden",
    Fraction(86400): "d day tag tage",
}
_LENGTHS = {word: length for length, words in _SECONDS.items() for word in words.split()}
# Their length depends on the plant, so they go only with themselves.
_PERIODS = ("shift", "schicht", "week", "wk", "month", "year", "yr", "m")
_RATES = {"hz": "s", "rps": "s", "tps": "s", "qps": "s", "pph": "h", "uph": "h", "jph": "h"}
_JOBS = {"", "1", "#", "stk", "st", "stück", "teile", "pcs", "pc", "req", "request", "querie"}
_JOBS |= {"job", "part", "piece", "item", "unit", "customer", "call", "order", "packet", "query"}
_JOBS |= {"arrival", "service", "cycle", "task", "patient", "person", "transaction", "message"}
_MULTIPLE = re.compile(
    r"\d\d|\b(?:k|[kmgt]i?(?:b|bit|byte)s?|bits?|bytes?|tsd|mio|kpcs|kreq"
    r"|(?:thousand|hundred|million|dozen|tausend|dutzend)s?)\b",
    re.IGNORECASE,
)
_SYMBOLS = ("", "mu", "μ", "lambda", "λ", "1/mu", "1/μ", "-")


class Unit(NamedTuple):
    """A span of time, or with `is_rate`, something for each such span.

    `seconds` is its length, if that is known; `is_time` says whether it is a span at all.
    `counted` is what a rate counts, or what a time is for, unless that is simply a job.
    """

    name: str
    is_rate: bool
    seconds: Fraction | None
    is_time: bool
    counted: str = ""


def unit_of(text: str) -> Unit | None:
    """None if the text names no unit."""
    plain = normalize("NFKC", text).lower().replace("\u2212", "-").replace(".", "").strip()
    plain = re.sub(r"^in\s+", "", plain)
    if plain in _SYMBOLS:
        return None
    if plain in _RATES:
        plain = f"/{_RATES[plain]}"
    plain = re.sub(r"^(\w+)\s*\^?\s*-1$", r"/\1", plain)
    parts = [own.strip() for own in re.split(r"/|\b(?:per|pro|je)\b", plain)]
    top, bottom = (_singular(own) for own in (parts[0], parts[-1]))
    is_rate = len(parts) > 1 and not _is_span(top)
    name, other = (bottom, top) if is_rate else (top, bottom if len(parts) > 1 else "")
    # A number, as in "per 100 parts", scales it in a way that the other columns need not share.
    if len(parts) > 2 or (other != "1" and re.search(r"\d", other)) or _is_span(other):
        return Unit(plain, is_rate, None, True)
    if other in _JOBS:
        return Unit(name, is_rate, _LENGTHS.get(name), _is_span(name))
    # MB and Mb are not the same.
    written = re.search(re.escape(other), normalize("NFKC", text), re.IGNORECASE)
    counted = written[0] if written and len(other) < 4 else other
    return Unit(name, is_rate, _LENGTHS.get(name), _is_span(name), counted)


def is_multiple(text: str) -> bool:
    """Whether the unit of a count stands for several, or for an amount of data."""
    return text != "K" and bool(_MULTIPLE.search(normalize("NFKC", text)))


def counts_cycles(text: str) -> bool:
    """Whether a time between failures is given as a number of parts."""
    return _singular(text.lower().strip()) in ("cycle", "part", "piece", "pc", "stück", "zyklen")


def _singular(word: str) -> str:
    return word[:-1] if word not in _LENGTHS and word.endswith("s") else word


def _is_span(word: str) -> bool:
    return word in _LENGTHS or word in _PERIODS
