"""Empirical Bayes: the hyper-parameter that maximises the evidence over all models."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import optax

from pepjax.errors import AccuracyError, InputError, one_of, warn
from pepjax.execution.backend import Array, tracing, xp
from pepjax.execution.engine import Engine
from pepjax.execution.runtime import computing
from pepjax.execution.work import require_time
from pepjax.families.catalogue import find_family
from pepjax.fast.choice import quickest_scorer
from pepjax.messages import Option
from pepjax.numerics.statistics import Statistics
from pepjax.priors.base import Prior
from pepjax.priors.closed_form import GPrior
from pepjax.priors.zpep import ZPEP
from pepjax.problem.task import Candidates, make_task
from pepjax.request import read_problem
from pepjax.search.enumeration.plan import Plan
from pepjax.search.enumeration.schedule import Schedule
from pepjax.search.enumeration.traced import enumerate_all
from pepjax.search.model_priors import ModelPrior

_RANGE = 1e-3, 1e15
_STEPS = 100
_PASSES = 50
"""A climb costs about this many searches."""
_LONGEST_STEP = 2.0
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
    y: Any = None,
    prior: Prior | None = None,
    parameter: str | None = None,
    *,
    family: str = "gaussian",
    model_prior: ModelPrior | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    heredity: bool = False,
    groups: Mapping[str, Iterable[str]] | None = None,
    weights: Any = None,
    missing: str = "raise",
    seed: int = 0,
) -> Tuned:
    """Climb the evidence, by its gradient through the enumeration, from the prior's own value.

    prior: `GPrior()` by default; or `JPEP()` or `ZPEP()`.
    parameter: "g" or "delta"; by default g, if the prior has one.
    family: only "gaussian".
    The other arguments are those of `select`, which takes the result's `prior`.
    """
    find_family(family).require_least_squares(
        "only its evidence has a gradient. Use LocalEB(), or HyperG()."
    )
    prior = GPrior() if prior is None else prior
    problem = read_problem(
        X,
        y,
        family,
        prior,
        always=always,
        heredity=heredity,
        groups=groups,
        missing=missing,
        seed=seed,
        weights=weights,
    )
    if problem.design.beside("cluster") is not None:
        raise InputError(
            "With a random intercept the evidence has no gradient here, since its quadrature is "
            "placed for one prior. Use HyperG(), or give several priors to compare."
        )
    candidates = Candidates.build(problem, model_prior, max_size, heredity)
    candidates.require_answer(problem)
    space = candidates.space
    slots = min(space.slots, problem.most_columns)
    statistics = problem.statistics
    prior = problem.prior
    if not (starts := prior.tunable(statistics.reference)):
        raise InputError(
            f"{type(prior).__name__} has no g or delta. Use GPrior(), JPEP() or ZPEP()."
        )
    name = one_of("parameter", parameter or next(iter(starts)), tuple(starts))
    task = make_task(problem, space)
    require_time(
        "Tuning",
        _PASSES * Schedule.of(task).work,
        24,
        "Limit the models with " + Option("max_size") + ".",
    )

    with computing(), jax.enable_x64():
        plan = Schedule.of(task, Engine.jax()).plan.prepared(None)
        level = 1

        def evaluate(place: float) -> tuple[float, float]:
            nonlocal level
            while level <= 4:
                (loss, error), slope = _loss(place, plan, statistics, prior, name, level, slots)
                if error <= 1e-6 and xp.isfinite(slope):
                    return float(loss), float(slope)
                level += 1
            raise AccuracyError(
                f"The evidence at {name} = {math.exp(place):.3g} could not be computed accurately. "
                "Check the data with select, or start from another value."
            )

        place, loss, is_peak = _descend(evaluate, math.log(starts[name]))
    value = math.exp(place)
    if not is_peak:
        warn([f"The evidence has no peak in {name}: it was still rising at {value:.3g}."])
    return Tuned(_with(prior, name, value), value, -loss)


def _descend(
    evaluate: Callable[[float], tuple[float, float]], place: float
) -> tuple[float, float, bool]:
    """Quasi-Newton steps, kept downhill and within what brackets the minimum.

    Returns the last place, the loss there, and whether that is a minimum.
    """
    optimiser = optax.chain(optax.scale_by_lbfgs(memory_size=1), optax.clip(_LONGEST_STEP))
    state = optimiser.init(xp.asarray(place))
    low, high = (-math.inf, math.inf)
    for _ in range(_STEPS):
        loss, slope = evaluate(place)
        low, high = (low, place) if slope > 0 else (place, high)
        step, state = optimiser.update(xp.asarray(slope), state, xp.asarray(place))
        if abs(step) < _PRECISION:
            return place, loss, True
        moved = place - math.copysign(float(step), slope)
        moved = moved if low < moved < high else (low + high) / 2
        if not _RANGE[0] < math.exp(moved) < _RANGE[1]:
            break
        place = moved
    return place, loss, False


def _with(prior: Prior, name: str, value: Any) -> Prior:
    return eqx.tree_at(lambda each: getattr(each, name), prior, value, is_leaf=lambda x: x is None)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@functools.partial(jax.value_and_grad, has_aux=True)
@tracing()
def _loss(
    place: Array,
    plan: Plan,
    statistics: Statistics,
    prior: Prior,
    name: str,
    level: int,
    slots: int,
) -> tuple[Array, Array]:
    prior = _with(prior, name, xp.exp(place))
    plain = prior.scorer(statistics, slots, level)
    found = enumerate_all(plan, quickest_scorer("trace", plain, statistics, slots))
    shared = prior.log_reference_marginal(statistics.reference) if isinstance(prior, ZPEP) else 0.0
    return -found.log_evidence - shared, found.error
