"""A PEP Bayes factor as a power series, summed against moments that are known in closed form.

With t = ε/(the largest ridge), and r the second variable of Z-PEP,

    m(y) = ∫ T(t)^(−N) · Σⱼ aⱼ(t)·(r − r̄)ʲ dν_k(t, r),

where T and the aⱼ are so smooth that five ridges fix them. Each model's integrand is expanded about
the mean of its own size's measure ν_k. That takes no search for nodes and one logarithm, and n* is
a number like any other. The series converges quickly unless R² is near 1 or n* is tiny, and its
last terms tell when it does not.
"""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, in_one_loop, is_tracing, unfused, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static, tree_map
from pepjax.integration.mixture import NarrowMixture, Sizes
from pepjax.integration.ridge_path import ProportionalPath, Ridged, diagonalise
from pepjax.integration.scorer import Rule, Scorer, Summariser, Summary, exact_at_null
from pepjax.numerics import chebyshev, series
from pepjax.numerics.arrays import Estimate
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.projection import Projection
from pepjax.numerics.statistics import Reference, Statistics

_POINTS = (chebyshev.points(5) - chebyshev.points(5)[0]) / (1 - chebyshev.points(5)[0])
"""The t at which models are fitted: Chebyshev points, stretched so that the first is 0."""

_LARGEST_GAP = abs(np.prod(np.linspace(0, 1, 200)[:, None] - _POINTS, 1)).max()
"""A function strays from its interpolant by at most this times its next divided difference."""

BATCH = 4096
"""So many models, with their fits and their moments, stay in a CPU's cache."""

_GUARD = 1 / 8
"""The share of a next-to-last term that counts as error."""

_MOST_OBSERVATIONS = 4
"""The series is tried while the prior weighs at most this many observations."""


class Moments(NamedTuple):
    """Each size's measure."""

    log_mass: Float[Array, " sizes"]
    """NaN if the moments are not accurate."""
    t: Float[Array, " sizes"]
    r: Float[Array, " sizes"]
    central: Float[Array, "in_t in_r sizes"]
    """About that t and r, for a mass of 1."""


class Expansion(NamedTuple):
    """N, and T and the aⱼ at each ridge."""

    power: Scalar
    base: Float[Array, "ridges models"]
    amplitudes: list[Float[Array, "ridges models"]]


class SeriesMixture(NarrowMixture):
    """A narrow mixture whose measure has known moments."""

    degrees: ClassVar[tuple[int, ...]]
    """For each power of r − r̄ that is kept, the highest power of t − t̄."""

    @abc.abstractmethod
    def moments(self, size: Sizes, degree: int) -> Moments:
        """Up to this power of t − t̄, for sizes of at least 1."""

    @abc.abstractmethod
    def expansion(self, fit: Ridged, r: Float[Array, " models"]) -> Expansion:
        """The likelihood, in powers of the distance from this r."""

    def degrees_at(self, effort: int) -> list[int]:
        """Each step of effort adds as many powers of t − t̄ as the first row has."""
        return [degree + effort * self.degrees[0] for degree in self.degrees]

    def suits_series(self, n_star: int) -> bool:
        """Whether the series exists, and is likely to converge."""
        return bool(n_star * self.largest_ridge() <= _MOST_OBSERVATIONS)


def moment_table(
    mixture: SeriesMixture, largest: int, pattern: Int[np.ndarray, " run"], effort: int
) -> Array:
    """What `SeriesRule` reads, by the size of a run's first model, by row and by place in the run.

    Models come in runs, whose sizes exceed the first one's by `pattern`. So the rule copies whole
    rows of this table, which is several times as quick as looking up single numbers.
    """
    degrees = mixture.degrees_at(effort)
    found = mixture.moments(xp.maximum(xp.arange(largest + 1.0), 1), degrees[0])
    kept = [found.central[: degree + 1, j] for j, degree in enumerate(degrees)]
    # The last moment in r changes sign along the sizes, so its size is judged from its neighbours.
    last = xp.pad(abs(found.central[0, -1]), 1, "edge")
    last = xp.maximum(last[1:-1], (last[:-2] + last[2:]) / 2)
    table = xp.concatenate([xp.stack([*found[:3], last]), *kept])
    return table[:, np.minimum(np.arange(largest + 1)[:, None] + pattern, largest)].swapaxes(0, 1)


def series_scorer(
    mixture: SeriesMixture, statistics: Statistics, table: Array, effort: int
) -> Scorer:
    reference = statistics.reference
    null = Ridged(xp.zeros(()), xp.ones(()), *diagonalise(reference.mean, reference.variance))
    rule = SeriesRule(
        mixture, ProportionalPath(reference), table, mixture.log_reference(null), effort
    )
    if statistics.training is None:
        return Scorer(statistics.data[None], Summariser(), rule, statistics.p)
    columns = slice(None) if mixture.has_contour else slice(statistics.p + 1)
    data, training = statistics.data[:, columns], statistics.padded_training()[:, columns]
    on_data = np.append(np.ones(_POINTS.size), 0)[:, None, None]
    on_training = xp.append(xp.sqrt(_POINTS * mixture.largest_ridge()), 1)[:, None, None]
    factors = xp.concatenate([on_data * data, on_training * training], 1)
    responses = data[:, statistics.p :]
    summariser = _AtRidges(reference, responses.T @ responses)
    return Scorer(factors, summariser, rule, statistics.p)


