"""The sufficient statistics of a regression and of its training sample."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from pepjax.numerics.arrays import Scalar, namespace

RANK_TOLERANCE = 1e-10
"""A unit column is collinear with others when the part that they leave is shorter than this."""


class Reference(eqx.Module):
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


class Statistics(eqx.Module):
    """All that any model's Bayes factor needs. No shape grows with n.

    The columns have the reference model projected out, and those of X and y have length 1.
    Only their inner products matter, so the rows are compressed by QR.
    """

    reference: Reference
    data: Float[Array, "rows columns"]
    """[X, y], or [X, y, E] with a training sample, where E is Z on its rows and 0 elsewhere."""
    training: Float[Array, "rows p"] | None
    """X* on the scale of X, or None when X* = X."""
    p: int = eqx.field(static=True)

    def padded_training(self) -> Float[Array, "rows columns"]:
        """X* with zeros added, in the shape of `data`."""
        assert self.training is not None
        missing = np.subtract(self.data.shape, self.training.shape)
        return namespace(self).pad(self.training, [(0, count) for count in missing])


def sufficient_statistics(
    X: Float[ArrayLike, "n columns"],
    y: Float[ArrayLike, " n"],
    rows: Int[ArrayLike, " n_star"] | None = None,
    always: int = 0,
) -> Statistics:
    """Reduce the data. The first `always` columns join the intercept in the reference model.

    `rows` are the distinct row numbers of X*. NumPy input is reduced by NumPy.
    """
    xp = namespace(X, y, rows)
    columns = xp.column_stack([xp.asarray(X, dtype=float), xp.asarray(y, dtype=float)])
    n, d0, p = columns.shape[0], always + 1, columns.shape[1] - always - 1
    # A power of two changes no digit, and keeps the squares of any finite data in range.
    unit = xp.ldexp(1.0, xp.frexp(abs(columns).max(0))[1] - 1)
    columns = columns / unit
    centre = columns.mean(0)
    table = xp.column_stack([xp.ones(n), columns - centre])
    if rows is not None:
        rows = xp.asarray(rows)
        on_rows = xp.bincount(rows, **{"minlength" if xp is np else "length": n})
        table = xp.column_stack([table, table[:, :d0] * on_rows[:, None]])

    head, tail = _split_reference(table, d0, xp)
    length = xp.linalg.norm(tail[:, : p + 1], axis=0)
    # A column that the reference model explains stays short, and so counts as collinear.
    whole = xp.linalg.norm(table[:, d0 : d0 + p + 1], axis=0)
    length = xp.where(length > RANK_TOLERANCE * whole, length, whole)
    data = tail[:, : p + 1] / length
    basis, training = head[:, :d0], None
    if rows is not None:
        head_star, tail_star = _split_reference(table[rows, : d0 + p], d0, xp)
        basis = head_star[:, :d0]
        data = xp.column_stack([data, tail[:, p + 1 :] @ xp.linalg.inv(basis)])
        training = _pad_rows(tail_star / length[:p], xp)

    change = basis @ xp.linalg.inv(head[:, :d0])
    reference = Reference(
        n=float(n),
        n_star=float(n if rows is None else rows.shape[0]),
        scale=length[p] * unit[-1],
        mean=(change @ head[:, d0 + p] + basis[:, 0] * centre[-1]) / length[p],
        variance=change @ change.T,
    )
    return Statistics(reference, _pad_rows(data, xp), training, p)


def _split_reference(table: Any, d0: int, xp: Any) -> tuple[Any, Any]:
    """The first d₀ rows of the table's R factor, and a factor of what those columns leave."""
    if table.shape[0] >= table.shape[1]:
        factor = xp.linalg.qr(table, mode="r")
        return factor[:d0], factor[d0:, d0:]
    # A wide table gains nothing from QR, and JAX could not differentiate it.
    q, _ = xp.linalg.qr(table[:, :d0])
    head = q.T @ table
    return head, (table - q @ head)[:, d0:]


def _pad_rows(factor: Any, xp: Any) -> Any:
    """Add rows of zeros, so that data sets of different n share their compiled code."""
    rows, columns = factor.shape
    padded = max(rows, min(columns + 1, 64 * -(-rows // 64)))
    return xp.pad(factor, ((0, padded - rows), (0, 0)))
