"""The density of `LPEP`, which is a mixture of normal laws along the constant model's t.

With G = XᵀNX/ΣN and the precision λ(t) = c·v(t), where c = ΣN/(δ + 1),

    π(β) = |G|^(1/2) · ∫ √v(t) · (λ/2π)^(d/2) · exp(−λ·(β − t·e₀)ᵀG(β − t·e₀)/2) dt.

The columns are centred, so the quadratic form is (α − t)² + q, for the intercept α and the slopes'
part q. All models share the nodes in t, and the integrand's logarithm is one matrix product.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution.backend import Array, Scalar, eagerly, is_known, is_tracing, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.memory import NUMBER
from pepjax.execution.pytrees import Module, static
from pepjax.families.glm.family import GLM
from pepjax.families.glm.likelihood import Beta
from pepjax.families.glm.newton import Pull
from pepjax.families.glm.observations import Columns, Observations
from pepjax.numerics.arrays import LOG_TINY

BANDS = 22
_BAND_WIDTH = 2.0
"""Bands of log λ, down from the constant model's. Within one, the prior's sd varies by a factor e.
The last takes all the rest, and begins where the slopes are 10⁹."""
_REACH = 20
_FAR_REACH = 56
"""Nodes go this far past 0 and the intercept. The first serves coefficients of up to 10,000, and
the second the last band."""
GROWTH = 0.25
"""Near a spike, each gap between nodes is this much wider than the last."""
_ANY_NARROWING = 8
_ANY_OFF_CENTRE = 16
"""These serve a mean count of up to 3 million, and a share of events down to 1e-7."""
_WEAK_DELTA = 50
"""With a larger δ, the spike shrinks the slopes too little to part two modes."""
SLOTS_ALIKE = 8
"""The integrand narrows as 1/√d. Models within so many columns of each other share their nodes."""
_TINY = math.exp(LOG_TINY / 2)
"""Stands for an information of 0, whose logarithm would spoil a matrix product."""
_NO_NODE = np.array([-1e300, 0.0, 0.0, 0.0])
"""The `logs` of a node that adds nothing. They are finite for the same reason."""
LOG_NEGLIGIBLE = -45.0
"""A term so far below the largest is lost in rounding. Far lower ones are slow to exponentiate."""


def _narrowness(ridge: Scalar) -> Array:
    return xp.log(ridge) / 2 + 0.5


class MixingNodes(NamedTuple):
    """With a = α − centre, a node's term has the log `logs`·(1, d, a, a² + q)."""

    logs: Float[Array, "nodes 4"]
    moments: Float[Array, "3 nodes"]
    """1, λ and λ·t."""
    band: Int[Array, " nodes"]
    gap: Float[Array, " nodes"]
    """t − centre."""
    width: Float[Array, " nodes"]

    def within(self, bands: Int[Array, "models 2"]) -> Bool[Array, "nodes models"]:
        return (self.band[:, None] >= bands[:, 0]) & (self.band[:, None] < bands[:, 1])


class _Span(NamedTuple):
    """How far the nodes go from the centre, and the steepest slope of log v on the way, in θ."""

    reach: int
    steepness: int

    @classmethod
    def of(cls, family: GLM, theta: float, fall: int) -> "_Span":
        """Until log v has fallen by so much."""
        gap = np.arange(-fall, fall + 1.0)
        t, _ = family.of_canonical(theta + gap)
        logs = np.log(np.maximum(family.information(t), _TINY))
        inside = np.flatnonzero(logs >= logs[fall] - fall)
        ends = slice(max(inside[0] - 1, 0), inside[-1] + 2)
        return cls(int(abs(gap[ends]).max()), math.ceil(abs(np.diff(logs[ends])).max() - 1e-6))


