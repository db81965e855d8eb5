"""A weighted set of models, which stands for a posterior: to average over, and to draw from."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

NEGLIGIBLE = 1e-11
"""The most posterior probability that the models which an exact answer skips can have together."""

_Weights = Float[np.ndarray, " models"]


@dataclasses.dataclass(frozen=True, eq=False)
class ModelSample:
    """Posterior means are Σ weight·f(model), and the weights add up to 1.

    It may be every model that matters, the draws of chains, or a priority sample.
    """

    bits: UInt8[np.ndarray, "models bytes"]
    """The masks as `numpy.packbits` leaves them, since there may be a million terms."""
    weight: _Weights
    p: int

    @classmethod
    def of(cls, masks: Bool[np.ndarray, "p models"], weight: _Weights) -> "ModelSample":
        return cls(pack(masks), weight, len(masks))

    @classmethod
    def single(cls, mask: Bool[np.ndarray, " p"]) -> "ModelSample":
        return cls.of(mask[:, None], np.ones(1))

    @functools.cached_property
    def masks(self) -> Bool[np.ndarray, "p models"]:
        return self.masks_at(slice(None))

    def masks_at(self, index: np.ndarray | slice) -> Bool[np.ndarray, "p some"]:
        """Of some models, without unpacking the others."""
        return np.unpackbits(self.bits[index], 1, self.p).view(bool).T

    def among(self, index: np.ndarray | slice) -> "ModelSample":
        """The posterior given that the model is one of these."""
        weight = self.weight[index]
        return ModelSample(self.bits[index], weight / weight.sum(), self.p)

    def that_matter(self) -> "ModelSample":
        """Without the lightest models, whose weights add up to a negligible share."""
        order = np.argsort(self.weight)
        return self.among(order[np.cumsum(self.weight[order]) > NEGLIGIBLE])

    def distinct(self) -> tuple["ModelSample", Int[np.ndarray, " models"]]:
        """Each model once, with the sum of its weights; and where each of these models went."""
        padded = np.pad(self.bits, ((0, 0), (0, 1)))  # a key needs a byte even if p is 0
        keys = np.ascontiguousarray(padded).view(f"V{padded.shape[1]}").ravel()
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        return ModelSample(self.bits[first], np.bincount(place, self.weight), self.p), place

    def thinned(self, uniform: Float[np.ndarray, " draws"]) -> "ModelSample":
        """The models that `pick` gives, each weighted by how often it does."""
        picked, times = np.unique(places(self.weight, uniform), return_counts=True)
        return ModelSample(self.bits[picked], times / uniform.size, self.p)

    def pick(self, uniform: Float[np.ndarray, " draws"]) -> Bool[np.ndarray, "p draws"]:
        """The models at these quantiles of the weights."""
        return self.masks_at(places(self.weight, uniform))

    def spread(
        self, among: Bool[np.ndarray, " more"] | Int[np.ndarray, " p"], count: int
    ) -> "ModelSample":
        """The same models over `count` terms, `among` which today's terms have these places."""
        masks = np.zeros((count, self.weight.size), bool)
        masks[among] = self.masks_at(slice(None))
        return ModelSample.of(masks, self.weight)


def pack(masks: Bool[np.ndarray, "p models"]) -> UInt8[np.ndarray, "models bytes"]:
    return np.packbits(np.ascontiguousarray(masks.T), 1)


def places(weight: _Weights, uniform: np.ndarray) -> Int[np.ndarray, " draws"]:
    """The inverse of the weights' distribution function."""
    cumulated = np.cumsum(weight)
    return np.minimum(np.searchsorted(cumulated, uniform * cumulated[-1], "right"), weight.size - 1)