class _AtRidges(Summariser):
    """Keeps each model's fit at `_POINTS`. Only Z-PEP reads μ and V, and only for d₀ = 1."""

    reference: Reference
    products: Float[Array, "q q"]
    """Inner products of y and E."""

    def summarise(self, models: Projection) -> Summary:
        residual, mean_square, variance = models.residual, None, None
        if len(self.products) > 1:
            mean = self.reference.mean[0] + self.products[0, 1] - residual[:, 0][:, 1][:-1]
            mean_square = mean[None] ** 2
            whole = self.reference.variance + self.products[1, 1]
            variance = (whole - residual[:, 1][:, 1][:-1])[None]
        log_det = models.log_det[-1] - models.log_det[:-1]
        fit = Ridged(log_det, residual[:, 0][:, 0][:-1], mean_square, variance)  # type: ignore[arg-type]
        return Summary(models.size, fit.rss[0], fit)


class SeriesRule(Rule):
    """A mixture's Bayes factors from its series. It has no finer rule of its own."""

    mixture: SeriesMixture
    path: ProportionalPath
    """For models that come without their fits, as they do when X* = X."""
    table: Float[Array, "sizes rows run"]
    log_reference: Scalar
    effort: int = static()

    def __call__(self, models: Summary) -> Estimate:
        if models.detail is None:
            ridges = _POINTS[:, None] * self.mixture.largest_ridge()
            models = models._replace(detail=self.path.at(models, ridges))
        run = self.table.shape[-1]

        def in_runs(field: Array) -> Array:
            return field.reshape(*field.shape[:-1], -1, min(run, field.shape[-1]))

        table = xp.take(self.table, models.size[::run], 0, mode="clip")
        return tree_map(xp.ravel, unfused(self._sum, (tree_map(in_runs, models), table)))

    def _sum(self, both: tuple[Summary, Float[Array, "runs rows run"]]) -> Estimate:
        mixture, degrees, (models, table) = self.mixture, self.mixture.degrees_at(self.effort), both
        log_mass, t, r, last_moment, *moments = (table[:, row] for row in range(table.shape[1]))
        power, base, amplitudes = mixture.expansion(models.detail, r)

        def about_mean(values: Array) -> series.Series:
            return series.through(list(values), _POINTS.tolist(), t)

        level, *rest = about_mean(base)
        inverse = 1 / level
        shape = [each * inverse for each in rest]
        slope = [-power * (k + 1) * each for k, each in enumerate(shape)]
        falling = series.solve(1.0, shape, slope, degrees[0])  # (T/T(t̄))^(−N)
        curves, moment = list(map(about_mean, amplitudes)), iter(moments)
        central = [[next(moment) for _ in range(degree + 1)] for degree in degrees]
        terms = [
            [series.product_term(falling, curve, i) * each for i, each in enumerate(row)]
            for curve, row in zip(curves, central, strict=True)
        ]
        total = series.add_up(map(series.add_up, terms))

        # A last term may be small by chance or by symmetry, so the one before it counts too.
        error = series.add_up(abs(row[-1]) + abs(row[-2]) * _GUARD for row in terms)
        # Interpolation errs by the next divided difference. Since G* ≤ G, T's fall by this ratio.
        ratio, first = mixture.largest_ridge(), curves[0]
        gaps = abs(first[-1]) * (ratio + abs(first[1] / first[0]))
        if len(terms) > 1:
            error += abs(curves[-1][0]) * last_moment + abs(terms[-2][0]) * _GUARD
            spread = xp.sqrt(xp.abs(central[2][0]))
            gaps += (abs(curves[1][-1]) + abs(curves[2][-1]) * spread) * spread * abs(shape[0])
        error += _LARGEST_GAP * abs(total) * (gaps / abs(first[0]) + power * ratio * abs(shape[-1]))
        total, error = in_one_loop(total, error)
        value = log_mass - power * fast_log(level) + fast_log(total) - self.log_reference
        return exact_at_null(models, value, error / xp.abs(total))

    @property
    def batch(self) -> int:
        return BATCH if is_tracing() else 2 * BATCH

    @property
    def cost(self) -> Cost:
        return series_cost(self.mixture, self.effort)

    @property
    def work(self) -> float:
        each = work.DOUBLE_SERIES if self.mixture.has_contour else work.SERIES
        return 2 * each if self.effort else each


def series_cost(mixture: SeriesMixture, effort: int) -> Cost:
    cost = costs.DOUBLE_SERIES if mixture.has_contour else costs.SERIES
    return cost + cost if effort else cost
