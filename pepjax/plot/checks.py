"""Whether the model fits: each row against what the others predict of it."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from pepjax.errors import InputError
from pepjax.plot import style
from pepjax.posterior.fit import Fit
from pepjax.posterior.using import Using

_LEVEL = 0.05
_MOST_NAMED = 8
_MOST_POINTS = 5000
"""More would not be legible. Those at the two ends are always among them."""


def leave_one_out(fit: Fit, using: Using = "average") -> Figure:
    """The `z` of `Fit.leave_one_out` by row, and against normal quantiles.

    If the model is right, all rows lie between the dashed lines 95% of the time, and each quantile
    lies in the band 95% of the time. Rows past the lines are outliers, and are named. A curve that
    leaves the band shows skewed or heavy-tailed errors.
    """
    table = fit.leave_one_out(using).dropna()
    if table.empty:
        raise InputError("No row has a leave-one-out value, so there is nothing to draw.")
    z = table["z"].to_numpy()
    n = z.size
    order = np.argsort(z, kind="stable")
    ends = np.arange(min(n, _MOST_POINTS // 10))
    evenly = np.linspace(0, n - 1, _MOST_POINTS - 2 * ends.size).astype(int)
    ranks = np.unique(np.concatenate([ends, evenly, n - 1 - ends]))
    shown = order[ranks]
    bound = -ndtri(_LEVEL / 2 / n)  # Bonferroni's

    figure, (left, right) = style.panels(1, 2, (9.0, 3.6))
    dots = {"marker": "o", "ms": 3.5, "ls": "", "color": style.BLUE, "alpha": 0.7, "mew": 0}
    left.plot(table.index[shown], z[shown], **dots)  # type: ignore[arg-type]
    left.axhline(0, color=style.GREY, lw=1)
    for side in -bound, bound:
        left.axhline(side, color=style.RED, lw=1, ls="--")
    outliers = np.argsort(-abs(z))[: min((abs(z) > bound).sum(), _MOST_NAMED)]
    for place, (row, height) in enumerate(table["z"].iloc[outliers].items()):
        side, align = ((4, "left"), (-4, "right"))[place % 2]  # so that near ones stay apart
        left.plot(row, height, "o", ms=4.5, color=style.RED)
        left.annotate(
            str(row), (row, height), (side, -3), textcoords="offset points", fontsize=8, ha=align
        )
    left.set(xlabel="Row, from 0", ylabel="Leave-one-out z")

    # The order statistics of uniform variables have Beta laws.
    levels = np.array([[_LEVEL / 2], [0.5], [1 - _LEVEL / 2]])
    lower, median, upper = ndtri(betaincinv(ranks + 1, n - ranks, levels))
    right.fill_between(median, lower, upper, color=style.COLOURS[5], alpha=0.3, lw=0)
    right.axline((0, 0), slope=1, color=style.GREY, lw=1)
    right.plot(median, z[shown], **dots)  # type: ignore[arg-type]
    right.set(xlabel="Normal quantile, with a 95% band", ylabel="Leave-one-out z")
    if shown.size < n:
        figure.suptitle(f"{shown.size:,} of {n:,} rows", fontsize=10)
    return figure
