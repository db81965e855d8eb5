"""Models fitted to a scorer's factors, and read for its rule."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from pepjax.numerics.arrays import map_batches
from pepjax.numerics.projection import Projection, project_models
from pepjax.priors.scorer import Scorer, Summary


class Fitted(NamedTuple):
    """Models that are ready to be scored."""

    summary: Summary
    deficient: Bool[Array, " models"] | None
    singular_training: Bool[Array, " models"] | None
    """Of the models that are not deficient. Both are None when no model can be."""


def fit_models(scorer: Scorer, masks: Bool[Array, "p models"], largest: int) -> Fitted:
    """Fit any models of at most `largest` columns."""
    count, rows, columns = scorer.factors.shape
    numbers = count * rows * (largest + columns - scorer.p)
    return map_batches(
        lambda batch: read(scorer, project_models(scorer.factors, batch, largest)),
        masks,
        max(2**17 >> numbers.bit_length(), 1),
    )


def read(scorer: Scorer, models: Projection) -> Fitted:
    """What the scorer's rule needs of these fits, and which of them are singular."""
    if models.singular is None:
        return Fitted(scorer.reader.read(models), None, None)
    deficient = models.singular[0]
    return Fitted(scorer.reader.read(models), deficient, models.singular[-1] & ~deficient)
