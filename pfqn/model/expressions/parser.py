"""The expression language of model files, parsed into a tree that holds nothing but arithmetic.

The grammar is the whitelist. It is parsed here rather than by `ast` because names such as
`lambda` and `jobs[disk 1]` are natural in a model and are not Python.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from pfqn.errors import quote, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 40
MAX_EXPONENT = 4000

# Each function, with its least and greatest number of arguments.
FUNCTIONS = {
    "min": (2, MAX_LENGTH),
    "max": (2, MAX_LENGTH),
    "factorial": (1, 1),
    "binomial": (2, 2),
    "exp": (1, 1),
    "log": (1, 1),
    "sqrt": (1, 1),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
RESERVED = frozenset({"n", "jobs", "if", "else", "and", "or", *FUNCTIONS})
NOT_NUMBERS = frozenset({"nan", "inf", "infinity", "true", "false", "none", "null"})
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>{NUMBER})
    |(?P<state>(?:n|jobs)\s*\[\s*(?:"[^"]*"\s*|'[^']*'\s*|[^\]]*)\])
    |(?P<name>{NAME})
    |(?P<sign>\*\*|//|[<>=!]=|[-+*/%()<>,])
    |(?P<other>\S))""",
    re.VERBOSE,
)


class ExpressionError(ValueError):
    """An expression cannot be parsed or has no value. The caller adds where it stands."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause)
        self.cause, self.fix = cause, fix


class Node(NamedTuple):
    """An operation on `args`, or a leaf (`number`, `name`, `n`, `jobs`) that holds `value`."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None

    def leaves(self) -> Iterator[Node]:
        if not self.args:
            yield self
        for arg in self.args:
            yield from arg.leaves()


ONE = Node("number", value=Fraction(1))


class Expression(NamedTuple):
    """A parsed expression, with the parameters and the state variables that it uses."""

    text: str
    tree: Node
    names: frozenset[str]
    state: frozenset[Node]

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __str__(self) -> str:
        return self.text

    def __hash__(self) -> int:
        return hash(self.text)


Value = int | float | Expression


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.",
            "Move parts of it into `parameters`.",
        )
    tree = _Parser(text).whole()
    leaves = set(tree.leaves())
    return Expression(
        text,
        tree,
        frozenset(leaf.value for leaf in leaves if leaf.op == "name"),
        frozenset(leaf for leaf in leaves if leaf.op in ("n", "jobs")),
    )


def uses_state(value: Value) -> bool:
    return isinstance(value, Expression) and bool(value.state)


