"""JSIM's parameters, which are Java objects written out."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from pfqn.formats.jmt.elements import number


class Parameter(NamedTuple):
    """An element, and the node that it belongs to. A missing one is empty."""

    element: Element
    key: str

    @property
    def name(self) -> str:
        return self.element.get("name", "")

    @property
    def kind(self) -> str:
        """Its Java class, without the package, which versions of JMT write differently."""
        given = self.element.get("classPath") or self.element.get("className", "")
        return given.rpartition(".")[2]

    @property
    def text(self) -> str:
        return self.element.findtext("value", "")

    @property
    def parts(self) -> list[Parameter]:
        tags = ("section", "parameter", "subParameter")
        return [Parameter(own, self.key) for own in self.element if own.tag in tags]

    def find(self, wanted: str) -> Parameter:
        """The part with this name or, failing that, of this kind."""
        parts = self.parts
        found = [own for own in parts if own.name == wanted]
        found += [own for own in parts if own.kind == wanted]
        return found[0] if found else Parameter(Element("missing"), self.key)

    def number(self, name: str, least: float = -math.inf) -> Any:
        return number(self.find(name).text, f"{self.key}, {name}", least)

    @property
    def share(self) -> Fraction:
        return Fraction(repr(number(self.text, f"{self.key}, probability", 0)))

    def of_class(self, job_class: str) -> Parameter:
        """The entry that follows this class's name."""
        for label, entry in zip(self.element, self.element[1:], strict=False):
            if label.tag == "refClass" and (label.text or "").strip() == job_class.strip():
                return Parameter(entry, self.key)
        return Parameter(Element("missing"), self.key)

    def table(self, name: str) -> list[list[Any]]:
        rows = self.find(name).parts
        return [[number(own.text, f"{self.key}, {name}") for own in row.parts] for row in rows]
