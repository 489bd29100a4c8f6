"""A process whose sizes and rates are variables, and formulas about its states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pfqn.model.expressions.parser import COMPARISONS, Node
from pfqn.model.expressions.trees import less, names_in
from pfqn.symbolic.families.cases import UndefinedError, as_condition, cases
from pfqn.symbolic.families.evaluation import Values, gap_of, value_of
from pfqn.symbolic.families.logic import MIXED, REAL, WHOLE, Logic
from pfqn.symbolic.families.terms import Ring, Term, UndecidableError


class Index(NamedTuple):
    name: str
    first: Node
    last: Node


@dataclass(frozen=True)
class Rule:
    """`when` includes the limits of the counts. A step is a constant, but for the `index`."""

    name: str
    rate: Node
    when: Node
    change: Mapping[str, Node]
    index: Index | None = None


@dataclass(frozen=True)
class Family:
    """Counts are whole and not negative, `sizes` are whole, and `symbols` are positive.

    The claim is for the sizes and symbols that meet `given`. `hints` are conditions that may hold
    in every state. With no `start`, the states are all that meet those which no rule can break,
    and the rates are taken to be valid.
    """

    counts: Sequence[str]
    sizes: Mapping[str, int]  # the least value of each: 0 or 1
    symbols: Sequence[str]
    rules: Sequence[Rule]
    start: Mapping[str, Node] | None
    given: Sequence[Node] = ()
    hints: Sequence[Node] = ()

    @cached_property
    def ring(self) -> Ring:
        indices = dict.fromkeys((rule.index.name for rule in self.rules if rule.index), -1)
        wholes = dict.fromkeys(self.counts, 0) | indices | dict(self.sizes)
        return Ring(wholes | dict.fromkeys(self.symbols, 1), wholes)

    @cached_property
    def _bare(self) -> Logic:
        return Logic(self.ring)

    @cached_property
    def logic(self) -> Logic:
        """What is known of any state, whether it is reached or not."""
        return self._bare.with_facts(self.facts(self.given))

    def facts(self, trees: Iterable[Node]) -> list[tuple[Any, str]]:
        return [(self.formula(tree, self.ring.variables), self.kind_of(tree)) for tree in trees]

    def implies(self, tree: Node, logic: Logic | None = None) -> bool:
        """Whether a condition is shown to follow from what is given, or from this `logic`."""
        failing = self.logic.translator.z3.Not(self.formula(tree, self.ring.variables))
        return (logic or self.logic).check([failing]) is False

    def kind_of(self, tree: Node) -> str:
        names = names_in(tree)
        return WHOLE if names <= self.ring.wholes else MIXED if names & self.ring.wholes else REAL

    def formula(self, tree: Node, values: Values, undefined: bool = False) -> Any:
        """A condition for Z3. Where it has no value, it counts as `undefined` says."""
        translator = self._bare.translator
        if tree.op in ("and", "or"):
            parts = [self.formula(arg, values, undefined) for arg in tree.args]
            return translator.all(parts) if tree.op == "and" else translator.any(parts)

        def outcome(case: Any) -> Any:
            gap, op = gap_of(case, tree, values)
            simple = as_condition(gap, op)
            return case.compares(gap, op) if simple is None else simple

        ways = []
        for case, found in cases(self._bare, outcome):
            if isinstance(found, tuple):
                ways.append((*case.path, found))
            elif undefined if isinstance(found, UndefinedError) else found:
                ways.append(case.path)
        if len(ways) == 1 and len(ways[0]) == 1:
            return translator.literal(*ways[0][0])
        return translator.any(map(translator.path, ways))

    def plain(self, tree: Node, values: Values | None = None) -> Term | None:
        """The value of an expression, if it is the same term in every case."""
        known = self.ring.variables if values is None else values
        try:
            case, found = next(cases(self._bare, lambda case: value_of(case, tree, known)))
        except UndecidableError:
            return None
        return None if case.path or isinstance(found, UndefinedError) else found

    def tidied(self, tree: Node) -> Node:
        """The same expression, with its polynomial parts collected."""
        if tree.op in COMPARISONS and (gap := self.plain(less(*tree.args))) is not None:
            simple = as_condition(gap, tree.op)
            if isinstance(simple, tuple):
                return simple[0].tree(simple[1])
        elif _is_polynomial(tree) and (term := self.plain(tree)) is not None:
            return term.tree
        return Node(tree.op, tuple(map(self.tidied, tree.args)), tree.value)

    def steps(self, rule: Rule, values: Values) -> dict[str, Term]:
        steps = {count: self.plain(step, values) for count, step in rule.change.items()}
        if None in steps.values():
            raise UndecidableError(f"the change of {rule.name} has cases")
        return {count: step for count, step in steps.items() if step}

    def shifted(self, rule: Rule, values: Values, sign: int = 1) -> dict[str, Term]:
        """The state after a rule, or with a `sign` of -1 the one before it."""
        steps = self.steps(rule, values)
        return {**values, **{count: values[count] + step * sign for count, step in steps.items()}}


def _is_polynomial(tree: Node) -> bool:
    """Or a quotient of such."""
    is_power = tree.op == "pow" and tree.args[1].op == "number"
    is_plain = is_power or tree.op in ("number", "name", "add", "neg", "mul", "inv")
    return is_plain and all(map(_is_polynomial, tree.args))
