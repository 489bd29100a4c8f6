"""`pfqn.closed_form`"""

from __future__ import annotations

from typing import Any, NamedTuple

import sympy

from pfqn.model.network import Network
from pfqn.results.measures import measures_of, sharing
from pfqn.symbolic.candidates import from_catalog
from pfqn.symbolic.finite import Balance, moved_on, symbolic_weights
from pfqn.symbolic.setting import Setting, deciding


class ClosedForm(NamedTuple):
    """G is the sum of the catalog's weights; with no form, of polynomials with no common factor."""

    normalizing_constant: Any
    stations: dict[str, dict[str, Any]]


def closed_form(network: Network, time_limit: float | None = None) -> ClosedForm:
    """The measures of a small network, as formulas in its parameters.

    Args:
        network: The model. A parameter with no value is a positive symbol.
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.

    Returns:
        `normalizing_constant` and `stations[NAME][MEASURE]`, as sympy expressions.

    Example:
        >>> line = pfqn.tandem(["a", "b"], capacities=1, blocking="BAS")
        >>> pfqn.closed_form(line).stations["s2"]["throughput"]
        a*b*(a + b)/(a**2 + a*b + b**2)

    Source:
        The exact solution of the chain; see docs/proofs.md.
    """
    with deciding(time_limit) as budget:
        return _closed_form(Setting(network, None, budget))


def _closed_form(setting: Setting) -> ClosedForm:
    chain, number = setting.chain, setting.algebra.number
    balance = Balance(setting, from_catalog(setting, None), moved_on)
    if isinstance(balance.check(), str):
        weights = [sympy.Mul(*(part.expr for part in balance.parts[s])) for s in chain.recurrent]
    else:
        expression, polynomials = symbolic_weights(setting)
        weights = [expression(polynomial) for polynomial in polynomials]
    constant = sympy.Add(*weights)
    # The measures are linear in the weights, so they are worked out on stand-ins.
    marks = sympy.symbols(f"w:{len(weights)}", cls=sympy.Dummy)
    chain.probabilities = {
        state: _Linear({mark: number(1)})
        for state, mark in zip(chain.recurrent, marks, strict=True)
    }
    values = dict(zip(marks, weights, strict=True))
    stations = {}
    for i, name in enumerate(setting.view.names):
        setting.tick(f"the measures of {name}")
        parts = [chain.totals(p) for p in setting.view.at[i]]
        mean = {
            key: sympy.factor(
                sum(values[m] * c.expr for part in parts for m, c in part[key].items()) / constant
            )
            for key in parts[0]
        }
        measures = measures_of(mean, int(sharing(setting.view)[i]))
        stations[name] = measures | {"response_time": sympy.factor(measures["response_time"])}
    return ClosedForm(constant, stations)


class _Linear(dict[Any, Any]):
    """A sum of marks, each times a number."""

    def __mul__(self, factor: Any) -> _Linear:
        return _Linear({mark: own * factor for mark, own in self.items()})

    def __add__(self, other: Any) -> _Linear:
        terms = (other or {}).items()
        return _Linear(self | {m: self[m] + own if m in self else own for m, own in terms})

    __radd__ = __add__
