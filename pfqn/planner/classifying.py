"""The product forms of a network, and of those that it can be rewritten to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from pfqn.catalog import classification
from pfqn.catalog.classification import Classification
from pfqn.catalog.forms import FORMS
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.equivalence.search import Found


def useful_rewrites(view: View) -> Iterator[Found]:
    """Those that can gain a form or shrink a model, and whose solutions map back at any size."""
    from pfqn.equivalence import after_service, identities, search

    rules = (
        *search.SHRINKING,
        after_service.LAST_PLACE,
        after_service.ONE_MORE_PLACE,
        identities.IDENTITIES[Blocking.BBS_SO],
    )
    return (found for found in search.reached_from(view, rules) if found.rewrite.rules)


def classify(network: Network) -> Classification:
    """Which product forms a network has, and why it lacks the others.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.

    Returns:
        `forms` names those that hold. `checks` has every condition of every form, `unmet(FORM)`
        those that fail, and `rewritten` the forms of equivalent networks.

    Example:
        >>> found = pfqn.classify(pfqn.cyclic([1, 2], [3, 4], population=5, blocking="BAS"))
        >>> found.forms, found.unmet("PF7")[0].reason
        (['PF1'], '5 jobs, and the limit is 4')

    Source:
        Balsamo's survey of queueing networks with finite capacities, Tables I and II. docs/product-
        forms.md lists the forms.
    """
    found = classification.classify(network)
    rewritten: dict[str, list[str]] = {}
    for rewrite, view, *_ in useful_rewrites(View(network)) if found.topology else ():
        for form in FORMS:
            if form.name not in (*found.forms, *rewritten) and form.applies(view):
                rewritten[form.name] = list(rewrite.rules)
    return replace(found, rewritten=rewritten)
