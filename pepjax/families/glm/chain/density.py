"""The log of L(β)·π(β), with its gradient, for coefficients that are 0 outside a chain's model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution.backend import Array, xp
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import Module, static
from pepjax.families.glm.likelihood import sum_rows
from pepjax.families.glm.mixing import BANDS, Mixing
from pepjax.families.glm.observations import Observations, Rows

Whole = Float[Array, "chains columns"]
"""A number for each row of `Observations.Z`."""

_Each = Float[Array, " chains"]


class Point(NamedTuple):
    """The density at each chain's β."""

    beta: Whole
    value: _Each
    """Without the prior's factor |G|^(1/2), and without the model prior."""
    gradient: Whole
    """It covers the columns outside the model too, as if they were in at 0."""
    ridge: _Each
    """The prior's λ, averaged over t."""
    information: _Each
    """The mean of v(η) over the units."""


class JointDensity(Module):
    data: Observations
    prior: Mixing
    slots: int = static()
    """The most columns in a model, with the reference model's."""

    def at(self, beta: Whole, is_in: Bool[Array, "chains columns"]) -> Point:
        data = self.data
        is_slope = np.arange(beta.shape[1]) >= data.first_slope
        slopes = beta * is_slope

        def of_rows(rows: Rows) -> tuple[Any, ...]:
            found = data.expansion(rows, rows.shifted(beta @ rows.Z), beta)
            fitted = found.mean * rows.size @ rows.Z.T
            return found.cumulant, fitted, found.variance @ rows.size, found.further

        cumulant, fitted, information, further = sum_rows(of_rows, data, 2 * NUMBER * len(beta))
        spread = slopes @ data.factor @ data.factor.T  # G·β, among the slopes
        bands = np.array([[0, BANDS]])  # all of them, since separation allows huge coefficients
        pull = self.prior.pull_at(beta, (spread * slopes).sum(1), is_in.sum(1), self.slots, bands)
        of_likelihood = data.whole_gradient(beta, data.totals - fitted, further)
        return Point(
            beta=beta,
            value=beta @ data.totals - cumulant + data.beyond_rows(beta) + pull.value,
            gradient=of_likelihood + pull.gradient(xp.where(is_slope, spread, beta)),
            ridge=pull.ridge,
            information=information / data.n,
        )
