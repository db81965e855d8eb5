"""One table across priors."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pepjax.errors import InputError, one_of
from pepjax.families.catalogue import find_family
from pepjax.messages import Description
from pepjax.posterior.fit import Fit
from pepjax.priors.base import Prior
from pepjax.priors.closed_form import BIC, GPrior
from pepjax.priors.hyper_g import HyperG
from pepjax.priors.robust import Robust
from pepjax.selection import select


def compare(
    X: Any,
    y: Any = None,
    priors: Mapping[str, Prior] | Iterable[Prior] | None = None,
    *,
    by: str = "inclusion",
    **options: Any,
) -> pd.DataFrame:
    """By term and prior: `table["inclusion"]`, and `table["map"]`, which marks the MAP models.

    priors: a list, or a mapping from labels. By default J-PEP, the g-prior, hyper-g, the robust
        prior and BIC; for a binomial or Poisson `family`, `LPEP` takes the place of J-PEP. With a
        random intercept there is no BIC.
    by: with "leave_one_out", the table ranks the priors instead, the best first. It has the total
        `log_score` of `Fit.leave_one_out`, its `difference` from the best, and the
        `standard_error` of that difference, from its spread over the rows.
    X, y and the options are those of `select`.
    """
    one_of("by", by, ("inclusion", "leave_one_out"))
    is_default = priors is None
    if priors is None:
        pep = find_family(options.get("family", "gaussian")).default_prior()
        priors = pep, GPrior(), HyperG(), Robust(), BIC()
    is_list = isinstance(priors, Iterable) and not isinstance(priors, str)
    listed = list(priors.values() if isinstance(priors, Mapping) else priors) if is_list else []
    if not listed:
        raise InputError("priors must list at least one prior, such as [JPEP(), GPrior()].")
    fits = [select(X, y, prior=listed[0], **options)]
    others = filter(fits[0]._problem.regression.takes, listed[1:]) if is_default else listed[1:]
    fits += [select(X, y, prior=prior, **options) for prior in others]
    labels = list(priors) if isinstance(priors, Mapping) else _labels(fits)
    if by == "leave_one_out":
        return _ranked(fits, labels)
    inclusion = pd.concat([fit.inclusion for fit in fits], axis=1, keys=labels)
    chosen = {
        label: inclusion.index.isin(fit.map_model) for label, fit in zip(labels, fits, strict=True)
    }
    parts = {"inclusion": inclusion, "map": pd.DataFrame(chosen, inclusion.index)}
    return pd.concat(parts, axis=1, names=["quantity", "prior"])


def _ranked(fits: list[Fit], labels: list[str]) -> pd.DataFrame:
    """Over the rows that have a score under every prior. The others have been warned of."""
    scores = pd.concat([fit.leave_one_out()["log_score"] for fit in fits], axis=1, keys=labels)
    scores = scores.dropna()
    total = scores.sum()
    gaps = scores.sub(scores[total.idxmax()], axis=0)
    columns = {
        "log_score": total,
        "difference": gaps.sum(),
        "standard_error": gaps.std() * len(gaps) ** 0.5,
    }
    ranked = pd.DataFrame(columns).sort_values("log_score", ascending=False, kind="stable")
    return ranked.rename_axis("prior")


def _name(description: str) -> str:
    """Without the settings. A user's prior gives plain text, with any of them in brackets."""
    if isinstance(description, Description):
        return description.name
    return description.partition(" (")[0]


def _labels(fits: list[Fit]) -> list[str]:
    """The shortest names that tell the priors apart."""
    problems = [fit._problem for fit in fits]
    full = [problem.prior.describe(problem.statistics.reference) for problem in problems]
    short = list(map(_name, full))
    names = [
        each if short.count(each) == 1 else str(long)
        for each, long in zip(short, full, strict=True)
    ]
    return [name if names.count(name) == 1 else f"{name} #{j + 1}" for j, name in enumerate(names)]
