"""`pfqn.discover`: whether the counts have any product form, and its formulas."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy

from pfqn.dynamics.state import Counts
from pfqn.errors import NotApplicableError, TimeLimitError, TooLargeError
from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.symbolic.assumptions import texts_of
from pfqn.symbolic.candidates import from_catalog
from pfqn.symbolic.factoring import Terms, as_polynomials, factored
from pfqn.symbolic.finite import (
    Balance,
    aggregated,
    moved_on,
    real_counts,
    symbolic_weights,
    weights_at,
)
from pfqn.symbolic.formulas import under_a_condition
from pfqn.symbolic.network_formulas import with_formulas, without_a_chain
from pfqn.symbolic.process_discovery import discover_process
from pfqn.symbolic.setting import Setting, deciding
from pfqn.symbolic.verdict import Discovery


def discover(
    network: Network | Process,
    assume: str | Iterable[str] | None = None,
    time_limit: float | None = None,
) -> Discovery:
    """Decide whether the counts of a model have any product form, and find its formulas.

    Args:
        network: A `Network` or a `Process`. A parameter with no value is a positive symbol.
        assume: Conditions on the parameters, such as "a > b".
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.

    Returns:
        `exists` is the answer. With it come the `factors`; or a `witness` that rules them out, and
        `conditions` on the symbols under which there are some. `formulas` has each factor as a
        sympy expression in `n`. It is a guess unless `proved`; `formulas_scope` says for what.

    Raises:
        NotApplicableError, TimeLimitError: The question stays undecided.

    Example:
        >>> pfqn.discover(pfqn.cyclic([1, 2, 3], population=3)).exists
        True
        >>> pfqn.discover(pfqn.cyclic([1, 2, 3], 3, population=4, blocking="RS-RD")).exists
        False
        >>> pfqn.discover(pfqn.cyclic([1, 2], population=3)).formulas
        {'s1': 1, 's2': (1/2)**n}

    Source:
        The exact solution of the chain, factored; see docs/proofs.md.
    """
    with deciding(time_limit) as budget:
        texts = texts_of(assume)
        if isinstance(network, Process):
            return discover_process(network, texts, budget)
        setting = Setting(network, texts, budget)
        try:
            found = _best_counting(setting)
        except TimeLimitError:
            raise
        except (NotApplicableError, TooLargeError):
            if unlisted := without_a_chain(setting):
                return unlisted
            raise
        if found.exists:
            return with_formulas(setting, found)
        return under_a_condition(found, lambda text: discover(network, [*texts, text]))


def _best_counting(setting: Setting) -> Discovery:
    states = setting.chain.recurrent
    countings = {real_counts: ""}
    if any(state.blocked for state in states):
        countings[moved_on] = ", a blocked job counting at its destination"
    found = []
    for counts_of, counting in countings.items():
        found.append(_discover(setting, counts_of, counting))
        if found[-1].exists:
            return found[-1]
    return max(found, key=lambda own: len(own.conditions))


def _discover(setting: Setting, counts_of: Any, counting: str) -> Discovery:
    counts = list(aggregated(setting, counts_of, [0] * len(setting.chain.recurrent)))
    states = [{setting.view.pair_name(p): n for p, n in enumerate(own)} for own in counts]
    terms = [_terms(setting, own) for own in counts]
    return factored(setting, terms, states, _weights(setting, counts_of, counts), counting)


def _weights(setting: Setting, counts_of: Any, counts: list[Counts]) -> tuple[Any, list[Any]]:
    """Polynomials in proportion to the probabilities. A form that verifies saves solving."""
    candidate = from_catalog(setting, None)
    if candidate.form and isinstance(Balance(setting, candidate, counts_of).check(), str):
        values = [sympy.Mul(*(part.expr for part in candidate.parts(own))) for own in counts]
    elif not setting.symbols and (solved := weights_at(setting, {})):
        values = list(aggregated(setting, counts_of, solved).values())
    else:
        expression, weights = symbolic_weights(setting)
        return expression, list(aggregated(setting, counts_of, weights).values())
    return as_polynomials(values)


def _terms(setting: Setting, counts: Counts) -> Terms:
    view = setting.view
    own = (tuple(counts[p] for p in members) for members in view.at)
    terms = [(name, n[0] if len(n) == 1 else n) for name, n in zip(view.names, own, strict=True)]
    return (
        terms
        if view.is_closed
        else [*terms, ("total" + "_" * ("total" in view.index), sum(counts))]
    )
