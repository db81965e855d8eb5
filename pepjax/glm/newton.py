"""Newton's method for many models at once. A model that does not converge says so in its `Mode`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pepjax.execution import costs
from pepjax.execution.backend import Array, Scalar, fori_loop, is_tracing, set_at, while_loop, xp
from pepjax.execution.pytrees import tree_map
from pepjax.glm.likelihood import Coefficients, gradient, local, shares_products
from pepjax.glm.observations import Columns, Observations
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON

_MOST_STEPS = 80
_BACKTRACK = 0.3
_ANCHOR_STEPS, _CHORD_STEPS = 6, 3
_LONGEST_CHORD_STEP = 0.5
_SLACK = 1e4 * EPSILON
"""A loss of this share of the objective may be rounding."""

_Each = Float[Array, " models"]


class Pull(NamedTuple):
    """A log prior density at β, with the gradient −ridge·G·β + towards·e₀ and about that ridge."""

    value: _Each
    ridge: _Each
    towards: _Each


LogPrior = Callable[[Columns, Coefficients], Pull]


class Mode(NamedTuple):
    """The last point that improved each model's objective, and the step that would follow."""

    beta: Coefficients
    value: _Each
    log_likelihood: _Each
    step: Coefficients
    root: Float[Array, "models slots slots"]
    """The lower Cholesky factor of the curvature at `beta`."""
    gain: _Each
    """What the step would add to a quadratic objective."""
    distance: _Each
    """What is compared with the tolerance. It is NaN if the curvature is singular."""


def maximise(
    data: Observations,
    columns: Columns,
    tolerance: Scalar,
    log_prior: LogPrior | None = None,
    start_ridge: Scalar = 0.0,
) -> Mode:
    """The maximum likelihood; or with a prior, the posterior mode.

    tolerance: with a prior, on the gain. Without one, on the root mean square change in η, which
        stays large under separation though the gain vanishes.
    start_ridge: shrinks the slopes that it starts from.
    """

    def objective(columns: Columns, beta: Coefficients) -> Mode:
        value, slope, curvature = local(data, columns, beta)
        log_likelihood = value
        if log_prior is not None:
            pull = log_prior(columns, beta)
            ridge = pull.ridge[:, None, None] * columns.gram * columns.is_used[:, None]
            slope += pull.towards[:, None] * first - _times(ridge, beta)
            value, curvature = value + pull.value, curvature + ridge
        root = linalg.cholesky(curvature)
        step = solve(root, slope)
        distance = gain = (step * slope).sum(1) / 2
        if log_prior is None:
            distance = xp.sqrt(abs((step * _times(columns.gram, step)).sum(1)))
        return Mode(beta, value, log_likelihood, step, root, gain, distance)

    def advance(columns: Columns, now: Mode) -> Mode:
        tried = objective(columns, now.beta + now.step)
        is_better = now.value - tried.value <= _SLACK * (xp.abs(now.value) + data.n)
        # A start that is worse than the constant model is dropped at once.
        shorter = xp.where(now.distance < np.inf, _BACKTRACK, 0.0)[:, None] * now.step
        floor = xp.where(now.distance < np.inf, now.value, -np.inf)
        return chosen(is_better, tried, now._replace(step=shorter, value=floor))

    first = np.arange(columns.ids.shape[1]) == 0
    constant = data.intercept * first * xp.ones(columns.ids.shape)
    value = xp.full(len(constant), _constant_fit(data))
    if log_prior is not None:
        value += log_prior(columns, constant).value
    steps = _CHORD_STEPS if log_prior is None else 0
    step = _start(data, columns, constant, start_ridge, steps) - constant
    unknown = xp.zeros_like(value)
    start = Mode(constant, value, unknown, step, columns.gram, unknown, unknown + np.inf)
    return _iterate(advance, columns, start, tolerance)


