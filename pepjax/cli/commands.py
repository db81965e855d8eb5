"""What the commands do. Each checks its input before it first needs JAX."""

import json
import math
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pepjax
from pepjax.atomic import atomic_file
from pepjax.cli.settings import CHOICES, read_setting, read_sizes
from pepjax.data.design import read_design
from pepjax.data.formula import parse_formula
from pepjax.data.names import term_mask
from pepjax.errors import AccuracyError, InputError, probability, warn
from pepjax.files.advice import Use
from pepjax.files.sheet import Hints, read_sheet, spellings

_MOST_COLUMNS = 60


def run_select(
    as_json: bool, coefficients: bool, save: Path | None, report: Path | None, **options: Any
) -> None:
    data, keywords = _read_selection(**options)
    fit = pepjax.select(*data, **keywords)
    if save is not None:
        fit.save(save)
    if not as_json:
        print(fit, flush=True)
    table, cautions = _coefficients(fit) if coefficients else (None, [])
    warn(cautions)
    if as_json:
        print(json.dumps(_as_json(fit, table, cautions), indent=2, allow_nan=False), flush=True)
    elif table is not None:
        print("\n" + _as_text(table), flush=True)
    if report is not None:
        from pepjax.cli.report import report_page

        page = report_page(fit, options["file"].name)
        with atomic_file(report) as stream:
            stream.write(page.encode(errors="replace"))


def run_sensitivity(n_star: tuple[str, ...], plot: Path | None, **options: Any) -> None:
    sizes = read_sizes(",".join(n_star)) if n_star else None
    data, keywords = _read_selection(**options)
    table = pepjax.sensitivity(*data, n_star=sizes, **keywords)
    table.to_csv(sys.stdout, lineterminator="\n")
    if plot is not None:
        from matplotlib.figure import Figure

        figure = Figure((7.2, 4.6), layout="constrained")
        pepjax.plot.sensitivity(table, figure.subplots())
        with atomic_file(plot) as stream:
            figure.savefig(stream, format=plot.suffix[1:].lower(), dpi=150)


def run_predict(
    fit: Path,
    file: Path,
    using: str,
    level: float,
    kind: str,
    weights: str | None,
    cache: str | None,
    **options: Any,
) -> None:
    if kind != "none":
        probability("--level", level)
    if fit.is_file():
        with fit.open("rb") as stream:
            if stream.read(2) != b"PK":
                raise InputError(f"{str(fit)!r} is not a saved pepjax fit. Give the fit first.")
    sheet = read_sheet(file, _hints(options))
    sheet.require([*filter(None, [weights])])

    _start_jax(cache)
    loaded = pepjax.load(fit)
    recipe = loaded._problem.design.recipe
    # A factor's levels are matched as they are written, unless they were numbers in the fit.
    levels = {
        name: variable.levels
        for variable in recipe.variables
        if variable.levels is not None
        for name in variable.source.columns(sheet.columns)
        if variable.source.reads_labels()
    }
    factors = {name: each for name, each in levels.items() if not all(map(_is_plain_number, each))}
    outcome = loaded._problem.design.outcome
    beside = [name for name in (outcome.named.values() if outcome else ()) if name in sheet.columns]
    used = [*dict.fromkeys([*recipe.inputs(sheet.columns), *beside]), *filter(None, [weights])]
    numbers = {*recipe.numeric_inputs(), *beside, weights or ""}
    new = sheet.frame(used, factors, Use(numbers=numbers, needed=used, has_factor_flag=False))
    if kind == "none":
        table = pd.DataFrame({"mean": loaded.predict(new, using)})
    else:
        table = loaded.predict_interval(new, level, kind, using, weights=weights)
    table.to_csv(sys.stdout, index=False, lineterminator="\n")


def _read_selection(
    file: Path,
    response: str | None,
    formula: str | None,
    drop: tuple[str, ...],
    factor: tuple[str, ...],
    weights: str | None,
    cache: str | None,
    **options: Any,
) -> tuple[tuple[Any, Any], dict[str, Any]]:
    """The data and the keywords for `select`."""
    hints = _hints(options)
    makers = {name: read_setting(name, options[name]) for name in CHOICES if options[name]}
    sheet = read_sheet(file, hints)
    beside = [*filter(None, (options.get("trials"), options.get("offset")))]
    sheet.require([*drop, *beside, *filter(None, (response, weights))])
    asked = {*factor, *beside, *options["always"], *_written(sheet.index_names, formula or "")}
    aside = {*drop, weights, *set(sheet.index_names) - asked} - {response, *beside}
    names = [name for name in sheet.columns if name not in aside]
    used, use = _use(names, response, formula, weights, options["missing"])
    if options.get("family") == "binomial" and not options["trials"]:  # it may be labels
        use = use._replace(numbers={*use.numbers} & {weights})
    use = use._replace(
        terms={*use.terms} - {*beside},
        numbers={*use.numbers, *beside},
        needed={*use.needed, *beside},
    )
    frame = sheet.frame([*dict.fromkeys([*used, *beside]), *filter(None, [weights])], factor, use)
    options["weights"] = None if weights is None else frame[weights]
    frame = frame.reindex(columns=names)  # a formula may subtract those that were not read
    data = (formula, frame) if response is None else (frame.drop(columns=response), frame[response])
    _rehearse(data, options)

    _start_jax(cache)
    return data, options | {name: make() for name, make in makers.items()}


