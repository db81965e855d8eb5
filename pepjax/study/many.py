"""`select_many`: the same selection on many data sets of one shape."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pepjax.data.design import read_design
from pepjax.errors import InputError, warn
from pepjax.priors.base import Prior
from pepjax.problem.methods import Integration
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Search
from pepjax.search.model_priors import ModelPrior
from pepjax.study.fits import Fits, real_array


def select_many(
    X: Any,
    y: Any,
    *,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    search: Search | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fits:
    """What `select` gives for each replicate, with these same options, as batched compiled work.

    X: of shape (replicates, n, p), or (n, p) if all replicates share it. Terms are X1, X2, ...
    y: of shape (replicates, n).
    """
    X, y = real_array(X, "X"), real_array(y, "y")
    if y.ndim != 2 or X.shape[:-1] not in (y.shape, y.shape[1:]) or not y.size:
        raise InputError(
            "X must have shape (replicates, n, p) and y (replicates, n), "
            f"not {X.shape} and {y.shape}."
        )
    X = np.broadcast_to(X, (*y.shape, X.shape[-1]))
    # Settings are checked on stand-in data, so that their faults are not blamed on a replicate.
    stand_in = np.random.default_rng(0).standard_normal((y.shape[1], X.shape[2] + 1))
    design = read_design(stand_in[:, 1:], stand_in[:, 0])
    template = Problem.build(design, prior, integration, seed, always)
    candidates = Candidates.build(template, model_prior, max_size, False)
    fits = Fits(X, y, template, candidates, search, progress)
    warn(_overview(fits.failures, "failed, and hold NaN", "failures", len(y)))
    warn(
        _overview(
            {r: each[0] for r, each in fits.warnings.items()}, "have warnings", "warnings", len(y)
        )
    )
    return fits


def _overview(reasons: dict[int, str], what: str, attribute: str, count: int) -> list[str]:
    if not reasons:
        return []
    first = min(reasons)
    shown = ", ".join(map(str, sorted(reasons)[:8])) + ", …" * (len(reasons) > 8)
    return [
        f"{len(reasons):,} of {count:,} replicates {what} ({shown}); see `{attribute}`. "
        f"Replicate {first}: {reasons[first]}"
    ]
