"""Empirical Bayes: the hyper-parameter that maximises the evidence over all models."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from pepjax.data.design import read_design
from pepjax.errors import AccuracyError, InputError, one_of, warn
from pepjax.numerics.arrays import Array
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.priors.closed_form import GPrior
from pepjax.priors.zpep import ZPEP
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates, make_task
from pepjax.scoring.quadrature import Effort
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.search import Route
from pepjax.search.enumeration.traced import enumerate_all
from pepjax.search.model_priors import ModelPrior
from pepjax.search.timing import require_time

_RANGE = 1e-3, 1e15
_STEPS = 200
_PRECISION = 1e-5
"""In the hyper-parameter's logarithm."""


class Tuned(NamedTuple):
    """The best `value`, the `prior` that has it, and the `log_evidence` there."""

    prior: Prior
    value: float
    log_evidence: float
    """log Σ prior × Bayes factor. For Z-PEP, whose reference model changes too, it is log m(y)."""


def empirical_bayes(
    X: Any,
    y: Any,
    prior: Prior | None = None,
    parameter: str | None = None,
    *,
    model_prior: ModelPrior | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    heredity: bool = False,
    weights: Any = None,
    missing: str = "raise",
    seed: int = 0,
) -> Tuned:
    """Climb the evidence, by its gradient through the enumeration, from the prior's own value.

    prior: `GPrior()` by default; or `JPEP()` or `ZPEP()`.
    parameter: "g" or "delta"; by default g, if the prior has one.
    The other arguments are those of `select`, which takes the result's `prior`.
    """
    design = read_design(X, y, weights, missing)
    problem = Problem.build(design, GPrior() if prior is None else prior, None, seed, always)
    space = Candidates.build(problem, model_prior, max_size, heredity).space
    statistics, prior = problem.statistics, problem.prior
    if not (starts := prior.tunable(statistics.reference)):
        raise InputError(
            f"{type(prior).__name__} has no g or delta. Use GPrior(), JPEP() or ZPEP()."
        )
    name = one_of("parameter", parameter or next(iter(starts)), tuple(starts))
    route = Route.of(make_task(problem, space))
    require_time("Tuning", 200 * route.total_seconds, 24, "Limit the models with max_size.")

    low, high = map(math.log, _RANGE)
    optimiser = optax.rprop(0.5, eta_plus=1.5, min_step_size=_PRECISION / 10, max_step_size=2.0)
    with jax.enable_x64():
        plan, level, place = route.plan.prepared(None), 1, jnp.log(starts[name])
        state = optimiser.init(place)
        for _ in range(_STEPS):
            while True:
                (loss, error), slope = _loss(place, plan, statistics, prior, name, level)
                if error <= 1e-6 and jnp.isfinite(slope):
                    break
                if (level := level + 1) > 4:
                    raise AccuracyError(
                        f"The evidence at {name} = {math.exp(place):.3g} could not be computed "
                        "accurately. Check the data with select, or start from another value."
                    )
            step, state = optimiser.update(slope, state)
            is_peak = bool(optax.tree.get(state, "step_sizes") < _PRECISION)
            if is_peak or not low < place + step < high:
                break
            place += step
        value = math.exp(place)
    if not is_peak:
        warn([f"The evidence has no peak in {name}: it was still rising at {value:.3g}."])
    return Tuned(_with(prior, name, value), value, -float(loss))


def _with(prior: Prior, name: str, value: Any) -> Prior:
    return eqx.tree_at(lambda each: getattr(each, name), prior, value, is_leaf=lambda x: x is None)


@functools.partial(jax.jit, static_argnums=(4, 5))
@functools.partial(jax.value_and_grad, has_aux=True)
def _loss(
    place: Array, plan: Plan, statistics: Statistics, prior: Prior, name: str, level: int
) -> tuple[Array, Array]:
    prior = _with(prior, name, jnp.exp(place))
    found = enumerate_all(plan, prior.scorer(statistics, plan.space.slots, True, Effort.at(level)))
    shared = prior.log_reference_marginal(statistics.reference) if isinstance(prior, ZPEP) else 0.0
    return -found.log_evidence - shared, found.error
