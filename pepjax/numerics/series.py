"""Power series, as lists of coefficients with the constant first.

Each coefficient is an array of many series' values, so that a whole calculation is one loop over
them. Sums take the oldest terms first, since a processor can then overlap their steps.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import comb

from pepjax.execution.backend import Array, xp

Series = list[Any]


def add_up(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def through(values: Sequence[Array], points: Sequence[float], centre: Array) -> Series:
    """The polynomial with these values at these points, in powers of x − centre (Newton's form)."""
    differences = list(values)
    for order in range(1, len(points)):
        for k in reversed(range(order, len(points))):
            step = points[k] - points[k - order]
            differences[k] = (differences[k] - differences[k - 1]) * (1 / step)
    series = [differences.pop()]
    for point in points[-2::-1]:
        gap = centre - point
        lower = [differences.pop(), *series[:-1]]
        series = [*(low + gap * same for low, same in zip(lower, series, strict=True)), series[-1]]
    return series


def product_term(first: Series, second: Series, degree: int) -> Any:
    """One coefficient of the product."""
    places = range(max(degree - len(second) + 1, 0), min(degree + 1, len(first)))
    return add_up(first[k] * second[degree - k] for k in places)


def solve(start: Any, left: Series, right: Series, degree: int) -> Series:
    """The f with f(0) = start and (1 + x·left)·f′ = right·f, for polynomials of one length."""
    series = [start]
    for j in range(degree):
        lags = reversed(range(min(j + 1, len(right))))
        terms = ((right[k] - (j - k) * left[k]) * series[j - k] for k in lags)
        series.append(add_up(terms) * (1 / (j + 1)))
    return series


def rising(x: Float[Array, "*shape"] | float, most: int) -> Float[Array, "*shape most+1"]:
    """1, x, x(x + 1), ..., up to `most` factors."""
    steps = np.arange(-1.0, most)
    return xp.cumprod(xp.where(steps < 0, 1.0, xp.asarray(x)[..., None] + steps), -1)


def centring(centre: Float[Array, "*shape"], most: int) -> Float[Array, "*shape most+1 most+1"]:
    """The matrix that takes the moments E[xⁱ] to those about a positive centre."""
    order = np.arange(most + 1)
    gap = np.maximum(order[:, None] - order, 0)
    return comb(order[:, None], order) * (-1.0) ** gap * centre[..., None, None] ** (1.0 * gap)