class Mixing(Module):
    """With large counts the integrand is a spike at t = α, of width λ^(−1/2), beside a shoulder."""

    is_mixture: ClassVar[bool] = True
    """Whether λ varies, so that a posterior may have several modes."""
    first_slope: ClassVar[int] = 1
    """As in `Observations`."""
    work_in_rows: ClassVar[int] = 0
    """A density takes as long as so many rows of a logistic regression, beyond this one's time."""

    family: GLM
    centre: Scalar
    precision: Scalar
    """c."""
    near: _Span = static()
    far: _Span = static()
    """For a whole prior, and for its bands."""
    narrowing: int = static()
    """The logarithm of the spike's narrowness, rounded up."""
    off_centre: int = static()
    """The most that the centre may be from 0, in θ."""
    may_split: Bool[Array, ""] | bool
    """Whether the spike and the shoulder can each give a posterior a mode, far from the other."""

    @classmethod
    def build(cls, data: Observations, delta: Scalar) -> "Mixing":
        """Traced data cannot place the nodes, so they get those that serve nearly any."""
        family = data.family
        precision = data.n / (delta + 1)
        needed = _narrowness(precision * data.information)
        theta = 0.0
        narrowing = _ANY_NARROWING
        off_centre = _ANY_OFF_CENTRE
        if is_known(needed):
            theta = float(family.canonical(np.asarray(data.intercept)))
            narrowing = max(math.ceil(needed), 0)
            off_centre = 4 * math.ceil(abs(theta) / 4)  # so that few shapes are compiled
        with eagerly():
            near, far = (
                _Span.of(family, theta, off_centre + each) for each in (_REACH, _FAR_REACH)
            )
        may_split = (needed > 1) & (delta < _WEAK_DELTA)
        return cls(family, data.intercept, precision, near, far, narrowing, off_centre, may_split)

    @property
    def has_enough_nodes(self) -> Bool[Array, ""]:
        """It may not, if it was not built on known data."""
        is_near = xp.abs(self.family.canonical(xp.asarray(self.centre))) <= self.off_centre
        return is_near & (_narrowness(self.ridge(self.centre)) <= self.narrowing)

    def ridge(self, t: Array | float) -> Array:
        """λ(t)."""
        return self.precision * self.family.information(xp.asarray(t))

    def pull(self, columns: Columns, beta: Beta) -> Pull:
        """log π(β) without |G|, and its gradient."""
        first = self.first_slope
        slopes = beta[:, first:]
        q = (xp.einsum("mij,mj->mi", columns.gram[:, first:, first:], slopes) * slopes).sum(1)
        return self.pull_at(beta, q, columns.is_used.sum(1), beta.shape[1], columns.bands)

    def pull_at(
        self, beta: Beta, q: Array, d: Array, slots: int, bands: Int[Array, "#models 2"] | None
    ) -> Pull:
        """The same from q and the slots before the slopes, for models of d ≤ `slots` columns."""
        nodes = self.nodes(slots, bands is not None)
        a = beta[:, 0] - self.centre
        logs = nodes.logs @ xp.stack([xp.ones_like(q), d, a, a**2 + q])
        if bands is not None:
            logs = xp.where(nodes.within(bands), logs, -np.inf)
        shift = logs.max(0)
        total, ridge, towards = nodes.moments @ xp.exp(xp.maximum(logs - shift, LOG_TINY))
        return Pull(shift + xp.log(total), ridge / total, towards / total)

    def log_density(
        self,
        beta: Float[Array, "*draws slots"],
        bands: Int[Array, "models 2"] | None = None,
        d: Int[Array, "models 1"] | None = None,
    ) -> Float[Array, "*draws"]:
        """log π(β), on orthonormal columns; with `bands`, each model's part of it.

        d: how many slots each model uses, if not all.
        """
        slots = beta.shape[-1]
        nodes = self.nodes(slots, bands is not None)
        by_model = beta.reshape(1 if bands is None else len(bands), -1, slots)
        used = xp.zeros(beta.shape[:-1]) + (slots if d is None else d)
        a = by_model[..., 0] - self.centre
        q = xp.einsum("mri,mri->mr", by_model[..., 1:], by_model[..., 1:])
        points = xp.stack([xp.ones_like(q), used.reshape(q.shape), a, a**2 + q], 1)
        logs = nodes.logs[None]
        if bands is not None:
            is_within = nodes.within(bands).T
            if not is_tracing():  # shapes may vary, so leave out the nodes that no model has
                logs = logs[:, is_within.any(0)]
                is_within = is_within[:, is_within.any(0)]
            logs = xp.where(is_within[..., None], logs, _NO_NODE)

        def over_nodes(points: Float[Array, "models 4 draws"]) -> Float[Array, "models draws"]:
            terms = logs @ points
            shift = terms.max(1)
            terms -= shift[:, None]
            return shift + xp.log(xp.exp(xp.maximum(terms, LOG_NEGLIGIBLE)).sum(1))

        bytes_each = 2 * NUMBER * len(points) * logs.shape[1]
        return map_batches(over_nodes, points, bytes_each=bytes_each).reshape(beta.shape[:-1])

    def nodes(self, slots: int, is_far: bool) -> MixingNodes:
        key = -(-slots // SLOTS_ALIKE), self.far if is_far else self.near
        if is_tracing():
            return self._placed(*key)
        if key not in self._known:
            self._known[key] = self._placed(*key)
        return self._known[key]

    @functools.cached_property
    def _known(self) -> dict[tuple[int, _Span], MixingNodes]:
        return {}

    def grid(self, step: float, reach: int) -> tuple[Array, Array]:
        """The nodes' gaps and widths. In θ they are even, but close in on the centre."""
        scale = step / GROWTH
        slope = math.exp(-self.narrowing)
        count = math.ceil(reach / step + self.narrowing / GROWTH)
        s = GROWTH * np.arange(-count, count + 1)
        inner = slope * np.sinh(s)
        theta = self.family.canonical(xp.asarray(self.centre)) + scale * np.arcsinh(inner)
        t, stretch = self.family.of_canonical(theta)
        return t - self.centre, step * slope * np.cosh(s) / np.hypot(1, inner) * stretch

    def _placed(self, level: int, span: _Span) -> MixingNodes:
        step = 1.1 / math.sqrt(level * SLOTS_ALIKE / 2 + 2.5) / span.steepness
        gap, width = self.grid(step, span.reach)
        t = self.centre + gap
        variance = xp.maximum(self.family.information(t), _TINY)
        ridge = self.precision * variance
        constant = xp.log(width) + (xp.log(variance) - ridge * gap**2) / 2
        logs = xp.stack([constant, xp.log(ridge / (2 * np.pi)) / 2, ridge * gap, -ridge / 2], 1)
        fall = xp.log(self.ridge(self.centre) / ridge)
        band = xp.clip(xp.round(fall / _BAND_WIDTH), 0, BANDS - 1).astype(int)
        moments = xp.stack([xp.ones_like(ridge), ridge, ridge * t])
        return MixingNodes(logs, moments, band, gap, width)
