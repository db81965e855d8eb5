"""Quantiles of mixtures of normal laws, with or without an atom at zero."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

_NEAR = 0.02
"""From within this share of a tail's mass, one more step leaves an error of about its cube."""
_SHORT = 0.1
"""That holds only for a step below this share of every component's sd. A longer one may pass over
a narrow component that the slope does not show."""
_MOST_STEPS = 200
"""Their halvings alone take a bracket down to rounding."""
_FREE_STEPS = 8
"""After the first so many steps, every other one halves the bracket, since Halley's may creep."""

_Parts = Float[np.ndarray, "laws components"]


class NormalMixtures(NamedTuple):
    """Laws that are 0, or else one of the equally likely normal laws whose sd is positive."""

    mean: _Parts
    sd: _Parts
    mass: Float[np.ndarray, " laws"]
    """The probability of not being 0."""
    unit: Float[np.ndarray, " laws"] | float = 1.0
    """Kept apart, since its square may overflow."""

    def scaled(self, unit: Float[np.ndarray, " laws"]) -> "NormalMixtures":
        return self._replace(unit=self.unit * unit)

    def given(self, probability: Float[np.ndarray, " laws"]) -> "NormalMixtures":
        """Given events of these probabilities, outside which the laws are 0."""
        return self._replace(mass=self.mass / np.where(probability > 0, probability, 1.0))

    def summary(self, level: float) -> Float[np.ndarray, "4 laws"]:
        """The ends of the equal-tailed interval, and the probabilities above and below 0."""
        tails = (1 - level) / 2, (1 + level) / 2
        ends = (self.unit * spiked_quantile(self.mean, self.sd, self.mass, tail) for tail in tails)
        is_in = self.sd > 0
        # A law whose mass is too small to have earned a component is split evenly.
        z = self.mean / np.where(is_in, self.sd, np.inf)
        is_in = is_in | ~is_in.any(1, keepdims=True)
        return np.stack([*ends, *(self.mass * ndtr(side).mean(1, where=is_in) for side in (z, -z))])


def mixture_quantile(
    mean: _Parts, sd: _Parts, weight: _Parts, level: Float[np.ndarray, " laws"]
) -> Float[np.ndarray, " laws"]:
    """Each law's quantile, by Halley's method within a bracket. Its weights add up to 1."""
    own = mean + sd * ndtri(level)[:, None]
    low = own.min(1, where=weight > 0, initial=np.inf)
    high = own.max(1, where=weight > 0, initial=-np.inf)
    centre = (mean * weight).sum(1)
    variance = ((sd**2 + (mean - centre[:, None]) ** 2) * weight).sum(1)
    x = np.clip(centre + np.sqrt(variance) * ndtri(level), low, high)
    pending = np.arange(len(level))
    narrowest = sd.min(1, where=weight > 0, initial=np.inf)
    for step in range(_MOST_STEPS):
        z = (x[pending, None] - mean[pending]) / sd[pending]
        gap = (ndtr(z) * weight[pending]).sum(1) - level[pending]
        heights = np.exp(-np.minimum(z * z, 1400) / 2) * weight[pending] / sd[pending]
        slope = heights.sum(1) / np.sqrt(2 * np.pi)
        bend = -(heights * z / sd[pending]).sum(1) / np.sqrt(2 * np.pi)
        low[pending] = np.where(gap < 0, x[pending], low[pending])
        high[pending] = np.where(gap > 0, x[pending], high[pending])
        with np.errstate(all="ignore"):
            moved = x[pending] - gap / (slope - gap * bend / (2 * slope))
        is_inside = (moved >= low[pending]) & (moved <= high[pending])
        miss = abs(gap) / np.minimum(level, 1 - level)[pending]
        is_short = abs(moved - x[pending]) < _SHORT * narrowest[pending]
        is_last = is_inside & is_short & (miss < _NEAR)
        is_there = ~is_last & (miss < _NEAR**3)
        is_taken = is_last | (is_inside & (step < _FREE_STEPS or step % 2 == 1))
        moved = np.where(is_taken, moved, (low[pending] + high[pending]) / 2)
        x[pending] = np.where(is_there, x[pending], moved)
        pending = pending[~(is_last | is_there)]
        if not pending.size:
            break
    return x


def spiked_quantile(
    mean: _Parts, sd: _Parts, inclusion: Float[np.ndarray, " laws"], level: float
) -> Float[np.ndarray, " laws"]:
    """Quantiles of laws that are 0 unless included. A component with sd = 0 is one that is not."""
    is_in = sd > 0
    sd = np.where(is_in, sd, 1.0)
    weight = is_in / np.maximum(is_in.sum(1, keepdims=True), 1)
    below = inclusion * (ndtr(-mean / sd) * weight).sum(1)
    is_above = level > below + 1 - inclusion
    is_off = ((level < below) | is_above) & is_in.any(1)
    within = (level - is_above * (1 - inclusion))[is_off] / inclusion[is_off]
    quantile = np.zeros(len(mean))
    quantile[is_off] = mixture_quantile(mean[is_off], sd[is_off], weight[is_off], within)
    return quantile
