"""Whether the chains have mixed."""

import numpy as np
from matplotlib.figure import Figure

from pepjax.plot import style
from pepjax.posterior.fit import Fit
from pepjax.search.base import WORST_R_HAT
from pepjax.search.models import places

_TRACES = 4
_MOST_TERMS = 300
"""More lines than these could not be told apart."""
"""Of more terms, those are shown on which the chains disagree, and those most in doubt."""


def chains(fit: Fit) -> Figure:
    """Traces of a few chains, each chain's estimates against the pooled ones, and R-hat."""
    run = fit._chains()
    shown = np.sort(np.argsort(abs(run.inclusion - 0.5) - (run.r_hat > WORST_R_HAT))[:_MOST_TERMS])
    pooled = run.inclusion[shown]
    masks = run.holds(shown)
    weight = run.weight
    sizes = run.sizes()
    figure, (posterior, size, agreement, r_hat) = style.panels(2, 2, (9, 6))
    for chain, colour in zip(range(min(weight.shape[1], _TRACES)), style.COLOURS, strict=False):
        some = places(weight[:, chain], (np.arange(200) + 0.5) / 200)  # thinned by weight
        steps = run.iteration[some]
        name = f"chain {chain + 1}"
        terms = sizes[some, chain] + (~fit._problem.is_free).sum()
        posterior.plot(steps, run.log_weight[some, chain], color=colour, lw=0.6, label=name)
        size.plot(steps, terms, color=colour, lw=0.6)
    style.legend_above(posterior, _TRACES, fontsize=8, columnspacing=1)
    posterior.set(xlabel="Iteration", ylabel="log (prior × Bayes factor)")
    size.set(xlabel="Iteration", ylabel="Number of terms")

    own = np.einsum("dc,dcp->pc", weight, masks) / np.maximum(weight.sum(0), np.finfo(float).tiny)
    agreement.plot(
        np.repeat(pooled, own.shape[1]), own.ravel(), ".", ms=3, color=style.BLUE, alpha=0.4
    )
    agreement.axline((0, 0), slope=1, color=style.GREY, lw=1)
    agreement.set(xlabel="Inclusion probability, all chains", ylabel="The same, each chain alone")
    r_hat.plot(pooled, run.r_hat[shown], "o", ms=4, color=style.BLUE)
    r_hat.axhline(WORST_R_HAT, color=style.RED, lw=1, ls="--", label="level of the warning")
    r_hat.legend(frameon=False, fontsize=9, loc="center right")
    r_hat.set(xlabel="Inclusion probability, all chains", ylabel="Split R-hat")
    return figure
