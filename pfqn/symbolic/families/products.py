"""The product of a ratio over 1, ..., n, in closed form. It is a guess until it has been proved."""

from __future__ import annotations

from fractions import Fraction

from pfqn.model.expressions.parser import ONE, Node
from pfqn.model.expressions.trees import (
    applied,
    factors_of,
    less,
    named,
    over,
    product_of,
    reads,
    substituted,
    sum_of,
    tree_of,
)
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.terms import Term

N = named("n")
_FACTORIAL = applied("factorial", N)


class Products:
    """A ratio reads `n`, and the sizes and symbols of a family."""

    def __init__(self, family: Family) -> None:
        self.family = Family(["n"], family.sizes, family.symbols, [], None)
        self.ring = self.family.ring

    def of(self, ratio: Node) -> Node | None:
        parts = factors_of(ratio)
        constant = self.family.tidied(product_of(own for own in parts if not reads(own, ["n"])))
        closed = [self._part(own) for own in parts if reads(own, ["n"])]
        if None in closed:
            return None
        powers = [applied("pow", constant, N)] * (constant != ONE)
        kept: list[Node] = []
        for part in factors_of(product_of([*powers, *filter(None, closed)])):
            inverse = part.args[0] if part.op == "inv" else applied("inv", part)
            if inverse in kept:
                kept.remove(inverse)
            else:
                kept.append(part)
        return product_of(kept)

    def _line(self, tree: Node) -> tuple[Term, Term] | None:
        """The slope in n, and the value at 0."""
        ring = self.ring
        whole, first, second = (
            self.family.plain(tree, ring.variables | {"n": own})
            for own in (ring.variables["n"], ring.zero, ring.one)
        )
        if whole is None or first is None or second is None:
            return None
        slope = second - first
        return None if whole - first - slope * ring.variables["n"] else (slope, first)

    def _part(self, tree: Node) -> Node | None:
        if line := self._line(tree):
            return self._linear(*line)
        op, args = tree.op, tree.args
        if op in ("inv", "sqrt") or (op == "pow" and not reads(args[1], ["n"])):
            return (inner := self.of(args[0])) and Node(op, (inner, *args[1:]))
        if op in ("pow", "exp") and not reads(product_of(args[:-1]), ["n"]):
            if not (line := self._line(args[-1])):
                return None
            n = self.ring.variables["n"]
            return Node(op, (*args[:-1], (line[0] * n * (n + 1) / 2 + line[1] * n).tree))
        if op in ("min", "max") and len(args) == 2:
            return self._cases(applied("<=" if op == "min" else ">=", *args), *args)
        return self._cases(*args) if op == "if" else None

    def _linear(self, slope: Term, offset: Term) -> Node:
        if not slope:
            return applied("pow", offset.tree, N)
        shift, is_falling = offset / slope, slope.scale < 0
        size = -slope if is_falling else slope
        powers = [applied("pow", size.tree, N)] * bool(size - 1)
        if is_falling:
            return product_of([*powers, applied("binomial", (-shift - 1).tree, N), _FACTORIAL])
        top = sum_of([N, shift.tree])
        if shift.powers or shift.scale.denominator > 1:
            return product_of([*powers, applied("binomial", top, N), _FACTORIAL])
        divisor = applied("factorial", shift.tree) if shift.scale > 1 else ONE
        return product_of([*powers, over(applied("factorial", top), divisor)])

    def _cases(self, test: Node, yes: Node, no: Node) -> Node | None:
        """Where the test changes once, at a whole number."""
        line = self._line(less(*test.args)) if test.op in ("<", "<=", ">", ">=") else None
        if not line or line[0].powers or not line[0]:
            return None
        root, starts_true = -line[1] / line[0], (line[0].scale > 0) == (test.op[0] == "<")
        # The last n with the first outcome.
        last = root - int(starts_true != test.op.endswith("="))
        if not root.powers:
            last = self.ring.number(max(last.scale if root.scale % 1 == 0 else root.scale // 1, 0))
        early, late = (self.of(own) for own in ((yes, no) if starts_true else (no, yes)))
        if early is None or late is None:
            return None
        head = substituted(early, {"n": applied("min", N, last.tree)})
        if not reads(rest := no if starts_true else yes, ["n"]):
            beyond = applied("max", (self.ring.variables["n"] - last).tree, tree_of(Fraction(0)))
            return product_of([head, applied("pow", rest, beyond)])
        ends = (substituted(late, {"n": own}) for own in (applied("max", N, last.tree), last.tree))
        return product_of([head, over(*ends)])
