"""The sufficient statistics of a regression and of its training sample."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution.backend import Array, Scalar, add_at, is_tracing, xp
from pepjax.execution.pytrees import Module
from pepjax.numerics import linalg

RANK_TOLERANCE = 1e-10
"""A unit column is collinear with others when the part that they leave is shorter than this."""

_BLOCK_ROWS = 2048
"""The fewest in a block of the QR, so that stacking the blocks' factors adds little."""


class Reference(Module):
    """The sample sizes and the fit of the reference model, whose design Z has d₀ columns.

    Coefficients are in the basis where Z*ᵀZ* = I, for y in units of `scale`.
    """

    n: Scalar
    n_star: Scalar
    scale: Scalar
    """√S₀: the length of the reference model's residual."""
    mean: Float[Array, " d0"]
    """(ZᵀZ)⁻¹Zᵀy."""
    variance: Float[Array, "d0 d0"]
    """(ZᵀZ)⁻¹."""

    @property
    def dimension(self) -> int:
        return self.mean.shape[-1]

    def adjusted(self, rss: Any, size: Any) -> Any:
        """1 − adjusted R², by which a chance fit with few spare rows does not look close."""
        return rss * (self.n - self.dimension) / (self.n - self.dimension - size)


class Units(Module):
    """The way between the user's columns and those of `Statistics`.

    Coefficients θ = (α, β) are those of the reference model, as in `Reference`, and those of the
    unit columns. The user's columns are the intercept, those in `always`, and then the others.
    """

    unit: Float[Array, " columns"]
    centre: Float[Array, " columns"]
    """In units of `unit`."""
    reference: Float[Array, "d0 d0"]
    """Takes α to coefficients of the centred Z."""
    loadings: Float[Array, "d0 p"]
    """The regression of the centred X on the centred Z."""
    length: Float[Array, " p"]

    def rows(self, X: Float[Array, "n columns"]) -> Float[Array, "n d0+p"]:
        """Rows whose products with θ are fitted values, in units of `Reference.scale`."""
        always = self.reference.shape[0] - 1
        centred = X / self.unit - self.centre
        Z = xp.column_stack([xp.ones(X.shape[0]), centred[:, :always]])
        slopes = (centred[:, always:] - Z @ self.loadings) / self.length
        return xp.column_stack([Z @ self.reference, slopes])

    def coefficients(self) -> tuple[Float[Array, "d0+p d0+p"], Float[Array, " d0+p"]]:
        """A matrix J and units u: the user's coefficients are `Reference.scale` · Jθ / u."""
        slopes = xp.hstack([xp.zeros(self.loadings.shape[::-1]), xp.diag(1 / self.length)])
        return xp.vstack([self.head(), slopes]), xp.append(1.0, self.unit)

    def head(self) -> Float[Array, "d0 d0+p"]:
        """The first rows of J. The others only divide each slope by its `length`."""
        always = self.reference.shape[0] - 1
        centred = xp.hstack([self.reference, -self.loadings / self.length])
        of_slopes = xp.append(xp.zeros(always + 1), self.centre[always:] / self.length)
        intercept = centred[0] - self.centre[:always] @ centred[1:] - of_slopes
        return xp.vstack([intercept, centred[1:]])


class Statistics(Module):
    """All that any model's Bayes factor needs. No shape grows with n.

    The columns have the reference model projected out, and those of X and y have length 1.
    Only their inner products matter, so the rows are compressed by QR.
    """

    reference: Reference
    units: Units
    data: Float[Array, "rows columns"]
    """[X, y], or [X, y, E] with a training sample, where E is Z on its rows and 0 elsewhere."""
    training: Float[Array, "rows p"] | None
    """X* on the scale of X, or None when X* = X."""
    samples: Float[Array, "samples rows p+1"] | None
    """Training samples [X*, y*] with their real responses, for intrinsic Bayes factors."""

    @property
    def p(self) -> int:
        """The number of columns outside the reference model."""
        return self.units.length.shape[-1]

    def padded_training(self) -> Float[Array, "rows columns"]:
        """X* with zeros added, in the shape of `data`."""
        assert self.training is not None
        missing = np.subtract(self.data.shape, self.training.shape)
        return xp.pad(self.training, [(0, count) for count in missing])

    def restricted(self, columns: Int[np.ndarray, " kept"]) -> "Statistics":
        """The statistics of some of the p columns."""

        def cut(factor: Any) -> Any:
            if factor is None:
                return None
            return factor[..., np.append(columns, np.arange(self.p, factor.shape[-1]))]

        units = self.units
        always = self.reference.dimension - 1
        user = np.append(np.arange(always), always + columns)
        loadings = cut(units.loadings)
        length = cut(units.length)
        units = Units(units.unit[user], units.centre[user], units.reference, loadings, length)
        return Statistics(
            self.reference, units, *map(cut, (self.data, self.training, self.samples))
        )

    def training_designs(self) -> list[Float[Array, "rows p"]]:
        """Each X* that is not X."""
        if self.samples is not None:
            return list(self.samples[..., :-1])
        return [] if self.training is None else [self.training]


