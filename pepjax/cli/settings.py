"""Priors and searches from text such as "z-pep(n_star=20)", whose arguments must be literals."""

import ast
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pepjax
from pepjax.errors import InputError
from pepjax.messages import Option
from pepjax.priors.catalogue import PRIORS

CHOICES = {
    "prior": " ".join(PRIORS),
    "model_prior": "BetaBinomial Uniform Bernoulli SizePrior",
    "search": "Enumerate MC3 Screen",
    "integration": "Quadrature MonteCarlo",
}


def read_setting(option: str, text: str) -> Any:
    """The prior, search or other setting that the text of this option names."""
    flag = Option(option).flag
    name, bracket, rest = text.partition("(")
    kinds = {kind.lower(): kind for kind in CHOICES[option].split()}
    kind = kinds.get(re.sub("[^a-z0-9]", "", name.lower()))
    if kind is None:
        raise InputError(f"{flag} must be one of {', '.join(kinds)}, not {name!r}.")
    try:
        call = ast.parse(f"f({rest if bracket else ')'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError("write one pair of brackets")
        listed = list(map(_literal, call.args))
        named = {str(each.arg): _literal(each.value) for each in call.keywords}
        return getattr(pepjax, kind)(*listed, **named)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError) as fault:
        raise InputError(f"Cannot use {flag} {text!r}: {fault}") from None


def read_sizes(text: str) -> Iterator[int]:
    """From a list such as "20,30:35,40:100:10", whose ranges include both ends."""
    spans = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d+)(?::(\d+)(?::0*([1-9]\d*))?)?\s*", part)
        span = found and range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1))
        if not span:
            raise InputError(f"--n-star must be like 20,30 or 17:50 or 20:200:10, not {part!r}.")
        spans.append(span)
    return itertools.chain(*spans)


def read_group_flags(texts: Iterable[str]) -> dict[str, list[str]]:
    """From texts such as "police=Po1,Po2". A comma within brackets, as in poly(x, 2), stays."""
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, sign, members = (part.strip() for part in text.partition("="))
        if not (name and sign and members):
            raise InputError(f"--group must be like police=Po1,Po2, not {text!r}.")
        if name in groups:
            raise InputError(f"Two groups are named {name!r}. Rename one.")
        terms: list[str] = []
        for piece in members.split(","):
            if terms and terms[-1].count("(") > terms[-1].count(")"):
                terms[-1] += "," + piece
            else:
                terms.append(piece.strip())
        groups[name] = terms
    return groups


def _literal(node: ast.expr) -> Any:
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
