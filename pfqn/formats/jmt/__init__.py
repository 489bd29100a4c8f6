"""The files of Java Modelling Tools: .jmva is read, and .jsimg and .jsimw are read and written."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

from pfqn.errors import Fault, ModelError, PfqnError, PfqnWarning, quote
from pfqn.formats.jmt.differences import policy_differences
from pfqn.formats.jmt.elements import Findings, root_of
from pfqn.formats.jmt.jmva import read_jmva
from pfqn.formats.jmt.jsim import read_jsim
from pfqn.model.features import BASIC
from pfqn.model.network import Network
from pfqn.structure.view import View


def parse(text: str) -> dict[str, Any]:
    root = root_of(text)
    simulation = root if root.tag == "sim" else root.find("sim")
    if root.tag != "model" and simulation is None:
        cause = f"this XML starts with {quote(root.tag)}, so it is no model of JMT."
        raise ModelError(Fault("", cause, "Give a .jmva, .jsimg or .jsimw file."))
    if simulation is None:
        data = read_jmva(root, findings := Findings())
    else:
        data, findings = read_jsim(simulation)
    findings.conclude()
    return data


def network_of(data: dict[str, Any], source: str | None) -> Network:
    network = Network.from_dict(data, source)
    with suppress(PfqnError):  # whoever uses the model reports that
        view = View(network)
        for fault in () if view.is_within(BASIC) else policy_differences(view):
            warnings.warn(fault.describe(source), PfqnWarning, stacklevel=4)
    return network