class _Parser:
    """Recursive descent, with Python's precedence. Sums and products stay flat."""

    def __init__(self, text: str) -> None:
        self.text = text
        matches = _TOKEN.finditer(text.rstrip())
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in matches] + [("end", "")]
        self.position = 0
        self.depth = 0

    def whole(self) -> Node:
        tree = self.conditional()
        self.expect("")
        return tree

    def take(self, *choices: str) -> str | None:
        word = self.tokens[self.position][1]
        if word not in choices:
            return None
        self.position += 1
        return word

    def expect(self, word: str) -> None:
        if self.take(word) is None:
            raise self.unexpected()

    def unexpected(self) -> ExpressionError:
        word = self.tokens[self.position][1]
        if word == "," and re.search(r"\d,\d", self.text):
            return ExpressionError(
                f"{quote(self.text)} has a comma in a number.",
                "Write a decimal point, and no thousands separator.",
            )
        found = f"has an unexpected {quote(word)}" if word else "ends too early"
        fix = f"Use numbers, parameters, + - * / **, `a if c else b` and {', '.join(FUNCTIONS)}."
        return ExpressionError(
            f"the expression {quote(self.text)} {found}.",
            "Write a power as `a ** b`." if word == "^" else fix,
        )

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ExpressionError(
                f"the expression is nested more than {MAX_DEPTH} deep.",
                "Move parts of it into `parameters`.",
            )

    def conditional(self) -> Node:
        outer = self.depth
        self.deeper()
        tree = self.either()
        if self.take("if"):
            test = self.either()
            self.expect("else")
            tree = Node("if", (test, tree, self.conditional()))
        self.depth = outer
        return tree

    def either(self) -> Node:
        parts = [self.both()]
        while self.take("or"):
            parts.append(self.both())
        return _flat("or", parts)

    def both(self) -> Node:
        parts = [self.comparison()]
        while self.take("and"):
            parts.append(self.comparison())
        return _flat("and", parts)

    def comparison(self) -> Node:
        left = self.sum()
        tests: list[Node] = []
        while sign := self.take(*COMPARISONS):
            if tests and left.args:
                # `a < b < c` holds b twice; were b any tree, nesting would double it each time.
                raise ExpressionError(
                    f"{quote(self.text)} chains comparisons around a compound term.",
                    "Write `a < b and b < c`.",
                )
            right = self.sum()
            tests.append(Node(sign, (left, right)))
            left = right
        return _flat("and", tests) if tests else left

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else Node("neg", (term,)))
        return _flat("add", terms)

    def product(self) -> Node:
        outer = self.depth
        factors = [self.signed()]
        while sign := self.take("*", "/", "//", "%"):
            factor = self.signed()
            if sign in ("//", "%"):
                self.deeper()
                factors = [Node(sign, (_flat("mul", factors), factor))]
            else:
                factors.append(factor if sign == "*" else Node("inv", (factor,)))
        self.depth = outer
        return _flat("mul", factors)

    def signed(self) -> Node:
        outer = self.depth
        if sign := self.take("+", "-"):
            self.deeper()
            tree = self.signed() if sign == "+" else Node("neg", (self.signed(),))
        else:
            tree = self.atom()
            if self.take("**"):
                self.deeper()
                tree = Node("pow", (tree, self.signed()))
        self.depth = outer
        return tree

    def atom(self) -> Node:
        if self.take("("):
            tree = self.conditional()
            self.expect(")")
            return tree
        kind, word = self.tokens[self.position]
        if kind not in ("number", "state", "name") or word in ("if", "else", "and", "or"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            return _number(word)
        if kind == "state":
            variable, _, inside = word[:-1].partition("[")
            inside = inside.strip()
            quoted = len(inside) > 1 and inside[0] == inside[-1] and inside[0] in "'\""
            return Node(variable.strip(), value=inside[1:-1] if quoted else inside)
        return self.call(word) if self.take("(") else _variable(word)

    def call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            raise ExpressionError(
                f"there is no function {quote(name)}.", suggestion(name, FUNCTIONS)
            )
        args = [self.conditional()]
        while self.take(","):
            args.append(self.conditional())
        self.expect(")")
        least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            wanted = f"{least}{' or more' if most > least else ''}"
            raise ExpressionError(f"{name} has {len(args)} arguments.", f"Give it {wanted}.")
        return Node(name, tuple(args))


def _flat(op: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(op, tuple(parts))


def _number(word: str) -> Node:
    exponent = word.lower().partition("e")[2].lstrip("+-0")
    if len(exponent) > 4 or abs(Decimal(word).adjusted()) > MAX_EXPONENT:
        raise ExpressionError(f"the number {quote(word)} is out of range.", "Rescale the model.")
    return Node("number", value=Fraction(Decimal(word)))


def _variable(word: str) -> Node:
    if word == "n":
        return Node("n")
    if word in RESERVED:
        usage = "jobs[STATION]" if word == "jobs" else f"{word}(...)"
        raise ExpressionError(f"{word} cannot stand alone.", f"Write {usage}.")
    if word.lower() in NOT_NUMBERS:
        raise ExpressionError(f"{quote(word)} is not a finite number.", "Write a number.")
    return Node("name", value=word)
