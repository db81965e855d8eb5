"""Summary statistics in place of rows: n, and the correlations of the columns and the response."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float

from pepjax.data import tables
from pepjax.data.design import Design, StandIns
from pepjax.data.groups import read_groups
from pepjax.data.names import listing, require_distinct
from pepjax.data.recipe import Recipe
from pepjax.data.stand_ins import correlation_root, rows_with_moments
from pepjax.errors import InputError, whole_number

_SLACK = 1e-6
"""How far a matrix may be from symmetric, or its diagonal from 1. Single precision passes."""

_MOST_ROWS = 10**12
"""Rounding in a correlation, times more, would swamp any Bayes factor."""

_FARTHEST_MEAN = 1e9
"""In sds. Past it, as in the rows themselves, a column keeps under seven digits of its spread."""


class Summaries:
    """What `select` needs of a Gaussian response and p columns, when their rows are not at hand.

    correlations: the p × p correlations of the columns, as an array or a frame.
    with_y: each column's correlation with the response. From the z-score, or t statistic, of a
        regression on that column alone it is z/√(z² + n − 2).
    n: the number of rows. All the correlations should come from the same ones.
    names: of the columns. By default those of the frame or of `with_y`, or X1, X2, ...
    means, sds: p + 1 numbers each: those of the columns, and last that of the response. An sd
        divides by n − 1. Without `sds` the coefficients are standardised, and without `means` the
        intercept is that of centred data.

    A frame, a Series or a mapping is matched by its labels, and anything else by position.
    """

    def __init__(
        self,
        correlations: Any,
        with_y: Any,
        n: int,
        names: Iterable[str] | None = None,
        means: Any = None,
        sds: Any = None,
    ) -> None:
        self.n = whole_number("n", n, 3, _MOST_ROWS)
        matrix, labels = _read_matrix(correlations)
        with_y = pd.Series(with_y) if isinstance(with_y, Mapping) else with_y
        labels = labels or _labels(with_y)
        self.names = _read_names(names, labels, len(matrix))
        labels = labels or self.names
        self.correlations = _as_correlations(matrix, self.names)
        self.with_y = _read_values(with_y, "with_y", labels, len(matrix))
        if (abs(self.with_y) > 1).any():
            raise InputError(
                f"with_y holds {self.with_y[abs(self.with_y).argmax()]:.4g}, but a correlation "
                "lies between −1 and 1. From a z-score, it is z/√(z² + n − 2)."
            )
        self.means, self.sds = _read_units(means, sds, labels)

        joint = np.block([[self.correlations, self.with_y[:, None]], [self.with_y, np.ones(1)]])
        self._root, self._notes = correlation_root(joint, self.n, self.names)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """Whatever takes only arrays of rows ends here, as the estimators and `select_many` do."""
        raise InputError("This needs the rows of the data, which Summaries lack. Use select.")

    def __repr__(self) -> str:
        return f"Summaries of {len(self.names):,} columns and a response, on {self.n:,} rows"


def summarised_design(summaries: Summaries, groups: Any) -> Design:
    """The design, whose rows are stand-ins."""
    rows = rows_with_moments(summaries._root, summaries.n)
    rows *= 1.0 if summaries.sds is None else summaries.sds
    rows += 0.0 if summaries.means is None else summaries.means
    table = tables.DataTable(summaries.names, rows[:, :-1])
    recipe = Recipe.learn(summaries.names, table)
    recipe = recipe.grouped(read_groups(groups, {}, recipe.names), table)
    has_means = summaries.means is not None
    stand_ins = StandIns(recipe.apply(table), rows[:, -1], has_means, summaries.sds is not None)
    return Design(recipe, "y", summaries.n, notes=summaries._notes, stand_ins=stand_ins)


def _numbers(values: Any, label: str) -> np.ndarray:
    array = tables.as_array(values, label)
    if not tables.is_numeric(array.ravel()):
        raise InputError(f"{label} must hold only numbers.")
    return np.where(pd.isna(array), np.nan, array).astype(float)


def _labels(values: Any) -> tuple[str, ...]:
    """Of a Series or a frame's columns. Numbers that only count them are no labels."""
    index = values.index if isinstance(values, pd.Series) else getattr(values, "columns", [])
    return () if list(index) == list(range(len(index))) else tuple(map(str, index))


