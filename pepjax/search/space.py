"""The set of models that a search covers, with their normalised prior."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from pepjax.errors import InputError
from pepjax.execution.backend import (
    Array,
    add_at,
    is_tracing,
    log_or_minus_infinity,
    logsumexp,
    scan,
    set_at,
    xp,
)
from pepjax.execution.pytrees import Module, static
from pepjax.messages import Option
from pepjax.numerics.overlap import Overlap
from pepjax.search.heredity import sums_by_size
from pepjax.search.model_priors import Layout, ModelPrior

_Vector = NDArray[np.float64]

_TRACED_LOG_ZERO = -1e200
"""The derivative of `logaddexp` is NaN between two true −inf."""

_MOST_DENSE = 128
"""Up to this many terms, a matrix product follows the links of heredity fastest."""


class ModelSpace(Module):
    """Subsets of p free terms, of up to `largest`. Any log weight may be −inf."""

    by_size: Float[Array, " sizes"]
    log_in: Float[Array, " p"]
    log_out: Float[Array, " p"]
    links: Int[Array, "2 links"] | None
    """Each term of the first row may be in only with the one below it, directly or not."""
    widths: tuple[int, ...] = static()
    """Each term's number of columns."""
    overlap: Overlap | None = None
    """A model in which one of these terms is redundant has no weight. The prior is not normalised
    again, just as for a model that a fit finds singular."""

    @classmethod
    def build(cls, model_prior: ModelPrior, layout: Layout) -> "ModelSpace":
        """The space, with the prior normalised over the models that it allows.

        A traced prior cannot be refused. If it is no law, every weight is NaN.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            probability = model_prior.by_term(layout)
            log_in = log_or_minus_infinity(probability)
            is_forced = probability == 1
            log_out = xp.where(is_forced, -np.inf, xp.log1p(xp.where(is_forced, 0.0, -probability)))
            space = cls(model_prior.by_size(layout), log_in, log_out, layout.links, layout.widths)
            mass = space.log_size_mass()
            total = logsumexp(mass) if is_tracing() else np.logaddexp.reduce(mass)
        if is_tracing():
            total = xp.where(total > _TRACED_LOG_ZERO / 2, total, np.nan)
            return dataclasses.replace(space, by_size=space.by_size - total)
        if np.isnan(total):
            raise InputError(f"The model prior has a number out of its range: {model_prior!r}.")
        if total == -np.inf:
            raise InputError(
                "The model prior gives probability 0 to every model that "
                + Option("max_size")
                + " and heredity allow. Raise "
                + Option("max_size")
                + ", or change the model prior."
            )
        return dataclasses.replace(space, by_size=space.by_size - total)

    @property
    def p(self) -> int:
        return len(self.widths)

    @property
    def largest(self) -> int:
        return self.by_size.shape[0] - 1

    @property
    def needs(self) -> Bool[Array, "p p"] | None:
        """`links` as a matrix, for small spaces: whether the row's term needs the column's."""
        if self.links is None:
            return None
        return set_at(xp.zeros((self.p, self.p), bool), tuple(self.links), True)

    @property
    def slots(self) -> int:
        """The most columns in a model."""
        return sum(sorted(self.widths, reverse=True)[: self.largest])

    @property
    def subsets(self) -> int:
        """The number of subsets of up to `largest` terms."""
        return _subsets(self.p, self.largest)

    def count(self) -> int:
        """The number of models: the subsets that respect heredity, with those of prior 0."""
        if self.links is None:
            return self.subsets
        ones = np.ones(self.p)
        return round(sums_by_size(np.asarray(self.links), ones, ones, self.largest)[0].sum())

    def columns(self, masks: Bool[Array, "p *models"]) -> Bool[Array, "columns *models"]:
        """The columns that each model is fitted on: those of its terms, less the aliased ones.

        Their number is the model's rank. If they are still collinear, a term is redundant.
        """
        columns = masks if sum(self.widths) == self.p else masks[self.owners()]
        return columns if self.overlap is None else columns & ~self.overlap.aliased(masks)

    @property
    def blocks_flips(self) -> bool:
        """Whether `blocked` can bar any."""
        return self.links is not None or self.overlap is not None

    def owners(self) -> Int[np.ndarray, " columns"]:
        """Each column's term."""
        return np.repeat(np.arange(self.p), self.widths)

    def restricted(self, kept: Bool[np.ndarray, " p"]) -> "ModelSpace":
        """The models within `kept`, each with the prior that it has here."""
        by_size = self.by_size[: kept.sum() + 1] + self.log_out[~kept].sum()
        links = None if self.links is None else links_among(np.asarray(self.links), kept)
        widths = tuple(np.array(self.widths, int)[kept].tolist())
        overlap = None if self.overlap is None else self.overlap.restricted(kept, self.owners())
        return ModelSpace(by_size, self.log_in[kept], self.log_out[kept], links, widths, overlap)

    def possible(self) -> Bool[np.ndarray, " p"]:
        """The terms that neither are barred by the prior nor need one that is."""
        return ~self.with_dependants(np.asarray(self.log_in == -np.inf))

    def with_dependants(self, terms: Bool[np.ndarray, " p"]) -> Bool[np.ndarray, " p"]:
        """These terms, and all that need one of them."""
        return terms if self.links is None else terms | self._linked(terms[None], 1)[0]

    def completed(self, masks: Bool[np.ndarray, "models p"]) -> Bool[np.ndarray, "models p"]:
        """With the terms that the prior forces in, and all that heredity then asks for."""
        masks = masks | (self.log_out == -np.inf)
        return masks if self.links is None else masks | self._linked(masks, 0)

    def blocked(self, masks: Bool[Array, "models p"]) -> Bool[Array, "models p"]:
        """The terms whose flip would break heredity, or make an overlapping term redundant."""
        blocked = (
            xp.zeros(masks.shape, bool) if self.overlap is None else self.overlap.blocked(masks)
        )
        if self.links is None:
            return blocked
        return blocked | xp.where(masks, self._linked(masks, 0), self._linked(~masks, 1))

    def allows(self, masks: Bool[Array, "models p"]) -> Any:
        """By `max_size`, heredity and `overlap`. Such a model's prior may still be 0."""
        is_allowed = masks.sum(1) <= self.largest
        if self.overlap is not None:
            is_allowed &= ~self.overlap.repeats(masks)
        return is_allowed if self.links is None else is_allowed & ~self._breaks_heredity(masks)

    def _breaks_heredity(self, masks: Bool[Array, "*models p"]) -> Any:
        assert self.links is not None
        return (masks[..., self.links[0]] & ~masks[..., self.links[1]]).any(-1)

    def _linked(self, masks: Bool[Array, "models p"], row: int) -> Any:
        """The terms that those of each mask need (row 0), or that need one of them (row 1)."""
        assert self.links is not None
        given = masks[:, self.links[row]]
        others = self.links[1 - row]
        if self.p <= _MOST_DENSE:
            return given.astype(float) @ (others[:, None] == xp.arange(self.p)).astype(float) > 0
        return add_at(masks.shape, (xp.arange(len(masks))[:, None], others), 1.0 * given) > 0

    def log_size_prior(self, size: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The size's part of the log prior."""
        return xp.append(self.by_size, -np.inf)[xp.minimum(size, self.largest + 1)]

    def log_prior(self, masks: Bool[Array, "*models p"]) -> Float[Array, "*models"]:
        """Each model's log prior probability."""
        by_size = self.log_size_prior(masks.sum(-1))
        if self.links is not None:
            by_size = xp.where(self._breaks_heredity(masks), -np.inf, by_size)
        if self.overlap is not None:
            by_size = xp.where(self.overlap.repeats(masks), -np.inf, by_size)
        if not is_tracing() and self._is_even():
            return by_size + self.p * self.log_out[0]
        return by_size + xp.where(masks, self.log_in, self.log_out).sum(-1)

    def log_size_mass(self) -> _Vector:
        """The log prior probability of each size."""
        if self.links is not None:
            return self._with_heredity()[0]
        return log_subset_weights(self.log_in, self.log_out, self.largest) + self.by_size

    def prior_inclusion(self) -> _Vector:
        """The prior probability of each term."""
        if self.links is not None:
            return np.minimum(np.exp(self._with_heredity()[1:]).sum(1), 1.0)
        if _are_alike(self.log_in) and _are_alike(self.log_out):
            mean = np.exp(self.log_size_mass()) @ np.arange(self.largest + 1)
            return np.full(self.p, min(mean / self.p, 1.0))
        # after[j][k] weighs all ways to decide the terms after j, with k already in.
        after = [np.asarray(self.by_size)]
        for take, skip in zip(self.log_in[:0:-1], self.log_out[:0:-1], strict=True):
            after.append(np.logaddexp(after[-1] + skip, np.append(after[-1][1:], -np.inf) + take))
        before = np.where(np.arange(self.largest + 1) == 0, 0.0, -np.inf)
        inclusion = np.empty(self.p)
        for term in range(self.p):
            taken = _shifted(before + self.log_in[term])
            inclusion[term] = np.exp(taken + after.pop()).sum()
            before = np.logaddexp(before + self.log_out[term], taken)
        return np.minimum(inclusion, 1.0)

    def _is_even(self) -> bool:
        """Whether the prior depends on a model's size alone."""
        return self.p > 0 and bool((self.log_in == self.log_out).all())

    def _with_heredity(self) -> Float[np.ndarray, "1+p sizes"]:
        shift = np.maximum(self.log_in, self.log_out)
        within = np.exp(self.log_in - shift)
        without = np.exp(self.log_out - shift)
        sums = sums_by_size(np.asarray(self.links), within, without, self.largest)
        with np.errstate(divide="ignore"):
            return np.log(sums) + shift.sum() + self.by_size


def links_among(
    links: Int[np.ndarray, "2 links"], kept: Bool[np.ndarray, " p"]
) -> np.ndarray | None:
    """The links between kept terms, by their places among those."""
    links = (np.cumsum(kept) - 1)[links[:, kept[links].all(0)]]
    return links if links.size else None


def log_subset_weights(log_in: Array, log_out: Array, largest: int) -> Any:
    """The log of the total weight of the subsets of each size, up to `largest`."""
    if not is_tracing() and _are_alike(log_in) and _are_alike(log_out) and largest <= len(log_in):
        size = np.arange(largest + 1)
        p = len(log_in)
        log_count = np.append(0.0, np.log((p - size[:-1]) / size[1:]).cumsum())
        return log_count + size * log_in[0] + (p - size) * log_out[0]
    never = _TRACED_LOG_ZERO if is_tracing() else -np.inf

    def decide(mass: Array, term: Array) -> tuple[Array, None]:
        take, skip = term
        return xp.logaddexp(mass + skip, xp.append(never, mass[:-1] + take)), None

    empty = np.where(np.arange(largest + 1) == 0, 0.0, never)
    terms = xp.maximum(xp.stack([log_in, log_out], 1), never)
    return scan(decide, empty, terms)[0] if len(terms) else empty


def _are_alike(logs: Array) -> bool:
    return len(logs) > 0 and bool(np.isfinite(logs[0]) and (logs == logs[0]).all())


def _shifted(log_weights: Array) -> _Vector:
    return np.concatenate([[-np.inf], log_weights[:-1]])


@functools.cache
def _subsets(p: int, largest: int) -> int:
    return 2**p if largest == p else sum(math.comb(p, size) for size in range(largest + 1))
