"""Newton's method for many models at once. A model that does not converge says so in its `Mode`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pepjax.execution import costs
from pepjax.execution.backend import (
    Array,
    Scalar,
    fori_loop,
    is_tracing,
    select_items,
    set_at,
    while_each,
    xp,
)
from pepjax.execution.pytrees import tree_map
from pepjax.families.glm.likelihood import gradient, local, shares_products
from pepjax.families.glm.observations import Beta, Columns, Observations
from pepjax.numerics import linalg
from pepjax.numerics.arrays import EPSILON, diagonal_matrix

_MOST_STEPS = 80
"""A separated row moves out by about 1 a step, and is lost in rounding after 36."""
_BACKTRACK = 0.3
"""A step that loses is cut to this share."""
_ANCHOR_STEPS = 6
"""For `anchored`, which need only be near the full model's fit."""
_CHORD_STEPS = 3
"""Each costs a fifth of a Newton step, and together they save about one."""
_LONGEST_CHORD_STEP = 0.5
"""In any standardised coefficient. Further out, the shared quadratic is no guide."""
_SLACK = 1e4 * EPSILON
"""A loss of this share of the objective may be rounding."""

_SETTLED = 0.05
"""A change in ½·log |H|. A row that is still being pushed out changes that by ½ a step."""
_STRETCH = 12.0
_STRETCHES = 3
"""Together they push a row's η out by 36, where its weight is lost in rounding."""
_FLAT = 1e-3
_DIP = 1.0
_RISE = 0.05
"""A step that would gain under `_FLAT` is stretched. Overshooting then costs at most 11² times as
much, well within the `_DIP` that is allowed. A `_RISE` is more than pushed rows can give."""
_DAMPING = 64 * EPSILON
"""This share of the curvature's diagonal keeps it positive definite, as in Marquardt's method."""

_Each = Float[Array, " models"]


class Pull(NamedTuple):
    """A log prior density at β, with the gradient −ridge·G·β + towards·e₀ and about that ridge."""

    value: _Each
    ridge: _Each
    towards: _Each
    further: tuple[_Each, _Each] | None = None
    """The slope and the curvature in the slot of any further parameter, which has no ridge."""

    def gradient(self, spread: Beta) -> Beta:
        """spread: G·β."""
        slot = np.arange(spread.shape[1])
        found = self.towards[:, None] * (slot == 0) - self.ridge[:, None] * spread
        if self.further is None:
            return found
        return xp.where(slot == 1, self.further[0][:, None], found)

    def curvature(self, columns: Columns) -> Float[Array, "models slots slots"]:
        found = self.ridge[:, None, None] * columns.gram * columns.is_used[:, None]
        if self.further is None:
            return found
        is_own = np.diag(np.arange(found.shape[1]) == 1)
        return xp.where(is_own, self.further[1][:, None, None], found)


LogPrior = Callable[[Columns, Beta], Pull]


class Mode(NamedTuple):
    """The last point that improved each model's objective, and the step that would follow."""

    beta: Beta
    value: _Each
    log_likelihood: _Each
    step: Beta
    root: Float[Array, "models slots slots"]
    """The lower Cholesky factor of the curvature at `beta`."""
    gain: _Each
    """What the step would add to a quadratic objective."""
    distance: _Each
    """What is compared with the tolerance. It is NaN if the curvature is singular."""


def maximise(
    data: Observations, columns: Columns, tolerance: Scalar, log_prior: LogPrior | None = None
) -> Mode:
    """The maximum likelihood; or with a prior, a mode of the posterior.

    tolerance: with a prior, on the gain. Without one, on the root mean square change in η, which
        stays large under separation though the gain vanishes.
    """

    def advance(columns: Columns, now: Mode) -> Mode:
        tried = _evaluate(data, columns, now.beta + now.step, log_prior)
        # A start that is worse than the constant model is dropped at once.
        has_begun = now.distance < np.inf
        shorter = xp.where(has_begun, _BACKTRACK, 0.0)[:, None] * now.step
        floor = xp.where(has_begun, now.value, -np.inf)
        retry = now._replace(step=shorter, value=floor)
        return select_items(_is_no_worse(data, tried, now), tried, retry)

    constant = data.constant(columns.ids.shape[1]) * xp.ones(columns.ids.shape)
    value = xp.full(len(constant), _constant_fit(data))
    if log_prior is not None:
        value += log_prior(columns, constant).value
    # Cheap steps pay on the long way to a maximum, or if the information is costly.
    steps = _CHORD_STEPS * (not data.further and (log_prior is None or not data.are_independent))
    step = _start(data, columns, constant, steps) - constant
    unknown = xp.zeros_like(value)
    start = Mode(constant, value, unknown, step, columns.gram, unknown, unknown + np.inf)
    return while_each(lambda now: now.distance > tolerance, advance, columns, start, _MOST_STEPS)


