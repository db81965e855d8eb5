"""What all power-expected-posterior priors share."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Int

from pepjax.errors import positive_number
from pepjax.execution.backend import Scalar
from pepjax.execution.pytrees import static
from pepjax.integration.imaginary import Baseline
from pepjax.numerics.statistics import Reference
from pepjax.priors.base import MixturePrior, saturation
from pepjax.priors.training import read_training, training_samples


class PEP(MixturePrior):
    """A baseline prior updated with n* imaginary rows, at the power 1/δ, and averaged over them.

    The imaginary responses come from the reference model, and their design X* is rows of X. This is
    equation (3) of Fouskakis, Ntzoufras and Draper (2015), with the power likelihood (5).
    """

    n_star: int | None = static()
    delta: Scalar | None
    rows: tuple[int, ...] | None = static()

    def _set_training(self, n_star: Any, delta: Any, rows: Any) -> None:
        self.n_star, self.rows = read_training(n_star, rows)
        self.delta = None if delta is None else positive_number("delta", delta)

    @property
    def row_axes(self) -> tuple[int, ...]:
        return (0, 1) if self.n_star is None and self.rows is None else (1,)

    def tunable(self, reference: Reference) -> dict[str, Scalar]:
        return {"delta": self.power(reference)}

    def training_rows(self, n: int, p: int, seed: int) -> Int[np.ndarray, " n_star"] | None:
        if 0 in self.row_axes:
            return None
        (rows,) = training_samples(n, self.n_star or p + 2, self.rows, seed)
        return None if rows.size == n else rows

    def power(self, reference: Reference) -> Scalar:
        """δ."""
        return reference.n_star if self.delta is None else self.delta

    @abc.abstractmethod
    def simulated_baseline(self, reference: Reference) -> Baseline | None:
        """The baseline of the Monte-Carlo schemes; None stands for the Jeffreys prior 1/σ²."""

    def may_caution(self, reference: Reference, rss: Scalar) -> Any:
        """False if there are no `cautions`. Unlike them, it is arithmetic that JAX can trace."""
        return rss < self._own_ridge(reference)

    def _own_ridge(self, reference: Reference) -> Scalar:
        """About the prior's precision over the data's, since X*ᵀX* is near (n*/n)·XᵀX."""
        return reference.n_star / (reference.n * self.power(reference))

    def _saturation(self, reference: Reference, rss: float) -> list[str]:
        advice = "Check with JPEP(n_star=...) well below n, HyperGN() or Robust(), which do not."
        return saturation(reference, rss, self._own_ridge(reference), advice)
