"""The columns that no model can use, and the new rows that the data do not determine."""

import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.design import Design
from pepjax.data.response import ResponseReader
from pepjax.data.tables import is_constant
from pepjax.numerics.null_space import NullSpace
from pepjax.problem.conditioning import unit_columns

_Terms = Bool[np.ndarray, " terms"]
_Columns = Bool[np.ndarray, " columns"]

_DEPARTURE = 10
"""A new row breaks a dependency if it misses by this many times the null space's tolerance."""


def always_aliased(
    design: Design, family: ResponseReader, is_always: _Terms, has_heredity: bool
) -> _Columns:
    """The columns that are aliased in every model that holds them.

    They are constant, as that of an empty cell is; or are in `always`, and follow from earlier ones
    there; or under heredity belong to an interaction, and follow from its lower-order terms.
    """
    recipe = design.recipe
    owners = recipe.owners()
    is_aliased = np.zeros(owners.size, bool)
    if not design.has_data:
        return is_aliased
    X = design.any_rows[0] if design.rows is None else family.compared(*design.rows)
    is_wide = np.array(recipe.widths())[owners] > 1
    is_aliased[is_wide] = is_constant(X[:, is_wide])

    def mark(given: _Columns, own: _Columns) -> None:
        first = np.flatnonzero(given & ~is_aliased)
        then = np.flatnonzero(own & ~is_aliased)
        columns = unit_columns(X[:, np.append(first, then)], None)
        is_aliased[then] = NullSpace.of(columns).aliased()[first.size :]

    if is_always[owners].sum() > 1:
        mark(np.zeros_like(is_aliased), is_always[owners])
    if has_heredity:
        higher, lower = recipe.links()
        for term in np.unique(higher[~is_always[higher]]):
            mark(np.isin(owners, lower[higher == term]), owners == term)
    return is_aliased


def are_undetermined(
    X: Float[np.ndarray, "n columns"], new: Float[np.ndarray, "rows columns"]
) -> Bool[np.ndarray, " rows"]:
    """Which new rows break a linear relation that holds in all rows of X, with the intercept.

    Coefficients that fit X equally well then differ in what they predict.
    """
    unit = abs(X).max(0)
    unit[unit == 0] = 1.0
    centre = (X / unit).mean(0)
    centred = (X / unit - centre) * ~is_constant(X)
    length = np.linalg.norm(centred, axis=0)
    length[length == 0] = 1.0
    null = NullSpace.of(centred / length)
    rows = ((new / unit - centre) / length)[:, null.takes_part]
    miss = np.linalg.norm(rows @ null.basis[null.takes_part], axis=1)
    size = np.linalg.norm(rows, axis=1) + 1 / np.sqrt(len(X))
    return miss > _DEPARTURE * null.tolerance * size
