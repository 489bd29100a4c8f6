"""JSON, with no duplicate keys."""

from __future__ import annotations

import json
from typing import Any

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.syntax import TOO_DEEP, count_json_stations, limit_stations, syntax_error


def parse(text: str) -> Any:
    limit_stations(count_json_stations(text))
    faults = []

    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            seen: set[str] = set()
            for key, _ in pairs:
                if key in seen:
                    cause = f"the key {quote(key)} is a duplicate."
                    faults.append(Fault("", cause, "Keep one of them."))
                seen.add(key)
        return entries

    try:
        data = json.loads(text, object_pairs_hook=table)
    except json.JSONDecodeError as error:
        raise syntax_error("JSON", text, error.lineno, error.msg) from None
    except RecursionError:
        raise ModelError(TOO_DEEP) from None
    except ValueError:
        raise syntax_error("JSON", text, None, "a number has thousands of digits") from None
    if faults:
        raise ModelError(faults)
    return data


def render(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"
