"""A candidate for a stationary distribution, as the prover sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import factors_of, names_in, product_of, reads
from pfqn.symbolic.families.cases import Case, UndefinedError
from pfqn.symbolic.families.evaluation import Values, value_of
from pfqn.symbolic.families.terms import Term, UndecidableError

# It gives a term that must be 0, or raises an `UndefinedError`.
Demand = Callable[[Case, Values], Term]


def positive(case: Case, tree: Node, values: Values) -> Term:
    value = value_of(case, tree, values)
    if not case.compares(value, ">"):
        raise UndefinedError("the weight is not positive")
    return value


class Formula(NamedTuple):
    """The weight of a state is this expression."""

    tree: Node

    def ratio(self, case: Case, values: Values, steps: Mapping[str, Term]) -> Term:
        """The weight of the state that is so many steps away, over that of this state."""
        other = {**values, **{count: values[count] + step for count, step in steps.items()}}
        changing = product_of(own for own in factors_of(self.tree) if reads(own, steps))
        return value_of(case, changing, other) * case.inverse(value_of(case, changing, values))

    def demands(self) -> list[list[Demand]]:
        """Ways to show that it is positive: each factor by itself, or else the whole."""

        def demand(tree: Node, case: Case, values: Values) -> Term:
            return positive(case, tree, values) * 0

        # The divisors are not taken apart, since 1/(1/n) has no value at 0.
        parts = self.tree.args if self.tree.op == "mul" else ()
        return [[partial(demand, own) for own in way] for way in (parts, [self.tree]) if way]


class Ratios(NamedTuple):
    """For each count, the weight of a state over that of the state with one fewer there.

    Where a ratio reads other counts, such a weight exists only if the order of the steps does not
    matter. That must hold in all the states `below` the reachable ones. Each of the
    `totals` is one more ratio, for a state with one fewer in all at its counts.
    """

    trees: Mapping[str, Node]
    below: Sequence[Node] = ()
    totals: Sequence[tuple[Sequence[str], Node]] = ()

    def ratio(self, case: Case, values: Values, steps: Mapping[str, Term]) -> Term:
        if any(step.powers or abs(step.scale) > 1000 for step in steps.values()):
            raise UndecidableError("a factor has no closed form")
        state, found = dict(values), case.ring.one
        for count, step in sorted(steps.items(), key=lambda own: own[1].scale):
            for _ in range(abs(int(step.scale))):
                if step.scale < 0:
                    found /= positive(case, self.trees[count], state)
                    state[count] -= 1
                else:
                    state[count] += 1
                    found *= positive(case, self.trees[count], state)
        for counts, tree in self.totals:
            if change := sum(steps[count].scale for count in counts if count in steps):
                found *= positive(case, tree, state if change > 0 else values) ** int(change)
        return found

    def demands(self) -> list[list[Demand]]:
        """Each ratio is shown to be positive where it is used."""
        return [[]]

    def squares(self) -> Iterator[Demand]:
        for first, second in combinations(self.trees, 2):
            if second in names_in(self.trees[first]) or first in names_in(self.trees[second]):
                yield partial(self._square, first, second)

    def _square(self, first: str, second: str, case: Case, values: Values) -> Term:
        down = -case.ring.one
        if not (case.compares(values[first], ">") and case.compares(values[second], ">")):
            return case.ring.zero
        ratio = partial(Ratios(self.trees).ratio, case, values)
        return ratio({first: down, second: down}) - ratio({second: down, first: down})


Weight = Formula | Ratios
