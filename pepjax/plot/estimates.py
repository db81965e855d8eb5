"""Pictures of the coefficients and of the fit."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from pepjax.data.names import term_mask
from pepjax.errors import InputError, warn, whole_number
from pepjax.plot import style
from pepjax.posterior.fit import Fit
from pepjax.posterior.using import Using

_MOST_PANELS = 16
_MOST_POINTS = 5000
"""More would not be legible on a page."""


def coefficients(
    fit: Fit, terms: str | Iterable[str] | None = None, using: Using = "average"
) -> Figure:
    """Each column's posterior: a bar for its mass at zero, and a curve as high as the rest.

    terms: by default all, or those of the 16 most probable columns.
    """
    law = fit._posteriors(using)
    recipe = fit._problem.design.recipe
    names = recipe.columns()
    first = int(fit._problem.family.has_intercept)
    inclusion = law.mass()[first:]
    if terms is None:
        chosen = np.sort(np.argsort(-inclusion, kind="stable")[:_MOST_PANELS])
    else:
        chosen = np.flatnonzero(np.repeat(term_mask(fit._problem.names, terms), recipe.widths()))
    if not chosen.size:
        raise InputError("terms is empty. Name at least one.")
    longest = max(len(style.label(names[column])) for column in chosen)
    across = min(len(chosen), 4 if longest <= 24 else 3)
    down = -(-len(chosen) // across)
    size = 0.8 + max(2.1, 0.068 * longest) * across, 0.8 + 1.6 * down
    figure, axes = style.panels(down, across, size)
    for ax, column in zip(axes, chosen, strict=False):
        mean, sd = law.slab(first + column)
        ax.plot([0, 0], [0, 1 - inclusion[column]], color=style.RED, lw=3, solid_capstyle="butt")
        if mean.size:
            grid = np.linspace(
                np.quantile(mean - 3.2 * sd, 0.1), np.quantile(mean + 3.2 * sd, 0.9), 200
            )
            density = (np.exp(-(((grid[:, None] - mean) / sd) ** 2) / 2) / sd).sum(1)
            height = inclusion[column] * density / density.max()
            ax.fill_between(grid, height, color=style.COLOURS[5], alpha=0.5, lw=0)
            ax.plot(grid, height, color=style.BLUE, lw=1.2)
        ax.set_title(style.label(names[column]), fontsize=9)
        ax.set(ylim=(0, 1.05), yticks=[0, 0.5, 1])
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.tick_params(labelsize=8)
    for ax in axes[len(chosen) :]:
        ax.remove()
    figure.supxlabel("Coefficient (bar: mass at zero)", fontsize=10)
    figure.supylabel("Probability", fontsize=10)
    if terms is None and len(chosen) < len(names):
        figure.suptitle(f"The {len(chosen)} most probable of {len(names):,} columns", fontsize=10)
    return figure


def residuals(fit: Fit, using: Using = "average") -> Figure:
    """The response and the residuals against the fitted values, and a normal quantile plot."""
    family = fit._problem.family
    if family.is_survival:
        raise InputError("Censored times have no plain residuals. Use plot.survival.")
    if family.binning is not None:
        raise InputError(
            f"The residuals of a {family.name} response are not meant to be normal. Use "
            "plot.calibration."
        )
    design = fit._problem.design
    design.require_rows("A residual")
    fitted = fit.predict(using=using)
    weights = fit._new_data(fit._posteriors(using), None, weights=None).beside.get("weights", 1.0)
    residual = (design.y - fitted) * np.sqrt(weights)
    name = "Residual" if design.beside("weights") is None else "Weighted residual"
    quantiles = ndtri((np.arange(len(fitted)) + 0.5) / len(fitted))
    some = np.unique(np.linspace(0, len(fitted) - 1, _MOST_POINTS).astype(int))
    figure, (left, middle, right) = style.panels(1, 3, (9.6, 3.2))
    dots = {"marker": "o", "ms": 3.5, "ls": "", "color": style.BLUE, "alpha": 0.7, "mew": 0}
    left.plot(fitted[some], design.y[some], **dots)  # type: ignore[arg-type]
    middle.plot(fitted[some], residual[some], **dots)  # type: ignore[arg-type]
    right.plot(quantiles[some], np.sort(residual)[some], **dots)  # type: ignore[arg-type]
    left.axline((fitted.mean(), fitted.mean()), slope=1, color=style.GREY, lw=1)
    middle.axhline(0, color=style.GREY, lw=1)
    right.axline((0, residual.mean()), slope=residual.std(), color=style.GREY, lw=1)
    left.set(xlabel="Fitted value", ylabel=style.label(design.response_name))
    middle.set(xlabel="Fitted value", ylabel=name)
    right.set(xlabel="Normal quantile", ylabel=name)
    if some.size < len(fitted):
        figure.suptitle(f"{some.size:,} of {len(fitted):,} rows", fontsize=10)
    return figure


def survival(
    fit: Fit,
    new: Any = None,
    using: Using = "average",
    *,
    level: float = 0.95,
    offset: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The curves of `Fit.survival`, each in the band of its intervals: up to seven of them."""
    with warnings.catch_warnings():  # a stratum's curve is level past its last time, as is usual
        warnings.filterwarnings("ignore", "No row was followed")
        table = fit.survival(new, None, level, using, offset=offset)
    times = table.index.unique("time")
    rows = table.index.get_level_values("row")[:: times.size]
    curves = table.to_numpy().reshape(rows.size, times.size, 3)
    ax = style.panel(ax)
    for row, curve, colour in zip(rows, curves, style.COLOURS, strict=False):
        mean, lower, upper = np.insert(curve, 0, 1.0, 0).T
        steps = np.append(0.0, times)
        ax.step(steps, mean, where="post", color=colour, lw=1.4, label=style.label(row))
        ax.fill_between(steps, lower, upper, step="post", color=colour, alpha=0.18, lw=0)
    ax.set(xlabel=style.label(fit._problem.design.response_name), ylabel="Probability of survival")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    if rows.size > 1:
        is_cut = rows.size > len(style.COLOURS)
        ax.legend(frameon=False, title=f"The first of {rows.size:,}" if is_cut else None)
    return ax


