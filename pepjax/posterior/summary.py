"""The summary of a fit, as text and as HTML."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

_WIDTH = 100
"""Of wrapped text, in characters."""
_MOST_TERMS = 60
"""About a screen. Of more terms, only the most probable are shown."""
_BAR = 20
"""The characters that stand for a probability of 1."""

_MODELS = "Most probable models (log BF is against the model without optional terms)"
COLLINEAR = "Collinear terms, which can stand in for each other: the probability that any is in"
CORRELATED = "Sets of correlated terms that hold an effect, though each term alone is in doubt"
_MEDIAN = "Median model (terms at least 50% probable)"

_Sets = list[tuple[tuple[str, ...], float]]
"""Sets of several terms, each with a lower bound on the probability that any of them is in."""


class Report(NamedTuple):
    """What a summary says."""

    facts: dict[str, str]
    terms: pd.DataFrame
    """prior_inclusion, inclusion and inclusion_error, by term."""
    sets: dict[str, _Sets]
    """By heading."""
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
        *(_set_lines(title, sets) for title, sets in report.sets.items()),
        _models(report.models),
        [_wrap(f"{_MEDIAN}: ", _model(report.median_model), 2)],
    ]
    if report.warnings:
        sections.append(["Warnings", *(_wrap("  - ", warning) for warning in report.warnings)])
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def as_html(report: Report) -> str:
    """The report for a notebook or a page. Every name is escaped."""
    title, terms = _shown(report.terms)
    is_sampled = bool(terms["inclusion_error"].any())
    by_term = [
        [name, f"{prior:.3f}", f"{posterior:.3f}", *[f"{error:.4f}"] * is_sampled]
        for name, (prior, posterior, error) in zip(terms.index, terms.to_numpy(), strict=True)
    ]
    by_model = [
        [
            _model(each["terms"]),
            f"{each['probability']:.4f}",
            f"{each['log_bf']:.2f}",
            f"{each['r2']:.4f}",
        ]
        for each in report.models.to_dict("records")
    ]
    parts = [
        html_table("Bayesian variable selection", [], report.facts.items(), "left"),
        *(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in report.warnings),
        html_table(title, ["term", "prior", "posterior", *["std. error"] * is_sampled], by_term),
        *(
            html_table(heading, ["terms", "probability"], _set_rows(sets))
            for heading, sets in report.sets.items()
        ),
        html_table(_MODELS, ["terms", "probability", "log BF", "R²"], by_model),
        f"<p><b>{_MEDIAN}:</b> {html.escape(_model(report.median_model))}</p>",
    ]
    return "<div>\n" + "\n".join(parts) + "\n</div>"


def html_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], align: str = "right"
) -> str:
    """A table of text, escaped, whose first column names the rows."""

    def line(cells: Sequence[str], tag: str) -> str:
        styles = ["left", *[align] * (len(cells) - 1)]
        each = zip(styles, map(html.escape, cells), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in each)
            + "</tr>"
        )

    lines = [*([line(header, "th")] if header else []), *(line(row, "td") for row in rows)]
    return f"<p><b>{html.escape(title)}</b></p>\n<table>\n" + "\n".join(lines) + "\n</table>"


def _set_lines(title: str, sets: _Sets) -> list[str]:
    lines = [_wrap(f"  {probability:>11}  ", terms) for terms, probability in _set_rows(sets)]
    return [title, "  probability  terms", *lines]


def _set_rows(sets: _Sets) -> list[tuple[str, str]]:
    def named(terms: Sequence[str]) -> str:
        if len(terms) <= _MOST_TERMS:
            return _model(terms)
        shown = _MOST_TERMS // 2
        return f"{_model(terms[:shown])} and {len(terms) - shown:,} more"

    return [(named(terms), f"≥ {int(100 * each) / 100:.2f}") for terms, each in sets]


def _shown(terms: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    title = "Probability that each term is in the model"
    if len(terms) <= _MOST_TERMS:
        return title, terms
    title += f" (the {_MOST_TERMS // 2} most probable of {len(terms):,})"
    return title, terms.nlargest(_MOST_TERMS // 2, "inclusion")


def _terms(terms: pd.DataFrame) -> list[str]:
    title, terms = _shown(terms)
    terms = terms.rename(index=_printable)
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
    lines = [_MODELS, "  probability     log BF      R²  terms"]
    for model in models.to_dict("records"):
        figures = f"  {model['probability']:11.4f}  {model['log_bf']:9.2f}  {model['r2']:6.4f}  "
        lines.append(_wrap(figures, _model(model["terms"])))
    return lines


def _model(terms: Sequence[str]) -> str:
    return ", ".join(terms) or "(intercept only)"


def _printable(text: str) -> str:
    """Without the control characters that a name from a file could send to a terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def _wrap(lead: str, text: str, indent: int | None = None) -> str:
    hanging = " " * (len(lead) if indent is None else indent)
    return textwrap.fill(
        _printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )
