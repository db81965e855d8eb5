"""The step that follows a search under a `RoughRule`, and gives accurate findings.

Draws are shared out by each model's probability. A heavy model gets many; a light one gets the
fewest, and only by chance. That is repeated with more draws, and with what was learnt of the
probabilities, until the error is small. Then the leading models are refined until they settle.

Where draws are costly, both steps may stop short of their aims: see `_worthwhile`.
"""

import numpy as np
from jaxtyping import Float

from pepjax.execution import memory, work
from pepjax.execution.backend import Array
from pepjax.execution.batches import pieces, take_models
from pepjax.integration.monte_carlo import MonteCarloEstimate
from pepjax.integration.rough import FEWEST_DRAWS, draws_needed
from pepjax.integration.scorer import refine, score_in_batches
from pepjax.messages import Call, Option
from pepjax.numerics.streams import stream
from pepjax.search.base import Models, Progress, Search, Task
from pepjax.search.enumeration.best import PrioritySample
from pepjax.search.enumeration.sums import priority_sample
from pepjax.search.findings import Chains, Correction, Findings
from pepjax.search.fitting import fit_in_batches
from pepjax.search.models import ModelSample, pack
from pepjax.search.reweighting import Reweighting

STANDARD_ERROR_AIM = 0.001
WORST_STANDARD_ERROR = 0.01
"""Of an inclusion probability: what the correction aims at, and what is warned of."""

LEADERS = 5
"""This many of the best models are refined to `rough.STANDARD_ERROR`. A summary prints them."""
WORST_LEADER_ERROR = 0.02
"""A standard error that is warned of in their log Bayes factors. It is 2% of a probability."""

_LISTED = 2**15
_UNLISTED = 1e-5
"""`_LISTED` models stand for an enumeration. The best will do if they leave out only this much."""
_KEPT = 2**18
"""An enumeration keeps up to this many, which often saves a second pass."""
_BESIDE_CHAINS = 1 / 3
"""A standard error of this share of the chains' own adds only 5% to it, and so is small enough."""

_FIRST_DRAWS = 2**16
_MOST_DRAWS = 2**23
"""Of all models together, in the first round and in the last."""
_MOST_FOR_ONE = 2**19
_FEWEST_FIRST_DRAWS = 2**12
"""However costly they are. The best model's are then `_TRUSTED_DRAWS` or more."""
_FOR_THE_BEST = 1 / 16
"""The model of rank r gets at least 1/r of this share of the first round, or twice the fewest."""
_FEWEST_RANKED = 64
"""So many of the best are scored, however costly they are. That is more than anyone reads."""
_TRUSTED_DRAWS = 256
"""With fewer, a model's own standard error is itself in doubt."""

_FIRST_WORK = 0.08 * work.SECOND
_RANKED_WORK = 0.15 * work.SECOND
"""Of the first round's draws; and of scoring the best models for their own sake, in any round."""
_CHEAP_ROUND = 0.15 * work.SECOND
_CHEAP_LEADER = 0.04 * work.SECOND
"""Up to this work nobody waits, so an aim is met in full. Five leaders take about one round."""
_MOST_WORK = 1.5 * work.SECOND
"""Of one round's draws, and of preparing its models."""
_LEAST_GROWTH = 1.5
"""A new estimate replaces the old, and with fewer times the draws it is hardly better."""

_MISLED = 3.0
"""Chains whose models were overrated by this much, in the log, may have stayed among them."""

_SPREAD = 0.2
"""This share of the draws goes by the root of the probability, to find underrated models."""


def run_corrected(search: Search, task: Task, progress: Progress) -> Findings:
    """`search.run`, corrected if the task's scores are rough."""
    if not task.is_rough:
        return search.run(task, progress)
    search, keep = search.keeping(int(np.clip(memory.how_many(2 * task.space.p), _LISTED, _KEPT)))
    rough = search.run(task, progress)
    if rough.correction is not None:
        return rough
    corrector = _Corrector(task, rough, keep or rough.best.log_bf.size, progress)
    corrector.settle_inclusion()
    corrector.settle_leaders()
    return corrector.findings()


