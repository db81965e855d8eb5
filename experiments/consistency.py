"""J-PEP, Z-PEP and BIC on Nott-Kohn data as n grows."""

import argparse

import common
import matplotlib.pyplot as plt
import pandas as pd

import pepjax as pj

PRIORS = {"J-PEP": pj.JPEP(), "Z-PEP": pj.ZPEP(), "BIC": pj.BIC()}
SIZES = [50, 100, 300, 1000, 3000, 10_000, 100_000]
LABELS = {
    "probability": "Probability of the true model",
    "gap_to_larger": "log BF of the true model over\nit with X2, less BIC's",
    "ratio_to_smaller": "log BF of the true model over\nit without X1, as a share of BIC's",
}


def analyse(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    rows, truth = {}, common.TRUE_MODEL
    for name, prior in PRIORS.items():
        fit = pj.select(data.drop(columns="y"), data["y"], prior=prior, model_prior=pj.Uniform())
        top = fit.top(1000)
        rows[name] = {
            "probability": top.probability[[terms == truth for terms in top.terms]].sum(),
            "is_map": float(fit.map_model == truth),
            "gap_to_larger": fit.log_bf(truth, [*truth, "X2"]),
            "ratio_to_smaller": fit.log_bf(truth, truth[1:]),
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("prior")
    table["gap_to_larger"] -= table.gap_to_larger["BIC"]
    table["ratio_to_smaller"] /= table.ratio_to_smaller["BIC"]
    return table


def main(options: argparse.Namespace) -> None:
    table = common.study(options, "consistency", analyse, n=SIZES[: 1 if options.quick else None])
    groups = table.groupby(["prior", "n"], sort=False)
    summary = groups[list(LABELS)].median().assign(share_map=groups.is_map.mean()).loc[list(PRIORS)]
    common.save_table(options, "consistency", summary)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6))
    for ax, (column, label) in zip(axes, LABELS.items(), strict=True):
        for name, colour, marker in zip(
            PRIORS, (common.BLUE, common.RED, common.GREEN), "osD", strict=True
        ):
            band = common.spread(groups[column], lower=0.25, middle=0.5, upper=0.75).loc[name]
            ax.fill_between(band.index, band.lower, band.upper, color=colour, alpha=0.15, lw=0)
            ax.plot(band.middle, marker=marker, ms=4, color=colour, label=name)
        ax.set(xscale="log", xlabel="n", ylabel=label)
    axes[0].legend(frameon=False, title="Median and quartiles")
    common.save_figure(options, "consistency", figure)


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=50))
