"""Quadrature placed on each model's own integrand: right everywhere, and the dearest."""

import dataclasses

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import MixtureRule, Nodes, Weights
from pepjax.integration.scorer import Summary, exact_at_null
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.trapezoid import contour_error, line_error

_FINEST = 5


class AdaptiveRule(MixtureRule):
    """A mixture's Bayes factors from its own `nodes`. Each step of `effort` doubles them."""

    effort: int = static(default=0)

    def __call__(self, models: Summary) -> Estimate:
        _, shift, terms, error = self._integrate(models)
        value = shift + xp.log(terms.real.sum((0, 1)))
        return exact_at_null(models, value - self.mixture.log_reference(self.path.null()), error)

    def weights(self, models: Summary) -> Weights:
        nodes, _, terms, error = self._integrate(models)
        return Weights(nodes.ridge, nodes.z, terms / terms.real.sum((0, 1)), error)

    def _integrate(self, models: Summary) -> tuple[Nodes, Array, Array, Array]:
        size = models.size.astype(float)
        nodes = self.mixture.nodes(size, lambda ridge: self.path.at(models, ridge), self.effort)
        shift, terms = nodes.terms()
        shares = terms.real[1:] / terms.real.sum((0, 1))
        error = self.path.error + xp.zeros_like(size)
        if len(shares):
            error += line_error(shares.sum(1))
        if self.mixture.has_contour:
            error += contour_error(shares.swapaxes(0, 1)).sum(0)
        else:  # without slopes, the ridge changes nothing
            error = xp.where(models.size == 0, 0.0, error)
        return nodes, shift, terms, error

    @property
    def batch(self) -> int:
        return max(32 >> 2 * self.effort, 1) if self.mixture.has_contour else 256 >> self.effort

    @property
    def cost(self) -> Cost:
        if self.mixture.has_contour:
            return costs.ADAPTIVE_CONTOUR * 4**self.effort
        return costs.ADAPTIVE * 2**self.effort

    @property
    def work(self) -> float:
        if self.mixture.has_contour:
            return work.ADAPTIVE_CONTOUR * 4**self.effort
        return work.ADAPTIVE * 2**self.effort

    def finer(self) -> MixtureRule | None:
        return None if self.effort >= _FINEST else dataclasses.replace(self, effort=self.effort + 1)
