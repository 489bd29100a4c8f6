"""The files of Java Modelling Tools: .jmva is read, and .jsimg and .jsimw are read and written."""

from __future__ import annotations

from typing import Any

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.jmt.elements import Findings, root_of
from pfqn.formats.jmt.jmva import read_jmva
from pfqn.formats.jmt.jsim import read_jsim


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
