"""The table of coefficients, as the command prints it and as a report shows it."""

import warnings

import pandas as pd

import pepjax
from pepjax.errors import AccuracyError
from pepjax.messages import message_of

_MOST_PRINTED = 60
"""Of coefficients: a tall terminal's worth, so that the summary above stays in reach."""


def averaged(fit: "pepjax.Fit") -> tuple[pd.DataFrame | None, list[str]]:
    """The table and its warnings. If it cannot be had, the selection still stands."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return fit.coef(signs=True), [message_of(each.message) for each in caught]
        except AccuracyError as fault:
            return None, [message_of(fault)]


def shown(table: pd.DataFrame, most: int) -> tuple[str, pd.DataFrame]:
    """A title, and the table; or, past `most` columns, the half as many that are most probable."""
    title = "Coefficients averaged over the models, with 95% intervals"
    if len(table) <= 1 + most:
        return title, table
    title += f" (the {most // 2} most probable of {len(table) - 1:,})"
    probable = (table.positive + table.negative)[1:].nlargest(most // 2).index
    return title, table.loc[[table.index[0], *probable]]


def as_text(table: pd.DataFrame) -> str:
    title, table = shown(table, _MOST_PRINTED)
    names = ["".join(each if each.isprintable() else " " for each in name) for name in table.index]
    width = max(map(len, names))
    header = "".join(f"{name:>12}" for name in table.columns[:4]) + "  P(> 0)  P(< 0)"
    lines = [title, f"  {'column':<{width}}{header}"]
    for name, (*values, positive, negative) in zip(names, table.to_numpy(), strict=True):
        figures = "".join(f"{value:12.4g}" for value in values)
        lines.append(f"  {name:<{width}}{figures}{positive:8.3f}{negative:8.3f}")
    return "\n".join(lines)
