"""Building and taking apart the trees of expressions."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction

from pfqn.model.expressions.parser import ONE, Expression, Node, Value
from pfqn.numerics.arithmetic import as_written

ZERO = Node("number", value=Fraction(0))


def tree_of(value: Value | Fraction | Node | None) -> Node:
    """A key that is left out is 1."""
    if isinstance(value, Node):
        return value
    if isinstance(value, Expression):
        return value.tree
    if value is None:
        return ONE
    return Node("number", value=value if isinstance(value, Fraction) else as_written(value))


def named(name: str) -> Node:
    return Node("name", value=name)


def applied(op: str, *args: Node | int) -> Node:
    return Node(op, tuple(map(tree_of, args)))


def _joined(op: str, parts: Iterable[Node | int], neutral: Node) -> Node:
    kept = tuple(part for part in map(tree_of, parts) if part != neutral)
    return Node(op, kept) if len(kept) > 1 else kept[0] if kept else neutral


def sum_of(parts: Iterable[Node | int]) -> Node:
    return _joined("add", parts, ZERO)


def product_of(parts: Iterable[Node | int]) -> Node:
    return _joined("mul", parts, ONE)


def all_of(parts: Iterable[Node]) -> Node:
    return _joined("and", parts, ONE)


def less(left: Node | int, right: Node | int) -> Node:
    return sum_of([left, applied("neg", right)])


def over(top: Node | int, bottom: Node) -> Node:
    return tree_of(top) if bottom == ONE else product_of([top, applied("inv", bottom)])


def name_of(leaf: Node) -> str | None:
    """The count or the parameter that a leaf reads. The parser keeps `n` apart from other names."""
    return "n" if leaf.op == "n" else leaf.value if leaf.op == "name" else None


def names_in(tree: Node) -> set[str]:
    return {name for leaf in tree.leaves() if (name := name_of(leaf))}


def reads(tree: Node, names: Collection[str]) -> bool:
    return any(name_of(leaf) in names for leaf in tree.leaves())


def substituted(tree: Node, values: Mapping[str, Node]) -> Node:
    if not tree.args:
        return values.get(name_of(tree) or "", tree)
    return Node(tree.op, tuple(substituted(arg, values) for arg in tree.args), tree.value)


def subtrees(tree: Node) -> Iterator[Node]:
    yield tree
    for arg in tree.args:
        yield from subtrees(arg)


def conjuncts(tree: Node) -> list[Node]:
    """The conditions that must all hold."""
    if tree.op == "and":
        return [part for arg in tree.args for part in conjuncts(arg)]
    return [] if tree == ONE else [tree]


def factors_of(tree: Node) -> list[Node]:
    """Those of a product, with each divisor as an `inv` of its own."""
    if tree.op == "mul":
        return [part for arg in tree.args for part in factors_of(arg)]
    if tree.op == "inv":
        parts = factors_of(tree.args[0])
        return [part.args[0] if part.op == "inv" else applied("inv", part) for part in parts]
    return [] if tree == ONE else [tree]
