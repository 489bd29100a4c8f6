"""The arguments that `sweep` and `allocate` share."""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace
from fractions import Fraction
from typing import Any

from pfqn.cli.options import add_solving, solving_of
from pfqn.errors import Fault, ModelError, quote

_MOST_VALUES = 1_000_000
_NUMBER = r"\s*([+-]?(?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?)\s*"


def add_study(parser: ArgumentParser, time_limit: str) -> None:
    add_solving(parser, time_limit)
    parser.add_argument("--workers", type=int, help="local processes; by default one for each core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def study_of(options: Namespace) -> dict[str, Any]:
    return solving_of(options) | {"workers": options.workers, "scheduler": options.scheduler}


def series_of(text: str, flag: str) -> list[Any]:
    """Values and ranges FIRST:LAST[:STEP], with commas. A range includes its end."""
    values: list[Any] = []
    for part in re.split(r",(?![^(]*\))", text):
        if ends := re.fullmatch(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?", part):
            first, last, step = (Fraction(own or 1) for own in ends.groups())
            count = (last - first) // step + 1 if step else 0
            if not 0 < count <= _MOST_VALUES - len(values):
                cause = f"{quote(part)} must give from 1 to {_MOST_VALUES:,} values."
                raise ModelError(Fault(flag, cause, "Write FIRST:LAST or FIRST:LAST:STEP."))
            values += [_plain(first + k * step) for k in range(count)]
        elif re.fullmatch(_NUMBER, part):
            values.append(_plain(Fraction(part.strip())))
        elif part.strip():
            values.append(part.strip())
    return values


def _plain(number: Fraction) -> int | float:
    return int(number) if number.denominator == 1 else float(number)
