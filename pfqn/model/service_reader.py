"""Reading `rate`, `mean` and `service`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pfqn.model.fields import Fields
from pfqn.model.ranges import ANY, AT_LEAST_ONE, NOT_NEGATIVE, POSITIVE, PROBABILITY
from pfqn.model.service import DISTRIBUTIONS, IMMEDIATE, SERVICE_KEYS, UNNAMED, Service, exponential
from pfqn.numerics.graph import reachable

MAX_PHASES = 200
_TOLERANCE = 1e-9
_MATRICES = ("D0", "D1", "T")
_VECTORS = {
    "alpha": PROBABILITY,
    "probabilities": PROBABILITY,
    "rates": POSITIVE,
    "means": POSITIVE,
    "times": NOT_NEGATIVE,
}
_SCALARS = {"phases": AT_LEAST_ONE, "low": NOT_NEGATIVE, "mu": NOT_NEGATIVE}
_PHASES_ALIASES = ("k", "shape", "stages", "order")
_ALL_KEYS = sorted(
    {"distribution", "file", *_PHASES_ALIASES}
    | {key for keys in UNNAMED.values() for key in keys}
    | {key for spellings in DISTRIBUTIONS.values() for keys in spellings for key in keys}
)


def read_service(fields: Fields, table: dict[str, Any], key: str) -> Service | None:
    """The service that a station's or a class's table gives, if it gives one."""
    given = [name for name in SERVICE_KEYS if name in table]
    if len(given) > 1:
        fields.fault(key, f"both {given[0]} and {given[1]} are given.", "Keep one of them.")
    if len(given) != 1:
        return None
    if given[0] == "service":
        return _read_table(fields, table["service"], f"{key}.service")
    value = fields.number(table[given[0]], f"{key}.{given[0]}", POSITIVE)
    return None if value is None else Service("plain", ((given[0], value),))


def read_time(fields: Fields, raw: object, key: str) -> Service | None:
    """Any other time: a table as `service` takes, or the mean of an exponential one."""
    if not isinstance(raw, Mapping):
        mean = fields.number(raw, key, POSITIVE)
        return None if mean is None else exponential(mean)
    if raw.keys() in ({"mean"}, {"rate"}):
        raw = {"distribution": "exponential", **raw}
    time = _read_table(fields, raw, key)
    if time == IMMEDIATE:
        fields.fault(key, "only a service can be immediate.", "Give a positive time.")
    return time


def read_renewal(fields: Fields, raw: object, key: str) -> Service | None:
    """The same, for times that are independent of each other."""
    time = read_time(fields, raw, key)
    if time and not time.is_renewal():
        cause = f"these times are independent, so they cannot be a {time.kind}."
        fields.fault(key, cause, "Give a distribution.")
    return time


def _read_table(fields: Fields, raw: object, key: str) -> Service | None:
    before = len(fields.faults)
    table = fields.table(raw, key, _ALL_KEYS)
    named = fields.choice(table.pop("distribution", None), key, "distribution", DISTRIBUTIONS)
    if len(fields.faults) > before:
        return None
    if "file" in table:
        fix = "Load the model from a file that lies beside the trace, or list its `times`."
        fields.fault(f"{key}.file", "a trace is read only together with a model file.", fix)
        return None
    if named == "erlang" and len(table) == 2:
        table = {"phases" if name in _PHASES_ALIASES else name: v for name, v in table.items()}
    spellings = [(named, keys) for keys in DISTRIBUTIONS[named]] if named else list(UNNAMED.items())
    match = next(((kind, keys) for kind, keys in spellings if set(keys) == set(table)), None)
    if match is None:
        wanted = ", or ".join(" and ".join(keys) or "no other key" for _, keys in spellings)
        fix = f"Give {wanted}{'' if named else ', or name a `distribution`'}."
        fields.fault(key, f"these keys describe no {named or 'service'} distribution.", fix)
        return None
    kind, keys = match
    settings = {name: _read_setting(fields, name, table[name], f"{key}.{name}") for name in keys}
    if len(fields.faults) == before:
        _check(fields, kind, settings, key)
    return Service(kind, tuple(settings.items())) if len(fields.faults) == before else None


def _read_setting(fields: Fields, name: str, raw: object, key: str) -> Any:
    if name in _VECTORS:
        return fields.numbers(raw, key, _VECTORS[name])
    if name not in _MATRICES:
        return fields.number(raw, key, _SCALARS.get(name, POSITIVE))
    rows = [fields.items(row, key) for row in fields.items(raw, key)[: MAX_PHASES + 1]]
    if len(rows) > MAX_PHASES or any(len(row) != len(rows) for row in rows):
        fix = f"Give a list of rows, as many as columns, and at most {MAX_PHASES}."
        fields.fault(key, "this is not a square matrix of a usable size.", fix)
        return None
    return tuple(fields.numbers(row, key, NOT_NEGATIVE if name == "D1" else ANY) for row in rows)


def _check(fields: Fields, kind: str, settings: dict[str, Any], key: str) -> None:
    if len({len(value) for value in settings.values() if type(value) is tuple}) > 1:
        cause = f"{' and '.join(settings)} differ in size."
        fields.fault(key, cause, "Give each one entry, or row, for each phase.")
        return
    try:
        given = {name: _floats(fields, value) for name, value in settings.items()}
    except TypeError:  # a parameter has no value yet
        return
    for name in ("alpha", "probabilities"):
        if name in given and abs(sum(given[name]) - 1) > _TOLERANCE:
            cause = f"the probabilities sum to {sum(given[name]):.10g}."
            fields.fault(f"{key}.{name}", cause, "Make them sum to 1.")
    if kind == "uniform" and given["low"] >= given["high"]:
        fields.fault(key, "low is not below high.", "Swap them, or use `deterministic`.")
    if kind == "hyperexponential" and given.get("scv", 1) < 1:
        fields.fault(key, "a hyperexponential cannot have scv < 1.", "Leave out `distribution`.")
    if kind == "pareto" and given["shape"] <= 1:
        fields.fault(f"{key}.shape", "such a Pareto distribution has no mean.", "Give more than 1.")
    if kind == "trace" and not any(given["times"]):
        fields.fault(f"{key}.times", "every time is 0.", "Use the distribution `immediate`.")
    if kind == "phase-type":
        _check_phases(fields, given["T"], None, f"{key}.T")
    if kind == "map":
        _check_phases(fields, given["D0"], given["D1"], f"{key}.D0")


def _floats(fields: Fields, value: Any) -> Any:
    if type(value) is tuple:
        return [_floats(fields, item) for item in value]
    return float(fields.scope.known(value))


def _check_phases(
    fields: Fields, hidden: list[list[float]], completing: list[list[float]] | None, key: str
) -> None:
    size = len(hidden)
    phases = range(size)
    if any(hidden[i][j] < 0 if i != j else hidden[i][i] >= 0 for i in phases for j in phases):
        fix = "The diagonal must be negative, and no other entry may be."
        fields.fault(key, "an entry has the wrong sign.", fix)
        return
    leaving = [-sum(row) for row in hidden]
    wanted = [sum(row) for row in completing] if completing else [max(0, x) for x in leaving]
    for i in phases:
        if abs(leaving[i] - wanted[i]) > _TOLERANCE * -hidden[i][i]:
            cause = f"row {i + 1} is out of balance by {wanted[i] - leaving[i]:.6g}."
            fix = "Rows of D0 + D1 must sum to 0." if completing else "Rows must sum to 0 or less."
            fields.fault(key, cause, fix)
            return
    # Node `size` stands for the end of a service.
    sources = [[i for i in phases if i != j and hidden[i][j] > 0] for j in phases]
    ends = [i for i in phases if wanted[i] > 1e-14 * -hidden[i][i]]
    if len(reachable([*sources, ends], [size])) <= size:
        fields.fault(key, "from some phase the service never ends.", "Give each a way out.")
    elif completing:
        links = [[j for j in phases if hidden[i][j] > 0 or completing[i][j] > 0] for i in phases]
        back = [[i for i in phases if j in links[i]] for j in phases]
        if min(len(reachable(links, [0])), len(reachable(back, [0]))) < size:
            fields.fault(key, "some phase cannot reach another.", "Make D0 + D1 irreducible.")
