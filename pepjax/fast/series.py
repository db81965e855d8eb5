"""A PEP Bayes factor as a power series, summed against moments that are known in closed form.

With t = ε/(the largest ridge), and r the second variable of Z-PEP,

    m(y) = ∫ T(t)^(−N) · Σⱼ aⱼ(t)·(r − r̄)ʲ dν_k(t, r),

where T and the aⱼ are so smooth that five ridges fix them. Each model's integrand is expanded about
the mean of its own size's measure ν_k. That takes no search for nodes and one logarithm, and n* is
a number like any other. The series converges quickly unless R² is near 1 or n* is tiny, and its
last terms tell when it does not.

`SeriesRule` must equal `AdaptiveRule`.
"""

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import costs, work
from pepjax.execution.backend import Array, Scalar, in_one_loop, is_tracing, unfused, xp
from pepjax.execution.costs import Cost
from pepjax.execution.pytrees import static, tree_map
from pepjax.fast.measures import Measure, SeriesFit
from pepjax.integration.mixture import Mixture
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
"""The number of models that, with their fits and their moments, stay in a CPU's cache."""

_GUARD = 1 / 8
"""The share of a next-to-last term that counts as error."""


def moment_table(
    measure: Measure, largest: int, pattern: Int[np.ndarray, " run"], effort: int
) -> Float[Array, "sizes rows run"]:
    """The moments of ν_k for k up to `largest`, laid out as `SeriesRule` reads them.

    The rows are the log mass, t̄, r̄, a bound on the last moment in r, and the central moments.

    An enumeration lists its models in runs, within which the sizes are the first model's size k
    plus `pattern`. So table[k, row, i] is that row's number for the size k + pattern[i], and one
    look-up serves a whole run. That is several times as quick as one look-up a model. For models
    in any order, the pattern is [0].
    """
    degrees = measure.degrees_at(effort)
    found = measure.moments(xp.maximum(xp.arange(largest + 1.0), 1), degrees[0])
    central = [found.central[: degree + 1, j] for j, degree in enumerate(degrees)]
    # The last moment in r changes sign along the sizes, so its size is judged from its neighbours.
    last = xp.pad(abs(found.central[0, -1]), 1, "edge")
    last = xp.maximum(last[1:-1], (last[:-2] + last[2:]) / 2)
    by_size = xp.concatenate([xp.stack([found.log_mass, found.t, found.r, last]), *central])
    sizes = np.minimum(np.arange(largest + 1)[:, None] + pattern, largest)
    return by_size[:, sizes].swapaxes(0, 1)


def series_scorer(measure: Measure, statistics: Statistics, table: Array, effort: int) -> Scorer:
    """The scorer that reads this `moment_table`. If X* ≠ X, it fits each model at `_POINTS`."""
    mixture = measure.mixture
    reference = statistics.reference
    null = Ridged(xp.zeros(()), xp.ones(()), *diagonalise(reference.mean, reference.variance))
    rule = SeriesRule(
        measure, ProportionalPath(reference), table, mixture.log_reference(null), effort
    )
    if statistics.training is None:
        return Scorer(statistics.data[None], Summariser(), rule, statistics.p)
    columns = slice(None) if mixture.has_contour else slice(statistics.p + 1)
    data = statistics.data[:, columns]
    training = statistics.padded_training()[:, columns]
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
        residual = models.residual
        mean_square = None
        variance = None
        if len(self.products) > 1:
            mean = self.reference.mean[0] + self.products[0, 1] - residual[:, 0][:, 1][:-1]
            mean_square = mean[None] ** 2
            whole = self.reference.variance + self.products[1, 1]
            variance = (whole - residual[:, 1][:, 1][:-1])[None]
        if models.determinant is None:
            volume = xp.exp(models.log_det[-1] - models.log_det[:-1])
        else:
            volume = models.determinant[-1] / models.determinant[:-1]
        fit = SeriesFit(volume, residual[:, 0][:, 0][:-1], mean_square, variance)
        return Summary(models.size, fit.rss[0], fit)


class SeriesRule(Rule):
    """A mixture's Bayes factors from its series. It has no finer rule of its own."""

    measure: Measure
    path: ProportionalPath
    """For models that come without their fits, as they do when X* = X."""
    table: Float[Array, "sizes rows run"]
    log_reference: Scalar
    effort: int = static()

    def __call__(self, models: Summary) -> Estimate:
        if models.detail is None:
            ridges = _POINTS[:, None] * self.measure.mixture.largest_ridge()
            log_det, *rest = self.path.at(models, ridges)
            models = models._replace(detail=SeriesFit(xp.exp(log_det), *rest))
        run = self.table.shape[-1]

        def in_runs(field: Array) -> Array:
            return field.reshape(*field.shape[:-1], -1, min(run, field.shape[-1]))

        table = xp.take(self.table, models.size[::run], 0, mode="clip")
        return tree_map(xp.ravel, unfused(self._sum, (tree_map(in_runs, models), table)))

    def _sum(self, both: tuple[Summary, Float[Array, "runs rows run"]]) -> Estimate:
        models, table = both
        degrees = self.measure.degrees_at(self.effort)
        log_mass, t, r, last_moment, *moments = (table[:, row] for row in range(table.shape[1]))
        power, base, amplitudes = self.measure.expansion(models.detail, r)

        def about_mean(values: Array) -> series.Series:
            return series.through(list(values), _POINTS.tolist(), t)

        level, *rest = about_mean(base)
        inverse = 1 / level
        shape = [each * inverse for each in rest]
        slope = [-power * (k + 1) * each for k, each in enumerate(shape)]
        falling = series.solve(1.0, shape, slope, degrees[0])  # (T/T(t̄))^(−N)
        curves = list(map(about_mean, amplitudes))
        moment = iter(moments)
        central = [[next(moment) for _ in range(degree + 1)] for degree in degrees]
        terms = [
            [series.product_term(falling, curve, i) * each for i, each in enumerate(row)]
            for curve, row in zip(curves, central, strict=True)
        ]
        total = series.add_up(map(series.add_up, terms))

        # A last term may be small by chance or by symmetry, so the one before it counts too.
        error = series.add_up(abs(row[-1]) + abs(row[-2]) * _GUARD for row in terms)
        # Interpolation errs by the next divided difference. Since G* ≤ G, T's fall by this ratio.
        ratio = self.measure.mixture.largest_ridge()
        first = curves[0]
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
        return series_cost(self.measure.mixture, self.effort)

    @property
    def work(self) -> float:
        return series_work(self.measure.mixture, self.effort)


def series_work(mixture: Mixture, effort: int) -> float:
    each = work.DOUBLE_SERIES if mixture.has_contour else work.SERIES
    return 2 * each if effort else each


def series_cost(mixture: Mixture, effort: int) -> Cost:
    cost = costs.DOUBLE_SERIES if mixture.has_contour else costs.SERIES
    return cost + cost if effort else cost
