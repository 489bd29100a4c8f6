"""Holding a network against every form in the catalog."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfqn.catalog.conditions import insensitive_stations
from pfqn.catalog.form import Check, Property, Undecided
from pfqn.catalog.forms import FORMS
from pfqn.errors import NotApplicableError, printable
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.network import Network, require_network
from pfqn.structure.topology import SUPPORTS as SHAPED
from pfqn.structure.topology import Topology, recognize
from pfqn.structure.view import View

_IN_ORDER = sorted(FORMS, key=lambda form: (form.name[0], len(form.name), form.name))


@dataclass(frozen=True)
class Classification:
    """`forms` names those that apply. `checks` has each form's conditions, met or not.

    At the `insensitive` stations only the mean service time matters. `rewritten` has the forms
    that an equivalent network has, each with the rules that lead there.
    """

    forms: list[str]
    checks: dict[str, list[Check]]
    topology: Topology | None
    insensitive: list[str] = field(default_factory=list)
    rewritten: dict[str, list[str]] = field(default_factory=dict)

    def unmet(self, form: str) -> list[Check]:
        return [check for check in self.checks[form] if not check.met]

    @property
    def misses(self) -> list[str]:
        """The forms that do not apply, the one with the fewest failed conditions first."""
        failing = [name for name in self.checks if name not in self.forms]
        return sorted(failing, key=lambda name: len(self.unmet(name)))

    def reasons(self) -> str:
        """Why each form fails, on one line for each reason that several of them share."""
        by_reason: dict[str, list[str]] = {}
        for name in self.misses:
            failed = (f"needs {check.condition} ({check.reason})" for check in self.unmet(name))
            by_reason.setdefault("; ".join(failed), []).append(name)
        lines = (f"  {', '.join(names)}: {reason}" for reason, names in by_reason.items())
        return "\n".join(map(printable, lines))

    def to_dict(self) -> dict[str, Any]:
        return {
            "forms": list(self.forms),
            "topology": self.topology.shapes if self.topology else None,
            "insensitive": list(self.insensitive),
            "rewritten": dict(self.rewritten),
            "checks": {
                name: [c._asdict() | {"status": c.status} for c in checks]
                for name, checks in self.checks.items()
            },
        }


def classify(network: Network) -> Classification:
    """Which product forms the network has, and why it lacks the others."""
    require_network(network)
    try:
        return examine(View(network))
    except NotApplicableError as error:
        obstacle = Check("a plain routing table", False, str(error))
    except UnboundParameterError as error:
        obstacle = Undecided("known counts", False, f"the parameter {error.name} has no value")
    return Classification([], {name: [obstacle] for name in (f.name for f in _IN_ORDER)}, None)


def examine(view: View) -> Classification:
    checks = {form.name: list(form.checks(view)) for form in _IN_ORDER}
    forms = [name for name, own in checks.items() if all(check.met for check in own)]
    shapes, insensitive = recognize(view) if view.is_within(SHAPED) else None, []
    if any(form.name in forms and Property.INSENSITIVE in form.properties for form in FORMS):
        names = view.names
        insensitive = [names[i] for i in np.flatnonzero(insensitive_stations(view))]
    return Classification(forms, checks, shapes, insensitive)
