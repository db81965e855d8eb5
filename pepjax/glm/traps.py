"""The two traps of `LPEP` for counts, and the terms whose verdict each is likely to change.

A column's Bayes factor is about √(λ/I)·exp(z²/2), where I is its information and λ the prior's
precision, as the model's other coefficients leave it. So another λ′ would multiply the weight of a
model of k columns by (λ′/λ)^(k/2).

1. The prior's width is 1/√(mean count). With large counts any real effect lies in its tail, where
   λ is far smaller for every slope. Here λ′ is the constant model's.
2. δ is the number of rows, which in a table is the choice of whoever made it. Here λ′ is what
   δ = the number of events would give, which no regrouping changes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from pepjax.execution.backend import Scalar
from pepjax.glm.laplace import LaplaceRule
from pepjax.glm.mixing import Mixing

_LEAST_CHANGE = 0.15
"""In a probability that also crosses one half. Priors differ by less than this as a rule."""

_Terms = Bool[np.ndarray, " p"]


class Trapped(NamedTuple):
    in_the_tail: _Terms
    """Left out of the median model by the first trap."""
    by_few_rows: _Terms
    """Put in it by the second."""


def trapped_terms(
    rule: LaplaceRule,
    masks: Bool[np.ndarray, "p models"],
    log_weight: Float[np.ndarray, " models"],
    widths: Int[np.ndarray, " p"],
) -> Trapped:
    """Judged on the best models, with λ at the mode of the first."""
    data = rule.data
    ((_, columns),) = rule.by_size(np.repeat(masks[:, :1], widths, 0))
    beta = rule.fit(columns).beta
    ridge = rule.prior.pull(columns, beta).ridge[0]
    by_events = Mixing.build(data, max(data.totals[0], data.n)).pull(columns, beta).ridge[0]

    def crosses(other_ridge: Scalar, upwards: bool) -> _Terms:
        inclusion = masks @ softmax(log_weight)
        other = masks @ softmax(log_weight + widths @ masks / 2 * np.log(other_ridge / ridge))
        low, high = (inclusion, other) if upwards else (other, inclusion)
        return (low < 0.5) & (high >= 0.5) & (high - low > _LEAST_CHANGE)

    return Trapped(
        in_the_tail=crosses(max(rule.prior.ridge(data.intercept), ridge), upwards=True),
        by_few_rows=crosses(min(by_events, ridge), upwards=False),
    )
