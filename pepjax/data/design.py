"""Arrays and numeric frames, checked and named."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from pepjax.errors import InputError

_ROUNDING = 4 * np.finfo(np.float64).eps


class Design(NamedTuple):
    """Finite data, in which no column is constant."""

    X: Float[np.ndarray, "n p"]
    y: Float[np.ndarray, " n"]
    names: tuple[str, ...]


def read_design(X: Any, y: Any) -> Design:
    """Check the data. The columns of an array are named X1, X2, ..."""
    columns = _named_columns(X)
    response = _response(y)
    if not columns:
        raise InputError("X has no columns. Give at least one candidate predictor.")
    n = len(next(iter(columns.values())))
    if len(response) != n:
        raise InputError(f"X has {n} rows but y has {len(response)}. They must match.")
    if isinstance(X, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series):
        _check_alignment(X.index, y.index)
    if n < 3:
        raise InputError(f"Too few rows: the data have {n}, and one term needs at least 3.")

    matrix = np.empty((n, len(columns)), order="F")
    for place, (name, column) in enumerate(columns.items()):
        matrix[:, place] = _numbers(column, f"Column {name!r}")
    design = Design(matrix, _numbers(response, "The response y"), tuple(columns))
    _check_finite(design)
    _check_varying(design)
    return design


def term_mask(names: Sequence[str], terms: str | Iterable[str]) -> Bool[np.ndarray, " p"]:
    """Which of `names` are among `terms`."""
    listed = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    chosen = {str(term) for term in listed}
    if unknown := sorted(chosen.difference(names)):
        raise InputError(
            f"There is no term {listing(unknown)}. The terms are {listing(names, 30)}."
        )
    return np.array([name in chosen for name in names])


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def _array(values: Any, label: str) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths.") from None


def _named_columns(X: Any) -> dict[str, Any]:
    if isinstance(X, pd.Series):
        X = X.to_frame("X1" if X.name is None else X.name)
    if isinstance(X, pd.DataFrame):
        names = pd.Index([str(name) for name in X.columns])
        if names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            raise InputError(f"X has more than one column named {repeated}. Rename or drop one.")
        return dict(zip(names, (column for _, column in X.items()), strict=True))
    matrix = _array(X, "X")
    if matrix.ndim not in (1, 2):
        raise InputError(
            "X must be a frame or an array of shape (rows, columns), but this "
            f"{type(X).__name__} has shape {matrix.shape}."
        )
    columns = matrix.T if matrix.ndim == 2 else [matrix]
    return {f"X{place}": column for place, column in enumerate(columns, 1)}


def _response(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if isinstance(y, pd.Series):
        return y
    values = _array(y, "y")
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise InputError(f"y must hold one number a row, but it has shape {values.shape}.")
    return values.ravel()


def _check_alignment(X: pd.Index, y: pd.Index) -> None:
    if not X.equals(y):
        raise InputError(
            "The index of y does not match that of X, so their rows may not correspond. "
            "Pass y.loc[X.index] to match them by label, or y.to_numpy() by position."
        )


def _numbers(column: Any, label: str) -> Float[np.ndarray, " n"]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column.astype(float, copy=False)
    series = pd.Series(column)
    if series.dtype == object:
        is_number = pd.api.types.infer_dtype(series) in _NUMERIC_OBJECTS
        is_number = is_number or all(isinstance(v, bool | int | float) for v in series.dropna())
    else:
        is_number = series.dtype.kind in "biuf"
    if not is_number:
        example = "".join(f", such as {value!r}" for value in series.dropna().head(1))
        raise InputError(
            f"{label} is not real and numeric: it holds values of type {series.dtype}{example}. "
            "Convert it to numbers, or code its levels with pandas.get_dummies(drop_first=True)."
        )
    return series.to_numpy(dtype=float, na_value=np.nan)


_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")


def _check_finite(design: Design) -> None:
    if np.isfinite(design.X).all() and np.isfinite(design.y).all():
        return
    faults = []
    labels = [*(f"column {name!r}" for name in design.names), "the response y"]
    for label, column in zip(labels, [*design.X.T, design.y], strict=True):
        for kind, is_bad in ("missing (NaN)", np.isnan(column)), ("infinite", np.isinf(column)):
            if is_bad.any():
                faults.append(
                    f"{label} is {kind} in {is_bad.sum()} of {is_bad.size} rows "
                    f"(first at position {is_bad.argmax()})"
                )
    more = f"; and {len(faults) - 8} more" if len(faults) > 8 else ""
    raise InputError(
        f"The data must be finite, but {'; '.join(faults[:8])}{more}. Drop or fill those rows."
    )


def _check_varying(design: Design) -> None:
    def is_constant(values: np.ndarray) -> np.ndarray:
        low, high = values.min(0) / 2, values.max(0) / 2
        return high - low <= _ROUNDING * np.maximum(abs(low), abs(high))

    if is_constant(design.y):
        raise InputError("The response y is constant, so there is nothing to explain.")
    if (constant := is_constant(design.X)).any():
        names = listing(np.array(design.names)[constant])
        raise InputError(f"Column {names} is constant. Drop it: every model has an intercept.")
