"""Pure JAX functions for research code. All work under `jit` and `vmap`.

They need float64, do not look at their data, and report failure as data: read each `error`.
Those that use quadrature also work under `grad`, in the data and in a prior's hyper-parameters.
`effort` is a whole number, and each step of it doubles the nodes of every rule.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from pepjax.errors import InputError, one_of, whole_number
from pepjax.numerics.arrays import Array, Estimate, map_batches, require_float64
from pepjax.numerics.neighbourhood import Neighbourhood, QRSolver
from pepjax.numerics.statistics import RANK_TOLERANCE, Statistics, sufficient_statistics
from pepjax.numerics.tree import gram_error
from pepjax.priors.base import Prior
from pepjax.priors.integration import MonteCarlo
from pepjax.priors.jpep import JPEP
from pepjax.priors.monte_carlo import MonteCarloEstimate, MonteCarloRule
from pepjax.scoring.quadrature import Effort
from pepjax.scoring.scorer import Scorer, score
from pepjax.search.enumeration.traced import Enumeration, enumerate_all
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.search.fitting import fit_models
from pepjax.search.mc3.moves import SAMPLERS, Draw, Sampler
from pepjax.search.mc3.target import Target
from pepjax.search.model_priors import BetaBinomial, Layout, ModelPrior
from pepjax.search.space import ModelSpace

__all__ = [
    "enumerate_models",
    "log_bayes_factors",
    "mc3",
    "posterior_draws",
    "simulate_log_bayes_factors",
    "statistics",
]


def statistics(
    X: Float[Array, "n columns"],
    y: Float[Array, " n"],
    rows: Int[Array, "*samples n_star"] | None = None,
    *,
    always: int = 0,
    weights: Float[Array, " n"] | None = None,
) -> Statistics:
    """All that the other functions need of a data set. No shape in it grows with n.

    rows: the distinct row numbers of X*. For IBF and EIBF, one list of them a sample.
    always: how many of the first columns are in every model. Masks cover the p others.
    """
    require_float64()
    X, y = jnp.asarray(X, float), jnp.asarray(y, float)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise InputError(f"X must have shape (n, p) and y (n,), not {X.shape} and {y.shape}.")
    weights = None if weights is None else weights / jnp.mean(weights)
    return sufficient_statistics(X, y, None if rows is None else jnp.asarray(rows), always, weights)


def log_bayes_factors(
    statistics: Statistics,
    models: Bool[Array, "models p"],
    prior: Prior | None = None,
    *,
    effort: int = 1,
) -> Estimate:
    """Each model's `value` against the reference model, and an estimate of its `error`.

    A rank-deficient model has the value −inf. One that X* cannot support has the error inf.
    """
    scorer = _scorer(statistics, prior, statistics.p, False, effort)
    summary, deficient, singular = fit_models(scorer, _masks(statistics, models), statistics.p)
    value, error = score(scorer.rule, summary)
    reference = statistics.reference
    is_usable = jnp.isfinite(value + error) & (
        summary.size < reference.n_star - reference.dimension
    )
    assert deficient is not None
    assert singular is not None
    error = jnp.where(deficient, 0.0, jnp.where(is_usable & ~singular, error, jnp.inf))
    return Estimate(jnp.where(deficient, -jnp.inf, value), error)


def simulate_log_bayes_factors(
    key: PRNGKeyArray,
    statistics: Statistics,
    models: Bool[Array, "models p"],
    prior: Prior | None = None,
    *,
    scheme: int = 1,
    draws: int = 1000,
) -> MonteCarloEstimate:
    """The paper's estimates from draws of y*: `value`, `standard_error` and `ess`."""
    prior = _checked(statistics, prior)
    scorer = MonteCarlo(scheme, draws).traced_scorer(key, statistics, prior, statistics.p)
    summary, deficient, _ = fit_models(scorer, _masks(statistics, models), statistics.p)
    assert isinstance(scorer.rule, MonteCarloRule)
    assert deficient is not None
    estimate = map_batches(scorer.rule.estimate, summary, scorer.rule.batch)
    return estimate._replace(value=jnp.where(deficient, -jnp.inf, estimate.value))


def enumerate_models(
    statistics: Statistics,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    *,
    effort: int = 1,
) -> Enumeration:
    """The posterior over all 2^p models, for columns of full rank.

    It has `log_evidence`, `inclusion`, `pairwise`, `size`, `map_model`, `map_log_bf`, `map_rss`
    (1 − R²) and `error`, which also covers rounding in ill-conditioned columns.
    """
    prior, space = _checked(statistics, prior), _space(statistics.p, model_prior, None)
    if space.p > 40:
        raise InputError(f"2^{space.p} models are too many to enumerate. Use mc3.")
    plan = TreePlan.sized(space, 1e-8 if statistics.training is None else 1e-5, gram=True)
    found = enumerate_all(plan, _scorer(statistics, prior, space.p, True, effort))
    return found._replace(error=found.error + gram_error(jax.lax.stop_gradient(statistics)))


