"""Scalings and bases. Each keeps in `state` what it learns, so new rows get the same columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pepjax.errors import InputError, one_of

State = dict[str, Any]
Column = Float[np.ndarray, " n"]
Basis = Float[np.ndarray, "n columns"]

_MOST_BASIS = 100
"""Columns of one basis: far more than a smooth effect needs, so a larger number is a slip."""
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")


def whole(name: str, value: Any, least: int, most: int) -> int:
    """A setting that must be a whole number."""
    if not (isinstance(value, int) and least <= value <= most):
        raise InputError(f"Its {name} must be a whole number from {least} to {most}.")
    return value


def scale(
    x: Column, center: Any = True, scale: Any = True, ddof: Any = 1, *, state: State
) -> Column:
    """(x − center) / scale. True stands for the mean, and for √(Σ(x − center)² / (n − ddof))."""
    if not all(isinstance(each, int | float) for each in (center, scale, ddof)):
        raise InputError("Its settings must each be TRUE, FALSE or a number.")
    if "center" not in state:
        state["center"] = x.mean(0) if center is True else None if center is False else center
    if state["center"] is not None:
        x = x - state["center"]
    if "scale" not in state:
        spread = np.sqrt((x**2).sum(0) / (len(x) - ddof))
        state["scale"] = spread if scale is True else None if scale is False else scale
    return x if state["scale"] is None else x / state["scale"]


def center(x: Column, *, state: State) -> Column:
    return scale(x, scale=False, state=state)


def standardize(
    x: Column, center: Any = True, rescale: Any = True, ddof: Any = 0, *, state: State
) -> Column:
    return scale(x, center, rescale, ddof, state=state)


def poly(x: Column, degree: Any = 1, raw: Any = False, *, state: State) -> Basis:
    """The powers of x, or the orthonormal polynomials Pₖ / ‖Pₖ‖ on the fitted rows.

    P₀ = 1 and Pₖ₊₁ = (x − αₖ) Pₖ − (‖Pₖ‖² / ‖Pₖ₋₁‖²) Pₖ₋₁, with αₖ = Σ x Pₖ² / ‖Pₖ‖².
    """
    _require_basis(x, degree)
    degree = whole("degree", degree, 1, _MOST_BASIS)
    if whole("raw, if not TRUE or FALSE,", raw, 0, 1):
        return x[:, None] ** np.arange(1, degree + 1)
    if not state:
        distinct = np.unique(x).size
        if degree >= distinct:
            raise InputError(
                f"Its degree must be less than {distinct}, the number of distinct values."
            )
    alpha = state.setdefault("alpha", {})
    norms2 = state.setdefault("norms2", {0: float(len(x))})
    P = [np.ones(len(x))]
    for k in range(degree):
        alpha.setdefault(k, float((x * P[k] ** 2).sum() / np.float64(norms2[k])))
        earlier = np.divide(norms2[k], norms2[k - 1]) * P[k - 1] if k else 0
        P.append((x - alpha[k]) * P[k] - earlier)
        norms2.setdefault(k + 1, float((P[k + 1] ** 2).sum()))
    return np.column_stack([P[k] / np.sqrt(norms2[k]) for k in range(1, degree + 1)])


def bs(
    x: Column,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = "raise",
    *,
    state: State,
) -> Basis:
    """B-splines."""
    more = {
        "degree": whole("degree", degree, 0, _MOST_BASIS),
        "include_intercept": include_intercept,
    }
    return _spline("bs", x, df, knots, (lower_bound, upper_bound), extrapolation, more, state)


def cr(
    x: Column,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = "center",
    cyclic: Any = False,
    extrapolation: Any = "extend",
    *,
    state: State,
) -> Basis:
    """Natural cubic splines. They are centred, since otherwise they span the intercept."""
    more = {"constraints": constraints, "cyclic": cyclic}
    return _spline("cr", x, df, knots, (lower_bound, upper_bound), extrapolation, more, state)


def _spline(
    name: str,
    x: Column,
    df: Any,
    knots: Any,
    bounds: tuple[Any, Any],
    extrapolation: Any,
    settings: dict[str, Any],
    state: State,
) -> Basis:
    from formulaic.transforms import TRANSFORMS

    knots = knots if isinstance(knots, list | None) else [knots]
    if not all(isinstance(each, int | float | None) for each in [*(knots or ()), *bounds]):
        raise InputError("Its knots and bounds must be numbers.")
    _require_basis(x, df, len(knots or ()))
    settings |= {
        "df": df if df is None else whole("df", df, 1, _MOST_BASIS),
        "knots": knots and sorted(knots),
        "lower_bound": bounds[0],
        "upper_bound": bounds[1],
        "extrapolation": one_of("Its extrapolation", extrapolation, _EXTRAPOLATIONS),
    }
    try:
        parts = TRANSFORMS[name](x, **settings, _state=state)
    except ValueError as fault:
        raise InputError(" ".join(str(fault).split())) from None
    columns = [part for key, part in parts.items() if isinstance(key, int)]
    if not columns:
        raise InputError("It has no columns. Give it a df.")
    return np.column_stack(columns)


def _require_basis(x: Column, *sizes: Any) -> None:
    if x.ndim != 1:
        raise InputError("Its first argument must be a single column.")
    if any(isinstance(size, int | float) and size > _MOST_BASIS for size in sizes):
        raise InputError(f"A basis may have at most {_MOST_BASIS} columns.")


BASES: dict[str, Callable[..., np.ndarray]] = {
    each.__name__: each for each in (poly, bs, cr, scale, center, standardize)
}
