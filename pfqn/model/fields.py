"""Reading single values as people write them, while collecting every fault."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import NUMBER, Expression, ExpressionError, Value, parse
from pfqn.model.ranges import HUGE, TINY, Range
from pfqn.model.schema import number_keys_of

Word = TypeVar("Word", bound=str)

MAX_FAULTS = 1000
MAX_LIST = 1_000_000
_MAX_SUGGESTIONS = 20
_PLAIN_NUMBER = re.compile(rf"[-+]?{NUMBER}")
_UNLIMITED = frozenset({"inf", ".inf", "+inf", "infinite", "infinity", "unlimited", "∞"})
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def is_unlimited(raw: object) -> bool:
    if isinstance(raw, str):
        return raw.strip().lower() in _UNLIMITED
    return isinstance(raw, float | np.floating) and raw == math.inf


class Fields:
    """Each method returns the value that it read, or records a fault and returns None."""

    def __init__(self, source: str | None) -> None:
        self.source = source
        self.faults: list[Fault] = []
        self.warnings: list[Fault] = []
        self.scope = Scope({})
        self._lists: dict[tuple[int, Range, bool], tuple[object, tuple[Value, ...]]] = {}

    def fault(self, key: str, cause: str, fix: str = "") -> None:
        self.faults.append(Fault(key, cause, fix))
        if len(self.faults) >= MAX_FAULTS:
            self.finish()

    def unknown(self, key: str, what: str, word: object, choices: Collection[str]) -> None:
        fix = suggestion(word, choices) if len(self.faults) < _MAX_SUGGESTIONS else ""
        self.fault(key, f"there is no {what} {quote(word)}.", fix)

    def finish(self) -> None:
        if self.faults:
            raise ModelError(self.faults, self.source)

    def table(self, raw: object, key: str, keys: Collection[str] | None = None) -> dict[str, Any]:
        """A table with text keys. With `keys`, others are faults and empty values are dropped."""
        if not isinstance(raw, dict | Mapping):
            if raw is not None:
                self.fault(key, f"{quote(raw)} stands where a table belongs.", "Write key = value.")
            return {}
        table: dict[str, Any] = {}
        for given, value in raw.items():
            name = given if type(given) is str and given.isascii() else self.name(given, key)
            if name is None:
                continue
            if name in table:
                self.fault(key, f"the key {quote(name)} is given twice.", "Keep one of them.")
            elif keys is not None and name not in keys:
                self.unknown(f"{key}.{name[:60]}".lstrip("."), "key", name, keys)
            elif keys is None or value is not None:
                table[name] = value
        return table

    def name(self, raw: object, key: str) -> str | None:
        if isinstance(raw, numbers.Integral) and not isinstance(raw, bool) and int(raw) < 1e18:
            return str(raw)
        if isinstance(raw, str) and not re.search("[\ud800-\udfff]", raw):
            return str(raw)
        self.fault(key, f"{quote(raw)} is not a name.", "Write it as text, in quotes.")
        return None

    def names(self, raw: object, key: str, what: str, known: Collection[str]) -> tuple[str, ...]:
        given = [self.name(item, key) for item in self.items(raw, key)]
        names = tuple(name for name in given if name is not None)
        for name in names:
            if name not in known:
                self.unknown(key, what, name, known)
        if len(set(names)) < len(names):
            self.fault(key, f"a {what} is listed twice.", "List each one once.")
        return names

    def items(self, raw: object, key: str) -> list[Any]:
        """A list that is not empty; a single value counts as one."""
        if isinstance(raw, np.ndarray):
            raw = raw.tolist()
        items = list(raw) if type(raw) in (list, tuple) and isinstance(raw, list | tuple) else [raw]
        if not 0 < len(items) <= MAX_LIST:
            self.fault(key, f"the list has {len(items):,} entries.", f"Give 1 to {MAX_LIST:,}.")
            return []
        return items

    def choice(self, raw: object, key: str, what: str, words: Iterable[Word]) -> Word | None:
        """One of `words`, in any letter case and with `_` or a space for `-`."""
        if raw is None:
            return None
        if isinstance(raw, str):
            spelt = re.sub(r"[\s_\u2010-\u2015]", "-", raw.strip()).lower()
            for word in words:
                if word.lower() == spelt:
                    return word
        shown = raw if isinstance(raw, str) else quote(raw)
        self.unknown(key, what, shown, [str(word) for word in words])
        return None

    def flag(self, raw: object, key: str) -> bool:
        if raw is None or isinstance(raw, bool | np.bool_):
            return bool(raw)
        if isinstance(raw, str) and raw.strip().lower() in _TRUTH:
            return _TRUTH[raw.strip().lower()]
        self.fault(key, f"{quote(raw)} is neither true nor false.", "Write true or false.")
        return False

    def number(self, raw: object, key: str, allowed: Range, state: bool = False) -> Value | None:
        """A number or an expression. With `state`, it may use the job counts."""
        try:
            value = _value(raw)
            constant = self.scope.known(value)
        except ExpressionError as error:
            self.fault(key, error.cause, error.fix or f"Give {allowed.wanted}.")
            return None
        if isinstance(value, Expression) and value.state and not state:
            fix = "Only rate_factors, acceptance and routing can use n or jobs[...]."
            self.fault(key, "this value cannot depend on the state.", fix)
            return None
        if constant is None:
            return value
        if not allowed.least <= constant <= allowed.most or (allowed.whole and constant % 1):
            found = f"{quote(raw)} is not allowed"
            if isinstance(value, Expression) and abs(constant) < HUGE:
                found = f"{quote(raw)} comes to {float(constant):g}, which is not allowed"
            self.fault(key, f"{found}.", f"Give {allowed.wanted}.")
            return None
        return int(value) if allowed.whole and isinstance(value, float) else value

    def optional(self, table: dict[str, Any], name: str, key: str, allowed: Range) -> Value | None:
        if name not in table:
            return None
        return self.number(table[name], f"{key}.{name}".lstrip("."), allowed)

    def limit(self, table: dict[str, Any], name: str, key: str, allowed: Range) -> Value | None:
        """As `optional`, where "inf" means the same as leaving the key out."""
        return None if is_unlimited(table.get(name)) else self.optional(table, name, key, allowed)

    def number_keys(self, part: type, table: dict[str, Any], key: str) -> dict[str, Any]:
        """The values in a part's table that the schema declares as plain numbers."""
        return {
            name: (self.limit if unlimited else self.optional)(table, name, key, allowed)
            for name, (allowed, unlimited) in number_keys_of(part).items()
            if name in table
        }

    def numbers(
        self, raw: object, key: str, allowed: Range, state: bool = False
    ) -> tuple[Value, ...] | None:
        """A list of them. One that many stations share, as YAML aliases allow, is read once."""
        shared = id(raw), allowed, state
        if shared not in self._lists:
            values = [self.number(item, key, allowed, state) for item in self.items(raw, key)]
            valid = tuple(value for value in values if value is not None)
            if not valid or len(valid) < len(values):
                return None
            self._lists[shared] = raw, valid  # `raw` is kept so that its id stays its own
        return self._lists[shared][1]


def _value(raw: object) -> Value:
    if type(raw) is int:
        return raw
    if isinstance(raw, float | np.floating):
        if not math.isfinite(raw):
            raise ExpressionError(f"{raw} is not a finite number.")
        return float(raw)
    if isinstance(raw, str):
        return _from_text(raw.strip())
    if isinstance(raw, Expression):
        return raw
    if isinstance(raw, numbers.Integral) and not isinstance(raw, bool):
        return int(raw)
    if isinstance(raw, Fraction | Decimal):
        return _from_text(str(raw))
    raise ExpressionError(f"{quote(raw)} is not a number.")


def _from_text(text: str) -> Value:
    """A plain number becomes one, unless a float would drop some of its digits."""
    if len(text) <= 30 and _PLAIN_NUMBER.fullmatch(text):
        if text.lstrip("+-").replace("_", "").isdigit():
            return int(text)
        number = float(text)
        if TINY <= abs(number) <= HUGE and Decimal(repr(number)) == Decimal(text):
            return number
        if not text.strip("+-0."):
            return 0.0
    if not text or text.lower() in (".nan", ".inf", "-.inf"):
        raise ExpressionError(f"{quote(text)} is not a finite number.")
    return parse(text)