def _read_matrix(correlations: Any) -> tuple[Float[np.ndarray, "p p"], tuple[str, ...]]:
    """With its rows in the order of its columns, and any labels."""
    matrix = _numbers(correlations, "correlations")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"correlations must be a square matrix, but has shape {matrix.shape}.")
    labels = _labels(correlations)
    require_distinct(labels, lambda twice: f"correlations has two columns named {twice}.")
    if isinstance(correlations, pd.DataFrame):
        row_labels = correlations.index.map(str)
        if sorted(row_labels) == sorted(labels):
            matrix = matrix[row_labels.get_indexer(pd.Index(labels))]
    return matrix, labels


def _read_names(names: Any, labels: tuple[str, ...], p: int) -> tuple[str, ...]:
    if names is None:
        names = labels or [f"X{place}" for place in range(1, p + 1)]
    is_list = isinstance(names, Iterable) and not isinstance(names, str)
    listed = tuple(map(str, names if is_list else [names]))
    if len(listed) != p:
        raise InputError(f"There are {len(listed)} names, but correlations has {p} columns.")
    require_distinct(listed, lambda twice: f"Two columns are named {twice}. Rename one.")
    return listed


def _as_correlations(matrix: Float[np.ndarray, "p p"], names: tuple[str, ...]) -> np.ndarray:
    """The matrix, checked entry by entry, and made exactly symmetric with a unit diagonal."""

    def refuse(is_bad: np.ndarray, advice: str) -> None:
        if is_bad.any():
            row, column = np.argwhere(is_bad)[0]
            raise InputError(
                f"The correlation of {names[row]!r} with {names[column]!r} is "
                f"{matrix[row, column]:.7g}. {advice}"
            )

    refuse(~np.isfinite(matrix), "Each must be a number: drop any column that is constant.")
    refuse(np.diag(abs(np.diag(matrix) - 1) > _SLACK), "It must be 1. Are these covariances?")
    refuse(abs(matrix) > 1 + _SLACK, "It must lie between −1 and 1.")
    refuse(abs(matrix - matrix.T) > _SLACK, "The matrix must be symmetric, with both triangles.")
    scale = np.sqrt(np.diag(matrix))
    return (matrix + matrix.T) / 2 / np.outer(scale, scale)


def _read_values(values: Any, label: str, labels: tuple[str, ...], count: int) -> np.ndarray:
    """One number for each column; and then, if `count` asks for one more, the response's."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    numbers = _numbers(values, label)
    if numbers.shape not in ((count,), (count, 1)):
        last = ", and last that of the response" if count > len(labels) else ""
        raise InputError(
            f"{label} must hold {count} numbers, one for each column{last}, but has shape "
            f"{numbers.shape}."
        )
    numbers = numbers.ravel()
    if isinstance(values, pd.Series) and (own := _labels(values)):
        place = {name: j for j, name in enumerate(own)}
        if absent := [name for name in labels if name not in place]:
            raise InputError(f"{label} has labels, but not {listing(absent)}.")
        order = [place[name] for name in labels]
        numbers = np.append(numbers[order], np.delete(numbers, order))
    if not np.isfinite(numbers).all():
        name = [*labels, "y"][np.isfinite(numbers).argmin()]
        raise InputError(f"{label} must be finite, but is missing or infinite for {name!r}.")
    return numbers


def _read_units(means: Any, sds: Any, labels: tuple[str, ...]) -> tuple[Any, Any]:
    if sds is None:
        if means is not None:
            raise InputError("means needs sds too, since the slopes are otherwise standardised.")
        return None, None
    sds = _read_values(sds, "sds", labels, len(labels) + 1)
    if not (sds > 0).all():
        raise InputError(f"sds must be positive, but holds {sds.min():g}.")
    if means is None:
        return None, sds
    means = _read_values(means, "means", labels, len(labels) + 1)
    if (abs(means) / _FARTHEST_MEAN > sds).any():
        raise InputError(f"A mean is over {_FARTHEST_MEAN:g} sds from 0. Subtract a round number.")
    return means, sds
