"""The kernel of `select_many` and `sensitivity`: whole selections, from the data to the posterior.

A case is one data set with one X*. Nothing about it is part of a shape, not even n*.
"""

import abc
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pepjax.execution import costs
from pepjax.execution.backend import Array, is_tracing, xp
from pepjax.execution.batches import call_batches, map_problems
from pepjax.execution.dispatch import Kernel, long_looped
from pepjax.execution.engine import Engine
from pepjax.execution.memory import CACHE, NUMBER, how_many
from pepjax.execution.pytrees import Module, static, tree_map
from pepjax.integration.scorer import Scorer
from pepjax.numerics import linalg
from pepjax.numerics.statistics import Reference, Statistics, sufficient_statistics
from pepjax.numerics.tree import GRAM_TOLERANCE, gram_error
from pepjax.priors.base import Prior
from pepjax.priors.pep import PEP
from pepjax.search.enumeration.plan import CHUNK_SECONDS, Plan
from pepjax.search.enumeration.traced import Enumeration, enumerate_weighing_errors

_MEAN_ERROR = 4e-7
"""The promise is 1e-6. Rounding takes little of it, since it is held to `GRAM_TOLERANCE`."""

_WORST_ERROR = 0.05
"""A model that errs by more may be far more probable than it looks."""

_MOST_INFLATION = 1e5
"""Of the reference model's coefficients in X*. Beyond it, its columns may be collinear."""

_MOST_IN_TURN = 16
"""Cases in one call on a CPU. That hides the call's own time, and a last call pads few."""


class Case(NamedTuple):
    """One case; or several, along a first axis."""

    X: Float[Array, "*cases n columns"]
    y: Float[Array, "*cases n"]
    weights: Float[Array, "*cases n"] | None
    rows: Bool[Array, "*cases n"] | Int[Array, "*cases samples n_star"] | None
    given: Any = None
    """What else the kernel or its `Scoring` asks for."""


class Scoring(Module):
    """A way to score a case's models that can be traced."""

    @abc.abstractmethod
    def scorer(self, prior: Prior, statistics: Statistics, plan: Plan, given: Any) -> Scorer: ...

    def judge(self, plan: Plan, scorer: Scorer) -> tuple[Enumeration, Array, Array]:
        """The posterior; a bound on its error; and its share that rests on uneven draws."""
        found, mean_error = enumerate_weighing_errors(plan, scorer)
        return found, xp.where(found.error <= _WORST_ERROR, mean_error, xp.inf), xp.zeros(())


class Shared(Module):
    """What all the cases have in common."""

    plan: Plan
    prior: Prior
    scoring: Scoring
    order: Int[Array, " columns"]
    always: int = static()
    together: int = static()
    """How many cases a device works on at once."""

    def statistics(self, case: Case) -> Statistics:
        return sufficient_statistics(
            case.X[:, self.order], case.y, case.rows, self.always, case.weights
        )


class Selected(NamedTuple):
    """By case, over the free terms. The rest means nothing unless `is_accurate`."""

    is_accurate: Bool[Array, " cases"]
    inclusion: Float[Array, "cases p"]
    map_model: Bool[Array, "cases p"]
    log_evidence: Float[Array, " cases"]
    reference: Reference
    rss: Float[Array, " cases"]
    """1 − adjusted R², of the MAP model or of the full one, whichever is less."""
    may_caution: Bool[Array, " cases"]
    uneven: Float[Array, " cases"]


def select_kernel(shared: Shared, cases: Case) -> Selected:
    prior = shared.prior
    plan = shared.plan
    scoring = shared.scoring

    def of_case(case: Case) -> Selected:
        statistics = shared.statistics(case)
        reference = statistics.reference
        p = statistics.p
        inflation = xp.abs(statistics.units.reference).max() * xp.sqrt(reference.n_star)
        is_sound = (gram_error(statistics) < GRAM_TOLERANCE) & (inflation < _MOST_INFLATION)
        if not (is_tracing() or is_sound):  # NumPy sizes its tables by the data, and cannot go on
            none = np.zeros(plan.space.p)
            return Selected(
                is_sound, none, none > 0, none[0], reference, none[0], is_sound, none[0]
            )
        scorer = scoring.scorer(prior, statistics, plan, case.given)
        found, error, uneven = scoring.judge(plan, scorer)
        columns = plan.space.columns(found.map_model).sum()
        full = linalg.r_factor(statistics.data[:, : p + 1])[-1, -1] ** 2
        rss = xp.minimum(reference.adjusted(found.map_rss, columns), reference.adjusted(full, p))
        return Selected(
            is_accurate=is_sound & (error <= _MEAN_ERROR),
            inclusion=xp.minimum(found.inclusion, 1),
            map_model=found.map_model,
            log_evidence=found.log_evidence,
            reference=reference,
            rss=rss,
            may_caution=prior.may_caution(reference, rss) if isinstance(prior, PEP) else is_sound,
            uneven=uneven,
        )

    return map_problems(of_case, cases, shared.together)


@long_looped
def series_kernel(shared: Shared, cases: Case) -> Selected:
    """The same, when a series is summed for every model."""
    return select_kernel(shared, cases)


class Batches(NamedTuple):
    """How a kernel is run over cases, in calls of one shape."""

    engine: Engine
    together: int
    size: int
    """The cases in one call."""

    @classmethod
    def of(cls, engine: Engine, count: int, numbers: int, seconds: float) -> "Batches":
        """For `count` cases of `numbers` data each, which take `seconds` each on two cores."""
        device = engine.device
        if device.kind != "cpu":
            # More than a second's worth gain nothing, and would make padding costly.
            count = min(count, device.number * math.ceil(costs.GPU_SPEED / seconds))
            together = device.side_by_side(count, costs.CASE_BYTES + costs.DATUM_BYTES * numbers)
            return cls(engine, together, together)
        most = min(CHUNK_SECONDS / seconds, how_many(NUMBER * numbers, CACHE), _MOST_IN_TURN)
        if not engine.compiles:
            most = min(most, count / device.lanes)
        return cls(engine, 1, 2 ** max(int(np.log2(most)), 0))

    def run(
        self,
        kernel: Kernel,
        shared: Any,
        inputs: Callable[[np.ndarray], Any],
        cases: Int[np.ndarray, " cases"],
        progress: Callable[[int], None],
    ) -> Any:
        """The kernel's results for these cases. Each call's `inputs` are made when it is due."""
        batches = call_batches(
            kernel, shared, inputs, cases, engine=self.engine, bytes_each=0, most=self.size
        )  # `of` has counted the bytes
        parts = []
        with closing(batches):
            for _, part in batches:
                parts.append(part)
                progress(min(len(parts) * self.size, cases.size))
        return tree_map(lambda *leaves: np.concatenate(leaves)[: cases.size], *parts)
