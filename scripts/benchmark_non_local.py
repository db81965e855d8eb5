"""The non-local priors on Nott-Kohn data: their time, and their error."""

import argparse
import functools

import numpy as np
import pandas as pd
from measure import ROOT, warm
from scipy.special import softmax

import pepjax as pj
from pepjax.execution.runtime import computing
from pepjax.integration.rough import RoughRule
from pepjax.integration.scorer import Summary
from pepjax.numerics.arrays import all_masks
from pepjax.numerics.statistics import sufficient_statistics

_DRAWS = 2**22
"""For the reference, which samples every model. They go by probability, beyond 32 each."""


def non_local(_: argparse.Namespace) -> None:
    """All 15 terms, against importance sampling of every model."""
    data = pd.read_csv(ROOT / "tests" / "reference" / "nott_kohn.csv")
    X, y, masks = data.drop(columns="y").to_numpy(), data["y"].to_numpy(), all_masks(15).T
    select = functools.partial(pj.select, X, y, model_prior=pj.Uniform(), progress=False)
    base = warm(select)
    for prior in pj.PMOM(), pj.PMOM(r=2), pj.PIMOM():
        seconds = warm(functools.partial(select, prior=prior))
        with computing():
            rule = prior.scorer(sufficient_statistics(X, y), 15).rule
            assert isinstance(rule, RoughRule)
            rough = rule(Summary(masks.sum(0), np.zeros(2**15), masks)).value
            draws = (32 + _DRAWS * softmax(rough)).astype(int)
            value = rule.estimate(masks, draws, np.random.default_rng(1)).value
        weight = softmax(value)
        print(
            f"  {prior}: {seconds:.2f} s, {seconds / base:.0f} × J-PEP's; the rough score is "
            f"off by {np.sqrt(weight @ (rough - value) ** 2):.3f}, "
            f"and its inclusion by {abs(masks @ (softmax(rough) - weight)).max():.4f}"
        )
        for search in pj.Enumerate(), pj.MC3():
            fit = select(prior=prior, search=search)
            gap = abs(fit.inclusion - masks @ weight).max()
            print(
                f"    {type(search).__name__}: off by {gap:.4f}, "
                f"with standard errors of up to {fit.inclusion_error.max():.4f}"
            )
