"""The statistics of far more columns than rows, without whole copies of the data on the way."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pepjax.execution import memory
from pepjax.execution.device import aligned_empty
from pepjax.numerics.statistics import Statistics, Units, sufficient_statistics

_CELLS_AT_ONCE = memory.how_many(4 * memory.NUMBER)
"""Reducing a block makes about four copies of it."""


def statistics_by_blocks(
    X: Float[np.ndarray, "n columns"],
    y: Float[np.ndarray, " n"],
    rows: Int[np.ndarray, "*samples n_star"] | None,
    always: int,
    weights: Float[np.ndarray, " n"] | None,
    order: Int[np.ndarray, " columns"] | None,
) -> Statistics:
    """`sufficient_statistics`, which treats each column of wide data on its own."""
    n = len(X)
    p = (X.shape[1] if order is None else order.size) - always
    count = p // max(_CELLS_AT_ONCE // n, n + 64)  # each block must itself be wide
    if count < 2:
        return sufficient_statistics(X, y, rows, always, weights, order)
    order = np.arange(X.shape[1]) if order is None else order
    factors = dict[str, Any]()
    units = []
    for block in np.array_split(np.arange(p), count):
        columns = X[:, np.append(order[:always], order[always + block])]
        part = sufficient_statistics(columns, y, rows, always, weights)
        units.append(part.units)
        for name in "data", "training", "samples":
            if (factor := getattr(part, name)) is not None:
                if name not in factors:
                    factors[name] = aligned_empty(
                        (*factor.shape[:-1], factor.shape[-1] - block.size + p)
                    )
                whole = factors[name]
                whole[..., block[0] : block[-1] + 1], whole[..., p:] = np.split(
                    factor, [block.size], -1
                )

    def joined(name: str, shared: int = 0) -> np.ndarray:
        first, *rest = (getattr(each, name) for each in units)
        return np.concatenate([first, *(each[..., shared:] for each in rest)], -1)

    scales = joined("unit", always), joined("centre", always), units[0].reference
    return dataclasses.replace(
        part, units=Units(*scales, joined("loadings"), joined("length")), **factors
    )
