"""Pure JAX functions for research code. All work under `jit` and `vmap`.

They need float64, do not look at their data, and report failure as data: read each `error`.
Those that use quadrature also work under `grad`, in the data and in the numbers of both priors.
`effort` is a whole number, and each step of it doubles the nodes of every rule.
"""

import itertools
from contextlib import nullcontext
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from pepjax.errors import InputError, one_of, whole_number
from pepjax.execution import work
from pepjax.execution.backend import Array, eagerly, is_known, stop_gradient, tracing, xp
from pepjax.execution.batches import map_batches
from pepjax.execution.device import current_device
from pepjax.execution.pytrees import tree_map
from pepjax.execution.sharing import sharing_memory
from pepjax.families.catalogue import find_family
from pepjax.families.gaussian.neighbours import GaussianNeighbours
from pepjax.fast.choice import quickest_scorer
from pepjax.integration.monte_carlo import MonteCarloEstimate, MonteCarloRule
from pepjax.integration.scorer import Scorer, score
from pepjax.numerics.arrays import Estimate, slots
from pepjax.numerics.neighbourhood import Neighbourhood, Terms
from pepjax.numerics.statistics import Statistics, sufficient_statistics
from pepjax.numerics.tree import gram_error
from pepjax.priors.base import Prior
from pepjax.priors.jpep import JPEP
from pepjax.problem.family import RowStatistics
from pepjax.problem.methods import MonteCarlo
from pepjax.search.enumeration.traced import Enumeration, enumerate_all
from pepjax.search.enumeration.tree_plan import TreePlan
from pepjax.search.fitting import fit_models
from pepjax.search.mc3.moves import SAMPLERS, Info, ModelSampler
from pepjax.search.mc3.scored import ScoredNeighbours
from pepjax.search.mc3.target import Target
from pepjax.search.model_priors import BetaBinomial, Layout, ModelPrior
from pepjax.search.space import ModelSpace
from pepjax.within.base import Conjugate, by_column

__all__ = [
    "enumerate_models",
    "log_bayes_factors",
    "mc3",
    "posterior_draws",
    "simulate_log_bayes_factors",
    "statistics",
]


@tracing()
def statistics(
    X: Float[Array, "n columns"],
    y: Float[Array, " n"],
    rows: Int[Array, "*samples n_star"] | None = None,
    *,
    always: int = 0,
    weights: Float[Array, " n"] | None = None,
    family: str = "gaussian",
    link: str | None = None,
    **beside: Float[Array, " n"] | float | None,
) -> Statistics:
    """All that the other functions need of a data set.

    For a Gaussian response no shape in it grows with n. Any other family keeps the rows.

    rows: the distinct row numbers of X*. For IBF and EIBF, one list of them a sample.
    always: how many of the first columns are in every model. Masks cover the p others.
    weights, family, link: as for `select`.
    beside: `trials`, `offset` or `event`, as numbers, for the families that take them.
    """
    X = xp.asarray(X, float)
    y = xp.asarray(y, float)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise InputError(f"X must have shape (n, p) and y (n,), not {X.shape} and {y.shape}.")
    law = find_family(family, link)
    given = {
        role: each for role, each in (beside | {"weights": weights}).items() if each is not None
    }
    law.require_roles(given)
    if not law.is_least_squares:
        if rows is not None:
            law.require_least_squares("only then are there training rows.")
        columns = {
            role: xp.broadcast_to(xp.asarray(each, float), y.shape) for role, each in given.items()
        }
        return law.traced_statistics(X, y, columns, always)
    if set(given) - {"weights"}:
        raise InputError(f"pepjax.core does not take {', '.join(sorted(beside))} for this family.")
    weights = None if weights is None else weights / xp.mean(weights)
    return sufficient_statistics(X, y, None if rows is None else xp.asarray(rows), always, weights)


