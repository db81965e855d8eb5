"""Rao's score test for adding each of many terms to fitted models, as a few matrix products.

With g a term's gradient and I its information, both given the model's own columns, one Newton step
would gain S/2, for S = gᵀI⁻¹g.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.execution.memory import NUMBER
from pepjax.families.glm.likelihood import sum_rows
from pepjax.families.glm.newton import Pull
from pepjax.families.glm.observations import Beta, Columns, Observations, Rows
from pepjax.numerics import linalg
from pepjax.numerics.arrays import diagonal_matrix
from pepjax.numerics.neighbourhood import Terms, eliminate

_LEAST_PIVOT = 1e-6
"""A column that keeps less than this share of the intercept's information may be collinear."""

Added = Int[Array, " added"] | slice
"""Some rows of `Observations.Z`."""
_ByTerm = Float[Array, "models terms"]


class Additions(NamedTuple):
    score: _ByTerm
    """S."""
    surprise: _ByTerm
    """As in `Preview`."""
    log_information: _ByTerm
    """log |I|."""
    root: Float[Array, "models slots slots"]
    """The lower Cholesky factor of the models' own information."""


def additions(
    data: Observations,
    columns: Columns,
    beta: Beta,
    added: Added,
    terms: Terms,
    pull: Pull | None = None,
) -> Additions:
    """The tests for the terms that the `added` columns make up.

    pull: a prior's. Its ridge acts as that much more weight, spread over the rows.
    """
    models, slots = columns.ids.shape
    ridge, towards = (0.0, 0.0) if pull is None else (each[:, None] / data.n for each in pull[1:3])
    is_coefficient = data.is_coefficient(columns)

    def of_rows(rows: Rows) -> tuple[Array, ...]:
        own = rows.design(columns)
        new = rows.Z[added]
        eta = (beta[:, None] @ own)[:, 0]
        found = data.expansion(rows, rows.shifted(eta), beta)
        weight = (found.variance + ridge) * rows.size
        fitted = (found.mean + ridge * eta - towards) * rows.size
        left = xp.concatenate([own * weight[:, None], fitted[:, None]], 1)
        across = (left.reshape(-1, rows.size.size) @ new.T).reshape(models, slots + 1, -1)
        return left @ own.mT, across, weight @ xp.multiply(*terms.sides(new.T))

    within, across, blocks = sum_rows(of_rows, data, NUMBER * beta.size / 2)
    root = linalg.cholesky(within[:, :-1] + diagonal_matrix(~is_coefficient))
    whiten = linalg.invert_upper(root.mT).mT
    loadings = whiten @ across[:, :-1]
    own_gradient = whiten @ (data.totals[columns.ids] - within[:, -1])[..., None]
    gradient = data.totals[added] - across[:, -1] - (own_gradient.mT @ loadings)[:, 0]
    score, log_information, least = _by_term(terms, blocks, loadings, gradient)

    # Where a term moves η far, in the few rows that it rests on, S may be only half of the
    # likelihood ratio statistic. So it is for an indicator of rows without events.
    total = within[:, :1, 0]
    kurtosis = data.fourth_moments(added)[terms.columns].max(
        1, where=terms.columns >= 0, initial=1.0
    )
    surprise = score * (1 + xp.minimum(score * kurtosis / total, 1.0))
    own_least = xp.where(is_coefficient, xp.linalg.diagonal(root) ** 2, np.inf).min(1)
    is_sound = (xp.minimum(least, own_least[:, None]) > _LEAST_PIVOT * total) & (surprise >= 0)
    return Additions(score, xp.where(is_sound, surprise, np.inf), log_information, root)


def log_gram(data: Observations, columns: Columns, added: Added, terms: Terms) -> _ByTerm:
    """What each term would add to log |G|."""
    new = data.factor[added].T
    if is_tracing():
        across = data.factor[columns.ids] @ new
    else:  # the models share most of their columns
        held, place = np.unique(columns.ids, return_inverse=True)
        across = (data.factor[held] @ new)[place]
    blocks = xp.einsum("re,re->e", *terms.sides(new))
    return _by_term(terms, blocks, linalg.whitening(columns.gram) @ across, across[:, 0])[1]


def _by_term(
    terms: Terms,
    blocks: Float[Array, "#models entries"],
    loadings: Float[Array, "models slots added"],
    gradient: Float[Array, "models added"],
) -> tuple[_ByTerm, _ByTerm, _ByTerm]:
    """gᵀD⁻¹g, log |D| and D's least pivot, where D is a block less what the model explains."""
    blocks = blocks - xp.einsum("mse,mse->me", *terms.sides(loadings))
    parts = []
    for group, corner in terms.by_group(blocks[:, None]):
        fall, pivots = eliminate(corner, gradient[:, None, None, group])
        pivot = xp.stack(pivots)[:, :, 0]
        parts.append(xp.stack([fall[:, 0, 0, 0], xp.log(pivot).sum(0), pivot.min(0)]))
    found = xp.concatenate(parts, -1)
    return tuple(found[..., terms.place] if terms.groups else found)
