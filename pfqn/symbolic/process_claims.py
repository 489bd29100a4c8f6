"""`pfqn.verify` for a process."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from pfqn.dynamics.process import MOST_STATES
from pfqn.errors import ModelError, NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import (
    applied,
    conjuncts,
    named,
    names_in,
    reads,
    substituted,
    tree_of,
)
from pfqn.model.expressions.writing import written
from pfqn.model.frozen import FrozenMap
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.symbolic.assumptions import texts_of
from pfqn.symbolic.families.claims import decided, require_possible, tried
from pfqn.symbolic.families.exposition import proof_of
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.invariants import are_bounded
from pfqn.symbolic.families.processes import (
    constant_factors,
    definitions,
    family_of,
    rates_of,
    sizes_of,
)
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Formula, Ratios, Weight
from pfqn.symbolic.process_finite import verify_listed
from pfqn.symbolic.process_instances import Instances
from pfqn.symbolic.process_setting import ProcessSetting
from pfqn.symbolic.process_weights import Candidate, tree_from
from pfqn.symbolic.verdict import Counterexample, Verdict

# A larger chain is first tried case by case.
_QUICKLY_LISTED = 5000
_MOST_LISTED = 200_000


def verify_process(
    process: Process, candidate: tuple[Any, Any, Any], general: bool, assume: Any, budget: Budget
) -> Verdict:
    """The `candidate` has the factors, the total and the weight, as the user gave them."""
    if process.function:
        if general:
            raise NotApplicableError(
                "undecided: a process from a function has one size.\n"
                "  Write it with `counts` and `transitions`, or leave out `general`."
            )
        setting = ProcessSetting(process, assume, budget, MOST_STATES)
        is_function = any(callable(own) and not hasattr(own, "free_symbols") for own in candidate)
        names = [] if is_function else setting.chain.counts[0]
        return verify_listed(setting, Candidate.of(names, list(setting.symbols), *candidate))
    found = Candidate.of(
        list(process.counts), [*process.parameters, *process.unbound()], *candidate
    )
    if general and not found.tree:
        raise NotApplicableError(
            "A general proof needs the weight as an expression, not a function."
        )
    if general:
        return general_verdict(process, found, assume)
    try:
        most = _QUICKLY_LISTED if found.tree else _MOST_LISTED
        return verify_listed(ProcessSetting(process, assume, budget, most), found)
    except TooLargeError as error:
        if isinstance(error, TimeLimitError) or not found.tree:
            raise
    try:
        return Claim.of(process, assume, general).verdict(found)
    except NotApplicableError as doubt:
        try:
            return verify_listed(ProcessSetting(process, assume, budget, _MOST_LISTED), found)
        except TooLargeError as error:
            raise error if isinstance(error, TimeLimitError) else doubt from None


def general_verdict(
    process: Process, candidate: Candidate, assume: Any, name: str = "the candidate"
) -> Verdict:
    """Rates that have values are first tried as symbols, which proves more."""
    claim = Claim.of(process, assume, True)
    with suppress(ModelError, NotApplicableError):
        if rates := rates_of(process):
            kept = FrozenMap({k: own for k, own in process.parameters.items() if k not in rates})
            wider = Claim.of(replace(process, parameters=kept), assume, True)
            covers = wider.covers({k: process.scope.values[k] for k in rates})
            if covers and (verdict := wider.verdict(candidate, name, is_hasty=True)):
                return verdict
    return claim.verdict(candidate, name)


class Claim(NamedTuple):
    """What a proof for a process is to cover. `trees` has the parameters in its variables."""

    process: Process
    family: Family
    trees: dict[str, Node]
    symbols: dict[str, Node]
    conditions: list[str]
    is_general: bool

    @classmethod
    def of(cls, process: Process, assume: Any, general: bool) -> Claim:
        texts = texts_of(assume)
        known = [*process.counts, *process.parameters, *process.unbound()]
        assumed = [own for text in texts for own in conjuncts(tree_from(text, "assume", known))]
        try:
            sizes = sizes_of(process)
            steps = (own for key, own in process.expressions() if ".change." in key)
            needed = {name for own in steps for name in own.names}
            process.require_values(needed if general else needed | sizes.keys())
            sizes = sizes if general else {}
            free = [name for name in process.unbound() if name not in sizes]
            valid = [applied(">", own, 0) for own in constant_factors(process, free)]
            basic = definitions(process.parameters, {name: named(name) for name in sizes})
            symbols = _solved(free, [substituted(own, basic) for own in assumed], process)
            given = [*assumed, *valid, *(applied(">", named(name), 0) for name in free)]
            family, trees = family_of(process, sizes, symbols, given)
            require_possible(family)
            bare = family_of(process, sizes, symbols, assumed)[0]
            texts += [written(own) for own in valid if not bare.implies(substituted(own, trees))]
        except UndecidableError as error:
            raise NotApplicableError(f"undecided: {error}.") from None
        return cls(process, family, trees, symbols, texts, general)

    @property
    def scope(self) -> str:
        sizes = ", ".join(f"{name} ≥ {least}" for name, least in self.family.sizes.items())
        scope = (
            f"for all whole {sizes}" if sizes else "for this process, which has no sizes to vary"
        )
        scope = scope if self.is_general else "for the sizes as given"
        scope += f", for all positive {', '.join(self.symbols)}" * bool(self.symbols)
        return scope + f", given {' and '.join(self.conditions)}" * bool(self.conditions)

    def wishes(self) -> list[list[Node]]:
        """The sizes of the model itself."""
        values = self.process.scope.values
        sizes = (name for name in self.family.sizes if name in values)
        return [[applied("==", named(name), tree_of(values[name])) for name in sizes]]

    def covers(self, values: Mapping[str, Fraction]) -> bool:
        """Whether these values meet each condition that reads them, whatever the others are."""
        known = {name: tree_of(value) for name, value in values.items()}
        family, is_kept = self.family, all(self.trees[k] == named(k) for k in values)
        tests = (substituted(own, known) for own in family.given if reads(own, values))
        return is_kept and all(map(family.implies, tests))

    def weight(self, candidate: Candidate) -> Weight:
        if ratios := candidate.ratios:
            return Ratios(
                {k: substituted(own, self.trees | {"n": named(k)}) for k, own in ratios.items()}
            )
        assert candidate.tree
        return Formula(substituted(candidate.tree, self.trees))

    def verdict(
        self,
        candidate: Candidate,
        name: str = "the candidate",
        is_hasty: bool = False,
    ) -> Verdict:
        family, weight = self.family, self.weight(candidate)
        instances = Instances(self.process, candidate, family, self.symbols)
        prove = partial(tried, family, weight, is_hasty=True) if is_hasty else None
        found = decided(family, weight, instances.check, self.wishes(), prove)
        if isinstance(found, Counterexample):
            scope = f"{name} does not hold {self.scope}"
            return Verdict(False, scope, None, found, self.is_general)
        scope = f"{name} meets global balance {self.scope}"
        if not are_bounded(family, found.attempt.logic):
            scope += (
                "; it is the distribution wherever the sums of its weights and flows are finite"
            )
        proof = proof_of(family, weight, found.attempt)
        kind = found.attempt.kind
        return Verdict(True, f"{scope} {found.effort}", kind, None, self.is_general, proof)


def _solved(free: list[str], assumed: list[Node], process: Process) -> dict[str, Node]:
    """What each symbol stands for, after the assumptions that read NAME == EXPRESSION."""
    symbols: Mapping[str, Node] = {name: named(name) for name in free}
    for equation in (own for own in assumed if own.op == "=="):
        sides = [substituted(side, symbols) for side in equation.args]
        for left, right in (sides, sides[::-1]):
            others = names_in(right)
            if (
                left.op == "name"
                and left.value in free
                and others.isdisjoint([left.value, *process.counts])
            ):
                symbols = {k: substituted(own, {left.value: right}) for k, own in symbols.items()}
                break
    return dict(symbols)