@tracing()
@sharing_memory
def log_bayes_factors(
    statistics: Statistics,
    models: Bool[Array, "models p"],
    prior: Prior | None = None,
    *,
    effort: int = 1,
) -> Estimate:
    """Each model's `value` against the reference model, and an estimate of its `error`.

    A rank-deficient model has the value −inf. One that X* cannot support has the error inf.
    Under a non-local prior or `LPEP` the error is a standard error.
    """
    scorer = _scorer(statistics, prior, statistics.p, effort)
    summary, deficient, singular = fit_models(scorer, _masks(statistics, models), statistics.p)
    rough = scorer.rule.rough()
    rule = scorer.rule if rough is None else rough.traced(effort)
    value, error = score(rule, summary)
    reference = statistics.reference
    is_usable = xp.isfinite(value + error) & (summary.size < reference.n_star - reference.dimension)
    assert deficient is not None
    assert singular is not None
    error = xp.where(deficient, 0.0, xp.where(is_usable & ~singular, error, xp.inf))
    return Estimate(xp.where(deficient, -xp.inf, value), error)


@tracing()
@sharing_memory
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
    scorer = MonteCarlo(scheme, draws).with_key(key, statistics, prior, statistics.p)
    summary, deficient, _ = fit_models(scorer, _masks(statistics, models), statistics.p)
    assert isinstance(scorer.rule, MonteCarloRule)
    assert deficient is not None
    estimate = map_batches(scorer.rule.estimate, summary, bytes_each=scorer.rule.bytes_each)
    return estimate._replace(value=xp.where(deficient, -xp.inf, estimate.value))


@tracing()
@sharing_memory
def enumerate_models(
    statistics: Statistics,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    *,
    effort: int = 1,
) -> Enumeration:
    """The posterior over all 2^p models, for columns of full rank.

    It has `log_evidence`, `inclusion`, `pairwise`, `size`, `map_model`, `map_log_bf`, `map_rss`
    (1 − R², if y is Gaussian) and `error`, which also covers rounding in ill-conditioned columns.
    """
    space = _space(statistics.p, model_prior, None)
    if space.p > 40:
        raise InputError(f"2^{space.p} models are too many to enumerate. Use mc3.")
    plain = _scorer(statistics, prior, space.p, effort)
    scorer = quickest_scorer("trace", plain, statistics, space.p)
    each = work.TABLE if statistics.training is None else work.ADAPTIVE
    each = work.ADAPTIVE_CONTOUR if isinstance(statistics, RowStatistics) else each
    with eagerly():
        plan = TreePlan.sized(space, each, True, current_device())
    found = enumerate_all(plan, scorer)
    return found._replace(error=found.error + gram_error(stop_gradient(statistics)))


class Kernel(eqx.Module):
    """MC³ for one chain. Use `vmap` for more, and `scan` for a run."""

    target: Target
    sampler: ModelSampler

    @tracing()
    def init(self, model: Bool[Array, " p"]) -> Neighbourhood:
        """The state at a model of full rank. Its `mask` is the model."""
        return _only_chain(self.target.neighbours.init(xp.asarray(model, bool)[None]))

    @tracing()
    def step(self, key: PRNGKeyArray, state: Neighbourhood) -> tuple[Neighbourhood, Info]:
        """The next state, and a draw: `mask`, `weight`, `inclusion`, `log_bf` and `health`.

        Posterior means are Σ weight·f / Σ weight, and `inclusion` is the best f for `mask`.
        """
        noise = self.sampler.noise(_Generator(key), (1,), self.target.space.p)
        chain = tree_map(lambda leaf: leaf[None], state)
        chain, terms, info = self.sampler.step(self.target, chain, noise)
        return _only_chain((self.target.neighbours.flip(chain, terms), info))


def _only_chain(chains: Any) -> Any:
    return tree_map(lambda leaf: leaf[0], chains)


@tracing()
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
        plain = _scorer(statistics, prior, space.slots, effort)
        scorer = quickest_scorer("trace", plain, statistics, space.slots)
    else:
        key, scheme = integration
        scorer = scheme.with_key(key, statistics, _checked(statistics, prior), space.slots)
    terms = Terms.of(space.widths)
    n = statistics.reference.n
    neighbours = (
        ScoredNeighbours(scorer, space.largest)
        if isinstance(statistics, RowStatistics)
        else GaussianNeighbours.by_qr(scorer, terms, space.slots, n)
    )
    target = Target.build(neighbours, space)
    return Kernel(target, SAMPLERS[one_of("moves", moves, tuple(SAMPLERS))]())


