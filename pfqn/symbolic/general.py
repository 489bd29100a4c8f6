"""Proofs for every population and all capacities on one topology."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import sympy

from pfqn.errors import NotApplicableError, listing
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import applied, named, sum_of
from pfqn.model.expressions.writing import written
from pfqn.symbolic.candidates import Candidate
from pfqn.symbolic.families.balance import GLOBAL, Prover
from pfqn.symbolic.families.claims import (
    Outcome,
    Proved,
    decided,
    require_possible,
    states_of,
    tried,
)
from pfqn.symbolic.families.exposition import Point, Premise, proof_of
from pfqn.symbolic.families.family import Family
from pfqn.symbolic.families.invariants import are_bounded
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Ratios, Weight
from pfqn.symbolic.instances import Instances
from pfqn.symbolic.network_family import NetworkFamily
from pfqn.symbolic.network_rules import Expressions
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.translation import to_sympy
from pfqn.symbolic.verdict import Counterexample, Verdict

_ORDERS = (
    "At {}, every order of the jobs has an equal share of the weight. Such states balance if the "
    "flows into and out of each class there cancel when it shares its servers, as below."
)


def verify_general(setting: Setting, candidate: Candidate, given: Sequence[Any]) -> Verdict:
    """`given` has the factors, the total, the weight and `assume`, as the user wrote them."""
    if not (candidate.is_listed or candidate.trees):
        raise NotApplicableError(
            "A general proof needs the factors as expressions, not a function."
        )
    network = NetworkFamily(setting, list(candidate.trees.values()))
    instances, claim = Instances(setting, candidate, given), _claim(network)
    require_possible(network.bare)
    try:
        proving = _Proving(network, candidate, instances)
    except UndecidableError as error:
        doubt = str(error)
        found = decided(
            network.bare, Ratios({}), instances.check, _wishes(network), lambda _: (None, doubt)
        )
    else:
        found = decided(
            proving.family, proving.weight, instances.check, _wishes(network), proving.prove
        )
    if isinstance(found, Counterexample):
        return Verdict(False, f"{candidate.name} does not hold {claim}", None, found, True)
    family, weight = proving.family, proving.weight
    remarks = "".join(f"; {own}" for own in _remarks(network, family, proving.expressions, found))
    claim += f", with any {proving.curves}" * bool(proving.curves)
    scope = f"{candidate.name} meets global balance {claim}{remarks} {found.effort}"
    proof = proof_of(family, weight, found.attempt, _notes(network, family))
    return Verdict(True, scope, found.attempt.kind, general=True, proof=proof)


class _Proving:
    """The standard form is first tried with any curves. `curves` names those, if that succeeds."""

    def __init__(self, network: NetworkFamily, candidate: Candidate, instances: Instances) -> None:
        self.network, self.candidate, self.instances = network, candidate, instances
        self.family, self.expressions = network.family()
        self.weight = network.weight(candidate, self.family, self.expressions)
        self.curves: str | None = None

    def prove(self, states: list[Node]) -> Outcome:
        network, candidate = self.network, self.candidate
        if candidate.is_listed and not candidate.counts_holes and (curves := network.with_curves()):
            family, expressions = network.family(free=True)
            weight = network.weight(candidate, family, expressions)
            attempt, doubt = tried(family, weight, states_of(family), is_hasty=True)
            if not doubt:
                self.family, self.expressions, self.weight = family, expressions, weight
                self.curves = curves
                return attempt, None
        attempt, doubt = tried(self.family, self.weight, states)
        if not network.reading.remarks:
            prover = Prover(self.family, states)
            self.instances.locally = partial(_in_one_state, network.setting, prover, self.weight)
        if attempt and not doubt and network.ordered and attempt.kind == GLOBAL:
            name = network.view.names[network.ordered[0]]
            doubt = f"the classes do not balance one by one, so their order at {name} may matter"
        return attempt, doubt


def _claim(network: NetworkFamily) -> str:
    setting, sizes = network.setting, network.sizes
    texts = [*setting.assumptions.texts, *map(written, network.ties)]
    jobs = "every population" if sizes.populations else "the open network"
    if sizes.controls:
        ends = {
            end for own in sizes.controls.values() for end in ("least", "most") if getattr(own, end)
        }
        words = " and ".join(
            word for end, word in (("least", "min"), ("most", "max")) if end in ends
        )
        jobs = "every population, " * bool(sizes.populations)
        jobs += f"all limits on the population ({words})"
    others = ", classes and regions" * bool(sizes.refusing)
    claim = f"for {jobs} and all capacities of the finite stations{others}, on this topology"
    return claim + f", given {' and '.join(texts)}" * bool(texts) + setting.generality


def _remarks(
    network: NetworkFamily, family: Family, expressions: Expressions, found: Proved
) -> list[str]:
    remarks, names = list(network.reading.remarks), network.view.names
    states = [own for own in found.attempt.states if not network.is_plain(family, expressions, own)]
    if states and not remarks:
        remarks.append(f"on the states with {' and '.join(f'({written(own)})' for own in states)}")
    if network.reads_the_state:
        remarks.append("for the sizes at which its expressions have valid values in every state")
    if network.ordered:
        stations = listing([names[i] for i in network.ordered])
        remarks.append(f"with equal shares for all orders of the jobs at {stations}")
    if not are_bounded(family, found.attempt.logic):
        remarks.append("it is the distribution wherever its sum is finite")
    return remarks


def _notes(network: NetworkFamily, family: Family) -> list[Premise]:
    view, sizes = network.view, network.sizes
    meanings = [f"{name} is {size.key}" for name, size in sizes.sizes.items()]
    counted = f"{sizes.counts[0]} counts the jobs at {view.pair_name(0)}, and so on"
    notes: list[Premise] = [(f"{'; '.join([counted, *meanings])}.", [])]
    notes += [(f"{own[0].upper()}{own[1:]}.", []) for own in network.reading.remarks]
    if network.ordered:
        notes.append((_ORDERS.format(listing([view.names[i] for i in network.ordered])), []))
    return notes + [("It is given that", family.given)] * bool(family.given)


def _wishes(network: NetworkFamily) -> list[list[Node]]:
    """Instances where every station has a job and a free place, and some where limits bind."""
    view, sizes = network.view, network.sizes
    jobs = [sum_of(named(sizes.counts[p]) for p in own) for own in view.at]
    spare = [applied("<", jobs[i], named(room)) for i, room in sizes.rooms.items()]
    wishes = [[*spare, *(applied(">=", own, 1) for own in jobs)]]
    for more in (1, 2) if view.is_closed and sizes.rooms else ():
        binding = applied(">=", sizes.aliases["N"], sum_of([sizes.aliases["B_max"], more]))
        wishes += [[binding, applied(">=", sizes.aliases["B_min"], least)] for least in (1, 2, 3)]
    return wishes + [[applied(">=", sum_of(jobs), least)] for least in (2, 3)]


def _in_one_state(
    setting: Setting, prover: Prover, weight: Weight, point: Point
) -> Counterexample | None:
    if (sides := prover.sides_at(weight, point)) is None:
        return None
    symbols = {own.name: own for own in setting.domain.symbols}
    inflow, outflow = (sympy.factor(to_sympy(own.tree, symbols)) for own in sides)
    at_point = {own: sympy.S(point[name]) for name, own in symbols.items()}
    residual = sympy.factor(inflow - outflow)
    if (value := residual.xreplace(at_point)).is_zero is not False:
        return None
    counts = enumerate(setting.sizes.counts)
    state = {setting.view.pair_name(p): int(point[count]) for p, count in counts}
    return Counterexample(state, inflow, outflow, residual, setting.values_at(at_point), value)
