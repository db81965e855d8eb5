"""Gaussian models of summary statistics, which stand on the few rows that stand in for the data."""

import dataclasses

import numpy as np

from pepjax.data.names import listing
from pepjax.families.gaussian.regression import GaussianRegression
from pepjax.families.gaussian.weights import precisions
from pepjax.numerics.arrays import EPSILON
from pepjax.numerics.statistics import Statistics
from pepjax.numerics.wide import statistics_by_blocks
from pepjax.problem.family import Mask
from pepjax.search.findings import Findings

_TIGHT = 0.95
"""A pair that is correlated more is seldom told apart by real data, and easily by a mismatch."""

_MODELS_CHECKED = 100
"""The best ones. A false pair gains so much evidence that it is in nearly all of them."""


class SummarisedRegression(GaussianRegression):
    """With X* = X the correlations and n are sufficient, so the answers are those of the rows."""

    def statistics(self) -> Statistics:
        problem = self.problem
        design = problem.design
        X, y = design.any_rows
        weights = precisions(design)
        weights = (np.ones(y.size) if weights is None else weights) * (design.n / y.size)
        found = statistics_by_blocks(X, y, None, problem.always, weights, problem.order)
        n = float(design.n)
        reference = dataclasses.replace(found.reference, n=n, n_star=n)
        return dataclasses.replace(found, reference=reference)

    def cautions(self, *masks: Mask) -> list[str]:
        error = max(map(self._rounding_error, masks))
        if error <= 1e-6:
            return super().cautions(*masks)
        return [
            *super().cautions(*masks),
            "Correlations carry half the digits that rows do, and here the fit is so close, or the "
            f"columns so nearly collinear, that the log Bayes factors may be off by {error:.0e}.",
        ]

    def posterior_cautions(self, findings: Findings) -> list[str]:
        """Correlations from other rows than `with_y`'s make a contrast of two proxies seem real."""
        weight = findings.best_probability[:_MODELS_CHECKED]
        pairs = [self._opposed_proxies(mask) for mask in findings.best.mask.T[:_MODELS_CHECKED]]
        has_pair = np.array(list(map(bool, pairs)))
        if weight @ has_pair <= weight.sum() / 2:
            return []
        return [
            f"The best models hold nearly identical columns with opposite effects, such as "
            f"{listing(pairs[has_pair.argmax()])}. A small mismatch makes such pairs falsely, if "
            "the correlations among the columns are not from the same rows as those with y, as a "
            "reference panel's are not. Check that, and their signs."
        ]

    def facts(self) -> dict[str, str]:
        stand_ins = self.problem.design.stand_ins
        assert stand_ins is not None
        if stand_ins.has_means:
            return {"Summaries": "correlations, means and sds"}
        if stand_ins.has_sds:
            return {"Summaries": "correlations and sds, so the intercept is that of centred data"}
        return {"Summaries": "correlations only, so the coefficients are standardised"}

    def _fitted(self, mask: Mask) -> tuple[np.ndarray, list[str], np.ndarray]:
        """A model's unit columns, their names and their least-squares slopes."""
        data = np.asarray(self.problem.statistics.data)
        index, names = self._columns(mask)
        return data[:, index], names, np.linalg.lstsq(data[:, index], data[:, -1])[0]

    def _rounding_error(self, mask: Mask) -> float:
        """An error ε in each correlation moves the RSS by about ε·|(β, 1)|²."""
        columns, _, slopes = self._fitted(mask)
        residual = self.problem.statistics.data[:, -1] - columns @ slopes
        return self.problem.design.n * EPSILON * (1 + slopes @ slopes) / (residual @ residual)

    def _opposed_proxies(self, mask: Mask) -> list[str]:
        """Any two of a model's columns that are tightly correlated, and whose effects cancel."""
        columns, names, slopes = self._fitted(mask)
        effects = columns * np.sign(slopes)
        pairs = np.argwhere(effects.T @ effects < -_TIGHT)
        return [names[j] for j in pairs[:1].ravel()]
