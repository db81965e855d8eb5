"""The predictive density under a non-local prior: its Bayes factor, sampled with one more row."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from pepjax.integration.product import Product
from pepjax.integration.product_rule import ProductRule
from pepjax.integration.rough import FEWEST_DRAWS, STANDARD_ERROR
from pepjax.integration.scorer import Summary
from pepjax.numerics.statistics import Reference
from pepjax.within.base import NewRows, Predictive, log_student

_BUDGETS = 2**14, 2**16, 2**18, 2**20, 2**22
"""Draws for one row, over all models. They are tried in turn until `STANDARD_ERROR` is met."""


@dataclasses.dataclass(frozen=True)
class ProductPredictive(Predictive):
    """m(y, y_new)/m(y) is the reference model's Student density, times BF(y, y_new)/BF(y).

    The columns keep the scales that the data gave them, since those are part of the prior.
    """

    is_rough: ClassVar[bool] = True

    product: Product
    reference: Reference

    def __call__(
        self, masks: Bool[np.ndarray, "p models"], weight: np.ndarray, rows: NewRows
    ) -> Float[np.ndarray, "models rows"]:
        largest = int(masks.sum(0).max())
        rough = np.asarray(ProductRule(self.product, largest)(Summary.of_masks(masks)).value)
        residual, variance = rows.under_reference(self.reference)
        # With the reference model taken out, the data gain these rows.
        added = np.vstack([rows.x[self.reference.dimension :], residual]) / np.sqrt(variance)
        sampled = [
            _log_bayes_factors(ProductRule(self._with(row), largest), masks, weight, rough)
            for row in added.T
        ]
        shape = (self.product.power + 1) / 2
        of_reference = log_student(residual, variance, shape, 1 / 2 + self.product.b)
        return of_reference + np.column_stack(sampled) - rough[:, None]

    def _with(self, row: Float[np.ndarray, " p+1"]) -> Product:
        """The integrand with one more row, and y scaled back to length 1."""
        length = np.hypot(1, row[-1])
        data = np.vstack([self.product.data, row])
        data[:, -1] /= length
        b = self.product.b / length / length
        return Product(data, None, self.product.slope, self.product.power + 1, b)


def _log_bayes_factors(
    rule: ProductRule, masks: np.ndarray, weight: np.ndarray, rough: np.ndarray
) -> Float[np.ndarray, " models"]:
    """Draws go by each model's share of the average, as the round before has estimated it."""
    random = np.random.default_rng(0)  # so that a row's density does not depend on the other rows
    log_prior = np.log(np.maximum(weight, np.finfo(float).tiny)) - rough
    share = softmax(log_prior + rule(Summary.of_masks(masks)).value)
    for budget in _BUDGETS:
        draws = np.maximum(budget * share, FEWEST_DRAWS).astype(int)
        found = rule.estimate(masks, draws, random)
        share = softmax(log_prior + found.value)
        if np.linalg.norm(share * found.standard_error) <= STANDARD_ERROR:
            break
    return np.asarray(found.value)
