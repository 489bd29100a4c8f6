"""The tree of an expression as text that the parser reads, and as LaTeX."""

from __future__ import annotations

import re
from typing import NamedTuple

from pfqn.model.expressions.parser import COMPARISONS, Node

_IF, _OR, _AND, _TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(8)
_LATEX_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "%": r"\bmod"}
_LATEX_SIGNS |= {"and": r"\text{ and }", "or": r"\text{ or }"}
_LEVELS = {"or": _OR, "and": _AND, "//": _PRODUCT, "%": _PRODUCT}
_LEVELS |= dict.fromkeys(COMPARISONS, _TEST)
_GREEK = re.compile(
    "(alpha|beta|gamma|delta|epsilon|theta|kappa|lambda|mu|nu|rho|sigma|tau|phi|psi|omega)"
)
_LATEX_CALLS = {
    "factorial": "{0}!",
    "binomial": r"\binom{{{0}}}{{{1}}}",
    "sqrt": r"\sqrt{{{0}}}",
    "exp": "e^{{{0}}}",
    "//": r"\left\lfloor \frac{{{0}}}{{{1}}} \right\rfloor",
    "if": r"\begin{{cases}} {1} & \text{{if }} {0} \\ {2} & \text{{otherwise}} \end{{cases}}",
}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}


def latex_text(words: str) -> str:
    return "".join(_ESCAPES.get(c, c) for c in words)


def written(tree: Node) -> str:
    return _Writer(False).within(tree, _IF)


def latex(tree: Node) -> str:
    return _Writer(True).within(tree, _IF)


class _Writer(NamedTuple):
    is_latex: bool

    def within(self, node: Node, least: int) -> str:
        """In brackets, unless it binds at least so tightly."""
        text, level = self._plain(node)
        if level >= least:
            return text
        return rf"\left({text}\right)" if self.is_latex else f"({text})"

    def _plain(self, node: Node) -> tuple[str, int]:
        op, args = node.op, node.args
        if not args:
            return self._leaf(node)
        if self.is_latex and op in _LATEX_CALLS:
            parts = (self.within(arg, _ATOM if op == "factorial" else _IF) for arg in args)
            return _LATEX_CALLS[op].format(*parts), _POWER
        if op == "if":
            test, yes = (self.within(arg, _OR) for arg in args[:2])
            return f"{yes} if {test} else {self.within(args[2], _IF)}", _IF
        if op in ("add", "neg"):
            return self._sum(args if op == "add" else (node,)), _SUM
        if op in ("mul", "inv"):
            return self._product(args if op == "mul" else (node,)), _PRODUCT
        if op == "pow":
            base, power = self.within(args[0], _ATOM), args[1]
            if self.is_latex:
                return f"{base}^{{{self.within(power, _IF)}}}", _POWER
            return f"{base}**{self.within(power, _ATOM)}", _POWER
        if op in _LEVELS:
            sign = _LATEX_SIGNS.get(op, op) if self.is_latex else op
            level = _LEVELS[op]
            return f" {sign} ".join(self.within(arg, level + 1) for arg in args), min(level, _SUM)
        inside = ", ".join(self.within(arg, _IF) for arg in args)
        if not self.is_latex:
            return f"{node.value or op}({inside})", _ATOM
        name = _latex_name(node.value) if node.value else rf"\operatorname{{{op}}}"
        return rf"{name}\left({inside}\right)", _ATOM

    def _leaf(self, node: Node) -> tuple[str, int]:
        if node.op != "number":
            name = node.value if node.op == "name" else node.op
            name += f"[{node.value}]" * (node.op != "name" and node.value is not None)
            return _latex_name(name) if self.is_latex else name, _ATOM
        number = node.value
        level = _SUM if number < 0 else _ATOM if number.denominator == 1 else _PRODUCT
        if self.is_latex and number.denominator > 1:
            fraction = rf"\frac{{{abs(number.numerator)}}}{{{number.denominator}}}"
            return "-" * (number < 0) + fraction, level
        return str(number), level

    def _sum(self, terms: tuple[Node, ...]) -> str:
        text = ""
        for term in terms:
            if term.op == "number" and term.value < 0:
                term = Node("neg", (Node("number", value=-term.value),))
            if term.op == "neg":
                text += (" - " if text else "-") + self.within(term.args[0], _PRODUCT)
            else:
                text += " + " * bool(text) + self.within(term, _SUM)
        return text

    def _product(self, factors: tuple[Node, ...]) -> str:
        top = [own for own in factors if own.op != "inv"]
        bottom = [own.args[0] for own in factors if own.op == "inv"]

        def joined(parts: list[Node]) -> str:
            least = _IF if self.is_latex and bottom and len(parts) == 1 else _PRODUCT
            sign = r" \cdot " if self.is_latex else "*"
            return sign.join(self.within(part, least) for part in parts) or "1"

        if not bottom:
            return joined(top)
        if self.is_latex:
            return rf"\frac{{{joined(top)}}}{{{joined(bottom)}}}"
        divisor = self.within(bottom[0], _POWER) if len(bottom) == 1 else f"({joined(bottom)})"
        return f"{joined(top)}/{divisor}"


def _latex_name(name: str) -> str:
    parts = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_(.+)|\[(.+)\])?", name)
    if parts and (len(parts[1]) == 1 or _GREEK.fullmatch(parts[1])):
        head = "\\" * (len(parts[1]) > 1) + parts[1]
        index = parts[2] or parts[3] or parts[4]
        return rf"{head}_{{\text{{{latex_text(index)}}}}}" if index else head
    return rf"\textit{{{latex_text(name)}}}"
