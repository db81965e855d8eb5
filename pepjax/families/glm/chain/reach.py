"""Whether a posterior has modes that the joint chains' local moves would not reach.

One far value in a column can cause that in two ways. It may spread a model's posterior over very
different scales of β, even into separate modes. Or it may swamp the normal approximation, which
then proposes only tiny slopes for a term with a real effect.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.backend import logsumexp
from pepjax.families.glm.observations import Observations
from pepjax.families.glm.strata import stratify
from pepjax.search.space import ModelSpace

if TYPE_CHECKING:
    from pepjax.families.glm.laplace import LaplaceRule

_HEAVY_TAILED = 20.0
"""A kurtosis. Below it, no row has over √(20/n) of a column's sum of squares."""
_FAR = 3.0
_MOST_FAR_SHARE = 0.75
"""Values beyond so many sds must hold over this share of a column's sum of squares. With less, the
other rows keep the approximation's curvature right to within a factor of 4."""
_VALLEY = 3.0
"""In the log. A random walk in the scale of β seldom crosses a deeper one."""
_NEGLIGIBLE = 12.0
"""A further mode whose log mass is lower by this much holds under 1e-5 of a model's."""
_MOST_UNDERRATING = 2.5
"""In the log. A term that is underrated by less only comes in more slowly."""
_PLAIN_GAIN = 3.0
"""A term that seems to gain more comes in at once, however much it is underrated."""


def is_out_of_reach(
    rule: "LaplaceRule",
    space: ModelSpace,
    masks: Bool[np.ndarray, "models p"],
    gains: Float[np.ndarray, "models p"],
) -> bool:
    """Fits these models, and each with every heavy-tailed term that it lacks.

    gains: the log Bayes factors of those terms, by the approximation.
    """
    is_suspect = np.isin(np.arange(space.p), space.owners()[_has_far_values(rule.data)])
    model, term = np.nonzero(is_suspect & ~masks & np.isfinite(gains))
    larger = masks[model] | (term[:, None] == np.arange(space.p))
    is_allowed = space.log_prior(larger) > -np.inf
    model = model[is_allowed]
    term = term[is_allowed]

    fitted = np.vstack([masks, larger[is_allowed]])
    log_marginal = np.empty(len(fitted))
    is_spread = np.empty(len(fitted), bool)
    for places, columns in rule.by_size(np.asarray(space.columns(fitted.T))):
        strata = stratify(rule.data, rule.prior, columns)
        log_mass = np.asarray(strata.log_mass)
        is_spread[places] = strata.used > 1
        if _has_valley(log_mass).any():
            return True
        log_marginal[places] = logsumexp(log_mass, 1)

    seeming = gains[model, term]
    gain = log_marginal[len(masks) :] - log_marginal[model]
    underrating = gain - seeming
    # A slight effect in a model that is far behind the best can stand in for nothing there.
    is_behind = log_marginal[len(masks) :] < log_marginal.max() - _NEGLIGIBLE
    may_matter = ~is_behind | (gain > _NEGLIGIBLE)
    spreads = is_spread[len(masks) :] & ~is_spread[model]
    is_hidden = (underrating > _MOST_UNDERRATING) | spreads
    return bool((is_hidden & may_matter & (seeming < _PLAIN_GAIN)).any())


def _has_far_values(data: Observations) -> Bool[np.ndarray, " columns"]:
    """A column that is rarely other than 0 is heavy-tailed too, but has no effect to hide."""
    is_suspect = data.kurtosis[data.d0 : -1] > _HEAVY_TAILED
    columns = np.asarray(data.Z[data.d0 : -1])[is_suspect]
    is_far = abs(columns) > _FAR
    far_share = (is_far * columns**2) @ data.size / (columns**2 @ data.size)
    lowest = columns.min(1, where=~is_far, initial=np.inf)
    highest = columns.max(1, where=~is_far, initial=-np.inf)
    is_suspect[is_suspect] = (highest > lowest) & (far_share > _MOST_FAR_SHARE)
    return is_suspect


def _has_valley(log_mass: Float[np.ndarray, "models bands"]) -> Bool[np.ndarray, " models"]:
    """Whether the bands' masses fall, and then rise again to a mode that matters."""
    before = np.fmax.accumulate(log_mass, 1)
    after = np.fmax.accumulate(log_mass[:, ::-1], 1)[:, ::-1]
    is_deep = np.minimum(before, after) - log_mass > _VALLEY
    return (is_deep & (after > before - _NEGLIGIBLE)).any(1)
