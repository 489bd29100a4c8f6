"""`pfqn.compare`"""

from __future__ import annotations

from pfqn.equivalence.comparison import Comparison
from pfqn.errors import (
    Fault,
    ModelError,
    quote,
    suggestion,
)
from pfqn.model.network import Network, require_network
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.planner.case import Case

METHODS = ("auto", "rules", "chains")


def compare(
    first: Network | Process,
    second: Network | Process,
    method: str = "auto",
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    threads: int | None = None,
) -> Comparison:
    """Decide whether two models behave the same, whatever the names of their stations.

    They are equivalent if their Markov chains, with each transition labelled by the station whose
    service ends in it or whose arrival it is, have the same coarsest lumping. Rates are compared
    exactly, and a parameter with no value is a symbol.

    Args:
        first: A network or a process.
        second: Another of the same kind.
        method: "auto" tries the rewrite rules, and then the chains. "rules" and "chains" use only
            those.
        time_limit: Seconds, after which the answer is undecided. By default none.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        threads: How many cores build the chains. By default all.

    Returns:
        `equivalent`, `same_distribution` and `same_throughputs` are each True, False, or None for
        undecided. A yes has the matching of the `stations` and `map_state`, and a no has a
        `witness`. `scope` says whether the answer holds for these sizes or for all.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 3], capacities=2, population=4, blocking="BAS")
        >>> other = pfqn.cyclic([2, 3, 1], capacities=3, population=4, blocking="BBS-SNO")
        >>> found = pfqn.compare(loop, other)
        >>> found.equivalent, found.stations["s1"], found.scope
        (True, 's3', 'all sizes')

    Source:
        Valmari and Franceschinis 2010, for the lumping. docs/comparing.md has the definitions.
    """
    if (chosen := str(method).strip().lower()) not in METHODS:
        cause = f"there is no method {quote(method)}."
        raise ModelError(Fault("method", cause, suggestion(method, METHODS)))
    for model in (first, second):
        if not isinstance(model, Process):
            require_network(model)
    return Case((first, second), Budget.of(threads, max_memory, time_limit)).decided(chosen)
