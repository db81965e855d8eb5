"""`select_many`: the same selection on many data sets of one shape."""

from collections.abc import Iterable, Sequence
from typing import Any

from pepjax.errors import warn
from pepjax.families.catalogue import find_family
from pepjax.priors.base import Prior
from pepjax.problem.methods import Integration
from pepjax.problem.problem import Problem
from pepjax.problem.task import Candidates
from pepjax.search.base import Search
from pepjax.search.model_priors import ModelPrior
from pepjax.study.cases import Cases, DataSets
from pepjax.study.fits import Fits, real_array


def select_many(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    prior: Prior | None = None,
    model_prior: ModelPrior | None = None,
    search: Search | None = None,
    integration: Integration | None = None,
    always: str | Iterable[str] | None = None,
    max_size: int | None = None,
    trials: Any = None,
    offset: Any = None,
    event: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fits:
    """What `select` gives for each replicate, with these same options, in batches.

    X: of shape (replicates, n, p), or (n, p) if all replicates share it. Terms are X1, X2, ...
    y: of shape (replicates, n).
    trials, offset, event: one number, or of shape (n,) or (replicates, n). Only Gaussian and plain
        binary responses have batches. Under `LPEP` those make their own draws, and so agree with
        `select` to a standard error of about 0.001.
    """
    arrays = real_array(X, "X"), real_array(y, "y")
    data = DataSets.of_arrays(
        *arrays, find_family(family, link), trials=trials, offset=offset, event=event
    )
    template = Problem.build(data.typical, data.family, prior, integration, seed, always)
    candidates = Candidates.build(template, model_prior, max_size, False)
    seeds = [template.seed] * len(data.y)
    fits = Fits(Cases(data, seeds, [template.prior], template, candidates, search), progress)
    cautions = _cautions(fits, range(len(fits)))
    if (group := fits._outcome.group) is not None:
        group.tell(cautions, lambda replicate: _cautions(fits, [replicate]))
    warn(cautions)
    return fits


def _cautions(fits: Fits, replicates: Sequence[int]) -> list[str]:
    """Those of a call with just these replicates."""
    failures = {j: fits.failures[r] for j, r in enumerate(replicates) if r in fits.failures}
    firsts = {j: fits.warnings[r][0] for j, r in enumerate(replicates) if r in fits.warnings}
    return [
        *_overview(failures, "failed, and hold NaN", "failures", len(replicates)),
        *_overview(firsts, "have warnings", "warnings", len(replicates)),
    ]


def _overview(reasons: dict[int, str], what: str, attribute: str, count: int) -> list[str]:
    if not reasons:
        return []
    first = min(reasons)
    shown = ", ".join(map(str, sorted(reasons)[:8])) + ", …" * (len(reasons) > 8)
    return [
        f"{len(reasons):,} of {count:,} replicates {what} ({shown}); see `{attribute}`. "
        f"Replicate {first}: {reasons[first]}"
    ]