def settled(
    data: Observations, columns: Columns, beta: Beta, tolerance: Scalar, log_prior: LogPrior
) -> Mode:
    """A posterior mode from a nearby β, where the curvature has stopped changing too.

    A far row that is already fitted well adds nothing to the gain, but much to the curvature. It
    then hides what the other rows could gain, until it has been pushed further out.
    """
    State = tuple[Mode, Array]

    def advance(columns: Columns, state: State) -> State:
        now, _ = state
        tried = _evaluate(data, columns, now.beta + now.step, log_prior, _DAMPING)
        is_taken = _is_no_worse(data, tried, now)
        change = xp.abs(log_determinant(tried.root) - log_determinant(now.root))
        is_settled = is_taken & (change < _SETTLED) & (tried.distance <= tolerance)
        retry = now._replace(step=_BACKTRACK * now.step)
        return select_items(is_taken, tried, retry), ~is_settled

    start: State = _evaluate(data, columns, beta, log_prior, _DAMPING), xp.ones(len(beta), bool)
    return while_each(lambda state: state[1], advance, columns, start, _MOST_STEPS)[0]


def supremum(data: Observations, columns: Columns, beta: Beta) -> _Each:
    """The highest log likelihood, to a few tenths, even if no β attains it; inf if it is not found.

    Newton's method pushes a separated or far row out by only 1 in η a step. So whenever it seems to
    have converged its step is stretched, until several such steps in a row have brought no rise.
    """

    class Climb(NamedTuple):
        mode: Mode
        level: _Each
        """The value at the last rise."""
        stretches: Array
        """Since then."""

    def stretched(columns: Columns, mode: Mode, level: _Each, stretches: Array) -> Climb:
        has_risen = mode.value > level + _RISE
        is_flat = mode.gain < _FLAT
        step = xp.where(is_flat, _STRETCH, 1.0)[:, None] * mode.step
        stretches = xp.where(has_risen, 0, stretches) + is_flat
        is_maximum = is_flat & (data.largest_move(columns, step) < data.family.tail_step)
        stretches = xp.where(is_maximum, _STRETCHES + 1, stretches)
        return Climb(mode._replace(step=step), xp.where(has_risen, mode.value, level), stretches)

    def advance(columns: Columns, now: Climb) -> Climb:
        tried = _evaluate(data, columns, now.mode.beta + now.mode.step, None, _DAMPING)
        allowed = xp.where(now.mode.gain < _FLAT, _DIP, 0.0)
        is_taken = (tried.value >= now.mode.value - allowed) & xp.isfinite(tried.gain)
        retry = now._replace(mode=now.mode._replace(step=_BACKTRACK * now.mode.step))
        return select_items(is_taken, stretched(columns, tried, *now[1:]), retry)

    def goes_on(now: Climb) -> Array:
        return now.stretches <= _STRETCHES

    first = _evaluate(data, columns, beta, None, _DAMPING)
    start = stretched(columns, first, first.value, xp.zeros(len(beta), int))
    end = while_each(goes_on, advance, columns, start, _MOST_STEPS)
    return xp.where(goes_on(end), np.inf, xp.maximum(end.level, end.mode.value))


def _evaluate(
    data: Observations,
    columns: Columns,
    beta: Beta,
    log_prior: LogPrior | None,
    damping: float = 0.0,
) -> Mode:
    """The objective at β, and the Newton step from there."""
    beta = data.folded(beta)
    log_likelihood, slope, curvature = local(data, columns, beta)
    value = log_likelihood
    if log_prior is not None:
        pull = log_prior(columns, beta)
        value = value + pull.value
        slope = slope + pull.gradient(times(columns.gram, beta))
        curvature = curvature + pull.curvature(columns)
    if damping:
        curvature = curvature + damping * diagonal_matrix(xp.linalg.diagonal(curvature))
    root = linalg.cholesky(curvature)
    step = solve(root, slope)
    gain = (step * slope).sum(1) / 2
    distance = gain
    if log_prior is None:
        distance = data.distance(columns, beta, step)
    return Mode(beta, value, log_likelihood, step, root, gain, distance)


