"""What all power-expected-posterior priors share."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from pepjax.errors import InputError, positive_number, whole_number
from pepjax.numerics.arrays import Scalar
from pepjax.numerics.statistics import Reference
from pepjax.priors.mixture import Mixture


class Conjugate(NamedTuple):
    """A baseline β | σ² ~ N(0, g·σ²·(X*ᵀX*)⁻¹), σ² ~ IG(a, b), for y in units of √S₀."""

    g: Scalar
    a: Scalar
    b: Scalar


class PEP(eqx.Module):
    """A baseline prior updated with n* imaginary rows, at the power 1/δ, and averaged over them.

    The imaginary responses come from the reference model, and their design X* is rows of X.
    """

    n_star: int | None = eqx.field(static=True)
    delta: Scalar | None
    rows: tuple[int, ...] | None = eqx.field(static=True)

    def _set_training(self, n_star: Any, delta: Any, rows: Iterable[int] | None) -> None:
        self.n_star = None if n_star is None else whole_number("n_star", n_star, 2)
        self.delta = None if delta is None else positive_number("delta", delta)
        self.rows = None if rows is None else _row_numbers(rows)
        if self.rows is not None and self.n_star not in (None, len(self.rows)):
            raise InputError(
                f"n_star is {self.n_star}, but rows lists {len(self.rows)} rows. Give one of them."
            )

    def training_rows(self, n: int, p: int, seed: int) -> NDArray[np.intp] | None:
        """The sorted row numbers of X*, or None if that is all n rows of X."""
        if self.rows is not None:
            rows = np.array(self.rows)
            if rows.max() >= n:
                raise InputError(
                    f"rows holds {rows.max()}, but the data's rows are numbered 0 to {n - 1}."
                )
        elif self.n_star is None:
            return None
        elif self.n_star > n:
            raise InputError(
                f"n_star is {self.n_star}, but X* is drawn from the data's {n} rows. "
                f"Use n_star ≤ {n}."
            )
        else:
            rows = np.random.default_rng([seed, self.n_star]).choice(n, self.n_star, replace=False)
        return None if rows.size == n else np.sort(rows)

    def power(self, reference: Reference) -> Scalar:
        """δ."""
        return reference.n_star if self.delta is None else self.delta

    @abc.abstractmethod
    def mixture(self, reference: Reference) -> Mixture:
        """The Bayes factor as an integral, for quadrature."""

    @abc.abstractmethod
    def conjugate(self, reference: Reference) -> Conjugate | None:
        """The baseline, for simulation; None stands for the Jeffreys prior 1/σ²."""

    @abc.abstractmethod
    def describe(self, reference: Reference) -> str:
        """The prior's name and settings, for a summary."""

    @abc.abstractmethod
    def cautions(self, reference: Reference, rss: float) -> list[str]:
        """Warnings for data on which a good model leaves the share `rss` of S₀."""

    def log_reference_marginal(self, reference: Reference) -> Scalar:
        """The reference model's log marginal likelihood, if the prior is proper."""
        raise InputError(
            f"{type(self).__name__} is improper, so its marginal likelihoods are defined only up "
            "to a constant. Use log_bayes_factor, or the proper prior ZPEP()."
        )

    def _saturation(self, reference: Reference, rss: float, advice: str) -> list[str]:
        """The warning for a fit so close that the prior's own ridge outweighs the residual."""
        if rss * reference.n * self.power(reference) / reference.n_star >= 1:
            return []
        return [
            f"The Bayes factors saturate: with 1 − R² = {rss:.2g} and n = {reference.n:.0f}, a "
            "closer fit earns almost no more evidence, so real but smaller effects may be "
            f"dropped. {advice}"
        ]


def _row_numbers(rows: Iterable[int]) -> tuple[int, ...]:
    numbers = np.asarray(list(rows) if isinstance(rows, Iterable) else rows)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.size < 2 or numbers.min() < 0:
        raise InputError(
            "rows must list at least two row numbers of X, counted from 0. "
            "For a boolean mask, pass numpy.flatnonzero(mask)."
        )
    values, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"rows repeats row {values[counts.argmax()]}. List each row of X* once.")
    return tuple(numbers.tolist())
