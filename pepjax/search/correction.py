"""The step that follows a search under a `RoughRule`, and gives accurate findings.

Draws are shared out by each model's probability. A heavy model gets many; a light one gets the
fewest, and only by chance. That is repeated with more draws, and with what was learnt of the
probabilities, until the error is small. Then the leading models are refined until they settle.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from pepjax.execution import memory
from pepjax.execution.backend import Array
from pepjax.execution.batches import take_models
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import FEWEST_DRAWS, WORST_ERROR, draws_needed
from pepjax.integration.scorer import refine, score_in_batches
from pepjax.messages import Call, Option
from pepjax.numerics.streams import stream
from pepjax.search.base import Chains, Correction, Findings, Models, Progress, Search, Task
from pepjax.search.enumeration.best import PrioritySample
from pepjax.search.enumeration.search import Enumerate, weighted_models
from pepjax.search.fitting import fit_in_batches
from pepjax.search.reweighting import Reweighting

INCLUSION_ERROR, WORST_INCLUSION_ERROR = 0.001, 0.004
"""The standard error that the correction aims at, and the one that is warned of."""

LEADERS = 5
"""So many of the best models are refined to `rough.STANDARD_ERROR`. A summary prints them."""

_LISTED, _UNLISTED = 2**15, 1e-5
"""So many models stand for an enumeration. The best will do if they leave out only this much."""
_KEPT = 2**18
"""An enumeration keeps so many, which often saves a second pass."""
_BESIDE_CHAINS = 1 / 3
"""An error of this share of the chains' own adds only 5% to it, and so is small enough too."""

_FIRST_DRAWS, _MOST_DRAWS, _MOST_FOR_ONE = 2**16, 2**23, 2**19

_BEST_DRAWS = 2**12
"""The model of rank r among those kept gets at least 1/r of this, or twice the fewest."""

_TRUSTED_DRAWS = 256
"""With fewer, a model's own standard error is itself in doubt."""

_MISLED = 3.0
"""Chains whose models were overrated by this much, in the log, may have stayed among them."""

_SPREAD = 0.2
"""This share of the draws goes by the root of the probability, to find underrated models."""


def run_corrected(search: Search, task: Task, progress: Progress) -> Findings:
    """`search.run`, corrected if the task's scores are rough."""
    if not task.is_rough:
        return search.run(task, progress)
    keep = None
    if isinstance(search, Enumerate):
        most = np.clip(memory.how_many(2 * task.space.p), _LISTED, _KEPT)
        keep, search = search.keep, dataclasses.replace(search, keep=max(search.keep, most))
    rough = search.run(task, progress)
    if rough.correction is not None:
        return rough
    step = _Step(task, rough, keep or rough.best.log_bf.size, progress)
    budget = _FIRST_DRAWS
    while (short := step.draw(budget)) > 1 and budget < _MOST_DRAWS:
        budget = min(int(budget * np.clip(1.3 * short, 2, 8)), _MOST_DRAWS)
    step.settle_leaders()
    return step.findings()


def correction_cautions(findings: Findings) -> list[str]:
    """A warning if the rough scores misled a sampler, or the draws ran out too soon."""
    if (correction := findings.correction) is None:
        return []
    if findings.chains is not None and correction.log_ratio < -_MISLED:
        return [
            "The chains followed an approximation that overrated their models by "
            f"{-correction.log_ratio:.0f} in the log, so they may have missed better ones. Use "
            + Option("search", Call("Enumerate"))
            + ", or limit the models with "
            + Option("max_size")
            + "."
        ]
    error = correction.standard_error[:LEADERS].max()
    allowed = max(WORST_INCLUSION_ERROR, findings.inclusion_error.max(initial=0) / 2)
    if correction.inclusion_error <= allowed and error <= WORST_ERROR:
        return []
    return [
        f"Importance sampling left standard errors of up to {correction.inclusion_error:.3f} in "
        f"the inclusion probabilities, and {error:.3f} in the best models' log Bayes factors. Read "
        "inclusion_error and the standard_error of top, or limit the models with "
        + Option("max_size")
        + "."
    ]


class _Listed(NamedTuple):
    """Distinct models that stand for the rough posterior. They include the search's best."""

    bits: UInt8[np.ndarray, "models bytes"]
    weight: Float[np.ndarray, " models"]
    best: Int[np.ndarray, " kept"]
    drawn: Int[np.ndarray, " draws"]
    """The places of the best models, and of the chains' draws or the enumeration's sample."""

    @classmethod
    def of(cls, task: Task, rough: Findings, count: int, progress: Progress) -> "_Listed":
        """count: how many of the search's best."""
        bits, weight = _pack(rough.best.mask), np.exp(rough.best.log_weight - rough.log_evidence)
        best = bits[:count]
        if (chains := rough.chains) is not None:
            bits, weight = _over_all_terms(chains), chains.weight.ravel()
        elif weight.sum() < 1 - _UNLISTED:
            masks, weight = weighted_models(task, rough.log_evidence, _LISTED, progress)
            bits = _pack(masks)
        elif weight[:_LISTED].sum() < 1 - _UNLISTED:
            chosen, weight = PrioritySample.of(rough.best, _LISTED, task.seed).sample()
            bits = bits[chosen]
        else:
            bits, weight = bits[:_LISTED], weight[:_LISTED]
        bits = np.vstack([best, bits])
        keys = np.pad(bits, ((0, 0), (0, 1))).view(f"V{bits.shape[1] + 1}").ravel()
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        kept, drawn = np.split(place, [len(best)])
        return cls(bits[first], np.bincount(drawn, weight / weight.sum(), first.size), kept, drawn)


