"""Models fitted to a scorer's factors, and summarised for its rule."""

from typing import NamedTuple

from jaxtyping import Bool

from pepjax.execution import costs, memory
from pepjax.execution.backend import Array
from pepjax.execution.batches import map_batches, run_batches
from pepjax.execution.pytrees import Module, static
from pepjax.integration.scorer import Scorer, Summary
from pepjax.numerics.projection import Projection, project_models

_MODELS_A_CALL = 256
"""Enough to hide the cost of a call. `fit_models` cuts them further, to fit the cache."""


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
        lambda batch: summarised(scorer, project_models(scorer.factors, batch, largest)),
        masks,
        bytes_each=memory.NUMBER * 2 ** numbers.bit_length(),  # so that batches divide a chunk
    )


def summarised(scorer: Scorer, models: Projection) -> Fitted:
    """What the scorer's rule needs of these fits, and which of them are singular."""
    if models.singular is None:
        return Fitted(scorer.summariser.summarise(models), None, None)
    deficient = models.singular[0]
    singular_training = models.singular.any(0) & ~deficient
    # An iterative fit would spend its every step on such a model, so it gets the empty one.
    models = models._replace(mask=models.mask & ~deficient, size=models.size * ~deficient)
    return Fitted(scorer.summariser.summarise(models), deficient, singular_training)


def fit_in_batches(scorer: Scorer, masks: Bool[Array, "p models"]) -> Fitted:
    """`fit_models` as a job of its own. Sizes are rounded up, so that jobs share compiled code."""
    largest = min(2 ** int(masks.sum(0).max()).bit_length(), scorer.p)
    count, rows, _ = scorer.factors.shape
    each = costs.PROJECTION * (count * rows * largest * (largest + 2))
    return run_batches(
        _fit_kernel,
        _Fitter(scorer, largest),
        masks,
        bytes_each=memory.CACHE / _MODELS_A_CALL,
        cost_each=each,
    )


class _Fitter(Module):
    scorer: Scorer
    largest: int = static()


def _fit_kernel(fitter: _Fitter, masks: Bool[Array, "p models"]) -> Fitted:
    return fit_models(fitter.scorer, masks, fitter.largest)
