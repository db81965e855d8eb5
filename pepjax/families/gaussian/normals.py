"""The normal laws that make up a posterior of θ, and what they say of the means of rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pepjax.data.new_data import NewData
from pepjax.execution.batches import blocks
from pepjax.execution.memory import NUMBER, how_many

_ByComponent = Float[np.ndarray, "rows components"]


class Normals(NamedTuple):
    """Some of the equally likely normal laws of θ, by slot, each with its σ."""

    places: Int[np.ndarray, " components"]
    """Among all of them."""
    columns: np.ndarray
    """Each entry's place in θ. One past the end stands for none."""
    mean: Float[np.ndarray, "components entries"]
    root: Float[np.ndarray, "components entries entries"]
    sigma: Float[np.ndarray, " components"]
    ratio: Float[np.ndarray, " components"] | None = None
    """As in `Conjugate`."""

    def along(
        self,
        rows: Float[np.ndarray, "rows d"],
        less: Float[np.ndarray, "rows d"] | None = None,
        times: _ByComponent | None = None,
    ) -> tuple[_ByComponent, _ByComponent]:
        """The means and variances of rows·θ; or of (rows − times·less)·θ."""

        def by_slot(values: np.ndarray) -> Float[np.ndarray, "components entries rows"]:
            return np.pad(values, ((0, 0), (0, 1))).T[self.columns]

        mean, variance = np.empty((2, len(rows), self.places.size))
        for block in blocks(len(rows), how_many(NUMBER * self.mean.size)):
            taken = by_slot(rows[block])
            if less is not None and times is not None:
                taken -= times[block].T[:, None] * by_slot(less[block])
            spread = self.root.mT @ taken
            mean[block] = (self.mean[:, None] @ taken)[:, 0].T
            variance[block] = np.einsum("cer,cer->rc", spread, spread)
        return mean, variance


RowMeans = Callable[[Normals, NewData], tuple[_ByComponent, _ByComponent]]
"""The mean and the variance of each row's own mean under each law, in the units of θ."""