def _is_no_worse(data: Observations, tried: Mode, now: Mode) -> Array:
    size = xp.abs(now.value) + data.magnitude(now.beta)
    return now.value - tried.value <= _SLACK * size


def anchored(data: Observations) -> Observations:
    """The data with their `quadratic`, from a few steps on the full model under a mild ridge."""
    if data.gram is None:
        return data
    count = len(data.Z) - 1
    columns = data.columns(np.ones((data.p, 1), bool), data.p)
    is_slope = np.arange(count) >= data.first_slope
    ridge = data.information * is_slope * xp.maximum(1.0, count**2 / data.n)

    class Anchor(NamedTuple):
        beta: Array
        step: Array
        value: Array
        quadratic: Array

    def advance(_: Array, now: Anchor) -> Anchor:
        beta = data.folded((now.beta + now.step)[None])[0]
        value, slope, curvature = (each[0] for each in local(data, columns, beta[None]))
        value -= ridge @ beta**2 / 2
        step = linalg.invert(curvature + xp.diag(ridge)) @ (slope - ridge * beta)
        padded = xp.vstack([curvature, xp.zeros(count), slope + curvature @ beta])
        tried = Anchor(beta, step, value, xp.pad(padded, ((0, 0), (0, 1))))
        retry = now._replace(step=_BACKTRACK * (beta - now.beta))
        return tree_map(lambda new, old: xp.where(value >= now.value, new, old), tried, retry)

    nothing = np.zeros((count + 2, count + 1))
    start = Anchor(data.constant(count), np.zeros(count), np.array(-np.inf), nothing)
    end = fori_loop(0, _ANCHOR_STEPS * (1 + data.further), advance, start)
    return dataclasses.replace(data, quadratic=end.quadratic)


def differentiable(data: Observations, columns: Columns, mode: Mode) -> Mode:
    """A maximum likelihood that was found with its gradient stopped, as a function of the data.

    A Newton step from the maximum has the derivative of the maximum, by the implicit function
    theorem. So all that is evaluated after that step has its right derivative.
    """
    step = _evaluate(data, columns, mode.beta, None).step
    return _evaluate(data, columns, mode.beta + step, None)


def solve(root: Float[Array, "models d d"], right: Beta) -> Beta:
    """(root·rootᵀ)⁻¹·right. For many models, substitution along all of them at once is quickest."""
    if not is_tracing() and len(right) <= costs.MOST_SOLVED_APART:
        return np.linalg.solve(root.mT, np.linalg.solve(root, right[..., None]))[..., 0]
    d = right.shape[1]
    diagonal = xp.linalg.diagonal(root)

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


def _start(data: Observations, columns: Columns, constant: Beta, steps: int) -> Beta:
    """Each model's maximum of the one quadratic, as in weighted least squares.

    steps: so many cheap ones follow, with the quadratic's curvature in place of the model's own.
    """
    if data.quadratic is None:
        return constant
    curvature = columns.block(data.quadratic)
    slope: Array = xp.asarray(data.quadratic)[-1][columns.ids]
    if columns.basis is not None:
        curvature = columns.basis.mT @ curvature @ columns.basis
        slope = times(columns.basis.mT, slope)
    root = linalg.cholesky(curvature)
    start = solve(root, slope)
    for _ in range(steps if shares_products(data, columns) else 0):
        step = solve(root, gradient(data, columns, start))
        start += xp.where(xp.abs(step).max(1, keepdims=True) < _LONGEST_CHORD_STEP, step, 0.0)
    return xp.where(xp.isfinite(start).all(1, keepdims=True), start, constant)


def _constant_fit(data: Observations) -> Scalar:
    beta = data.constant(data.first_slope)[None]
    rows = data.rows
    cumulant = data.cumulant(rows, rows.shifted(beta[:, :1] * rows.Z[:1]), beta)
    return (data.totals[0] * beta[:, 0] - cumulant + data.beyond_rows(beta))[0]


def times(matrices: Float[Array, "models d d"], vectors: Beta) -> Beta:
    return xp.einsum("mij,mj->mi", matrices, vectors)
