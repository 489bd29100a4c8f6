"""What the parsers share: limits, and the wording of a syntax error."""

from __future__ import annotations

import re

from pfqn.errors import Fault, ModelError, quote
from pfqn.model.reader import too_many_stations
from pfqn.model.schema import MAX_STATIONS

# The deepest that a model needs is a matrix row in the service of a class at a station: 8.
MAX_DEPTH = 16
TOO_DEEP = Fault("", "the file is nested deeper than any model needs.", "Is this the right file?")


def syntax_error(language: str, text: str, line: int | None, problem: str) -> ModelError:
    """`line` counts from 1."""
    cause = f"this is not valid {language}: {problem.rstrip('.')[:200]}."
    if line is None:
        return ModelError(Fault("", cause, "Correct the syntax."))
    lines = text.split("\n", line)
    shown = lines[min(line, len(lines)) - 1].strip()
    fix = "Correct the syntax."
    if "duplicate" in problem:
        fix = "Keep one of them."
    elif re.search(r"\d,\d", shown[:1000]):
        fix = "If that comma is a decimal comma, write a point."
    elif re.search("[\u2018\u2019\u201c\u201d\u00a0]", "".join(lines[max(0, line - 2) : line])):
        fix = "Replace the curly quotes or no-break spaces here, or just above, with plain ones."
    elif language == "YAML" and "\t" in lines[min(line, len(lines)) - 1]:
        fix = "Indent with spaces, not tabs."
    return ModelError(Fault(f"line {line}", cause, f"The line is {quote(shown)}. {fix}"))


def count_json_stations(text: str) -> int:
    """Without classes, only a station has both a service and a way on. 0 if that cannot tell."""
    if "classes" in text or not re.match(r"\s*\{", text):
        return 0
    services = max(text.count('"rate":') + text.count('"service":'), text.count('"mean":'))
    return min(services, text.count('"routing":') + text.count('"visits":'))


def limit_stations(count: int) -> None:
    """Refuse early, on a count from a scan of the text, what would take long to parse."""
    if count > MAX_STATIONS:
        raise ModelError(too_many_stations(count))
