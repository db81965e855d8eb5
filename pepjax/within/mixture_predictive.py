"""The predictive density under a `Mixture`: the same quadrature, on the data and one more row."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaln, stdtr

from pepjax.execution.backend import Array, Scalar, xp
from pepjax.execution.batches import blocks, map_batches, take_models
from pepjax.execution.memory import NUMBER, how_many
from pepjax.execution.pytrees import static
from pepjax.integration.mixture import AdaptiveRule, GMixture, Mixture, MixtureRule
from pepjax.integration.ridge_path import Ridged, RidgePath, Ridges, diagonalise
from pepjax.integration.scorer import TOLERANCE, Rule, Summary, refine, score_in_batches
from pepjax.numerics.arrays import EPSILON, slots
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.spectrum import Spectrum, spectrum
from pepjax.numerics.statistics import Statistics
from pepjax.within.base import NewRows, Predictive
from pepjax.within.spectral_path import summarise

_LEAST_SHARE = 1e-4
"""A light model may err more, but as if it had this share at least, since a row can raise it."""


class _Axes(NamedTuple):
    """Products along the axes of a `Spectrum`, where c is the fit, Δ the shift and x a new row."""

    used: Float[Array, "axes pairs"]
    cc: Float[Array, "axes pairs"]
    xc: Float[Array, "axes pairs"]
    xx: Float[Array, "axes pairs"]
    shift_c: Float[Array, "d0 axes pairs"]
    shift_x: Float[Array, "d0 axes pairs"]
    shift_shift: Float[Array, "d0 d0 axes pairs"]


class _Pairs(NamedTuple):
    """Models, each with one new row."""

    values: Float[Array, "axes pairs"]
    axes: _Axes
    residual: Float[Array, " pairs"]
    variance: Float[Array, " pairs"]
    covariance: Float[Array, "d0 pairs"]
    """These three are the e, s and v of `_PathWithRow`, under the reference model."""


class _PathWithRow(RidgePath):
    """The fit at any ridge, once a new row has joined the data but not X*.

    Before it joins, the row has a residual e, of variance σ²·s, and x·θ has the covariance σ²·v
    with μ. Then L, S, μ and V become L − log s, S + e²/s, μ + v·e/s and V − v·vᵀ/s.
    """

    needs_mean: bool = static()
    """Whether the prior reads μ and V, which are the slow part."""

    def row(self, pairs: _Pairs, ridge: Ridges) -> tuple[Array, Array, Array]:
        """The shrinkage M along each axis; e; and s."""
        M = 1 / (1 + ridge[..., None, :] * pairs.values)
        e = pairs.residual - xp.einsum("...am,am->...m", M, pairs.axes.xc)
        s = pairs.variance + xp.einsum("...am,am->...m", M, pairs.axes.xx)
        return M, e, s

    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        pairs: _Pairs = models.detail
        axes = pairs.axes
        M, e, s = self.row(pairs, ridge)
        L = xp.einsum("...am,am->...m", fast_log(pairs.values * M), axes.used) - fast_log(xp.abs(s))
        S = models.rss + ridge * xp.einsum("...am,am->...m", M, pairs.values * axes.cc) + e**2 / s
        ones = [1] * ridge.ndim
        if not self.needs_mean:
            unread = xp.zeros((self.reference.dimension, *ones))
            return Ridged(L, S, unread, unread)

        v = pairs.covariance.reshape(len(pairs.covariance), *ones[1:], -1)
        v = v + xp.einsum("...am,iam->i...m", M, axes.shift_x)
        mu = self.reference.mean.reshape(-1, *ones)
        mu = mu + xp.einsum("...am,iam->i...m", M, axes.shift_c)
        V = self.reference.variance.reshape(*self.reference.variance.shape, *ones)
        V = V + xp.einsum("...am,ijam->ij...m", M, axes.shift_shift)
        return Ridged(L, S, *diagonalise(mu + v * (e / s), V - v * (v / s)[:, None]))


class _PathWithoutRow(_PathWithRow):
    """A row of the data leaves them by joining again with a negative noise, so that s < 0.

    If the model then lacks full rank, or fits exactly, s or S tends to 0 with the ridge. Rounding
    must not take them past it.
    """

    def row(self, pairs: _Pairs, ridge: Ridges) -> tuple[Array, Array, Array]:
        M, e, s = super().row(pairs, ridge)
        return M, e, xp.minimum(s, EPSILON * pairs.variance)

    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        fit = super().at(models, ridge)
        return fit._replace(rss=xp.maximum(fit.rss, EPSILON * models.rss))


@dataclasses.dataclass(frozen=True)
class MixturePredictive(Predictive):
    """Each marginal likelihood has a rule of its own, placed on its own integrand."""

    statistics: Statistics
    rule: MixtureRule
    """For the data alone."""
    longer: Mixture
    log_constant: Scalar
    """What `Mixture.with_new_row` gives."""
    quicken: Callable[[AdaptiveRule, int], MixtureRule] = lambda rule, largest: rule
    """Gives an equal rule for many models of up to `largest` columns."""

    def __call__(
        self, masks: Bool[np.ndarray, "p models"], weight: np.ndarray, rows: NewRows
    ) -> Float[np.ndarray, "models rows"]:
        largest = max(int(masks.sum(0).max()), 1)
        columns = np.asarray(slots(masks.T, largest)[0])
        tolerance = TOLERANCE / np.maximum(weight, _LEAST_SHARE)
        path = _PathWithRow(self.statistics.reference, self.longer.has_contour)
        before = self.quicken(AdaptiveRule(self.rule.mixture, self.rule.path), largest)
        after = self.quicken(AdaptiveRule(self.longer, path), largest)
        per_axis = (self.statistics.reference.dimension + 2) ** 2  # about what `_Pairs` holds
        found = np.empty((weight.size, rows.y.size))
        per_model = largest * max(len(self.statistics.data), per_axis)
        for some in blocks(weight.size, how_many(NUMBER * per_model)):
            models = spectrum(self.statistics, columns[some])
            log_marginal = _log_bayes_factors(before, summarise(models), tolerance[some])
            log_marginal += before.mixture.log_reference(before.path.null())
            for block in blocks(rows.y.size, how_many(NUMBER * models.fit.size * per_axis)):
                pairs = self._pairs(models, columns[some], take_models(rows, block))
                each = pairs.size.size // len(log_marginal)
                log_joint = self._log_marginals(after, pairs, np.repeat(tolerance[some], each))
                found[some, block] = log_joint.reshape(-1, each) - log_marginal[:, None]
        return found + self.log_constant

    @property
    def can_leave_out(self) -> bool:
        return isinstance(self.rule.mixture, GMixture)

    def left_out(
        self, masks: Bool[np.ndarray, "p models"], rows: NewRows
    ) -> Float[np.ndarray, "3 models rows"]:
        """For rows of the data: log m(y₋ᵢ)/m(y), and the probabilities below and above yᵢ.

        The nodes are placed on the posterior without the row, which an outlier moves far.
        """
        mixture = self.rule.mixture
        assert isinstance(mixture, GMixture)
        freedom = float(mixture.freedom) - 1
        shorter = dataclasses.replace(mixture, freedom=freedom)
        log_constant = betaln(freedom / 2, 0.5) + np.log(rows.noise)
        # An outlier leaves too few digits for a tolerance, so these nodes are made ample instead.
        without = dataclasses.replace(self, longer=shorter)
        path = _PathWithoutRow(self.statistics.reference, needs_mean=False)
        rule = AdaptiveRule(shorter, path, effort=1)

        columns = np.asarray(slots(masks.T, max(int(masks.sum(0).max()), 1))[0])
        models = spectrum(self.statistics, columns)
        before = _log_bayes_factors(self.rule, summarise(models), np.asarray(TOLERANCE))
        pairs = self._pairs(models, columns, rows._replace(noise=-rows.noise))
        after = without._log_marginals(rule, pairs, np.asarray(np.inf)).reshape(before.size, -1)

        def tails(some: Summary) -> np.ndarray:
            weights = rule.weights(some)
            _, e, s = path.row(some.detail, weights.ridge)
            t = np.asarray(e / np.sqrt(-s * path.at(some, weights.ridge).rss / freedom))
            weight = np.asarray(weights.weight[:, 0])
            tail = stdtr(freedom, -abs(t), out=np.zeros_like(t), where=weight > EPSILON)
            both = np.where(t < 0, [tail, 1 - tail], [1 - tail, tail])
            return (both * weight).sum(1)

        sides = map_batches(tails, pairs, bytes_each=rule.bytes_each).reshape(2, *after.shape)
        return np.stack([after - before[:, None] + log_constant, *sides])

    def _pairs(self, models: Spectrum, columns: np.ndarray, rows: NewRows) -> Summary:
        """Every model with every row. The rows vary fastest."""
        reference = self.statistics.reference
        z, x = np.split(rows.x, [reference.dimension])
        x = models.axes.mT @ np.pad(x, ((0, 1), (0, 0)))[columns]
        model, row = np.indices((len(columns), rows.y.size)).reshape(2, -1)
        x = x[model, :, row].T
        c = models.fit.T[:, model]
        shift = models.shift.transpose(1, 2, 0)[..., model]
        values = models.values.T[:, model]
        used = models.used.T[:, model].astype(float)
        axes = _Axes(used, c * c, x * c, x * x, shift * c, shift * x, shift * shift[:, None])
        if self.statistics.training is None:  # every eigenvalue is 1, so the axes shrink as one
            values = values[:1]
            axes = _Axes(*(products.sum(-2, keepdims=True) for products in axes))
        residual, variance = rows.under_reference(reference)
        covariance = reference.variance @ z
        pairs = _Pairs(values, axes, residual[row], variance[row], covariance[:, row])
        return Summary(models.used.sum(1, dtype=np.int32)[model], models.rss[model], pairs)

    def _log_marginals(
        self, rule: MixtureRule, pairs: Summary, tolerance: np.ndarray
    ) -> Float[np.ndarray, " pairs"]:
        found = _log_bayes_factors(rule, pairs, tolerance)
        found += self.longer.log_reference(rule.path.null())
        # A rule gives the reference model a Bayes factor of 1, which is to ignore its new row.
        is_null = pairs.size == 0
        if is_null.any():
            fit = rule.path.at(take_models(pairs, is_null), np.zeros(is_null.sum()))
            found[is_null] = self.longer.log_reference(fit)
        return found


def _log_bayes_factors(rule: Rule, models: Summary, tolerance: np.ndarray) -> np.ndarray:
    return refine(rule, models, score_in_batches(rule, models), tolerance=tolerance)
