"""A process as a family: which of its parameters are sizes, and which are rates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction

from pfqn.model.expressions.evaluation import dependency_order
from pfqn.model.expressions.parser import COMPARISONS, Expression, Node, Value
from pfqn.model.expressions.trees import (
    all_of,
    applied,
    factors_of,
    named,
    names_in,
    reads,
    substituted,
    subtrees,
    sum_of,
    tree_of,
)
from pfqn.model.process import Process
from pfqn.model.process_schema import Transition
from pfqn.symbolic.families.family import Family, Index, Rule
from pfqn.symbolic.families.terms import UndecidableError

_MOST_LEAVES = 5000


def definitions(parameters: Mapping[str, Value], kept: Mapping[str, Node]) -> dict[str, Node]:
    """Each parameter as an expression in those that are `kept` as given, or have no value."""
    trees = {"n": named("n"), **kept}
    for name in dependency_order(parameters):
        if name not in trees:
            trees[name] = substituted(tree_of(parameters[name]), trees)
            if sum(1 for _ in trees[name].leaves()) > _MOST_LEAVES:
                raise UndecidableError(f"the definition of {name} is too long")
    return trees


def sizes_of(process: Process) -> dict[str, int]:
    """The parameters that the counts are held against, each with its least value.

    They stand in a guard, a start, a `max` or a range, or in a rate as in min(n, c) and N - n.
    One whose value is not whole stays as it is, and so does one that stands in a change.
    """
    limiting, stepping = _structural(process)
    values = {
        name: process.scope.values.get(name, Fraction(1)) for name in sorted(limiting - stepping)
    }
    return {name: min(int(v), 1) for name, v in values.items() if v.denominator == 1 and v >= 0}


def rates_of(process: Process) -> list[str]:
    """The parameters that are given as positive numbers, and stand in nothing but rates."""
    structural = set().union(*_structural(process))
    return [
        name
        for name, own in process.parameters.items()
        if not (name in structural or _is_derived(own)) and process.scope.values[name] > 0
    ]


def _is_derived(value: Value) -> bool:
    return isinstance(value, Expression) and bool(value.names)


def _structural(process: Process) -> tuple[set[str], set[str]]:
    """The parameters that limit the counts, and those that stand in changes."""
    basic = {name: named(name) for name, own in process.parameters.items() if not _is_derived(own)}
    trees = definitions(process.parameters, basic)

    def inlined(values: Sequence[Value | None]) -> list[Node]:
        return [substituted(tree_of(own), trees) for own in values if own is not None]

    transitions = process.transitions.values()
    indices = {index for own in transitions for index in own.each}
    moving = {*process.counts, *indices}
    limits = inlined([end for own in process.counts.values() for end in (own.start, own.max)])
    limits += inlined([end for own in transitions for ends in own.each.values() for end in ends])
    limits += inlined([own.when for own in transitions])
    for rate in inlined([own.rate for own in transitions]):
        limits += _beside_counts(rate, moving)
    steps = inlined([step for own in transitions for step in own.change.values()])
    return names_in(sum_of(limits)) - moving, names_in(sum_of(steps)) - moving


def _beside_counts(rate: Node, counts: Collection[str]) -> Iterator[Node]:
    """The names that a rate compares with a count, or subtracts one from."""

    def terms(tree: Node, sign: int = 1) -> Iterator[tuple[Node, int]]:
        if tree.op in ("add", "neg"):
            for arg in tree.args:
                yield from terms(arg, -sign if tree.op == "neg" else sign)
        else:
            yield tree, sign

    for tree in subtrees(rate):
        is_test = tree.op in ("min", "max", *COMPARISONS)
        parts = [own for arg in tree.args for own in terms(arg)] if is_test else list(terms(tree))
        signs = {sign for own, sign in parts if reads(own, counts) and names_in(own) <= {*counts}}
        if signs:
            yield from (
                own for own, sign in parts if own.op == "name" and (is_test or -sign in signs)
            )


def family_of(
    process: Process,
    sizes: Mapping[str, int],
    symbols: Mapping[str, Node],
    given: Sequence[Node] = (),
) -> tuple[Family, dict[str, Node]]:
    """`symbols` has what each parameter with no value stands for, and `given` the assumptions.

    With the family come the parameters, as expressions in its variables.
    """
    trees = definitions(process.parameters, {name: named(name) for name in sizes} | dict(symbols))
    start = {name: substituted(tree_of(own.start), trees) for name, own in process.counts.items()}
    most = {
        name: substituted(tree_of(own.max), trees)
        for name, own in process.counts.items()
        if own.max is not None
    }
    valid = [applied(">=", own, 0) for own in start.values()]
    valid += [applied("<=", start[name], own) for name, own in most.items()]
    ends = [*start.values(), *most.values()]
    valid += [applied("==", applied("%", own, 1), 0) for own in ends if _divides(own)]
    assumed = [substituted(own, trees) for own in given]
    family = Family(
        counts=list(process.counts),
        sizes=sizes,
        symbols=sorted({name for own in symbols.values() for name in names_in(own)} - {*sizes}),
        rules=[_rule(name, own, most, trees) for name, own in process.transitions.items()],
        start=start,
        given=[own for own in (*valid, *assumed) if names_in(own) and not reads(own, start)],
        hints=[
            *(applied("<=", named(name), own) for name, own in most.items()),
            *(own for own in assumed if reads(own, start)),
        ],
    )
    return family, trees


def _divides(tree: Node) -> bool:
    return any(own.op == "inv" or (own.op == "number" and own.value % 1) for own in subtrees(tree))


def _rule(
    name: str, transition: Transition, most: Mapping[str, Node], trees: Mapping[str, Node]
) -> Rule:
    def inlined(value: Value | None) -> Node:
        return substituted(tree_of(value), trees)

    change = {count: inlined(step) for count, step in transition.change.items()}
    for step in change.values():
        is_linear = all(own.op in ("name", "number", "add", "neg", "mul") for own in subtrees(step))
        if names_in(step) and (
            not is_linear
            or _divides(step)
            or any(
                sum(map(bool, map(names_in, own.args))) > 1
                for own in subtrees(step)
                if own.op == "mul"
            )
        ):
            raise UndecidableError(f"the change of {name} is not linear in its index")
    tests = []
    for count, step in change.items():
        after, is_known = sum_of([named(count), step]), step.op == "number"
        if not (is_known and step.value >= 0):
            tests.append(applied(">=", after, 0))
        if count in most and not (is_known and step.value <= 0):
            tests.append(applied("<=", after, most[count]))
    indices = (Index(index, *map(inlined, ends)) for index, ends in transition.each.items())
    when = all_of([*tests, inlined(transition.when)])
    return Rule(name, inlined(transition.rate), when, change, next(indices, None))


def constant_factors(process: Process, symbols: Collection[str]) -> list[Node]:
    """The factors of the rates that read symbols and nothing that varies, such as 1 - p.

    A claim is for the values that make each of them positive.
    """
    found = []

    def collect(rate: Node) -> None:
        for factor in factors_of(rate):
            if names_in(factor) <= {*symbols}:
                found.append(factor)
            elif factor.op == "if":
                collect(factor.args[1])
                collect(factor.args[2])

    sizes = {name: named(name) for name in sizes_of(process)}
    trees = definitions(process.parameters, sizes)
    for transition in process.transitions.values():
        collect(substituted(tree_of(transition.rate), trees))
    return [own for own in dict.fromkeys(found) if names_in(own)]
