"""What the solve of a process gives back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pfqn.display.frames import data_frame
from pfqn.display.summary import Shown, Summary, Table
from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.results.tables import distribution_table

if TYPE_CHECKING:
    from pfqn.display.figures import Picture

# Of a count, and of a transition.
MEASURES = ("mean", "rate")


class ProcessLaw(Protocol):
    """The stationary distribution, evaluated on demand. Counts go by their positions."""

    names: list[str]

    def mean(self, count: int) -> Any: ...

    def distribution(self, count: int) -> Array: ...

    def probability(self, counts: dict[int, int]) -> Any: ...


class Rows(Sequence[tuple[int, ...]]):
    """The rows of a matrix of counts, each as a tuple when it is asked for."""

    def __init__(self, counts: Integers) -> None:
        self.counts = counts

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, k: Any) -> Any:
        return Rows(self.counts[k]) if isinstance(k, slice) else tuple(self.counts[k].tolist())


class ListedLaw:
    """From the probability of each state."""

    def __init__(
        self,
        states: Sequence[Any],
        names: list[str],
        counts: Integers,
        chances: Array,
        arithmetic: Arithmetic | None = None,
    ) -> None:
        self.states, self.names, self.counts, self.chances = states, names, counts, chances
        self.arithmetic = arithmetic or Arithmetic()

    def _published(self, value: Any) -> Any:
        return self.arithmetic.published(np.array([value])).item(0)

    def mean(self, count: int) -> Any:
        return self._published(
            (self.chances * self.counts[:, count].astype(self.chances.dtype)).sum()
        )

    def distribution(self, count: int) -> Array:
        values = self.counts[:, count]
        size = int(values.max()) + 1
        Budget.of().require(24 * size, f"The distribution of {self.names[count]}", "Use its mean.")
        return self.arithmetic.published(self.arithmetic.sums(values, self.chances, size))

    def probability(self, counts: dict[int, int]) -> Any:
        chosen = (self.counts[:, list(counts)] == list(counts.values())).all(axis=1)
        return self._published(self.chances[chosen].sum())

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        return {state: k for k, state in enumerate(self.states)}

    def of_state(self, state: Hashable) -> Any:
        return self._published(self.chances[self._index[state]] if state in self._index else 0)


@dataclass(frozen=True)
class CountResult:
    mean: Any
    _law: ProcessLaw = field(repr=False, compare=False)
    _position: int = field(repr=False, compare=False)

    @property
    def distribution(self) -> Array:
        """P(n = 0), P(n = 1), ..."""
        return self._law.distribution(self._position)


@dataclass(frozen=True)
class TransitionResult:
    """`rate` is how often it happens in unit time."""

    rate: Any


class _Named(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise KeyError(f"There is no {quote(name)}. {suggestion(name, self)}")


@dataclass(frozen=True, kw_only=True, eq=False)
class ProcessResult(Shown):
    """A process's stationary measures, and how they were found.

    `product_form` is the form that was proved, if the solver used one.
    """

    method: str
    exact: bool
    steps: tuple[str, ...]
    counts: Mapping[str, CountResult]
    transitions: Mapping[str, TransitionResult]
    law: ProcessLaw = field(repr=False)
    product_form: str | None = None
    states: int | None = None
    residual: float | None = None
    neglected_mass: float | None = None
    digits: int | None = None
    routes: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    def probability(self, state: Any) -> Any:
        """That of a state, or of a table of some counts, where the others may be anything."""
        names, law = self.law.names, self.law
        if not isinstance(state, Mapping):
            if isinstance(law, ListedLaw) and not isinstance(law.states, Rows):
                state = tuple(state) if isinstance(state, list) else state
                if isinstance(state, Hashable):
                    return law.of_state(state)
            if not hasattr(state, "__len__") or len(state) != len(names):
                fix = f"Give a table of counts, or a list of all {len(names)}."
                raise ModelError(Fault("state", "this is not a state of the process.", fix))
            state = dict(zip(names, state, strict=True))
        counts = {}
        for name, n in state.items():
            if name not in names:
                cause = f"there is no count {quote(name)}."
                raise ModelError(Fault("state", cause, suggestion(name, names)))
            counts[names.index(name)] = whole_argument(f"state.{name}", n, 0, 10**18)
        return law.probability(counts)

    def facts(self) -> list[tuple[str, Any]]:
        """How it was solved, as labels and values for showing."""
        facts = [
            ("Method", f"{self.method} ({'exact' if self.exact else 'approximate'})"),
            ("Form", self.product_form),
            *(("" if k else "Steps", step) for k, step in enumerate(self.steps)),
            ("Residual", None if self.residual is None else f"{self.residual:.1e}"),
        ]
        return [(label, value) for label, value in facts if value is not None]

    def summary(self, distributions: bool = False) -> Summary:
        """What `print` shows: a row for each count, and one for each transition."""
        data = self.to_dict(distributions)
        counts, transitions = data["counts"].items(), data["transitions"].items()
        tables = [
            Table(["count", "mean"], [[name, own["mean"]] for name, own in counts]),
            Table(["transition", "rate"], [[name, own["rate"]] for name, own in transitions]),
        ]
        if distributions:
            tables += [distribution_table(name, own["distribution"]) for name, own in counts]
        return Summary(self.facts(), tables)

    def to_pandas(self) -> Any:
        """A data frame with a row for each count, with its mean, and each transition's rate."""
        rows = [{"name": k, "kind": "count", "mean": own.mean} for k, own in self.counts.items()]
        rows += [
            {"name": k, "kind": "transition", "rate": t.rate} for k, t in self.transitions.items()
        ]
        return data_frame(rows, "name", ["name", "kind", "mean", "rate"])

    def plot(self) -> Picture:
        """A matplotlib figure of the distributions of the first few counts."""
        from pfqn.results.plots import counts_figure

        return counts_figure(
            self.counts, f"({self.method}, {'exact' if self.exact else 'approximate'})"
        )

    def to_dict(self, distributions: bool = False) -> dict[str, Any]:
        """Plain data that JSON can hold. With `digits`, figures are strings of that many digits."""
        counts = {name: {"mean": self._plain(own.mean)} for name, own in self.counts.items()}
        for name, own in self.counts.items() if distributions else ():
            counts[name]["distribution"] = [self._plain(p) for p in own.distribution.tolist()]
        return {
            "method": self.method,
            "exact": self.exact,
            "product_form": self.product_form,
            "steps": list(self.steps),
            "states": self.states,
            "residual": self.residual,
            "neglected_mass": self.neglected_mass,
            "counts": counts,
            "transitions": {k: {"rate": self._plain(t.rate)} for k, t in self.transitions.items()},
        }

    def _plain(self, figure: Any) -> Any:
        if self.digits is None:
            return figure
        import mpmath

        return mpmath.nstr(figure, self.digits)


def result_of(law: ProcessLaw, flows: Mapping[str, Any], **facts: Any) -> ProcessResult:
    counts = {name: CountResult(law.mean(i), law, i) for i, name in enumerate(law.names)}
    transitions = {name: TransitionResult(flow) for name, flow in flows.items()}
    return ProcessResult(counts=_Named(counts), transitions=_Named(transitions), law=law, **facts)
