"""What the pictures share: colours, labels and frames."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
"""Okabe and Ito's, which colour-blind readers can tell apart."""
BLUE, RED = COLOURS[:2]
GREY = "#8C8C8C"
MARKERS = "osD^v<>PX*"

_MOST_TERMS = 60
_LONGEST = 44
"""The rows of one axis, and the characters of a label, that stay legible."""


def label(name: object) -> str:
    """A name as plain text, shortened in the middle so that both of its ends show."""
    text = " ".join(str(name).split())
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return text.replace("$", r"\$")


def shown(inclusion: pd.Series) -> tuple[pd.Index, str]:
    """The terms that fit on a page, in their own order, and an axis label that says if not all."""
    kept = inclusion.index[inclusion.rank(method="first", ascending=False) <= _MOST_TERMS]
    is_cut = len(kept) < len(inclusion)
    return kept, f"The {len(kept)} most probable of {len(inclusion):,} terms" if is_cut else "Term"


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def panel(ax: Axes | None, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    return panels(1, 1, size)[1][0] if ax is None else ax


def by_term(ax: Axes | None, names: Iterable[Any], title: str, spacing: float = 0.2) -> Axes:
    """A panel with one row a term, the first at the top."""
    labels = [label(name) for name in names]
    ax = panel(ax, (5.8 + 0.07 * max(map(len, labels)), 1.5 + spacing * len(labels)))
    ax.set_yticks(range(len(labels)), labels, fontsize=9)
    ax.set(ylim=(len(labels) - 0.5, -0.5), ylabel=title)
    return ax


def legend_above(ax: Axes, columns: int, **options: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, **options)
