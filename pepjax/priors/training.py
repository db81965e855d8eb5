"""Which rows of the data make a training sample."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Int

from pepjax.errors import InputError, whole_number
from pepjax.execution.pytrees import with_fields
from pepjax.numerics.streams import stream

AnyPrior = TypeVar("AnyPrior")


def read_training(n_star: Any, rows: Any) -> tuple[int | None, tuple[int, ...] | None]:
    """A prior's `n_star` and `rows`, checked against each other."""
    n_star = None if n_star is None else whole_number("n_star", n_star, 2)
    rows = None if rows is None else _row_numbers(rows)
    if rows is not None and n_star not in (None, len(rows)):
        raise InputError(f"n_star is {n_star}, but rows lists {len(rows)} rows. Give one of them.")
    return n_star, rows


def with_n_star(prior: AnyPrior, n_star: int | None) -> AnyPrior:
    """The same prior, with a training sample of this size that is drawn from the seed."""
    return with_fields(prior, n_star=n_star, rows=None)


def training_samples(
    n: int, n_star: int, rows: tuple[int, ...] | None, seed: int, count: int = 1
) -> Int[np.ndarray, "count n_star"]:
    """Sorted row numbers: those given, or else `count` samples drawn from the seed."""
    if rows is not None:
        if max(rows) >= n:
            raise InputError(
                f"rows holds {max(rows)}, but the data's rows are numbered 0 to {n - 1}."
            )
        return np.sort([rows])
    if n_star > n:
        raise InputError(
            f"n_star is {n_star}, but X* is drawn from the data's {n} rows. Use n_star ≤ {n}."
        )
    random = stream(seed, "training rows", n_star)
    return np.sort([random.choice(n, n_star, replace=False) for _ in range(count)])


def _row_numbers(rows: Iterable[int]) -> tuple[int, ...]:
    numbers = np.asarray(list(rows) if isinstance(rows, Iterable) else rows)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.size < 2 or numbers.min() < 0:
        raise InputError(
            "rows must list at least two row numbers of X, counted from 0. "
            "For a boolean mask, pass numpy.flatnonzero(mask)."
        )
    values, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"rows repeats row {values[counts.argmax()]}. List each row of X* once.")
    return tuple(numbers.tolist())
