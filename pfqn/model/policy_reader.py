"""Reading a station's keys for failures, arrivals, impatience, choices, forks and joins."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pfqn.model.expressions.parser import Expression, Value, parse
from pfqn.model.fields import Fields, is_unlimited
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import Choice
from pfqn.model.ranges import AT_LEAST_ONE, PROBABILITY, Range
from pfqn.model.schema import Failure, keys_of
from pfqn.model.service import Service
from pfqn.model.service_reader import read_renewal, read_time

CLOCKS = ("work", "calendar")
_CHANCE = PROBABILITY._replace(most=1)
_TASKS = Range(0, 100_000, "a whole number of tasks, from 0 to 100,000", whole=True)


def read_failures(fields: Fields, raw: object, key: str) -> tuple[Failure, ...]:
    modes = []
    is_empty = isinstance(raw, list | tuple) and not raw
    for k, entry in enumerate(() if is_empty else fields.items(raw, f"{key}.failures")):
        path = f"{key}.failures.{k}"
        table = fields.table(entry, path, keys_of(Failure))
        if not table.keys() >= {"up", "down"}:
            fix = "Write it as { up = 100, down = 5 }, with means or `service` tables."
            fields.fault(path, "a failure needs both `up` and `down`.", fix)
            continue
        up, down = (read_renewal(fields, table[own], f"{path}.{own}") for own in ("up", "down"))
        clock = fields.choice(table.get("clock"), f"{path}.clock", "clock", CLOCKS)
        if up and down:
            modes.append(Failure(up=up, down=down, clock=clock or "work"))
    return tuple(modes)


def read_policies(fields: Fields, table: dict[str, Any], key: str) -> dict[str, Any]:
    """`arrivals`, `patience`, `balking` and `join`, as far as a table has them."""
    found: dict[str, Any] = {}
    if "arrivals" in table and "arrival_rate" in table:
        fields.fault(key, "both arrivals and arrival_rate are given.", "Keep one of them.")
    elif "arrivals" in table and (time := read_time(fields, table["arrivals"], f"{key}.arrivals")):
        is_poisson = time.kind in ("plain", "exponential")
        found = {"arrival_rate": _rate_of(time)} if is_poisson else {"arrivals": time}
    if "patience" in table:
        found["patience"] = read_renewal(fields, table["patience"], f"{key}.patience")
    if "balking" in table:
        found["balking"] = fields.numbers(table["balking"], f"{key}.balking", _CHANCE)
    if "tasks" in table and "choice" not in table:
        fields.fault(f"{key}.tasks", "only a fork makes tasks.", 'Add `choice = "fork"`.')
    if "join" in table:
        raw = table["join"]
        is_all = raw is True or is_unlimited(raw) or str(raw).strip().lower() == "all"
        quorum = AT_LEAST_ONE._replace(wanted='"all", or the number of tasks to wait for')
        found["join"] = math.inf if is_all else fields.number(raw, f"{key}.join", quorum)
    return found


def _rate_of(time: Service) -> Value:
    name, value = time.settings[0]
    if name == "rate":
        rate: Value = value
        return rate
    return parse(f"1 / ({value.text if isinstance(value, Expression) else repr(value)})")


def read_choice(fields: Fields, table: dict[str, Any], key: str) -> dict[str, Any]:
    """`choice`, with the `routing` that it picks from and a fork's `tasks`."""
    choice = fields.choice(table["choice"], f"{key}.choice", "choice", Choice)
    raw = table.get("routing")
    if raw is None or isinstance(raw, Mapping):
        fix = 'List the destinations, as in `routing = ["a", "b"]`.'
        fields.fault(f"{key}.routing", "a `choice` picks from a list.", fix)
        return {"routing": None}
    given = [fields.name(item, f"{key}.routing") for item in fields.items(raw, f"{key}.routing")]
    names = [name for name in given if name is not None]
    if len(set(names)) < len(names):
        fields.fault(f"{key}.routing", "a destination is listed twice.", "List each one once.")
    share = parse(f"1/{len(names)}") if len(names) > 1 else 1
    found = {"choice": choice, "routing": FrozenMap(dict.fromkeys(names, share))}
    if "tasks" in table and choice is not Choice.FORK:
        fields.fault(f"{key}.tasks", "only a fork makes tasks.", 'Set `choice = "fork"`.')
    elif "tasks" in table:
        return found | {"tasks": _tasks(fields, table["tasks"], len(names), f"{key}.tasks")}
    return found


def _tasks(fields: Fields, raw: object, destinations: int, key: str) -> tuple[Any, ...]:
    entries = fields.items(raw, key)
    if len(entries) not in (1, destinations):
        cause = f"there are {len(entries)} entries for {destinations} destinations."
        fields.fault(key, cause, "Give one for all of them, or one for each.")
    return tuple(
        _counts(fields, own, key) if isinstance(own, Mapping) else fields.number(own, key, _TASKS)
        for own in entries
    )


def _counts(fields: Fields, raw: object, key: str) -> FrozenMap[str, Any]:
    """The chance of each number of tasks."""
    chances = {}
    for count, entry in fields.table(raw, key).items():
        if not (count.isascii() and count.isdigit() and len(count) < 6):
            fields.fault(key, "its keys must be numbers of tasks.", "Write { 1 = 0.3, 2 = 0.7 }.")
        chances[count] = fields.number(entry, f"{key}.{count}", _CHANCE)
    known = [fields.scope.known(chance) for chance in chances.values()]
    if None not in known and abs((total := math.fsum(known)) - 1) > 1e-6:
        fields.fault(key, f"the probabilities sum to {total:.10g}.", "Make them sum to 1.")
    return FrozenMap(chances)
