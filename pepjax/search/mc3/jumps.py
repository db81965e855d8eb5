"""Proposals that cross between modes in one step.

A mode is a vector q of inclusion probabilities. For a pair of modes a and b, let D be the terms on
which they differ, and q(γ) the probability of a model's terms in D, if they were independent. A
chain at γ takes itself to be in a with probability qₐ(γ)/(qₐ(γ) + q_b(γ)), and draws its terms in D
afresh from the other mode. The Hastings ratio is then (qₐ + q_b)(γ) / (qₐ + q_b)(γ′).
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

BETWEEN_JUMPS = 6
"""Even, so that the flips between jumps are odd in number, and change the parity of the size."""
FAR_BETWEEN_JUMPS = 48
"""For a long run, in which this many flips are about as much work as one jump."""

_MOST_MODES = 12
"""The pilot has 16 or 32 chains, so it could not tell more apart."""
_APART = 0.5
"""Chains are in different modes if their means differ by this much in two terms. One is a flip."""
_DIFFERENT = 0.15
"""Two modes differ on a term if its means do by this much. Less may be a short pilot's noise."""
_SIDE = 0.3
"""A chain has reached a mode once it is within this share of the way from the other."""


def cluster(means: Float[np.ndarray, "chains p"]) -> Int[np.ndarray, " chains"]:
    """Each chain's mode. The first chain founds one, and then always the farthest that is apart."""
    means = means[:, np.ptp(means, axis=0) > _DIFFERENT]
    gaps = abs(means - means[0])
    labels = np.zeros(len(means), int)
    is_near = np.zeros(len(means), bool)
    for label in range(1, _MOST_MODES):
        is_near |= (gaps > _APART).sum(1) < 2
        if is_near.all():
            break
        distance = (gaps**2).sum(1)
        new = abs(means - means[np.where(is_near, -1, distance).argmax()])
        is_closer = (new**2).sum(1) < distance
        labels[is_closer] = label
        gaps[is_closer] = new[is_closer]
    return labels


class Jumps(NamedTuple):
    """Some pairs of modes."""

    terms: Int[np.ndarray, " terms"]
    """Those on which any pair differs."""
    ends: Float[np.ndarray, "pairs 2 terms"]
    differs: Bool[np.ndarray, "pairs terms"]
    rate: Float[np.ndarray, " pairs"]
    """Each pair is picked in proportion to this."""

    @classmethod
    def linking(cls, modes: Float[np.ndarray, "modes p"], heavy: int = 0) -> "Jumps | None":
        """The pairs of the shortest tree through the modes, and all among the first `heavy`."""
        terms = np.flatnonzero(np.ptp(modes, axis=0) > _DIFFERENT)
        near = modes[:, terms]
        distance = ((near[:, None] - near) ** 2).sum(-1)
        is_linked = np.arange(len(modes)) == 0
        pairs = []
        while not is_linked.all():
            outward = np.where(is_linked[:, None] & ~is_linked, distance, np.inf)
            pairs.append(np.unravel_index(outward.argmin(), outward.shape))
            is_linked[pairs[-1][1]] = True
        direct = itertools.combinations(range(min(heavy, len(modes))), 2)
        index = np.unique(np.sort(np.array([*pairs, *direct], int).reshape(-1, 2)), axis=0)
        differs = abs(near[index[:, 0]] - near[index[:, 1]]) > _DIFFERENT
        # An informed chain spends about half of its draws with one of its terms dropped.
        dropped = 0.5 / (modes.sum(1)[index][..., None] + 2)
        # About one proposal in ten also holds a term that its mode lacks.
        added = 0.1 / np.maximum(differs.sum(1), 2)[:, None, None]
        ends = np.clip(near[index], added, 1 - dropped)
        return cls(terms, ends, differs, np.ones(len(ends))).only(differs.sum(1) > 1)

    def only(self, kept: Bool[np.ndarray, " pairs"]) -> "Jumps | None":
        return Jumps(self.terms, *(field[kept] for field in self[1:])) if kept.any() else None

    def joined(self, other: "Jumps | None") -> "Jumps":
        if other is None:
            return self
        terms = np.union1d(self.terms, other.terms)
        pairs = len(self.ends) + len(other.ends)
        ends = np.full((pairs, 2, terms.size), 0.5)
        differs = np.zeros((pairs, terms.size), bool)
        for part, rows in (self, slice(len(self.ends))), (other, slice(len(self.ends), None)):
            places = np.searchsorted(terms, part.terms)
            ends[rows, :, places] = part.ends
            differs[rows, places] = part.differs
        return Jumps(terms, ends, differs, np.append(self.rate, other.rate))

    def propose(
        self, masks: Bool[np.ndarray, "chains p"], random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, "chains p"], Float[np.ndarray, " chains"], np.ndarray]:
        """The proposals, their log Hastings ratios, and the pair that each is for."""
        chains = len(masks)
        pair = random.choice(len(self.ends), chains, p=self.rate / self.rate.sum())
        ends = self.ends[pair]
        differs = self.differs[pair]
        old = masks[:, self.terms]

        def log_q(models: np.ndarray) -> Float[np.ndarray, "2 chains"]:
            return (np.log(np.where(models[:, None], ends, 1 - ends)) * differs[:, None]).sum(2).T

        here = log_q(old)
        is_first = random.random(chains) < np.exp(here[0] - np.logaddexp(*here))
        drawn = random.random(old.shape) < ends[np.arange(chains), is_first.astype(int)]
        proposed = masks.copy()
        proposed[:, self.terms] = new = np.where(differs, drawn, old)
        return proposed, np.logaddexp(*here) - np.logaddexp(*log_q(new)), pair

    def sides(self, masks: Bool[np.ndarray, "*models terms"]) -> Int[np.ndarray, "*models pairs"]:
        """By pair: −1 for a model at its first mode, 1 at its second, and 0 elsewhere.

        The terms that come in and those that go out must agree, or a third mode could pass for one.
        """
        step = (self.ends[:, 1] - self.ends[:, 0]) * self.differs
        parts = np.stack([np.maximum(step, 0), np.minimum(step, 0)])
        is_minor = (parts**2).sum(2) < _SIDE * (step**2).sum(1)
        parts = np.where(is_minor.any(0)[:, None], step, parts)
        terms = masks.astype(float)
        first, second = (
            (terms @ part.T - (self.ends[:, 0] * part).sum(1)) / (part**2).sum(1) for part in parts
        )
        is_past = np.minimum(first, second) > 1 - _SIDE
        is_short = np.maximum(first, second) < _SIDE
        return is_past.astype(np.int8) - is_short


def crossings(sides: Int[np.ndarray, "draws chains pairs"]) -> Int[np.ndarray, " pairs"]:
    """How often a chain went all the way from one mode of a pair to the other."""
    last = np.maximum.accumulate((sides != 0) * np.arange(len(sides))[:, None, None])
    held = np.take_along_axis(sides, last, 0)
    return (held[1:] * held[:-1] < 0).sum((0, 1))
