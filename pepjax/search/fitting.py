"""Models fitted to a scorer's factors, and read for its rule."""

from typing import NamedTuple

import jax
from jaxtyping import Bool

from pepjax.numerics.arrays import Array, call_in_batches, map_batches, widen
from pepjax.numerics.projection import Projection, project_models
from pepjax.scoring.scorer import Scorer, Summary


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
        max(widen(2**17) >> numbers.bit_length(), 1),
    )


def read(scorer: Scorer, models: Projection) -> Fitted:
    """What the scorer's rule needs of these fits, and which of them are singular."""
    if models.singular is None:
        return Fitted(scorer.reader.read(models), None, None)
    deficient = models.singular[0]
    return Fitted(scorer.reader.read(models), deficient, models.singular.any(0) & ~deficient)


def fit_in_batches(scorer: Scorer, masks: Bool[Array, "p models"]) -> Fitted:
    """`fit_models` from Python. Sizes are rounded up, so that requests share compiled code."""
    largest = min(max(2 ** int(masks.sum(0).max()).bit_length(), 32), scorer.p)
    scorer = jax.device_put(scorer)
    return call_in_batches(lambda batch: _fit_models(scorer, batch, largest), masks, widen(64))


_fit_models = jax.jit(fit_models, static_argnums=2)
