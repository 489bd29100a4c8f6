"""TOML. rtoml reads it, five times as fast as tomllib and with a limit on nesting."""

from __future__ import annotations

import re
from typing import Any

import rtoml

from pfqn.errors import ModelError
from pfqn.formats.syntax import TOO_DEEP, limit_stations, syntax_error

_STATION = re.compile(r'\n\[stations\.(?:[\w-]+|"[^"\n]*")\]')
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_TABLES = ("parameters", "population_limits", "counts", "transitions")
_TABLES_BY_NAME = ("classes", "regions", "stations", "groups")


def parse(text: str) -> Any:
    limit_stations(len(_STATION.findall(f"\n{text}")))
    try:
        return rtoml.loads(text)
    except (ValueError, OverflowError) as error:
        message = str(error)
    if "recurs" in message:
        raise ModelError(TOO_DEEP)
    place = re.search(r" at line (\d+) column \d+", message)
    problem = message.replace(place[0], "") if place else message
    raise syntax_error("TOML", text, int(place[1]) if place else None, problem)


def render(data: dict[str, Any]) -> str:
    """Laid out as people write it: a table for each station, and its routing on one line."""
    return "\n\n".join(_sections("", data)) + "\n"


def _sections(header: str, table: dict[str, Any]) -> list[str]:
    lines = [f"[{header}]"] if header else []
    later = []
    for key, value in table.items():
        path = f"{header}.{_key(key)}".lstrip(".")
        if header not in _TABLES and key in _TABLES_BY_NAME and isinstance(value, dict):
            for name, part in value.items():
                later += _sections(f"{path}.{_key(name)}", part)
        elif not header and key in _TABLES:
            later += _sections(path, value)
        else:
            lines.append(f"{_key(key)} = {_inline(value)}")
    return ["\n".join(lines), *later]


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _inline(key)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return (
            f"{{ {', '.join(f'{_key(k)} = {_inline(v)}' for k, v in value.items())} }}"
            if value
            else "{}"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, str):
        escaped = re.sub(r'["\\\x00-\x1f\x7f-\x9f]', lambda c: f"\\u{ord(c[0]):04x}", value)
        return f'"{escaped}"'
    # TOML's integers have 64 bits; a number in quotes may be longer.
    return f'"{value}"' if isinstance(value, int) and abs(value) >= 2**63 else str(value).lower()
