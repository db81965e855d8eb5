"""One data set under one prior: its statistics, and the checked score of any model."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pepjax.data.design import Design, term_mask
from pepjax.errors import InputError, PepjaxWarning, instance_of, whole_number
from pepjax.numerics.arrays import call_in_batches
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics, sufficient_statistics
from pepjax.priors.integration import Integration, MonteCarlo, Quadrature
from pepjax.priors.jpep import JPEP
from pepjax.priors.monte_carlo import MonteCarloEstimate, MonteCarloRule
from pepjax.priors.pep import PEP
from pepjax.scoring.scorer import Scorer, refine, score_in_batches
from pepjax.problem.conditioning import collinearity, rounding_cautions, unit_columns
from pepjax.search.fitting import fit_models

Mask = Bool[np.ndarray, " p"]
"""One model, over the free terms."""

_MANY = 500
"""From this many models on, a table or shared nodes repay their set-up."""


class Scores(NamedTuple):
    """Some models' log Bayes factors. Those of rank-deficient models are −inf."""

    estimate: MonteCarloEstimate
    log_rss: Float[np.ndarray, " models"]
    deficient: Bool[np.ndarray, " models"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Terms in `always` are part of the reference model; the statistics cover the free ones."""

    names: tuple[str, ...]
    is_free: Bool[np.ndarray, " terms"]
    statistics: Statistics
    rows: np.ndarray | None
    """The row numbers of X*, or None for all."""
    reference_rss: float
    """1 − R² of the reference model."""
    prior: PEP
    integration: Integration
    seed: int

    @classmethod
    def build(
        cls,
        design: Design,
        prior: PEP | None,
        integration: Integration | None,
        seed: int,
        always: str | Iterable[str] | None = None,
    ) -> "Problem":
        prior = JPEP() if prior is None else prior
        integration = Quadrature() if integration is None else integration
        instance_of("prior", prior, PEP, "JPEP() or ZPEP()")
        instance_of("integration", integration, Integration, "Quadrature() or MonteCarlo()")
        seed = whole_number("seed", seed, 0)
        is_free = ~term_mask(design.names, () if always is None else always)
        rows = prior.training_rows(*design.X.shape, seed)
        X, reference_rss = design.X, 1.0
        if not is_free.all():
            reference_rss = _check_reference(design, is_free, rows)
            X = X[:, np.argsort(is_free, kind="stable")]
        statistics = sufficient_statistics(X, design.y, rows, always=int((~is_free).sum()))
        return cls(design.names, is_free, statistics, rows, reference_rss, prior, integration, seed)

    def terms(self, mask: Mask) -> tuple[str, ...]:
        """A model's terms in the user's order, with those in `always`."""
        chosen = ~self.is_free
        chosen[self.is_free] = mask
        return tuple(self.names[place] for place in np.flatnonzero(chosen))

    def require_rows(self, largest: int, advice: str) -> None:
        """Refuse models of `largest` free terms, unless both X and X* leave them a residual."""
        reference = self.statistics.reference
        size = largest + reference.dimension - 1
        if size > reference.n - 2:
            raise InputError(
                f"Too few rows: a model of {size} terms needs at least {size + 2}, and the data "
                f"have {reference.n:.0f}. Add rows, or {advice.format(most=int(reference.n) - 2)}."
            )
        if size > reference.n_star - 2:
            raise InputError(
                f"Too few rows in X*: a model of {size} terms needs n_star ≥ {size + 2}, and "
                f"n_star is {reference.n_star:.0f}. Raise n_star, or "
                f"{advice.format(most=int(reference.n_star) - 2)}."
            )

    def require_rank(self, mask: Mask, advice: str) -> None:
        """Refuse a model whose columns are collinear, in X or in X*."""
        names, index = self._free_names(mask), np.flatnonzero(mask)
        if fault := collinearity(self.statistics.data[:, index], names):
            raise InputError(f"X is rank-deficient: {fault}. {advice}")
        training = self.statistics.training
        if training is not None and (fault := collinearity(training[:, index], names)):
            raise _singular_training(fault, self.statistics.reference.n_star)

    def scorer(self, largest: int, many: bool = True) -> Scorer:
        """The scorer of models of up to `largest` free terms."""
        return self.integration.scorer(self.statistics, self.prior, largest, self.seed, many)

    def score(self, masks: Bool[np.ndarray, "p models"]) -> Scores:
        """Score any models that `require_rows` allows."""
        reference, count = self.statistics.reference, masks.shape[1]
        most = min(self.statistics.p, int(reference.n_star) - reference.dimension - 1)
        # Sizes are rounded up, so that requests share their compiled code.
        largest = min(max(2 ** int(masks.sum(0).max()).bit_length(), 32), most)
        with jax.enable_x64():
            scorer = jax.device_put(self.scorer(largest, many=count >= _MANY))
            summary, deficient, singular = call_in_batches(
                lambda batch: _fit_models(scorer, batch, largest), masks, 64
            )
            if singular.any():
                self.require_rank(masks[:, singular.argmax()], "")
            if (is_exact := ~deficient & ~(summary.log_rss > 2 * np.log(RANK_TOLERANCE))).any():
                self.cautions(masks[:, is_exact.argmax()])
            rule = scorer.rule
            if isinstance(rule, MonteCarloRule):
                estimate = call_in_batches(
                    lambda batch: _estimate(rule, batch), summary, rule.batch
                )
            else:
                value = refine(rule, summary, score_in_batches(rule, summary), ~deficient)
                estimate = MonteCarloEstimate(value, np.zeros(count), np.full(count, np.inf))
        value = np.where(deficient, -np.inf, estimate.value)
        return Scores(estimate._replace(value=value), summary.log_rss, deficient)

    def cautions(self, mask: Mask) -> list[str]:
        """The warnings that a good model of full rank gives rise to. An exact fit is refused."""
        statistics = self.statistics
        columns = statistics.data[:, np.append(np.flatnonzero(mask), statistics.p)]
        found = rounding_cautions(columns, self._free_names(mask), statistics.reference.n)
        rss = np.linalg.qr(columns, mode="r")[-1, -1] ** 2
        # Adjusted for the model's size, or a chance fit with few spare rows would look saturated.
        spare = statistics.reference.n - statistics.reference.dimension
        return found + self.prior.cautions(statistics.reference, rss * spare / (spare - mask.sum()))

    def weight_cautions(
        self, masks: Bool[np.ndarray, "p models"], scores: Scores, shares: np.ndarray | None = None
    ) -> list[str]:
        """A warning if Monte-Carlo weights are too uneven, for models of these posterior shares."""
        if not isinstance(self.integration, MonteCarlo):
            return []
        ess = scores.estimate.ess
        untrusted = self.integration.untrusted(self.statistics, self.prior, masks.sum(0), ess)
        untrusted &= ~scores.deficient
        if shares is None:
            matters, which = untrusted.any(), f"{untrusted.sum()} of {untrusted.size} models"
        else:
            share = shares[untrusted].sum() / shares.sum()
            matters, which = share > 0.05, f"{share:.0%} of the best models, by probability"
        if not matters:
            return []
        return [
            f"The Monte-Carlo weights are too uneven to trust for {which} (the least effective "
            f"sample size is {ess[untrusted].min():.1f} of {self.integration.draws:,} draws), so "
            "both the estimates and their standard errors may be far off. "
            "Use integration=Quadrature(), which is exact."
        ]

    def _free_names(self, mask: Mask) -> list[str]:
        return [self.names[place] for place in np.flatnonzero(self.is_free)[mask]]


_fit_models = jax.jit(fit_models, static_argnums=2)
_estimate = jax.jit(MonteCarloRule.estimate)


def warn(cautions: Iterable[str]) -> None:
    """Issue warnings on behalf of the public function that calls this."""
    for caution in cautions:
        warnings.warn(caution, PepjaxWarning, stacklevel=3)


def _singular_training(fault: str, n_star: float) -> InputError:
    return InputError(
        f"X* is singular: on its {n_star:.0f} rows, {fault}. Raise n_star, choose other rows or "
        "another seed, or use X* = X."
    )


def _check_reference(design: Design, is_free: np.ndarray, rows: np.ndarray | None) -> float:
    """Refuse terms in `always` that cannot be fitted, and give their 1 − R²."""
    names = [name for name, free in zip(design.names, is_free, strict=True) if not free]
    n_star = design.y.size if rows is None else rows.size
    if len(names) > n_star - 2:
        raise InputError(
            f"Too few rows: the terms in always need {len(names) + 2}, and "
            f"{'the data have' if rows is None else 'X* has'} {n_star}."
        )
    columns = unit_columns(np.column_stack([design.X[:, ~is_free], design.y]))
    if fault := collinearity(columns[:, :-1], names):
        raise InputError(f"The terms in always are rank-deficient: {fault}. Drop one of them.")
    rounding_cautions(columns, names, design.y.size)
    if rows is not None:
        training = columns[rows, :-1]
        if fault := collinearity(training - training.mean(0), names):
            raise _singular_training(fault, n_star)
    return float(np.linalg.qr(columns, mode="r")[-1, -1] ** 2)
