"""Pictures of the posterior over models."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from pepjax.errors import InputError, whole_number
from pepjax.plot import style
from pepjax.posterior.fit import Fit

_PROBABILITY = "Posterior inclusion probability"


def inclusion(fit: Fit, ax: Axes | None = None) -> Axes:
    """Inclusion probabilities against their prior, with ±2 standard errors after sampling."""
    names, title = style.shown(fit.inclusion)
    ax = style.by_term(ax, names, title)
    rows = np.arange(len(names))
    ax.barh(rows, fit.inclusion[names], 0.7, color=style.COLOURS[5], label="posterior")
    ax.plot(fit.prior_inclusion[names], rows, "D", ms=3.5, color=style.RED, label="prior")
    if (error := fit.inclusion_error[names]).any():
        bars = {"fmt": "none", "ecolor": "black", "elinewidth": 1, "capsize": 2}
        ax.errorbar(fit.inclusion[names], rows, xerr=2 * error, label="±2 std. errors", **bars)  # type: ignore[arg-type]
    ax.set(xlim=(0, 1.01), xlabel="Inclusion probability")
    style.legend_above(ax, 3)
    return ax


def models(fit: Fit, count: int = 20, ax: Axes | None = None) -> Axes:
    """The terms of the best models. Each model is as wide as it is probable."""
    names, title = style.shown(fit.inclusion)
    top = fit.top(whole_number("count", count, 1))
    edges = np.append(0, top["probability"].cumsum())
    if edges[-1] == 0:  # too small for a float, in a vast space
        edges = np.linspace(0, np.finfo(float).eps, len(edges))
    holds = np.array([names.isin(terms) for terms in top["terms"]]).T
    ax, colours = style.by_term(ax, names, title), ListedColormap(["#EEEEEE", style.BLUE])
    rows = np.arange(len(names) + 1) - 0.5
    ax.pcolormesh(edges, rows, holds, cmap=colours, vmin=0, vmax=1, edgecolors="white", lw=0.4)
    ax.set(xlim=(0, edges[-1]), xlabel="Cumulative posterior probability (dark: the term is in)")
    is_wide = np.diff(edges) > edges[-1] / 28
    ranks = ax.secondary_xaxis("top", xlabel="Model, by rank")
    middles = (edges[1:] + edges[:-1]) / 2
    ranks.set_xticks(middles[is_wide], map(str, np.flatnonzero(is_wide) + 1), fontsize=8)
    return ax


def model_size(fit: Fit, ax: Axes | None = None) -> Axes:
    """The prior and posterior of the number of terms."""
    sizes = fit.model_size
    ax = style.panel(ax)
    if len(sizes) > 60:
        sizes = sizes.loc[: 2 * sizes.index[sizes["posterior"] > 1e-4].max() + 5]
    ax.bar(sizes.index, sizes["posterior"], color=style.COLOURS[5], label="posterior")
    ax.plot(sizes.index, sizes["prior"], "D-", ms=3.5, lw=1, color=style.RED, label="prior")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Number of terms", ylabel="Probability")
    style.legend_above(ax, 2)
    return ax


def comparison(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The table of `pepjax.compare`. A filled mark is a term of that prior's MAP model."""
    priors = table["inclusion"].columns
    names, title = style.shown(table["inclusion"].max(axis=1))
    ax = style.by_term(ax, names, title, 0.12 + 0.035 * len(priors))
    rows = np.arange(len(names))
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", lw=0, zorder=0)
    for j, prior in enumerate(priors):
        colour = style.COLOURS[j % len(style.COLOURS)]
        marker = style.MARKERS[j % len(style.MARKERS)]
        x = table["inclusion"][prior][names]
        y = rows + 0.8 * ((j + 0.5) / len(priors) - 0.5)
        ax.scatter(
            x,
            y,
            22,
            np.where(table["map"][prior][names], colour, "white"),
            marker=marker,
            edgecolors=colour,
        )
        ax.plot([], [], marker, color=colour, label=style.label(prior))
    ax.set(xlim=(-0.02, 1.02), xlabel=f"{_PROBABILITY} (filled: in the MAP model)")
    style.legend_above(ax, min(len(priors), 4), fontsize=9, columnspacing=1, handletextpad=0.1)
    return ax


def sensitivity(
    fits: Iterable[Fit] | Mapping[int, Fit] | pd.DataFrame, ax: Axes | None = None
) -> Axes:
    """Inclusion probabilities against n*: the table of `pepjax.sensitivity`, or some fits.

    A table of many data sets is drawn as their medians, with bands between their quartiles.
    """
    if not isinstance(fits, pd.DataFrame):
        listed = list(fits.values() if isinstance(fits, Mapping) else fits)
        fits = pd.DataFrame(
            [fit.inclusion for fit in listed], [f.training_rows.shape[-1] for f in listed]
        )
    if (fits := fits.dropna(how="all")).empty:
        raise InputError("sensitivity needs at least one fit.")
    table = fits.sort_index()
    ax = style.panel(ax, (7.2, 4.6))
    quartiles = []
    if table.index.nlevels > 1:
        by_size = table.groupby(level="n_star" if "n_star" in table.index.names else -1)
        table, *quartiles = (by_size.quantile(level) for level in (0.5, 0.25, 0.75))
    named = table.max().nlargest(15).index
    ends = table[named].iloc[-1].sort_values()
    steps = 0.04 * np.arange(len(ends))
    heights = np.maximum.accumulate(ends.to_numpy() - steps)  # labels keep their order, and apart
    heights = np.minimum(heights, 1.0 - steps[-1]) + steps
    if len(others := table.drop(columns=named).columns):
        ax.plot(table.index, table[others], color="#CCCCCC", lw=0.8)
    for j, (name, height) in enumerate(zip(ends.index, heights, strict=True)):
        colour = style.COLOURS[j % len(style.COLOURS)]
        marker = style.MARKERS[j % len(style.MARKERS)]
        ax.plot(table.index, table[name], marker=marker, ms=3, lw=1.1, color=colour)
        if quartiles:
            bounds = (each[name] for each in quartiles)
            ax.fill_between(table.index, *bounds, color=colour, alpha=0.12, lw=0)
        ax.annotate(
            style.label(name),
            (table.index[-1], ends[name]),
            (1.03, height),
            textcoords=("axes fraction", "data"),
            color=colour,
            fontsize=9,
            va="center",
            arrowprops={
                "arrowstyle": "-",
                "color": colour,
                "lw": 0.5,
                "ls": ":",
                "relpos": (0, 0.5),
            },
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Size of the imaginary sample, n*", ylabel=_PROBABILITY, ylim=(-0.02, 1.03))
    return ax