class Kernel(eqx.Module):
    """MC³ for one chain. Use `vmap` for more, and `scan` for a run."""

    target: Target
    sampler: Sampler

    def init(self, model: Bool[Array, " p"]) -> Neighbourhood:
        """The state at a model of full rank. Its `mask` is the model."""
        require_float64()
        return self.target.init(jnp.asarray(model, bool))

    def step(self, key: PRNGKeyArray, state: Neighbourhood) -> tuple[Neighbourhood, Draw]:
        """The next state, and a draw: `mask`, `weight`, `inclusion`, `log_bf` and `health`.

        Posterior means are Σ weight·f / Σ weight, and `inclusion` is the best f for `mask`.
        """
        require_float64()
        noise = self.sampler.noise(key, self.target.space.p, 1)
        move = self.sampler.move(self.target, state, jax.tree.map(lambda each: each[0], noise))
        return self.target.flip(move.state, move.term), move.draw


def mc3(
    statistics: Statistics,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    *,
    moves: str = "informed",
    max_size: int | None = None,
    integration: tuple[PRNGKeyArray, MonteCarlo] | None = None,
    effort: int = 1,
) -> Kernel:
    """A sampler of models, with a pure `init` and `step`. Each move refits, so nothing drifts.

    integration: a key and a `MonteCarlo`, to estimate the Bayes factors by simulation.
    """
    space = _space(statistics.p, model_prior, max_size)
    if integration is None:
        scorer = _scorer(statistics, prior, space.slots, True, effort)
    else:
        key, scheme = integration
        scorer = scheme.traced_scorer(key, statistics, _checked(statistics, prior), space.slots)
    floor = np.full((len(scorer.factors), 1), RANK_TOLERANCE**2)
    target = Target.build(scorer, space, QRSolver(space.slots, scorer.factors, False), floor)
    return Kernel(target, SAMPLERS[one_of("moves", moves, tuple(SAMPLERS))]())


class Draws(NamedTuple):
    """Independent posterior draws, in the units of X and y."""

    coefficients: Float[Array, "draws 1+columns"]
    """The intercept first."""
    sigma2: Float[Array, " draws"]
    error: Float[Array, ""]


def posterior_draws(
    key: PRNGKeyArray,
    statistics: Statistics,
    model: Bool[Array, " p"],
    prior: Prior | None = None,
    *,
    draws: int = 1000,
) -> Draws:
    """Draws within one model. Use `vmap` over keys, models or data sets for more."""
    p, d0, scale = statistics.p, statistics.reference.dimension, statistics.reference.scale
    posterior = _checked(statistics, prior).posterior(statistics, p, many=False)
    mask, (change, unit) = _masks(statistics, model)[:, 0], statistics.units.coefficients()

    def draw(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        keys = jax.random.split(key, 3)
        law = posterior.component(mask, jax.random.uniform(keys[0]), keys[1])
        theta, variance = law.draw(keys[2])
        slopes = jnp.zeros(p).at[law.columns].set(theta[d0:], mode="drop")
        return (
            change @ jnp.append(theta[:d0], slopes) * scale / unit,
            variance * scale**2,
            law.error,
        )

    coefficients, variance, error = jax.vmap(draw)(
        jax.random.split(key, whole_number("draws", draws, 1))
    )
    is_finite = jnp.isfinite(coefficients).all()
    return Draws(coefficients, variance, jnp.where(is_finite, error.max(), jnp.inf))


def _checked(statistics: Statistics, prior: Prior | None) -> Prior:
    require_float64()
    prior = JPEP() if prior is None else prior
    given = 2 if statistics.samples is not None else int(statistics.training is not None)
    if given not in prior.row_axes:
        wanted = ["no rows", "rows of shape (n_star,)", "rows of shape (samples, n_star)"]
        raise InputError(
            f"This {type(prior).__name__} needs statistics that were made with "
            f"{wanted[prior.row_axes[0]]}, but these have {wanted[given]}."
        )
    return prior


def _scorer(
    statistics: Statistics, prior: Prior | None, slots: int, many: bool, effort: int
) -> Scorer:
    level = Effort.at(whole_number("effort", effort, 0))
    return _checked(statistics, prior).scorer(statistics, slots, many, level)


def _masks(statistics: Statistics, models: Array) -> Bool[Array, "p models"]:
    masks = jnp.atleast_2d(jnp.asarray(models, bool))
    if masks.shape[1:] != (statistics.p,):
        raise InputError(f"A model needs {statistics.p} booleans, but the shape is {masks.shape}.")
    return masks.T


def _space(p: int, model_prior: ModelPrior | None, max_size: int | None) -> ModelSpace:
    largest = p if max_size is None else min(whole_number("max_size", max_size, 1), p)
    layout = Layout(tuple(f"X{j + 1}" for j in range(p)), np.ones(p, bool), largest, (1,) * p)
    return ModelSpace.build(model_prior or BetaBinomial(), layout)
