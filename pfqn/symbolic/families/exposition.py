"""From the prover's cases to a readable proof, and to the states where it failed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from typing import Any

from pfqn.model.expressions.parser import ONE, Node
from pfqn.model.expressions.trees import applied, named
from pfqn.model.expressions.writing import written
from pfqn.symbolic.families.balance import Attempt, Flows, Group
from pfqn.symbolic.families.cases import UndefinedError, cases
from pfqn.symbolic.families.evaluation import value_of
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.logic import Condition, Logic, Path
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Formula, Weight
from pfqn.symbolic.proof import Proof, ProofCase, ProofGroup, Written

Point = dict[str, Fraction]
Premise = tuple[str, Sequence[Node]]
_MOST_SIMPLIFIED = 400
_MOST_RATES = 20
_EXAMPLES_OF_A_CASE = 3


def proof_of(
    family: Family, weight: Weight, attempt: Attempt, notes: Sequence[Premise] = ()
) -> Proof:
    """`notes` say how the family stands for the model, whose moves are then written out too."""
    premises = [(text, [*map(family.tidied, trees)]) for text, trees in notes]
    if isinstance(weight, Formula):
        premises.append(
            ("The weight of a state, which is positive, is", [family.tidied(weight.tree)])
        )
    else:
        steps = [*weight.trees.items(), *((" + ".join(k), own) for k, own in weight.totals)]
        ratios = [applied("==", named(f"r[{k}]"), family.tidied(own)) for k, own in steps]
        sentence = "Raising a count to its value multiplies the weight by its ratio r:"
        premises.append((sentence, ratios))
    if attempt.states:
        start = "These hold at the start, and no" if family.start is not None else "No"
        breaks = "them" if family.start is not None else "these"
        sentence = f"{start} transition breaks {breaks}. Take any state that meets them."
        premises.append((sentence, attempt.states))
    is_short = count_of(attempt) <= _MOST_SIMPLIFIED
    moves = [_move(family, attempt.logic, rule) for rule in family.rules] if notes else []
    return Proof(
        [(text, [Written.of(own) for own in trees]) for text, trees in premises] + moves,
        [_group(attempt.logic, group, is_short) for group in attempt.groups],
    )


def _move(family: Family, logic: Logic, rule: Rule) -> tuple[str, list[Written]]:
    """Its rate in each case, or as one expression if the cases are many."""
    rate = applied("if", rule.when, rule.rate, 0) if rule.when != ONE else rule.rate
    sentence = f"The move {rule.name} has the rate"
    with suppress(UndecidableError):
        found = cases(logic, lambda case: value_of(case, rate, family.ring.variables))
        if len(listed := list(islice(found, _MOST_RATES + 1))) <= _MOST_RATES:
            values = [
                Written.of(term.tree).where(_conditions(_essential(logic, case.path)))
                for case, term in listed
                if not isinstance(term, UndefinedError) and term
            ]
            if len(listed) > len(values):
                sentence += " 0, but for these cases:" if values else " 0."
            return sentence, values
    return sentence, [Written.of(family.tidied(rate))]


def _conditions(path: Path) -> list[Written]:
    return [Written.of(condition.tree(holds)) for condition, holds in path]


def count_of(attempt: Attempt) -> int:
    return sum(len(group.cases) for group in attempt.groups)


def _group(logic: Logic, group: Group, simplifies: bool) -> ProofGroup:
    def key(flows: Flows) -> Any:
        return [(id(flow), term.key) for flow, term in flows]

    # The cases come in the order of a search, so the two halves of a split are neighbours.
    merged: list[tuple[Path, Flows]] = []
    for path, flows in ((own.path, own.shown or []) for own in group.cases):
        while merged and path and key(merged[-1][1]) == key(flows):
            if merged[-1][0] != (*path[:-1], (path[-1][0], not path[-1][1])):
                break
            path, _ = path[:-1], merged.pop()
        merged.append((path, flows))
    shown = []
    for path, flows in (own for own in merged if own[1]):
        inflows, outflows = (
            [(f.rule.name, Written.of(term.tree)) for f, term in flows if f.is_inward == side]
            for side in (True, False)
        )
        kept = _essential(logic, path) if simplifies else path
        shown.append(ProofCase(_conditions(kept), inflows, outflows))
    return ProofGroup(group.title, shown)


def _essential(logic: Logic, path: Path) -> Path:
    """Without the conditions that follow from the others."""
    for literal in path:
        others = tuple(own for own in path if own != literal)
        if len(logic.outcomes(literal[0], others)) == 1:
            path = others
    return path


def doubt_of(attempt: Attempt) -> str:
    first = attempt.failures[0]
    path = _essential(attempt.logic, first.path)
    where = " and ".join(written(condition.tree(holds)) for condition, holds in path[:8])
    what = first.error or "the flows could not be shown to cancel"
    return f"{what}{f' where {where}' * bool(where)}"


def suspects_of(family: Family, attempt: Attempt) -> Iterator[Point]:
    """The smallest states of the cases that failed, each with its sizes and rates."""
    logic, names = attempt.logic, [*family.counts, *family.sizes]
    translator, wholes = logic.translator, family.ring.wholes
    for failure in attempt.failures:
        factors = failure.residual.powers if failure.residual else {}
        plain = (own for own in factors if own.linear or not (own.has_atoms or own.names & wholes))
        tests = tuple((Condition(own, "=="), False) for own in plain if not own.is_positive)
        known = logic.literals((*failure.path, *tests))
        for _ in range(_EXAMPLES_OF_A_CASE):
            if (point := logic.smallest(known, names)) is None:
                break
            yield point
            same = translator.all(logic.equalities({name: point[name] for name in names}))
            known.append(translator.z3.Not(same))