def draws_for_leaders(
    found: MonteCarloEstimate, draws: np.ndarray, sampling: work.Sampling
) -> np.ndarray:
    """What the best models should have next, the best first; `draws` for those that are settled."""
    needed = draws_needed(found, draws, _MOST_FOR_ONE)
    more = _worthwhile(needed, sampling.affordable(_CHEAP_LEADER))
    is_refined = (np.arange(draws.size) < LEADERS) & (more >= _LEAST_GROWTH * draws)
    return np.where(is_refined, more, draws).astype(int)


def correction_cautions(findings: Findings) -> list[str]:
    """A warning if the rough scores misled a sampler, or the draws ran out too soon."""
    correction = findings.correction
    if correction is None:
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
    of_leaders = correction.standard_error[:LEADERS].max()
    allowed = max(WORST_STANDARD_ERROR, findings.inclusion_standard_error.max(initial=0) / 2)
    if correction.inclusion_standard_error <= allowed and of_leaders <= WORST_LEADER_ERROR:
        return []
    return [
        "Importance sampling left standard errors of up to "
        f"{correction.inclusion_standard_error:.3f} in the inclusion probabilities, and "
        f"{of_leaders:.3f} in the best models' log Bayes factors. Read inclusion_error and the "
        "standard_error of top, or limit the models with " + Option("max_size") + "."
    ]


def _worthwhile(needed: np.ndarray, cheap: np.ndarray | float) -> np.ndarray:
    """How many draws to make, if an aim needs so many, and the `cheap` number cost next to nothing.

    With r draws, variance/aim² is needed/r. The sum of that and the cost r/cheap is least at
    r = √(needed·cheap). So an aim that takes 16 times the cheap work gets 4 times, and is missed by
    a factor of 2.
    """
    return np.minimum(needed, np.sqrt(needed * cheap))


def _rough_sample(task: Task, rough: Findings, progress: Progress) -> ModelSample:
    """Models that stand for the rough posterior: the chains' draws, or an enumeration's sample."""
    p = task.space.p
    if rough.chains is not None:
        draws = rough.chains.draws()
        batches = pieces(draws.bits, memory.how_many(p))
        bits = np.vstack([pack(rough.chains.unpack(some)) for some in batches])
        return ModelSample(bits, draws.weight, p)
    best = ModelSample.of(rough.best.mask, rough.best_probability)
    if best.weight.sum() < 1 - _UNLISTED:
        return priority_sample(task, rough.log_evidence, _LISTED, progress)
    if best.weight[:_LISTED].sum() < 1 - _UNLISTED:
        chosen, weight = PrioritySample.of(rough.best, _LISTED, task.seed).sample()
        return ModelSample(best.bits[chosen], weight, p)
    return best.among(slice(_LISTED))