def anchored(data: Observations) -> Observations:
    """The data with their `quadratic`, from a few steps on the full model under a mild ridge."""
    if data.gram is None:
        return data
    count = len(data.Z) - 1
    columns = data.columns(np.ones((data.p, 1), bool), data.p)
    ridge = data.variance * (np.arange(count) > 0) * max(1.0, count**2 / data.n)
    beta, step, best = data.intercept * np.eye(count)[0], np.zeros(count), -np.inf
    quadratic = np.zeros((count + 2, count + 1))
    for _ in range(_ANCHOR_STEPS):
        value, slope, curvature = (each[0] for each in local(data, columns, (beta + step)[None]))
        if not (value := value - ridge @ (beta + step) ** 2 / 2) >= best:
            step *= _BACKTRACK
            continue
        beta, best = beta + step, value
        quadratic[:count, :count], quadratic[-1, :count] = curvature, slope + curvature @ beta
        step = linalg.invert(curvature + np.diag(ridge)) @ (slope - ridge * beta)
    return dataclasses.replace(data, quadratic=quadratic)


def solve(root: Float[Array, "models d d"], right: Coefficients) -> Coefficients:
    """(root·rootᵀ)⁻¹·right. For many models, substitution along all of them at once is quickest."""
    if not is_tracing() and len(right) <= costs.MOST_SOLVED_APART:
        return np.linalg.solve(root.mT, np.linalg.solve(root, right[..., None]))[..., 0]
    d, diagonal = right.shape[1], xp.linalg.diagonal(root)

    def substituted(triangle: Array, right: Array, order: Callable[[Array], Array]) -> Array:
        def step(count: Array, x: Array) -> Array:
            j = order(count)
            entry = (right[:, j] - xp.einsum("ms,ms->m", triangle[:, j], x)) / diagonal[:, j]
            return set_at(x, (slice(None), j), entry)

        return fori_loop(0, d, step, xp.zeros_like(right))

    return substituted(root.mT, substituted(root, right, lambda j: j), lambda j: d - 1 - j)


def log_determinant(root: Float[Array, "models d d"]) -> _Each:
    """Of a Cholesky factor: half that of its matrix."""
    return xp.log(xp.linalg.diagonal(root)).sum(1)


def _start(
    data: Observations, columns: Columns, constant: Coefficients, ridge: Scalar, steps: int
) -> Coefficients:
    """Each model's maximum of the one quadratic, as in weighted least squares.

    steps: so many cheap ones follow, with the quadratic's curvature in place of the model's own.
    """
    if data.quadratic is None:
        return constant
    curvature = columns.block(data.quadratic)
    slope: Array = xp.asarray(data.quadratic)[-1][columns.ids]
    if (basis := columns.basis) is not None:
        curvature, slope = basis.mT @ curvature @ basis, _times(basis.mT, slope)
    curvature += ridge * columns.gram * (np.arange(slope.shape[1]) > 0)
    start = solve(root := linalg.cholesky(curvature), slope)
    for _ in range(steps if shares_products(data, columns) else 0):
        step = solve(root, gradient(data, columns, start))
        start += xp.where(xp.abs(step).max(1, keepdims=True) < _LONGEST_CHORD_STEP, step, 0.0)
    return xp.where(xp.isfinite(start).all(1, keepdims=True), start, constant)


def _constant_fit(data: Observations) -> Scalar:
    eta = xp.asarray(data.intercept if data.offset is None else data.intercept + data.offset)
    return data.totals[0] * data.intercept - (data.family.cumulant(eta) * data.size).sum()


def _iterate(
    advance: Callable[[Columns, Mode], Mode], columns: Columns, mode: Mode, tolerance: Scalar
) -> Mode:
    """A model stops as soon as it has converged. NumPy then spends no more time on it."""
    if is_tracing():

        def step(state: tuple[Array, Mode]) -> tuple[Array, Mode]:
            count, now = state
            return count + 1, chosen(now.distance > tolerance, advance(columns, now), now)

        def goes_on(state: tuple[Array, Mode]) -> Array:
            return (state[0] < _MOST_STEPS) & (state[1].distance > tolerance).any()

        return while_loop(goes_on, step, (0, mode))[1]
    mode = advance(columns, mode)
    for _ in range(_MOST_STEPS - 1):
        if not (active := np.flatnonzero(mode.distance > tolerance)).size:
            break
        some = tree_map(lambda leaf, active=active: leaf[active], (columns, mode))
        for field, new in zip(mode, advance(*some), strict=True):
            field[active] = new
    return mode


def chosen(is_first: Bool[Array, " models"], first: Mode, second: Mode) -> Mode:
    return tree_map(
        lambda a, b: xp.where(is_first.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def _times(matrices: Float[Array, "models d d"], vectors: Coefficients) -> Coefficients:
    return xp.einsum("mij,mj->mi", matrices, vectors)
