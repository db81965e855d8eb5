"""The two traps of `LPEP` for counts, and the terms whose verdict each is likely to change.

A column's Bayes factor is about √(λ/I)·exp(z²/2), where I is its information and λ the prior's
precision, as the model's other coefficients leave it. So another λ′ would multiply the weight of a
model of k columns by (λ′/λ)^(k/2).

1. The prior's width is 1/√(mean count). With large counts any real effect lies in its tail, where
   λ is far smaller for every slope. Here λ′ is the constant model's.
2. δ is the number of rows, which in a table is the choice of whoever made it. Here λ′ is what
   δ = the number of events would give, which no regrouping changes.
"""

import numpy as np
from scipy.special import softmax

from pepjax.data.design import Design
from pepjax.data.names import listing
from pepjax.execution.backend import Scalar
from pepjax.families.glm.mixing import Mixing
from pepjax.families.glm.regression import GLMRegression
from pepjax.messages import Call, Option
from pepjax.priors.lpep import LPEP
from pepjax.search.base import Models

_LEAST_CHANGE = 0.15
"""In a probability that also crosses one half. Priors differ by less than this as a rule."""


def trap_cautions(regression: GLMRegression, best: Models) -> list[str]:
    """Judged on the best models, with λ at the mode of the first."""
    problem = regression.problem
    prior = problem.prior
    if not isinstance(prior, LPEP):
        return []
    data = regression.observations
    events = data.y.sum()
    ((_, columns),) = regression.whole_rule.by_size(problem.columns(best.mask[:, :1]))
    beta = regression.whole_rule.fit(columns).beta
    mixing = Mixing.build(data, prior.power(problem.statistics.reference))
    ridge = mixing.pull(columns, beta).ridge[0]

    def inclusion(other_ridge: Scalar) -> np.ndarray:
        sizes = problem.columns(best.mask).sum(0)
        return np.asarray(
            best.mask @ softmax(best.log_weight + sizes / 2 * np.log(other_ridge / ridge))
        )

    def crossing(low: np.ndarray, high: np.ndarray) -> str:
        crosses = (low < 0.5) & (high >= 0.5) & (high - low > _LEAST_CHANGE)
        return listing(problem.terms(crosses, always=False))

    found = []
    in_the_tail = crossing(inclusion(ridge), inclusion(max(mixing.ridge(data.intercept), ridge)))
    if in_the_tail:
        found.append(
            f"With a mean count of {events / data.n:.3g} the prior is narrow, and the larger "
            "effects lie in its tail, where it is much harder on every other term. That is likely "
            f"to be why {in_the_tail} fell below one half. Check with "
            + Option("prior", Call("BIC"))
            + " or "
            + Option("prior", Call("GPrior"))
            + "."
        )
    by_events = Mixing.build(data, max(events, data.n)).pull(columns, beta).ridge[0]
    by_few_rows = crossing(inclusion(min(by_events, ridge)), inclusion(ridge))
    if by_few_rows and prior.delta is None and _is_table(problem.design):
        found.append(
            f"The prior's δ is the number of rows, {data.n:,.0f}, so it depends on how finely the "
            f"{events:,.0f} events were tabulated. With δ as the number of events, {by_few_rows} "
            f"would probably fall below one half. Check with "
            + Option("prior", Call("LPEP", f"delta={events:.0f}"))
            + "."
        )
    return found


def _is_table(design: Design) -> bool:
    """Whether rows look like groups: they have exposures, or every column has few values."""
    distinct = 1 + (np.diff(np.sort(design.X, 0), axis=0) > 0).sum(0)
    return design.beside("offset") is not None or bool(2 * distinct.max() <= design.n)
