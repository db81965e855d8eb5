"""A model's exact fit at any ridge, from its `Spectrum`."""

import numpy as np

from pepjax.execution.backend import xp
from pepjax.integration.ridge_path import Ridged, RidgePath, Ridges, diagonalise
from pepjax.integration.scorer import Summary
from pepjax.numerics.logarithm import fast_log
from pepjax.numerics.spectrum import Spectrum


class SpectralPath(RidgePath):
    """Along the spectrum's axes, M = 1/(1 + ε·λ)."""

    def at(self, models: Summary, ridge: Ridges) -> Ridged:
        assert models.detail is not None
        used, values, fit = models.detail[:3]
        shift = models.detail[3:]
        shrink = 1 / (1 + ridge[..., None, :] * values)
        reference = self.reference
        axes = [1] * ridge.ndim
        mean = xp.einsum("...sm,ism->i...m", shrink, shift * fit)
        variance = xp.einsum("...sm,ijsm->ij...m", shrink, shift * shift[:, None])
        return Ridged(
            xp.einsum("...sm,sm->...m", fast_log(values * shrink), used),
            models.rss + ridge * xp.einsum("...sm,sm->...m", shrink, values * fit**2),
            *diagonalise(
                reference.mean.reshape(-1, *axes) + mean,
                reference.variance.reshape(*reference.variance.shape, *axes) + variance,
            ),
        )


def summarise(model: Spectrum) -> Summary:
    """What `SpectralPath` reads."""
    parts = model.used[:, None], model.values[:, None], model.fit[:, None], model.shift
    detail = xp.concatenate([xp.moveaxis(part, 0, -1) for part in parts]).copy()
    return Summary(model.used.sum(1, dtype=np.int32), model.rss, detail)
