"""XML that is safe to read, and what a reader has to say of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from pfqn.errors import Fault, ModelError, PfqnWarning, quote

# A node's name, and a class.
Pair = tuple[str, str]
_DEEPEST = 40


class _Shallow(TreeBuilder):
    depth = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise ModelError(Fault("", "the XML is nested too deep.", "Is this the right file?"))
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def root_of(text: str) -> Element:
    parser = DefusedXMLParser(target=_Shallow(), encoding="utf-8", forbid_dtd=True)
    try:
        parser.feed(text.strip().encode("utf-8", "replace"))
        root: Element = parser.close()
    except DefusedXmlException:
        cause = "the XML has a DOCTYPE or entities, which no model needs."
        raise ModelError(Fault("", cause, "Remove them.")) from None
    except (ParseError, ValueError, LookupError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(Fault("", f"this is not XML: {error}.", "Save it again in JMT.")) from None
    return root


def number(text: str | None, key: str, least: float = -math.inf) -> Any:
    """An int if it is whole."""
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and value >= least):
        wanted = "a number" if least == -math.inf else f"a number of at least {least:g}"
        raise ModelError(Fault(key, f"{quote(text)} is not {wanted}.", "Correct it in JMT."))
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def plain(share: Fraction) -> Any:
    """A third stays exact."""
    exact = share.denominator > 10**6 or Fraction(repr(float(share))) == share
    return float(share) if exact else str(share)


def by_name(elements: Iterable[Element], what: str) -> dict[str, Element]:
    named: dict[str, Element] = {}
    for element in elements:
        name = element.get("name", "")
        if name in named or not name.strip():
            raise ModelError(Fault(f"{what} {quote(name)}", "it needs a name of its own."))
        named[name] = element
    return named


def gathered(common: dict[str, Any], classes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A station's table, in which the service is stated once if all of its classes have it."""
    services = [{k: v for k, v in own.items() if k in _SERVICE} for own in classes.values()]
    if not services or any(own != services[0] for own in services):
        return common | {"classes": classes}
    rest = {c: {k: v for k, v in own.items() if k not in _SERVICE} for c, own in classes.items()}
    return services[0] | common | {"classes": rest}


_SERVICE = ("rate", "mean", "service", "rate_factors", "service_by_load")


class Findings:
    """Features that pfqn lacks are collected, so that one error names them all."""

    def __init__(self) -> None:
        self.faults: dict[Fault, None] = {}
        self.notes: dict[Fault, None] = {}

    def lacks(self, key: str, feature: str, fix: str = "Take it out of the model.") -> None:
        self.faults[Fault(key, f"pfqn cannot express {feature}.", fix)] = None

    def note(self, key: str, cause: str) -> None:
        self.notes[Fault(key, cause)] = None

    def conclude(self) -> None:
        if self.faults:
            raise ModelError(self.faults)
        for note in self.notes:
            warnings.warn(note.describe(), PfqnWarning, stacklevel=5)