class Draws(NamedTuple):
    """Independent posterior draws, in the units of X and y."""

    coefficients: Float[Array, "draws 1+columns"]
    """The intercept first."""
    sigma2: Float[Array, " draws"]
    error: Float[Array, ""]


@tracing()
def posterior_draws(
    key: PRNGKeyArray,
    statistics: Statistics,
    model: Bool[Array, " p"],
    prior: Prior | None = None,
    *,
    draws: int = 1000,
) -> Draws:
    """Draws within one model. Use `vmap` over keys, models or data sets for more."""
    p = statistics.p
    scale = statistics.reference.scale
    draws = whole_number("draws", draws, 1)
    posterior = _checked(statistics, prior).posterior(statistics)
    random = _Generator(key)
    columns = slots(_masks(statistics, model)[:, 0], p)[0]

    def component(uniform: Array, noise: Any) -> Conjugate:  # vmap decomposes the model once
        alone = tree_map(lambda leaf: leaf[..., None], (uniform, noise))
        return tree_map(lambda leaf: leaf[0], posterior.components(columns[None], *alone))

    law = jax.vmap(component, -1)(random.random((draws,)), posterior.noise(random, draws, p))
    theta, variance = law.draw(random)
    change, unit = statistics.units.coefficients()
    coefficients = by_column(xp.tile(columns, (draws, 1)), theta, p) @ change.T * scale / unit
    has_draws = True if law.ess is None else posterior.is_accurate(law).all()
    error = xp.where(xp.isfinite(coefficients).all() & has_draws, law.error.max(), np.inf)
    return Draws(coefficients, variance * scale**2, error)


class _Generator:
    """The methods of NumPy's generator that a posterior uses, on a key."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._keys = (jax.random.fold_in(key, count) for count in itertools.count())

    def random(self, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(next(self._keys), size)

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return jax.random.normal(next(self._keys), size)

    def standard_gamma(self, shape: Array, size: tuple[int, ...]) -> Array:
        return jax.random.gamma(next(self._keys), shape, size)


def _checked(statistics: Statistics, prior: Prior | None) -> Prior:
    """For a Gaussian response."""
    if isinstance(statistics, RowStatistics):
        raise InputError(
            "Simulated Bayes factors and posterior_draws are for a Gaussian response. For draws "
            "under another family, use select and the fit's sample."
        )
    prior = JPEP() if prior is None else prior
    given = 2 if statistics.samples is not None else int(statistics.training is not None)
    if given not in prior.row_axes:
        wanted = ["no rows", "rows of shape (n_star,)", "rows of shape (samples, n_star)"]
        raise InputError(
            f"This {type(prior).__name__} needs statistics that were made with "
            f"{wanted[prior.row_axes[0]]}, but these have {wanted[given]}."
        )
    return prior


def _scorer(statistics: Statistics, prior: Prior | None, largest: int, effort: int) -> Scorer:
    effort = whole_number("effort", effort, 0)
    if isinstance(statistics, RowStatistics):
        return statistics.scorer(prior or statistics.default_prior(), largest, effort)
    return _checked(statistics, prior).scorer(statistics, largest, effort)


def _masks(statistics: Statistics, models: Array) -> Bool[Array, "p models"]:
    masks = xp.atleast_2d(xp.asarray(models, bool))
    if masks.shape[1:] != (statistics.p,):
        raise InputError(f"A model needs {statistics.p} booleans, but the shape is {masks.shape}.")
    return masks.T


def _space(p: int, model_prior: ModelPrior | None, max_size: int | None) -> ModelSpace:
    largest = p if max_size is None else min(whole_number("max_size", max_size, 1), p)
    layout = Layout(tuple(f"X{j + 1}" for j in range(p)), np.ones(p, bool), largest, (1,) * p)
    with eagerly() if is_known(model_prior) else nullcontext():
        return ModelSpace.build(model_prior or BetaBinomial(), layout)
