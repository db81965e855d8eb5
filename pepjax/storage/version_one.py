"""Recipes of fits that were saved in format version 1.

Those hold each expression as text, which was read by Python's grammar with ^ as a power. That is
not always what the user wrote, but it is what the fit was made from, so it is what predicts.
"""

import ast
import re
from typing import Any

from pepjax.data.expressions import Source, States, Step, function_name
from pepjax.data.functions import BASES
from pepjax.data.recipe import Recipe, Variable

_SIGNS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.FloorDiv: "%/%", ast.Mod: "%%", ast.USub: "prefix -", ast.UAdd: "prefix +"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.Invert: "prefix !"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}


def recipe(variables: list[Variable], terms: list[dict[str, Any]], parts: Any) -> Recipe:
    """Today's record for a stored one. The `parts` follow from the rest."""
    blocks = {place: term["blocks"] for place, term in enumerate(terms)}
    return Recipe(tuple(term["name"] for term in terms), blocks, variables)


def variable(source: dict[str, Any], levels: Any, width: int, states: dict[str, Any]) -> Variable:
    """Today's record for a stored one."""
    if not source["is_expression"]:
        return Variable(Source(source["text"]), levels, width, {})
    reader = _Reader(source["text"], states)
    return Variable(Source(source["text"], reader.steps), levels, width, reader.states)


RECORDS = {"Recipe": recipe, "Variable": variable, "Source": dict, "Term": dict}


class _Reader:
    """The steps and states of a stored expression. Its text is parsed, and never run."""

    def __init__(self, text: str, states: dict[str, Any]) -> None:
        self.steps: list[Step] = []
        self.states: States = {}
        self._stored = states
        self._quoted = {
            f"_quoted_{j}": name for j, name in enumerate(re.findall("`([^`]*)`", text))
        }
        aliases = iter(self._quoted)
        code = re.sub("`[^`]*`", lambda _: next(aliases), text)
        code = re.sub(r"""("[^"]*"|'[^']*')|\^""", lambda found: found[1] or "**", code)
        self._add(ast.parse(code.strip(), mode="eval").body)

    def _add(self, node: ast.AST) -> None:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
                self.steps.append(Step("column", name))
            case ast.Name() | ast.Attribute():
                self.steps.append(Step("column", self._path(node)))
            case ast.Constant(value):
                self.steps.append(Step.constant(value))
            case ast.List(items) | ast.Tuple(items):
                self._call("c", items)
            case ast.UnaryOp(sign, only):
                self._call(_SIGNS[type(sign)], [only])
            case ast.BinOp(left, sign, right):
                self._call(_SIGNS[type(sign)], [left, right])
            case ast.Compare(left, [sign], [ast.Constant(str()) as level]):
                self._call("prints as", [left, level])
                self.steps += [Step.call("prefix !", 1)] * isinstance(sign, ast.NotEq)
            case ast.Compare(left, [sign], [right]):
                self._call(_SIGNS[type(sign)], [left, right])
                self._if_undefined(isinstance(sign, ast.NotEq))
            case ast.Call(function, parts, named):
                name = function_name(self._path(function))
                for part in *parts, *(each.value for each in named):
                    self._add(part)
                if name in BASES:
                    self.states[len(self.steps)] = self._stored[ast.unparse(node)]
                keywords = [""] * len(parts) + [str(each.arg) for each in named]
                # The variable's own levels say whether it is a factor.
                self.steps.append(Step("call", "I" if name == "factor" else name, keywords))
            case _:
                raise ValueError("it holds an expression that no formula can")

    def _call(self, name: str, parts: list[ast.expr]) -> None:
        for part in parts:
            self._add(part)
            if name in ("&", "|", "prefix !"):
                self._if_undefined(True)
        self.steps.append(Step.call(name, len(parts)))

    def _if_undefined(self, truth: bool) -> None:
        """Version 1 took NaN as true, and as equal to nothing."""
        self.steps += [Step.constant(truth), Step.call("if undefined", 2)]

    def _path(self, node: Any) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self._path(node.value)}.{node.attr}"
        return self._quoted.get(node.id, node.id)
