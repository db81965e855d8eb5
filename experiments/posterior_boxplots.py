"""The full model's posterior at n = 20 and n* = 17: EPP, Z-PEP and the MLE."""

import argparse

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pepjax as pj

DRAWS = 4000
QUANTILES = {"whislo": 0.025, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.975}


def analyse(data: pd.DataFrame, seed: int, prior: str) -> pd.DataFrame:
    X, y = data.drop(columns="y")[:20], data["y"][:20]
    chosen = pj.JEPP(n_star=17) if prior == "EPP" else pj.ZPEP(n_star=17)
    fit = pj.select(X, y, prior=chosen, max_size=0, seed=seed)  # one model is wanted, so no search
    sample = fit.sample(DRAWS, seed, using=X.columns).drop(columns="sigma2")
    design = np.insert(X.to_numpy(), 0, 1.0, 1)
    mle, (rss,), *_ = np.linalg.lstsq(design, y, rcond=None)
    table = sample.quantile(list(QUANTILES.values())).T.set_axis(list(QUANTILES), axis=1)
    error = np.sqrt(rss / 4 * np.diag(np.linalg.inv(design.T @ design)))
    return table.rename_axis("column").assign(mle=mle, mle_error=error)


def main(options: argparse.Namespace) -> None:
    priors = ["EPP"] if options.quick else ["EPP", "Z-PEP"]
    table = common.study(options, "posterior_boxplots", analyse, prior=priors)
    first = table[table.replicate == 0]
    common.save_table(options, "posterior_boxplots", first.drop(columns="replicate"), show=False)
    figure, ax = plt.subplots(figsize=(10, 4.5))
    for (prior, part), shift, colour in zip(
        first.groupby("prior"), (-0.19, 0.19), ("#E69F00", "#56B4E9"), strict=False
    ):
        ax.bxp(
            part.to_dict("records"),
            np.arange(16) + shift,
            widths=0.3,
            showfliers=False,
            label=prior,
            patch_artist=True,
            boxprops={"facecolor": colour},
            medianprops={"color": "white"},
        )
    ax.hlines(part.mle, np.arange(16) - 0.42, np.arange(16) + 0.42, "black", label="MLE", zorder=3)
    ax.set_xticks(range(16), part.column, fontsize=9)
    ax.set_ylabel("Coefficient (whiskers: 95% interval)")
    ax.legend(frameon=False, ncols=3)
    common.save_figure(options, "posterior_boxplots", figure)

    table["distance_from_mle"] = (table.med - table.mle).abs() / table.mle_error
    table["interquartile_range"] = (table.q3 - table.q1) / table.mle_error
    means = table.groupby(["prior", "replicate"])[
        ["distance_from_mle", "interquartile_range"]
    ].mean()
    groups = (
        means.rename_axis(columns="in_standard_errors")
        .stack()
        .groupby(["in_standard_errors", "prior"])
    )
    common.save_table(
        options, "posterior_boxplots_spread", common.spread(groups, q05=0.05, median=0.5, q95=0.95)
    )


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=50))
