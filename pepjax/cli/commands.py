"""What the commands do."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pepjax
from pepjax.atomic import atomic_file
from pepjax.cli.coefficients import as_text, averaged
from pepjax.cli.csv_output import print_csv
from pepjax.cli.settings import CHOICES, read_group_flags, read_setting, read_sizes
from pepjax.cli.summaries import read_summaries
from pepjax.data.formula import parse_formula
from pepjax.errors import InputError, probability, warn
from pepjax.families.catalogue import find_family
from pepjax.files.advice import Use
from pepjax.files.sheet import Hints, read_sheet, spellings
from pepjax.posterior.inputs import inputs_of

_NEW_ROLES = "weights", "trials", "offset", "cluster"
"""What `predict` has flags for."""


def run_select(
    as_json: bool,
    coefficients: bool,
    save: Path | None,
    report: Path | None,
    leave_one_out: Path | None,
    **options: Any,
) -> None:
    data, keywords = _read_selection(**options)
    fit = pepjax.select(*data, **keywords)
    if save is not None:
        fit.save(save)
    if not as_json:
        print(fit, flush=True)
    table, cautions = averaged(fit) if coefficients else (None, [])
    warn(cautions)
    if as_json:
        print(json.dumps(_as_json(fit, table, cautions), indent=2, allow_nan=False), flush=True)
    elif table is not None:
        print("\n" + as_text(table), flush=True)
    if leave_one_out is not None:
        text = fit.leave_one_out().to_csv(lineterminator="\n")
        with atomic_file(leave_one_out) as stream:
            stream.write(text.encode())
    if report is not None:
        from pepjax.cli.report import report_page

        page = report_page(fit, options["file"].name)
        with atomic_file(report) as stream:
            stream.write(page.encode(errors="replace"))


def run_sensitivity(n_star: tuple[str, ...], plot: Path | None, **options: Any) -> None:
    sizes = read_sizes(",".join(n_star)) if n_star else None
    data, keywords = _read_selection(**options)
    table = pepjax.sensitivity(*data, n_star=sizes, **keywords)
    print_csv(table.reset_index(allow_duplicates=True))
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
    kind: str | None,
    times: tuple[float, ...],
    cache: str | None,
    **options: Any,
) -> None:
    if kind != "none":
        probability("--level", level)
    loaded = pepjax.load(fit)
    named = {role: options[role] for role in _NEW_ROLES if options[role]}
    loaded._problem.family.require_roles(named)
    sheet = read_sheet(file, _hints(options))
    sheet.require(named.values())
    used, numbers, labels = inputs_of(loaded, sheet.columns, named)
    use = Use(numbers=numbers, needed=used, has_factor_flag=False)
    new = sheet.frame(used, labels, use)
    if cache:
        pepjax.use_compilation_cache(cache)
    kind = kind or ("mean" if loaded._problem.family.is_survival else "observation")
    if times:
        curves = loaded.survival(new, times, level, using, offset=named.get("offset"))
        table = curves.reset_index("time")
    elif kind == "none":
        given = {role: named[role] for role in ("offset", "cluster") if role in named}
        table = pd.DataFrame({"mean": loaded.predict(new, using, **given)})
    else:
        table = loaded.predict_interval(new, level, kind, using, **named)
    print_csv(table)


def _read_selection(
    file: Path,
    response: str | None,
    formula: str | None,
    drop: tuple[str, ...],
    factor: tuple[str, ...],
    weights: str | None,
    cache: str | None,
    z_scores: Path | None = None,
    n: int = 0,
    **options: Any,
) -> tuple[tuple[Any, Any], dict[str, Any]]:
    """The data and the keywords for `select`."""
    hints = _hints(options)
    options |= {name: read_setting(name, options[name]) for name in CHOICES if options[name]}
    options["groups"] = read_group_flags(options["groups"])
    if z_scores is not None:
        summaries = read_summaries(file, z_scores, n, drop, hints)
        if cache:
            pepjax.use_compilation_cache(cache)
        return (summaries, None), options | {"weights": weights}
    cluster = [*filter(None, [options.get("cluster")])]
    sheet = read_sheet(file, hints, [*drop, *factor, *cluster])
    beside = [
        *filter(None, (options.get("trials"), options.get("offset"), options.get("event"))),
        *cluster,
    ]
    sheet.require([*drop, *beside, *filter(None, (response, weights))])
    if response in beside:
        raise InputError(f"{response!r} is the response, so it cannot stand beside it too.")
    asked = {*factor, *beside, *options["always"], *_written(sheet.index_names, formula or "")}
    aside = {*drop, weights, *set(sheet.index_names) - asked} - {response, *beside}
    names = [name for name in sheet.columns if name not in aside]
    used, use = _use(names, response, formula, weights, options["missing"])
    family = find_family(options.get("family", "gaussian"))
    if family.takes_labels and not options["trials"]:  # the response may be labels
        use = use._replace(numbers={*use.numbers} & {weights})
    use = use._replace(
        terms={*use.terms} - {*beside},
        numbers={*use.numbers, *beside} - {*cluster},
        needed={*use.needed, *beside},
    )
    wanted = [*dict.fromkeys([*used, *beside]), *filter(None, [weights])]
    frame = sheet.frame(wanted, [*factor, *cluster, *_clusters(formula, names)], use)
    options["weights"] = None if weights is None else frame[weights]
    frame = frame.reindex(columns=names)  # a formula may subtract those that were not read
    data = (formula, frame) if response is None else (frame.drop(columns=response), frame[response])
    if cache:
        pepjax.use_compilation_cache(cache)
    return data, options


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


def _clusters(formula: str | None, names: list[str]) -> list[str]:
    """The column of any (1 | g), which is read as it is written."""
    source = None if formula is None else parse_formula(formula, names).beside.get("cluster")
    return [] if source is None else source.columns(names)


def _written(names: Iterable[str], formula: str) -> set[str]:
    """Those that the formula names, and does not merely reach through its dot."""
    return {
        name
        for name in names
        if name in formula and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula)
    }


def _as_json(
    fit: "pepjax.Fit", table: pd.DataFrame | None, cautions: list[str]
) -> Mapping[str, Any]:
    def finite(table: pd.DataFrame) -> pd.DataFrame:
        """JSON has no infinity, which an sd or an effective sample size may be."""
        return table.astype(object).where(~table.isin([math.inf]), None)

    return {
        "inclusion": fit.inclusion.to_dict(),
        "inclusion_error": fit.inclusion_error.to_dict(),
        "prior_inclusion": fit.prior_inclusion.to_dict(),
        "map_model": fit.map_model,
        "median_model": fit.median_model,
        "top": finite(fit.top(10)).to_dict("records"),
        "log_evidence": fit.log_evidence,
        "coefficients": None if table is None else finite(table).to_dict("index"),
        "warnings": [*fit.warnings, *cautions],
    }
