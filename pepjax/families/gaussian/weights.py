"""Precisions, on the scale on which the data's have a mean of 1."""

from pepjax.data.design import Design
from pepjax.data.response import Column


def relative(weights: Column, fitted: Column) -> Column:
    """Dividing by the largest first keeps the mean from overflowing."""
    return weights / fitted.max() / (fitted / fitted.max()).mean()


def precisions(design: Design) -> Column | None:
    """Of the design's own rows; None if it has no weights."""
    weights = design.beside("weights")
    return None if weights is None else relative(weights, weights)