def _hints(options: dict[str, Any]) -> Hints:
    """Taken out of the options."""
    options["missing_values"] = spellings(options["missing_values"] or None)
    return Hints(*map(options.pop, Hints._fields))


def _use(
    names: list[str],
    response: str | None,
    formula: str | None,
    weights: str | None,
    missing: str,
) -> tuple[list[str], Use]:
    """The columns to read, and what becomes of each."""
    if formula is None:
        numbers = {*filter(None, (response, weights))}
        return names, Use(set(names) - numbers, numbers, numbers, missing)
    parsed = parse_formula(formula, names)
    used = parsed.columns(names)
    numbers = {*parsed.response.columns(names), *filter(None, [weights])}
    terms = parsed.bare_columns()
    needed = numbers | _written(used, formula)
    if parsed.response.steps and re.search("['\"]", parsed.response.text):
        numbers &= {weights}  # the response asks for labels, as I(y == "yes") does
    return used, Use(terms, numbers, needed, missing)


def _written(names: Iterable[str], formula: str) -> set[str]:
    """Those that the formula names, and does not merely reach through its dot."""
    return {
        name
        for name in names
        if name in formula and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula)
    }


def _rehearse(data: tuple[Any, Any], options: Mapping[str, Any]) -> None:
    """Meet the faults of the design now. `select` will repeat any warnings."""
    with warnings.catch_warnings(action="ignore"):
        names = {"weights", "missing", "family", "trials", "offset"} & set(options)
        design = read_design(*data, **{name: options[name] for name in names})
    term_mask(design.names, options["always"])


def _start_jax(cache: str | None) -> None:
    if cache:
        pepjax.use_compilation_cache(cache)


def _is_plain_number(text: str) -> bool:
    return re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", text) is not None


def _coefficients(fit: "pepjax.Fit") -> tuple[pd.DataFrame | None, list[str]]:
    """The table and its warnings. If it cannot be had, the selection still stands."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return fit.coef(signs=True), [str(each.message) for each in caught]
        except AccuracyError as fault:
            return None, [str(fault)]


def _as_text(table: pd.DataFrame) -> str:
    title = "Coefficients averaged over the models, with 95% intervals"
    if len(table) > 1 + _MOST_COLUMNS:
        title += f" (the {_MOST_COLUMNS // 2} most probable of {len(table) - 1:,})"
        probable = (table.positive + table.negative)[1:].nlargest(_MOST_COLUMNS // 2).index
        table = table.loc[[table.index[0], *probable]]
    names = ["".join(each if each.isprintable() else " " for each in name) for name in table.index]
    width = max(map(len, names))
    header = "".join(f"{name:>12}" for name in table.columns[:4]) + "  P(> 0)  P(< 0)"
    lines = [title, f"  {'column':<{width}}{header}"]
    for name, (*values, positive, negative) in zip(names, table.to_numpy(), strict=True):
        figures = "".join(f"{value:12.4g}" for value in values)
        lines.append(f"  {name:<{width}}{figures}{positive:8.3f}{negative:8.3f}")
    return "\n".join(lines)


def _as_json(
    fit: "pepjax.Fit", table: pd.DataFrame | None, cautions: list[str]
) -> Mapping[str, Any]:
    coefficients = None
    if table is not None:  # JSON has no infinity, which an sd may be
        coefficients = table.astype(object).where(table < math.inf, None).to_dict("index")
    return {
        "inclusion": fit.inclusion.to_dict(),
        "inclusion_error": fit.inclusion_error.to_dict(),
        "prior_inclusion": fit.prior_inclusion.to_dict(),
        "map_model": fit.map_model,
        "median_model": fit.median_model,
        "top": fit.top(10).to_dict("records"),
        "log_evidence": fit.log_evidence,
        "coefficients": coefficients,
        "warnings": [*fit.warnings, *cautions],
    }