def sufficient_statistics(
    X: Float[Array, "n columns"],
    y: Float[Array, " n"],
    rows: Int[Array, "*samples n_star"] | None = None,
    always: int = 0,
    weights: Float[Array, " n"] | None = None,
    order: Int[np.ndarray, " columns"] | None = None,
) -> Statistics:
    """Reduce the data. NumPy takes a block of rows at a time.

    rows: the distinct row numbers of X*; or one list of them a sample, to keep y* too.
        Or n booleans that mark X*, with which n* is no part of any shape.
    always: how many of the first columns join the intercept in the reference model.
    weights: each row's precision, with a mean of 1.
    order: the columns to take, by default all.
    """
    n = X.shape[0]
    d0 = always + 1
    p = (X.shape[1] if order is None else order.size) - always
    taken = slice(None) if order is None else order
    weights = xp.ones(n) if weights is None else weights
    # A power of two changes no digit, and keeps the squares of any finite data in range.
    largest = xp.append(xp.maximum(X.max(0), -X.min(0))[taken], xp.abs(y).max())
    unit = xp.ldexp(1.0, xp.frexp(largest)[1] - 1)
    step = n if is_tracing() else max(_BLOCK_ROWS, 8 * X.shape[1])

    def blocks(index: Any) -> list[Any]:
        if index is None:
            return [slice(start, start + step) for start in range(0, n, step)]
        return [index[start : start + step] for start in range(0, index.shape[0], step)]

    def scaled(block: Any) -> Array:
        return xp.column_stack([X[block][:, taken], y[block]]) / unit

    centre = sum(weights[block] @ scaled(block) for block in blocks(None)) / weights.sum()

    def reduced(index: Any, marks: Any = None, weights: Any = weights) -> tuple[Array, Array]:
        def table(block: Any) -> Array:
            root = xp.sqrt(weights[block])[:, None]
            part = xp.column_stack([root, root * (scaled(block) - centre)])
            return part if marks is None else xp.hstack([part, part[:, :d0] * marks[block, None]])

        first, *rest = blocks(index)
        if not rest:
            return _split_reference(table(first), d0)
        factors = [linalg.r_factor(table(block)) for block in (first, *rest)]
        return _split_reference(xp.vstack(factors), d0)

    is_imaginary = rows is not None and rows.ndim == 1
    is_marked = rows is not None and rows.dtype == bool
    marks: Any = None
    if is_imaginary:
        marks = xp.asarray(rows, float) if is_marked else add_at((n,), (rows,), 1.0)
    head, tail = reduced(None, marks)
    length = xp.linalg.norm(tail[:, : p + 1], axis=0)
    # A column that the reference model explains stays short, and so counts as collinear.
    # Its head may be exactly 0, where a norm has no derivative.
    whole = xp.sqrt(length**2 + (head[:, d0 : d0 + p + 1] ** 2).sum(0))
    length = xp.where(length > RANK_TOLERANCE * whole, length, whole)
    data = tail[:, : p + 1] / length
    basis = head[:, :d0]
    training = None
    samples = None
    if is_imaginary:
        head_star, tail_star = reduced(None, None, weights * marks) if is_marked else reduced(rows)
        basis = head_star[:, :d0]
        data = xp.column_stack([data, tail[:, p + 1 :] @ linalg.invert(basis)])
        training = _pad_rows(tail_star[:, :p] / length[:p])
    elif rows is not None:
        samples = xp.stack([_pad_rows(reduced(sample)[1] / length) for sample in rows])

    regress = linalg.invert(head[:, :d0])
    change = basis @ regress
    reference = Reference(
        n=float(n),
        n_star=xp.sum(marks) if is_marked else float(n if rows is None else rows.shape[-1]),
        scale=length[p] * unit[-1],
        mean=(change @ head[:, d0 + p] + basis[:, 0] * centre[-1]) / length[p],
        variance=change @ change.T,
    )
    loadings = regress @ head[:, d0 : d0 + p]
    units = Units(unit[:-1], centre[:-1], linalg.invert(basis), loadings, length[:p])
    return Statistics(reference, units, _pad_rows(data), training, samples)


def _split_reference(table: Any, d0: int) -> tuple[Any, Any]:
    """The first d₀ rows of the table's R factor, and a factor of what those columns leave."""
    if table.shape[0] >= table.shape[1]:
        factor = linalg.r_factor(table)
        return factor[:d0], factor[d0:, d0:]
    # A wide table gains nothing from QR, and JAX could not differentiate it.
    q, _ = linalg.qr(table[:, :d0])
    head = q.T @ table
    return head, (table - q @ head)[:, d0:]


def _pad_rows(factor: Any) -> Any:
    """Add rows of zeros, so that data sets of different n share their compiled code."""
    rows, columns = factor.shape
    padded = max(rows, min(columns + 1, 64 * -(-rows // 64)))
    return xp.pad(factor, ((0, padded - rows), (0, 0)))