class _Corrector:
    """What is known of each listed model. The notation is that of `reweighting.py`."""

    def __init__(self, task: Task, rough: Findings, keep: int, progress: Progress) -> None:
        rule = task.scorer.rule.rough()
        assert rule is not None
        self._task = task
        self._rule = rule
        self._rough = rough
        self._keep = keep
        self._progress = progress
        self._spent = 0
        self._random = stream(task.seed, "correction")
        of_chains = rough.inclusion_standard_error.max(initial=0)
        self._aim = max(STANDARD_ERROR_AIM, _BESIDE_CHAINS * of_chains)

        # The search's best are listed too, with no weight but what they have in the sample.
        best = take_models(rough.best, slice(max(keep, _LISTED)))
        sample = _rough_sample(task, rough, progress)
        bits = np.vstack([pack(best.mask), sample.bits])
        weight = np.append(np.zeros(best.log_bf.size), sample.weight)
        self._listed, place = ModelSample(bits, weight, sample.p).distinct()
        of_best, self._drawn = np.split(place, [best.log_bf.size])

        count = self._listed.weight.size
        self._draws = np.zeros(count, int)
        self._estimates = np.zeros((3, count))
        """The fields of each model's `MonteCarloEstimate`."""
        self._log_bf, self._rss, self._log_prior = np.full((3, count), np.nan)
        self._learn(of_best, *best[1:])
        self._kept = of_best[:keep]
        # Most of the scored models are larger than the best, and so are likelier to be separated.
        leading = np.asarray(task.space.columns(best.mask[:, :_FEWEST_RANKED]))
        self._work = rule.sampling_work(leading[:, leading.sum(0).argmax()])
        first = max(self._work.affordable(_FIRST_WORK), _FEWEST_FIRST_DRAWS)
        self._first_draws = int(min(first, _FIRST_DRAWS))
        self._best_draws = int(_FOR_THE_BEST * self._first_draws)
        each = float(self._work.of(2 * FEWEST_DRAWS))
        self._ranked = self._kept[: max(int(_RANKED_WORK / max(each, 1.0)), _FEWEST_RANKED)]
        self._probability = self._listed.weight
        """As far as it is known. The next round's draws go by it."""
        self._scored = np.zeros(0, int)
        self._chance = np.zeros(0)
        """The models of the last round, and the probability with which each was taken."""

    def settle_inclusion(self) -> None:
        """A round's effort is its draws, and its models. Each lowers its own part of the variance.

        Under separation the ratios ρ vary widely, so more models do far more than more draws.
        """
        of_a_draw = self._work.draw / self._work.effective
        each = np.maximum([of_a_draw, float(self._work.of(FEWEST_DRAWS))], 1e-9)
        most = np.minimum(_MOST_WORK / each, [_MOST_DRAWS, _MOST_DRAWS / FEWEST_DRAWS])
        # At first, preparing the models costs no more than their draws.
        draws_a_model = max(FEWEST_DRAWS, self._work.model / each[0])
        effort = self._first_draws / np.array([1, draws_a_model])
        while (excess := self._round(*effort)).sum() > 1:
            # Neyman's allocation. The margin and the limit allow for a noisy forecast.
            needed = 1.3 * effort * np.sqrt(excess) * np.sqrt(excess).sum()
            more = np.minimum(
                _worthwhile(needed, _CHEAP_ROUND / each), np.minimum(8 * effort, most)
            )
            more = np.maximum(more, effort)
            forecast = excess @ (effort / more)
            is_worth_it = forecast < 0.9 or forecast < excess.sum() / _LEAST_GROWTH
            if not is_worth_it:
                return
            effort = more

    def _round(self, draws: float, models: float) -> Float[np.ndarray, " 2"]:
        """Returns the variances from the draws and from the choice of models, over the aim's.

        Estimates from few draws are never reused, since that would keep those low by chance.
        """
        root = np.sqrt(self._probability)
        share = (1 - _SPREAD) * self._probability + _SPREAD * root / root.sum()
        wanted = draws * share
        by_rank = np.maximum(
            self._best_draws / np.arange(1, self._ranked.size + 1), 2 * FEWEST_DRAWS
        )
        wanted[self._ranked] = np.maximum(wanted[self._ranked], by_rank)
        chance = np.minimum(models * share, 1)
        chance[self._ranked] = 1.0
        # Systematic sampling takes each model with its chance, and about a fixed number in all.
        cumulated = (chance % 1).cumsum() + self._random.random()
        is_sampled = np.diff(np.floor(cumulated), prepend=0) > 0
        scored = np.flatnonzero((chance == 1) | is_sampled)
        self._scored = scored
        self._chance = chance[scored]
        wanted = (
            np.clip(wanted[scored] / self._chance, FEWEST_DRAWS, _MOST_FOR_ONE).round().astype(int)
        )
        is_stale = self._draws[scored] < np.maximum(wanted, _TRUSTED_DRAWS)
        self._estimate(scored[is_stale], wanted[is_stale])

        found = self._reweighting()
        log_ratio = self._log_ratio()
        self._probability = self._listed.weight * found.typical
        floor = self._probability[scored] / 4  # one low estimate must not starve a model of draws
        self._probability[scored] = np.maximum(floor, found.weight * self._chance)
        self._probability /= self._probability.sum()
        order = np.argsort(-self._log_weight(log_ratio), kind="stable")
        self._ranked = scored[order[: self._ranked.size]]
        in_all = self._variance(found, 1 - self._chance).max(initial=0)
        from_draws = self._variance(found, 0 * self._chance).max(initial=0)
        return np.array([from_draws, max(in_all - from_draws, 0)]) / self._aim**2

    def settle_leaders(self) -> None:
        fewest = max(self._best_draws // 4, _TRUSTED_DRAWS)
        while True:
            order = np.argsort(-self._log_weight(self._log_ratio()), kind="stable")
            leaders = self._scored[order[: 2 * LEADERS]]
            draws = self._draws[leaders]
            found = MonteCarloEstimate(*self._estimates[:, leaders])
            wanted = draws_for_leaders(found, np.maximum(draws, fewest), self._work)
            is_short = wanted > draws
            if not is_short.any():
                return
            self._estimate(leaders[is_short], wanted[is_short])

    def findings(self) -> Findings:
        rough = self._rough
        found = self._reweighting()
        scored = self._scored
        chains = rough.chains
        best, standard_error, ess = self._best(found)
        own = self._variance(found, self._fpc() if chains is None else 1 - self._chance)
        variance = own + (found.typical * rough.inclusion_standard_error) ** 2
        if chains is not None:
            place = np.full(self._draws.size, scored.size)
            place[scored] = np.arange(scored.size)
            place = place[self._drawn].reshape(chains.weight.shape)
            variance += found.chain_variance(self._inclusion(found), chains, place)
            chains = self._corrected_chains(chains, found, place)
        counts = found.weight > 0
        weight = found.weight[counts] / found.weight.sum()
        pairs = rough.covered_pairs
        return rough._replace(
            covered_pairs=None if pairs is None else found.pairwise(pairs),
            inclusion_standard_error=np.sqrt(variance),
            size=found.size(rough.size),
            log_evidence=max(
                rough.log_evidence + found.log_total, np.logaddexp.reduce(best.log_weight)
            ),
            best=best,
            chains=chains,
            description=f"{rough.description}, corrected by importance sampling",
            correction=Correction(
                models=ModelSample(self._listed.bits[scored[counts]], weight, self._listed.p),
                standard_error=standard_error,
                ess=ess,
                inclusion_standard_error=float(np.sqrt(own.max(initial=0))),
                log_ratio=found.log_total,
            ),
        )

    def _best(self, found: Reweighting) -> tuple[Models, np.ndarray, np.ndarray]:
        """The models to keep, with the standard errors of their scores, and their effective draws.

        One that was not scored takes the ratio ρ̄, as it does in the sums. Its standard error is the
        root mean square by which the scored models' log ratios differ from that.
        """
        log_ratio = self._log_ratio()
        log_typical = np.log(found.typical) + found.log_total
        spread = np.sqrt(np.mean((log_ratio - log_typical) ** 2))
        unscored = np.setdiff1d(self._kept, self._scored)

        def for_all(of_scored: np.ndarray, of_unscored: float) -> np.ndarray:
            return np.append(of_scored, np.full(unscored.size, of_unscored))

        places = np.append(self._scored, unscored)
        log_bf = np.append(self._estimates[0, self._scored], self._log_bf[unscored] + log_typical)
        log_weight = self._log_prior[places] + log_bf
        order = np.argsort(-log_weight, kind="stable")[: self._keep]
        masks = self._listed.masks_at(places[order])
        return (
            Models(masks, log_bf[order], self._rss[places[order]], log_weight[order]),
            for_all(self._standard_errors(), spread)[order],
            for_all(self._estimates[2, self._scored], 0.0)[order],
        )

    def _standard_errors(self) -> Float[np.ndarray, " scored"]:
        """A model of few draws gets at least the one that their pooled variance implies."""
        own = self._estimates[1, self._scored]
        draws = self._draws[self._scored]
        is_few = draws < _TRUSTED_DRAWS
        pooled = (own**2 * draws)[is_few].sum() / max(is_few.sum(), 1)
        return np.maximum(own, is_few * (own > 0) * np.sqrt(pooled / draws))

    def _corrected_chains(self, chains: Chains, found: Reweighting, place: np.ndarray) -> Chains:
        """Their draws reweighted. Unscored ones keep a trace, so that no chain is empty."""
        log_ratio = self._log_ratio()
        listed = self._listed.weight[self._scored]
        factor = np.append(found.weight / np.maximum(listed, np.finfo(float).tiny), 0) + 1e-12
        exact = np.exp(self._log_weight(0.0) - chains.log_visited) / self._chance
        visited = Reweighting.of(found.masks, exact, log_ratio, 1 - self._chance)
        noise = found.noise(self._estimates[1, self._scored], 1 - self._chance).sum()
        return chains._replace(
            evidence_standard_error=float(
                np.sqrt((chains.evidence_standard_error or 0.0) ** 2 + noise)
            ),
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
        scorer = self._task.scorer
        space = self._task.space
        new = places[np.isnan(self._log_bf[places])]
        if new.size:
            summary = fit_in_batches(scorer, space.columns(self._listed.masks_at(new))).summary
            log_bf = refine(scorer.rule, summary, score_in_batches(scorer.rule, summary))
            self._learn(
                new, log_bf, summary.rss, log_bf + space.log_prior(self._listed.masks_at(new).T)
            )
        columns = np.asarray(space.columns(self._listed.masks_at(places)))
        total = self._spent + int(draws.sum())
        for some in self._work.stretches(draws, columns.sum(0)):
            self._progress(self._spent, total, "draws")
            found = self._rule.estimate(columns[:, some], draws[some], self._random)
            self._estimates[:, places[some]] = found
            self._spent += int(draws[some].sum())
        self._progress(total, total, "draws")
        self._draws[places] = draws

    def _learn(self, places: np.ndarray, log_bf: Array, rss: Array, log_weight: Array) -> None:
        self._log_bf[places] = log_bf
        self._rss[places] = rss
        self._log_prior[places] = log_weight - log_bf

    def _log_ratio(self) -> Float[np.ndarray, " scored"]:
        return (self._estimates[0] - self._log_bf)[self._scored]

    def _log_weight(self, log_ratio: np.ndarray | float) -> Float[np.ndarray, " scored"]:
        return (self._log_prior + self._log_bf)[self._scored] + log_ratio

    def _fpc(self) -> Float[np.ndarray, " scored"]:
        """The finite-population correction 1 − π, where π = P(listed)·P(scored | listed).

        A priority sample lists a model with the probability (its exact weight)/(its weight in the
        list). That of being visited by chains is unknown, and is cautiously taken to be 0.
        """
        if self._rough.chains is not None:
            return np.ones(self._scored.size)
        exact = np.exp(self._log_weight(0.0) - self._rough.log_evidence)
        listed = self._listed.weight[self._scored]
        is_inflated = listed > 1.001 * exact  # by more than scaling the list to a sum of 1 does
        return 1 - self._chance * np.where(is_inflated, exact / listed, 1.0)

    def _reweighting(self) -> Reweighting:
        weight = self._listed.weight[self._scored] / self._chance
        return Reweighting.of(
            self._listed.masks_at(self._scored), weight, self._log_ratio(), self._fpc()
        )

    def _inclusion(self, found: Reweighting) -> Float[np.ndarray, " p"]:
        return found.inclusion(self._rough.inclusion)

    def _variance(self, found: Reweighting, fpc: np.ndarray) -> Float[np.ndarray, " p"]:
        return found.variance(self._inclusion(found), self._estimates[1, self._scored], fpc)
