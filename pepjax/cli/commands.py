"""What the commands do."""

import ast
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pepjax.atomic import atomic_file
from pepjax.data.formula import parse_formula
from pepjax.errors import InputError
from pepjax.files.sheet import Hints, read_sheet
from pepjax.posterior.fit import Fit, load
from pepjax.priors.catalogue import PRIORS
from pepjax.priors.integration import MonteCarlo, Quadrature
from pepjax.search.automatic import Screen
from pepjax.search.enumeration.search import Enumerate
from pepjax.search.mc3.search import MC3
from pepjax.search.model_priors import Bernoulli, BetaBinomial, SizePrior, Uniform
from pepjax.selection import select

_CHOICES: dict[str, tuple[type, ...]] = {
    "prior": tuple(PRIORS.values()),
    "model_prior": (BetaBinomial, Uniform, Bernoulli, SizePrior),
    "search": (Enumerate, MC3, Screen),
    "integration": (Quadrature, MonteCarlo),
}


def run_select(
    file: Path,
    response: str | None,
    formula: str | None,
    drop: tuple[str, ...],
    factor: tuple[str, ...],
    weights: str | None,
    as_json: bool,
    save: Path | None,
    report: Path | None,
    **options: Any,
) -> None:
    hints = Hints(*map(options.pop, Hints._fields))
    for name in _CHOICES:
        options[name] = options[name] and _setting(name, options[name])
    sheet = read_sheet(file, hints)
    sheet.require([*drop, *filter(None, (response, weights))])
    names = [name for name in sheet.columns if name == response or name not in (*drop, weights)]
    used = names if formula is None else parse_formula(formula, names).columns(names)
    frame = sheet.frame(used, factor).reindex(columns=names)  # a formula may subtract the others
    precisions = None if weights is None else sheet.frame([weights])[weights]
    data = (formula, frame) if response is None else (frame.drop(columns=response), frame[response])
    fit = select(*data, weights=precisions, **options)
    if save is not None:
        fit.save(save)
    print(json.dumps(_as_json(fit), indent=2, allow_nan=False) if as_json else fit, flush=True)
    if report is not None:
        from pepjax.cli.report import report_page

        page = report_page(fit, file.name)
        with atomic_file(report) as stream:
            stream.write(page.encode(errors="replace"))


def run_predict(
    fit: Path, file: Path, using: str, level: float, kind: str, weights: str | None, **hints: Any
) -> None:
    loaded, sheet = load(fit), read_sheet(file, Hints(**hints))
    recipe = loaded._problem.design.recipe
    # A factor's levels are matched as they are written, unless they were numbers in the fit.
    factors = [
        name
        for variable in recipe.variables
        if variable.levels is not None and not all(map(_is_plain_number, variable.levels))
        for name in variable.source.columns(sheet.columns)
        if variable.source.text in (name, f"C({name})", f"C(`{name}`)")
    ]
    new = sheet.frame([*recipe.inputs(sheet.columns), *filter(None, [weights])], factors)
    if kind == "none":
        table = pd.DataFrame({"mean": loaded.predict(new, using)})
    else:
        table = loaded.predict_interval(new, level, kind, using, weights=weights)
    table.to_csv(sys.stdout, index=False, lineterminator="\n")


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", text) is not None


def _setting(option: str, text: str) -> Any:
    """An object from text such as "z-pep(n_star=20)", whose arguments may only be literals."""
    flag, (name, bracket, rest) = "--" + option.replace("_", "-"), text.partition("(")
    kinds = {kind.__name__.lower(): kind for kind in _CHOICES[option]}
    if (kind := kinds.get(re.sub("[^a-z0-9]", "", name.lower()))) is None:
        raise InputError(f"{flag} must be one of {', '.join(kinds)}, not {name!r}.")
    try:
        call = ast.parse(f"f({rest if bracket else ')'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError("write one pair of brackets")
        named = {str(each.arg): _literal(each.value) for each in call.keywords}
        return kind(*map(_literal, call.args), **named)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError) as fault:
        raise InputError(f"Cannot use {flag} {text!r}: {fault}") from None


def _literal(node: ast.expr) -> Any:
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def _as_json(fit: Fit) -> Mapping[str, Any]:
    return {
        "inclusion": fit.inclusion.to_dict(),
        "inclusion_error": fit.inclusion_error.to_dict(),
        "prior_inclusion": fit.prior_inclusion.to_dict(),
        "map_model": fit.map_model,
        "median_model": fit.median_model,
        "top": fit.top(10).to_dict("records"),
        "log_evidence": fit.log_evidence,
        "warnings": fit.warnings,
    }
