"""The grammar of formulas: text to a tree, with R's precedence, and a tree to a term's name.

Python's spellings (`**`, `//`, `%`, `~x`, `[1, 2]`, `{x * z}`) take the places that Python gives
them among the arithmetic operators. No word is reserved, so `yield` and `lambda` are plain names.
"""

import math
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from pepjax.data.names import listing
from pepjax.errors import InputError

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
POWERS = ("^", "**")

_LOOSEST_FIRST = [
    ("~",),
    ("|",),
    ("&",),
    ("prefix !",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("prefix -", "prefix +", "prefix ~"),
    POWERS,
]
_BINDING = {sign: rank for rank, signs in enumerate(_LOOSEST_FIRST, 1) for sign in signs}
_PYTHON_BINDING = _BINDING | dict.fromkeys(COMPARISONS, 0) | {"^": 2.5, "prefix !": 0}
"""A name keeps the brackets that a reader of either language needs."""

_LETTER = r"[^\s!-\-/:-@\[-^`{-~]"  # anything but a space or an ASCII sign other than . and _
# A number or a quotation never gives back what it has matched, so that reading takes linear time.
_TOKEN = re.compile(
    rf"""(?P<number>(?>0[xX][0-9a-fA-F]+|(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)
            (?:[eE][-+]?[0-9]+)?)L?(?!{_LETTER}))
    |(?P<name>{_LETTER}+(?:::{_LETTER}+)?)
    |(?P<quoted>`(?:\\.|[^`\\])*+`)
    |(?P<text>"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ADVICE = {
    **dict.fromkeys(["&&", "and"], "Write & for 'and'."),
    **dict.fromkeys(["||", "or"], "Write | for 'or'."),
    **dict.fromkeys("`'\"", "Close the quotation."),
    **dict.fromkeys(")]}", "Check the brackets, and that each operator has its operands."),
    "=": "Write == to compare.",
    "$": "Name the column alone, without its frame.",
    "[": "To use some of the rows, subset the frame.",
    "": "Finish the last term, and close every bracket.",
}


class Node(NamedTuple):
    """A piece of a formula, as it was written."""

    kind: str
    """number, text, name, quoted (in backticks), operator, call, keyword or brackets."""
    text: str
    parts: tuple["Node", ...] = ()

    def bare(self) -> "Node":
        """Without round brackets about it."""
        node = self
        while (node.kind, node.text, len(node.parts)) == ("brackets", "(", 1):
            (node,) = node.parts
        return node

    def chain(self) -> tuple["Node", list[tuple[str, "Node"]]]:
        """a + b - c as a, and [("+", b), ("-", c)]. A long sum is too deep for recursion."""
        node = self
        links = []
        while node.kind == "operator" and len(node.parts) == 2:
            links.append((node.text, node.parts[1]))
            node = node.parts[0]
        return node, links[::-1]

    def literal(self) -> Any:
        """The value of a number or of a text."""
        if self.kind == "text":
            return unescape(self.text)
        digits = self.text.removesuffix("L")
        if digits[:2] in ("0x", "0X"):
            number = int(digits, 16)
            return number if number <= sys.float_info.max else math.inf
        is_whole = digits.replace("_", "").isdigit() and math.isfinite(float(digits))
        return int(digits.lstrip("0_") or 0) if is_whole else float(digits)


def parse(formula: str) -> Node:
    """The tree of a formula."""
    parser = _Parser(formula)
    tree = parser.expression(0)
    parser.expect("")
    return tree


def unescape(text: str) -> str:
    """What the inside of a quotation stands for."""

    def character(found: re.Match[str]) -> str:
        code = found[1]
        return chr(int(code[1:], 16)) if code[1:] else {"n": "\n", "t": "\t"}.get(code, code)

    return re.sub(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|[nt\\`'\"])", character, text)


def spell(node: Node) -> str:
    """The name of an expression: evenly spaced, and without idle brackets."""
    match node.bare():
        case Node("number" | "text") as constant:
            return repr(constant.literal())
        case Node("quoted", name):
            return f"`{name}`"
        case Node("keyword", name, (value,)):
            return f"{name}={spell(value)}"
        case Node("call", name, parts):
            return f"{name}({', '.join(map(spell, parts))})"
        case Node("brackets", "{", (inner,)):
            return spell(inner)
        case Node("brackets", opening, parts):
            return opening + ", ".join(map(spell, parts)) + _CLOSING[opening]
        case Node("operator", sign, (only,)):
            return sign.removeprefix("prefix ") + _operand(only, sign, may_tie=True)
        case Node("operator") as operation:
            first, links = operation.chain()
            sign = links[0][0]
            pieces = [_operand(first, sign, may_tie=sign not in (*POWERS, *COMPARISONS))]
            for sign, right in links:
                pieces.append(sign if sign == ":" else f" {sign} ")
                pieces.append(_operand(right, sign, may_tie=sign == "**"))
            return "".join(pieces)
    return node.bare().text


def _operand(node: Node, outer: str, may_tie: bool) -> str:
    inner = node.bare()
    text = spell(node)
    if inner.kind != "operator":
        return f"({text})" if (inner.kind, inner.text) == ("brackets", "{") else text
    if inner.text.startswith("prefix") and outer in POWERS and inner is node:
        return f"({text})" if outer == "**" else text
    gap = min(ranks[inner.text] - ranks[outer] for ranks in (_BINDING, _PYTHON_BINDING))
    is_idle = inner is node or gap > 0 or (gap == 0 and may_tie)
    return text if is_idle else f"({text})"


class _Parser:
    """Precedence climbing. A long sum is read in a loop, so only nesting uses the stack."""

    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._tokens: Iterator[re.Match[str]] = _TOKEN.finditer(formula)
        self._next = self._read()

    def expression(self, floor: int) -> Node:
        """The longest one whose operators all bind more tightly than `floor`."""
        left = self._operand()
        previous = ""
        while self._next.kind == "sign" and _BINDING.get(self._next.text, 0) > floor:
            sign = self._next.text
            if sign in COMPARISONS and previous in COMPARISONS:
                raise self._unexpected("Join two comparisons with &, as in 0 < x & x < 1.")
            self._take()
            right = self.expression(_BINDING[sign] - (sign in POWERS))  # a^b^c is a^(b^c)
            left = Node("operator", sign, (left, right))
            previous = sign
        return left

    def expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected()

    def _operand(self) -> Node:
        token = self._next
        if token.kind != "sign":
            self._take()
            if token.kind == "name" and self._accept("("):
                return Node("call", token.text, self._arguments(")", may_name=True))
            if token[:2] == ("name", "not") and self._next.kind != "sign":
                raise self._unexpected("Write ! for 'not'.")
            return token
        sign = f"prefix {token.text}"
        if sign in _BINDING:
            self._take()
            return Node("operator", sign, (self.expression(_BINDING[sign]),))
        if token.text not in _CLOSING:
            raise self._unexpected()
        self._take()
        return Node("brackets", token.text, self._arguments(_CLOSING[token.text], may_name=False))

    def _arguments(self, closing: str, may_name: bool) -> tuple[Node, ...]:
        parts = []
        while not self._accept(closing):
            part = self.expression(_BINDING["~"])
            if may_name and part.kind == "name" and self._accept("="):
                part = Node("keyword", part.text, (self.expression(_BINDING["~"]),))
            parts.append(part)
            if not self._accept(","):
                self.expect(closing)
                break
        return tuple(parts)

    def _accept(self, sign: str) -> bool:
        is_there = (self._next.kind, self._next.text) == ("sign", sign)
        if is_there:
            self._take()
        return is_there

    def _take(self) -> None:
        self._next = self._read()

    def _read(self) -> Node:
        """The next token. The end is the empty sign."""
        found = next(self._tokens, None)
        if found is None:
            return Node("sign", "")
        self._position = found.start()
        kind = str(found.lastgroup)
        return Node(kind, found[0][1:-1] if kind in ("quoted", "text") else found[0])

    def _unexpected(self, advice: str = "") -> InputError:
        text = self._next.text
        what = "it ends too soon"
        if text:
            what = f"{listing([text])} is unexpected at character {self._position + 1}"
        otherwise = (
            "Put an operator between terms, and `backticks` around a name with spaces or signs."
        )
        advice = advice or _ADVICE.get(text, otherwise)
        return InputError(f"Cannot read the formula {listing([self._formula])}: {what}. {advice}")
