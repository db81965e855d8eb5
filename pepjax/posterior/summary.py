"""The printed summary of a fit."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

_WIDTH = 100
_MOST_TERMS = 60
_BAR = 20


class Report(NamedTuple):
    """What a summary says."""

    facts: dict[str, str]
    terms: pd.DataFrame
    """prior_inclusion, inclusion and inclusion_error, by term."""
    models: pd.DataFrame
    median_model: tuple[str, ...]
    warnings: tuple[str, ...]


def as_text(report: Report) -> str:
    """The report for a terminal."""
    label = max(map(len, report.facts)) + 2
    sections = [
        ["Bayesian variable selection"]
        + [_wrap(f"  {name:<{label}}", text) for name, text in report.facts.items()],
        _terms(report.terms),
        _models(report.models),
        [_wrap("Median model (terms at least 50% probable): ", _model(report.median_model), 2)],
    ]
    if report.warnings:
        sections.append(["Warnings", *(_wrap("  - ", warning) for warning in report.warnings)])
    return "\n\n".join("\n".join(lines) for lines in sections)


def _terms(terms: pd.DataFrame) -> list[str]:
    title = "Probability that each term is in the model"
    if len(terms) > _MOST_TERMS:
        title += f" (the {_MOST_TERMS // 2} most probable of {len(terms):,})"
        terms = terms.nlargest(_MOST_TERMS // 2, "inclusion")
    is_sampled = terms["inclusion_error"].any()
    width = max(len("term"), *map(len, terms.index))
    lines = [
        title,
        f"  {'term':<{width}}  prior  posterior" + ("  std. error" if is_sampled else ""),
    ]
    for name, (prior, posterior, error) in zip(terms.index, terms.to_numpy(), strict=True):
        line = f"  {name:<{width}}  {prior:5.3f}  {posterior:9.3f}"
        line += f"  {error:10.4f}" if is_sampled else ""
        lines.append(f"{line}  {'#' * round(_BAR * posterior)}".rstrip())
    return lines


def _models(models: pd.DataFrame) -> list[str]:
    lines = ["Most probable models", "  probability     log BF      R²  terms"]
    for model in models.to_dict("records"):
        figures = f"  {model['probability']:11.4f}  {model['log_bf']:9.2f}  {model['r2']:6.4f}  "
        lines.append(_wrap(figures, _model(model["terms"])))
    return lines


def _model(terms: Sequence[str]) -> str:
    return ", ".join(terms) or "(intercept only)"


def _wrap(lead: str, text: str, indent: int | None = None) -> str:
    hanging = " " * (len(lead) if indent is None else indent)
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )
