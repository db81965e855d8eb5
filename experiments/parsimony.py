"""Is PEP more parsimonious than EPP with minimal training samples, and at no cost?"""

import argparse
import functools

import common
import matplotlib.pyplot as plt
import numpy as np
import ozone_models
import pandas as pd
from scipy import stats

import pepjax as pj

PRIORS = {
    "J-PEP": pj.JPEP(),
    "Z-PEP": pj.ZPEP(),
    "J-EPP": pj.JEPP(),
    "EIBF": pj.EIBF(),
    "intrinsic": pj.Intrinsic(),
}
"""The last three are forms of EPP: on one minimal sample of the full model; the paper's stand-in,
on 30 of them; and with each model's own minimal size."""

LABELS = {
    "mean_size": "Posterior mean size",
    "map_size": "Size of the MAP model",
    "false_terms": "Expected false terms, of 10",
    "true_terms": "Expected true terms, of 5",
    "map_errors": "Terms that the MAP model gets wrong",
    "map_rmse": "RMSE of the MAP model",
}

TRAINING_SAMPLES = 5
"""For J-EPP on the ozone data."""


def analyse(data: pd.DataFrame, seed: int, prior: str, terms: list[str]) -> dict[str, float]:
    """One Nott-Kohn data set. The RMSE is on 50 new rows."""
    fit = pj.select(
        data[terms],
        data["y"],
        prior=PRIORS[prior],
        model_prior=pj.Uniform(),
        seed=seed,
        progress=False,
    )
    is_true = fit.inclusion.index.isin(common.TRUE_MODEL)
    new = pj.datasets.nott_kohn(seed)
    return {
        "mean_size": fit.inclusion.sum(),
        "map_size": len(fit.map_model),
        "false_terms": fit.inclusion[~is_true].sum(),
        "true_terms": fit.inclusion[is_true].sum(),
        "map_errors": len(set(fit.map_model) ^ set(common.TRUE_MODEL)),
        "map_rmse": np.sqrt(((new["y"] - fit.predict(new, "map")) ** 2).mean()),
    }


def against_jpep(values: pd.DataFrame) -> pd.DataFrame:
    """Each prior's mean, and its excess over J-PEP's on the same data, with a 95% margin."""
    excess = values.sub(values["J-PEP"], axis=0)
    columns = {
        "mean": values.mean(),
        "excess": excess.mean(),
        "margin": excess.sem() * stats.t.ppf(0.975, len(excess) - 1),
        "share_above": (excess > 0).mean(),
        "share_below": (excess < 0).mean(),
    }
    return pd.DataFrame(columns)


def ozone(seed: int) -> pd.DataFrame:
    """The mean size under the priors that need no training sample, and under J-EPP for each.

    J-EPP is too dear to enumerate. Its standard error is at most the sum of the terms' errors.
    """
    data = pj.datasets.ozone()
    cases = [(name, 0) for name in ("J-PEP", "Z-PEP", "intrinsic")]
    cases += [("J-EPP", sample) for sample in range(TRAINING_SAMPLES)]
    rows = []
    for name, sample in cases:
        fit = pj.select(
            data[ozone_models.REDUCED],
            data["y"],
            prior=PRIORS[name],
            model_prior=pj.Uniform(),
            search=pj.MC3(iterations=400) if name == "J-EPP" else pj.Enumerate(),
            seed=seed + sample,
            progress=False,
        )
        rows.append((name, sample, fit.inclusion.sum(), fit.inclusion_error.sum()))
    table = pd.DataFrame(rows, columns=["prior", "sample", "mean_size", "error_at_most"])
    return table.set_index(["prior", "sample"])


def main(options: argparse.Namespace) -> None:
    priors = ["J-PEP", "J-EPP"] if options.quick else list(PRIORS)
    terms = [*common.TRUE_MODEL, "X2"] if options.quick else [f"X{j}" for j in range(1, 16)]
    one_prior = functools.partial(analyse, terms=terms)
    table = common.study(options, "parsimony", one_prior, prior=priors)
    values = {
        quantity: table.pivot(index="replicate", columns="prior", values=quantity)[priors]
        for quantity in LABELS
    }
    summaries = {quantity: against_jpep(each) for quantity, each in values.items()}
    common.save_table(options, "parsimony", pd.concat(summaries, names=["quantity", "prior"]))

    figure, axes = plt.subplots(3, 2, figsize=(9, 6), sharey=True)
    for ax, (quantity, each) in zip(axes.flat, values.items(), strict=True):
        excess = each.drop(columns="J-PEP").sub(each["J-PEP"], axis=0)
        common.boxes(ax, excess.items(), f"{LABELS[quantity]}, less J-PEP's")
        ax.axvline(0, color=common.GREY, lw=1, zorder=0)
    common.save_figure(options, "parsimony", figure)

    if not options.quick:
        common.save_table(options, "parsimony_ozone", ozone(options.seed))


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=50))