class _Step:
    """What is known of each listed model. `_scored` are those of the last round."""

    def __init__(self, task: Task, rough: Findings, keep: int, progress: Progress) -> None:
        rule = task.scorer.rule.rough()
        assert rule is not None
        self._task, self._rule, self._rough, self._keep = task, rule, rough, keep
        best = take_models(rough.best, slice(max(keep, _LISTED)))
        self._listed = _Listed.of(task, rough, best.log_bf.size, progress)
        self._progress, self._spent = progress, 0
        self._aim = max(INCLUSION_ERROR, _BESIDE_CHAINS * rough.inclusion_error.max(initial=0))
        self._random, count = stream(task.seed, "correction"), self._listed.weight.size
        self._draws, self._estimates = np.zeros(count, int), np.zeros((3, count))
        self._log_bf, self._rss, self._log_prior = np.full((3, count), np.nan)
        self._learn(self._listed.best, *best[1:])
        self._ranked = self._listed.best[:keep]
        self._guess = self._listed.weight

    def draw(self, budget: int) -> float:
        """One round. Returns the factor by which the variance is too large.

        Estimates from few draws are never reused, since that would keep those low by chance.
        """
        root = np.sqrt(self._guess)
        wanted = budget * ((1 - _SPREAD) * self._guess + _SPREAD * root / root.sum())
        by_rank = np.maximum(_BEST_DRAWS / np.arange(1, self._ranked.size + 1), 2 * FEWEST_DRAWS)
        wanted[self._ranked] = np.maximum(wanted[self._ranked], by_rank)
        chance = np.minimum(wanted / FEWEST_DRAWS, 1)
        by_luck = np.diff(np.floor((chance % 1).cumsum() + self._random.random()), prepend=0) > 0
        self._scored = scored = np.flatnonzero((chance == 1) | by_luck)
        self._chance = chance[scored]
        wanted = np.clip(wanted[scored], FEWEST_DRAWS, _MOST_FOR_ONE).astype(int)
        is_stale = self._draws[scored] < np.maximum(wanted, _TRUSTED_DRAWS)
        self._estimate(scored[is_stale], wanted[is_stale])

        found, log_ratio = self._reweighting(), self._log_ratio()
        self._guess = self._listed.weight * found.typical
        self._guess[scored] = np.maximum(self._guess[scored] / 4, found.weight * self._chance)
        self._guess /= self._guess.sum()
        self._ranked = scored[np.argsort(-self._log_weight(log_ratio), kind="stable")[: self._keep]]
        return self._variance(found, 1 - self._chance).max(initial=0) / self._aim**2

    def settle_leaders(self) -> None:
        while True:
            order = np.argsort(-self._log_weight(self._log_ratio()), kind="stable")
            leaders = self._scored[order[: 2 * LEADERS]]
            draws, found = self._draws[leaders], MonteCarloEstimate(*self._estimates[:, leaders])
            wanted = np.maximum(draws, _BEST_DRAWS // 4)
            wanted[:LEADERS] = draws_needed(found, wanted, _MOST_FOR_ONE)[:LEADERS]
            if not (is_short := wanted > draws).any():
                return
            self._estimate(leaders[is_short], wanted[is_short])

    def findings(self) -> Findings:
        rough, found, scored = self._rough, self._reweighting(), self._scored
        log_weight, chains = self._log_weight(self._log_ratio()), rough.chains
        order = np.argsort(-log_weight, kind="stable")[: self._keep]
        value, error, ess = self._estimates[:, scored]
        is_few = (draws := self._draws[scored]) < _TRUSTED_DRAWS
        usual = np.sqrt((error**2 * draws)[is_few].sum() / max(is_few.sum(), 1) / draws)
        error = np.maximum(error, is_few * (error > 0) * usual)
        best = take_models(Models(found.masks, value, self._rss[scored], log_weight), order)
        own = self._variance(found, self._unsure() if chains is None else 1 - self._chance)
        variance = own + (found.typical * rough.inclusion_error) ** 2
        if chains is not None:
            place = np.full(self._draws.size, scored.size)
            place[scored] = np.arange(scored.size)
            place = place[self._listed.drawn].reshape(chains.weight.shape)
            variance += found.chain_variance(self._inclusion(found), chains, place)
            chains = self._corrected_chains(chains, found, place)
        counts = found.weight > 0
        return rough._replace(
            pairwise=None if rough.pairwise is None else found.pairwise(rough.pairwise),
            inclusion_error=np.sqrt(variance),
            size=found.size(rough.size),
            log_evidence=max(
                rough.log_evidence + found.log_total, np.logaddexp.reduce(best.log_weight)
            ),
            best=best,
            chains=chains,
            description=f"{rough.description}, corrected by importance sampling",
            correction=Correction(
                bits=self._listed.bits[scored[counts]],
                weight=found.weight[counts] / found.weight.sum(),
                standard_error=error[order],
                ess=ess[order],
                inclusion_error=float(np.sqrt(own.max(initial=0))),
                log_ratio=found.log_total,
            ),
        )

    def _corrected_chains(self, chains: Chains, found: Reweighting, place: np.ndarray) -> Chains:
        """Their draws reweighted. Unscored ones keep a trace, so that no chain is empty."""
        log_ratio, listed = self._log_ratio(), self._listed.weight[self._scored]
        factor = np.append(found.weight / np.maximum(listed, np.finfo(float).tiny), 0) + 1e-12
        exact = np.exp(self._log_weight(0.0) - chains.log_visited) / self._chance
        visited = Reweighting.of(found.masks, exact, log_ratio, 1 - self._chance)
        noise = found.noise(self._estimates[1, self._scored], 1 - self._chance).sum()
        return chains._replace(
            evidence_error=float(np.sqrt((chains.evidence_error or 0.0) ** 2 + noise)),
            inclusion=self._inclusion(found),
            renormalised=visited.inclusion(chains.renormalised),
            log_visited=max(
                chains.log_visited + visited.log_total,
                np.logaddexp.reduce(self._log_weight(log_ratio)),
            ),
            weight=chains.weight * factor[place],
            log_weight=chains.log_weight + np.append(log_ratio, found.log_total)[place],
        )

    def _estimate(self, places: np.ndarray, draws: np.ndarray) -> None:
        scorer, space = self._task.scorer, self._task.space
        if (new := places[np.isnan(self._log_bf[places])]).size:
            summary = fit_in_batches(scorer, space.columns(self._masks(new))).summary
            log_bf = refine(scorer.rule, summary, score_in_batches(scorer.rule, summary))
            self._learn(new, log_bf, summary.rss, log_bf + space.log_prior(self._masks(new).T))
        columns = np.asarray(space.columns(self._masks(places)))
        self._progress(self._spent, total := self._spent + int(draws.sum()), "draws")
        self._estimates[:, places] = self._rule.estimate(columns, draws, self._random)
        self._progress(total, total, "draws")
        self._spent = total
        self._draws[places] = draws

    def _learn(self, places: np.ndarray, log_bf: Array, rss: Array, log_weight: Array) -> None:
        self._log_bf[places], self._rss[places] = log_bf, rss
        self._log_prior[places] = log_weight - log_bf

    def _masks(self, places: np.ndarray) -> np.ndarray:
        return np.unpackbits(self._listed.bits[places], 1, self._task.space.p).view(bool).T

    def _log_ratio(self) -> Float[np.ndarray, " scored"]:
        return (self._estimates[0] - self._log_bf)[self._scored]

    def _log_weight(self, log_ratio: np.ndarray | float) -> Float[np.ndarray, " scored"]:
        return (self._log_prior + self._log_bf)[self._scored] + log_ratio

    def _unsure(self) -> Float[np.ndarray, " scored"]:
        """1 − the chance of being both listed and scored. All that chains list is by chance."""
        if self._rough.chains is not None:
            return np.ones(self._scored.size)
        exact = np.exp(self._log_weight(0.0) - self._rough.log_evidence)
        listed = self._listed.weight[self._scored]
        return 1 - self._chance * np.where(listed > 1.001 * exact, exact / listed, 1.0)

    def _reweighting(self) -> Reweighting:
        weight = self._listed.weight[self._scored] / self._chance
        return Reweighting.of(self._masks(self._scored), weight, self._log_ratio(), self._unsure())

    def _inclusion(self, found: Reweighting) -> Float[np.ndarray, " p"]:
        return found.inclusion(self._rough.inclusion)

    def _variance(self, found: Reweighting, unsure: np.ndarray) -> Float[np.ndarray, " p"]:
        return found.variance(self._inclusion(found), self._estimates[1, self._scored], unsure)


def _over_all_terms(chains: Chains) -> UInt8[np.ndarray, "draws bytes"]:
    bits, step = chains.bits.reshape(chains.weight.size, -1), memory.how_many(chains.ess.size)
    return np.vstack([_pack(chains.unpack(bits[j : j + step])) for j in range(0, len(bits), step)])


def _pack(masks: np.ndarray) -> UInt8[np.ndarray, "models bytes"]:
    return np.packbits(np.ascontiguousarray(masks.T), 1)