def calibration(
    fit: Fit,
    new: Any = None,
    y: Any = None,
    using: Using = "average",
    *,
    bins: int = 10,
    trials: Any = None,
    offset: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted probabilities or counts, with rows binned by their prediction.

    The bars are 95% Jeffreys intervals, widened for any dispersion.

    new, y: held-out rows, a fairer test than the data's own.
    """
    design = fit._problem.design
    binning = fit._problem.family.binning
    if binning is None:
        other = "survival" if fit._problem.family.is_survival else "residuals"
        raise InputError(f"calibration is for a binary response or counts. Use plot.{other}.")
    if (new is None) != (y is None):
        raise InputError("Give both new and y, or neither.")
    bins = whole_number("bins", bins, 1)
    law = fit._posteriors(using)
    rows = fit._new_data(law, new, trials=trials, offset=offset)
    predicted, cautions = law.predict(rows)
    warn(rows.cautions + cautions)
    frequency = design.beside("weights") if new is None else None
    frequency = np.ones(predicted.size) if frequency is None else frequency[rows.is_complete]
    y = frequency * (design.y[rows.is_complete] if y is None else fit._new_responses(y, new, rows))
    trials = frequency * rows.beside.get("trials", 1.0)
    # Equal predictions share a bin.
    edges = np.quantile(predicted, np.arange(1, bins) / bins, method="inverted_cdf", weights=trials)
    which = np.unique(edges.searchsorted(predicted), return_inverse=True)[1]
    size, events, expected = (np.bincount(which, each) for each in (trials, y, trials * predicted))
    of_rows = binning.inflation(predicted, law.parameter_summary(0.5)[0]) * trials * predicted
    inflation = np.fmax(np.bincount(which, of_rows) / np.where(expected > 0, expected, np.inf), 1)
    ends = binning.interval(events / inflation, size / inflation, np.array([[0.025], [0.975]]))
    ax = style.panel(ax, (4.4, 4.2))
    ax.axline((0, 0), slope=1, color=style.GREY, lw=1)
    ax.vlines(expected / size, *ends, color=style.COLOURS[5], lw=2)
    ax.plot(expected / size, events / size, "o", color=style.BLUE, ms=5, clip_on=False)
    top = min(1.05 * max(ends.max(), (expected / size).max()), binning.largest)
    ax.set(xlabel=f"Predicted {binning.predicted}", ylabel=f"Observed {binning.observed}")
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax
