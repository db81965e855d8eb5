"""Posterior moments when X* = X: E[β] = E[g/(1 + g)]·β̂, where only size and RSS set E.

Given (ε, z) the slopes are N(s·β̂, σ²·s·G⁻¹), with s = 1/(1 + ε), and the reference model's
coefficients are N((1 − z)·μ, σ²·(1 − z)·I).
"""

import abc
from typing import NamedTuple

from jaxtyping import Float

from pepjax.execution.backend import Array, Scalar
from pepjax.execution.pytrees import Module
from pepjax.integration.scorer import Summary


class ShrinkageMeans(NamedTuple):
    """Each model's posterior means."""

    s: Float[Array, " models"]
    s_square: Float[Array, " models"]
    noise_s: Float[Array, " models"]
    """Of σ²·s."""
    z: Float[Array, " models"]
    z_square: Float[Array, " models"]
    sz: Float[Array, " models"]
    noise_t: Float[Array, " models"]
    """Of σ²·(1 − z)."""


class Shrinkage(Module):
    """The `ShrinkageMeans`, as functions of a model's size and RSS."""

    @abc.abstractmethod
    def __call__(self, models: Summary) -> ShrinkageMeans: ...

    @property
    def has_z(self) -> bool:
        return False

    @property
    def error(self) -> Scalar:
        return 0.0
