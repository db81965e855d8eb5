"""The Z-PEP prior itself, before any response is seen."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from pepjax.data.names import listing
from pepjax.data.tables import read_table
from pepjax.errors import ExactFit, InputError, require_memory, warn, whole_number
from pepjax.priors.zpep import ZPEP
from pepjax.problem.conditioning import collinearity, unit_columns
from pepjax.request import read_problem


class PriorDistribution:
    """The Z-PEP prior on the coefficients and σ² of the model that holds all of X's columns.

    With y* from the constant model at the variance σ₀² ~ IG(a, b), w = g/(g + δ), A = a + n*/2:

        β | σ², y* ~ N(w·β̂*, wδσ²·(X*ᵀX*)⁻¹),    σ² | y* ~ IG(A, b + σ₀²·T/2),

    where T is a χ² on n* − k degrees of freedom plus 1 − w times a χ² on k.

    seed: fixes the rows of X*, as in `select`.
    """

    def __init__(self, X: Any, prior: ZPEP | None = None, *, seed: int = 0) -> None:
        prior = ZPEP() if prior is None else prior
        if not isinstance(prior, ZPEP):
            raise InputError(
                "Of the PEP priors only ZPEP() is proper, and so has draws and moments."
            )
        n = len(next(iter(read_table(X, "X").values()), ()))
        problem = read_problem(X, np.arange(n), prior=prior, seed=seed)  # any y that varies will do
        if problem.design.left_out:
            raise InputError(f"Column {listing(problem.design.left_out)} is constant. Drop it.")
        problem.require_rows(sum(problem.widths))
        fault = collinearity(unit_columns(problem.design.X, None), problem.design.recipe.columns())
        if fault:
            raise InputError(f"X is rank-deficient: {fault}. Drop one of them.")
        with contextlib.suppress(ExactFit):  # of a y that the prior never sees
            problem.regression.require_answer(problem.is_free)
        reference = problem.statistics.reference
        design = problem.design
        training = design.X if problem.rows is None else design.X[problem.rows]
        self._names = pd.Index(["Intercept", *design.recipe.columns()], name="column")
        self._root = np.linalg.inv(np.linalg.qr(np.insert(training, 0, 1.0, 1), mode="r"))
        self._n_star, self._k = training.shape
        self._delta = float(prior.power(reference))
        self._a = float(prior.a)
        self._b = float(prior.b)
        self._g = float(prior.simulated_baseline(reference).g)
        self._w = self._g / (self._g + self._delta)
        self._shape = self._a + self._n_star / 2

    def mean(self) -> pd.Series:
        """Of the coefficients, which is 0 if a > 1/2."""
        self._require(0.5, "mean of the coefficients")
        return pd.Series(0.0, self._names, name="mean")

    def covariance(self) -> pd.DataFrame:
        """Of the coefficients, if a > 1."""
        self._require(1, "variance of the coefficients")
        spread = (
            self._w * self._delta * self.sigma2_mean() + self._w**2 * self._null() * self._axes()
        )
        return pd.DataFrame(self._root * spread @ self._root.T, self._names, self._names)

    def sigma2_mean(self) -> float:
        """If a > 1."""
        self._require(1, "mean of σ²")
        return (self._b + self._null() * self._t()[0] / 2) / (self._shape - 1)

    def sigma2_variance(self) -> float:
        """If a > 2."""
        self._require(2, "variance of σ²")
        mean, variance = self._t()
        b = self._b
        null = self._null()
        square = b**2 + b * null * mean + null * b / (self._a - 2) * (variance + mean**2) / 4
        return square / (self._shape - 1) / (self._shape - 2) - self.sigma2_mean() ** 2

    def sample(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Independent draws of the coefficients and of "sigma2"."""
        count = whole_number("draws", draws, 1)
        require_memory("draws", count, 40 * (self._k + 2))
        random = np.random.default_rng(whole_number("seed", seed, 0))
        # A gamma variable of a tiny shape underflows, so it is drawn as a logarithm.
        log_gamma = (
            np.log(random.gamma(self._a + 1, size=count)) - random.exponential(size=count) / self._a
        )
        normal, noise = random.standard_normal((2, count, 1 + self._k))
        t = random.chisquare(self._n_star - self._k - 1, count) + normal[:, 0] ** 2
        t += (1 - self._w) * (normal[:, 1:] ** 2).sum(1)
        ratio = (np.exp(log_gamma) + t / 2) / random.gamma(self._shape, size=count)  # σ²/σ₀²
        theta = self._w * np.sqrt(self._axes()) * normal
        theta += np.sqrt(self._w * self._delta * ratio)[:, None] * noise
        with np.errstate(over="ignore"):
            sigma = np.exp((np.log(self._b) - log_gamma) / 2)[:, None]
            values = np.hstack([sigma * (theta @ self._root.T), sigma**2 * ratio[:, None]])
        if lost := np.isinf(values).any(1).sum():
            warn([f"With a = {self._a:g} the prior is so vague that {lost} draws are infinite."])
        return pd.DataFrame(values, columns=[*self._names, "sigma2"])

    def _axes(self) -> np.ndarray:
        """The variance of y*/σ₀ along X*'s orthonormal axes, the constant one first."""
        return self._delta + self._g * (np.arange(1 + self._k) == 0)

    def _null(self) -> float:
        return self._b / (self._a - 1)

    def _t(self) -> tuple[float, float]:
        """The mean and variance of T."""
        whole = self._n_star - self._k
        shrunk = 1 - self._w
        return whole + shrunk * self._k, 2 * (whole + shrunk**2 * self._k)

    def _require(self, least: float, what: str) -> None:
        if self._a <= least:
            raise InputError(
                f"The prior {what} does not exist unless a > {least:g}, and a is {self._a:g}. "
                "Use ZPEP(a=...) with a larger a, or look at quantiles of sample()."
            )
