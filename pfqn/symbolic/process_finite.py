"""Holding a candidate against the balance equations of a process, state by state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

import sympy

from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.numerics.budget import timed
from pfqn.symbolic.algebra import vanishes
from pfqn.symbolic.finite import refuted_at
from pfqn.symbolic.process_setting import ProcessSetting
from pfqn.symbolic.process_weights import Candidate, Weights
from pfqn.symbolic.verdict import Counterexample, Verdict

_MOST_POINTS = 20


class Flow(NamedTuple):
    """Per unit of a state's weight. The `sign` is 1 for a flow into it, and else -1."""

    other: Any
    size: Any
    sign: int


def flows_of(
    moves: Mapping[Any, Sequence[tuple[Any, ...]]], parts: Callable[[Any], tuple[Any, ...]]
) -> Callable[[Any], list[Flow]]:
    """`moves` has each state's rates and next states, and `parts` the factors of its weight."""
    incoming: dict[Any, list[tuple[Any, Any]]] = {}
    for state, row in timed(moves.items()):
        for rate, following, *_ in row:
            if following != state:
                incoming.setdefault(following, []).append((state, rate))

    def flows(state: Any) -> list[Flow]:
        found = [Flow(to, rate, -1) for rate, to, *_ in moves[state] if to != state]
        for other, rate in incoming.get(state, ()):
            pairs = zip(parts(other), parts(state), strict=True)
            found.append(
                Flow(other, math.prod((a / b for a, b in pairs if a is not b), start=rate), 1)
            )
        return found

    return flows


def cancels(flows: Iterable[Flow]) -> bool:
    """True only if that is proved."""
    terms: dict[Any, int] = {}
    for flow in flows:
        terms[flow.size] = terms.get(flow.size, 0) + flow.sign
    if all(isinstance(term, Fraction) for term in terms):
        return sum(term * times for term, times in terms.items()) == 0
    return vanishes(sympy.S(term) * times for term, times in terms.items() if times)


def sides_of(flows: Sequence[Flow]) -> list[Any]:
    """The flow in, the flow out, and their difference."""
    inflow, outflow = (sympy.Add(*(f.size for f in flows if f.sign == sign)) for sign in (1, -1))
    return [sympy.factor(own) for own in (inflow, outflow, inflow - outflow)]


def verify_listed(
    setting: ProcessSetting, candidate: Candidate, name: str = "the candidate"
) -> Verdict:
    chain, assumed = setting.chain, " and ".join(setting.assumptions.texts)
    reads_counts = candidate.tree or not setting.process.function
    names, counts = chain.counts if reads_counts else ([], chain.states)
    weights, recurrent = Weights(candidate, chain.dynamics, names), chain.recurrent
    parts = {k: weights.parts(chain.states[k], counts[k]) for k in timed(sorted(recurrent))}
    scope = f"on this chain alone: {len(parts):,} states"
    if transient := len(chain.states) - len(parts):
        scope += f" that recur, while {transient:,} others are left for good"
    scope += f"{setting.generality}{f' with {assumed}' * bool(assumed)}"
    failing = scope.replace("for all", "for some")
    if all(0 in own for own in parts.values()):
        raise ModelError(Fault("factors", "the candidate is 0 in every state.", "Check it."))
    if wrong := _without_weight(setting, parts):
        return Verdict(False, f"{name} is no distribution {failing}", counterexample=wrong)
    found = _checked(setting, flows_of({k: chain.moves[k] for k in parts}, parts.__getitem__))
    if isinstance(found, Counterexample):
        return Verdict(False, f"{name} fails {failing}", counterexample=found)
    if wrong := _of_doubtful_sign(setting, weights, parts):
        return Verdict(False, f"{name} is no distribution {failing}", counterexample=wrong)
    return Verdict(True, f"{name} holds {scope}", found)


def _checked(
    setting: ProcessSetting, flows_at: Callable[[int], list[Flow]]
) -> str | Counterexample:
    """The kind of balance that holds, or the state nearest to the start where none does."""
    states, recurrent = setting.chain.states, sorted(setting.chain.recurrent)
    groupings: dict[str, Callable[[int, int], Any]] = {"detailed": lambda _, other: other}
    if not setting.process.function:
        groupings["station"] = lambda k, other: tuple(
            max(a - b, 0) for a, b in zip(states[k], states[other], strict=True)
        )
    groupings["global"] = lambda *_: None
    for done, k in enumerate(recurrent):
        setting.tick(f"checking state {done:,} of {len(recurrent):,}")
        flows = flows_at(k)
        for kind, group_of in list(groupings.items()):
            groups: dict[Any, list[Flow]] = {}
            for flow in flows:
                groups.setdefault(group_of(k, flow.other), []).append(flow)
            if all(map(cancels, groups.values())):
                break
            if kind != "global":
                del groupings[kind]
            elif shown := refuted_at(setting, [sympy.S(f.size) * f.sign for f in flows]):
                inflow, outflow, residual = sides_of(flows)
                values = setting.values_at(shown[0])
                return Counterexample(setting.state(k), inflow, outflow, residual, values, shown[1])
    return next(iter(groupings))


def _without_weight(
    setting: ProcessSetting, parts: dict[int, tuple[Any, ...]]
) -> Counterexample | None:
    for k, own in parts.items():
        if None in own or 0 in own:
            weight = sympy.nan if None in own else sympy.S.Zero
            return Counterexample(setting.state(k), None, None, None, {}, weight, weight=weight)
    return None


def _of_doubtful_sign(
    setting: ProcessSetting, weights: Weights, parts: dict[int, tuple[Any, ...]]
) -> Counterexample | None:
    """A weight that balances is a multiple of the stationary law, so one state speaks for all."""
    domain = setting.domain
    products = {k: sympy.Mul(*own) for k, own in islice(parts.items(), _MOST_POINTS)}
    doubtful = [own for own in weights.scope.applied if not domain.has_value(*own)]
    if not doubtful and any(domain.sign(own) == 1 for own in products.values()):
        return None
    for point in islice(setting.points(products.values()), _MOST_POINTS):
        at_point = ((op, [sympy.S(arg).xreplace(point) for arg in args]) for op, args in doubtful)
        is_defined = all(domain.has_value(*own) for own in at_point)
        for k, weight in products.items():
            value = weight.xreplace(point) if is_defined else sympy.nan
            if value is sympy.nan or value.is_positive is False:
                values = setting.values_at(point)
                return Counterexample(
                    setting.state(k), None, None, None, values, value, weight=weight
                )
    raise NotApplicableError(
        "undecided: the candidate balances, but could not be shown to be positive and defined "
        "for all values.\n  Add what makes it so to `assume`."
    )
