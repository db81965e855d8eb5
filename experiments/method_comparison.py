"""Eight methods on Nott-Kohn data: the paper's 50 data sets, and enough more to tell them apart."""

import argparse

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import penalised
from scipy import stats

import pepjax as pj

PRIORS = {
    "Z-PEP": pj.ZPEP(),
    "g-prior": pj.GPrior(),
    "hyper-g": pj.HyperG(),
    "pMOM r=1": pj.PMOM(),
    "pMOM r=2": pj.PMOM(r=2),
    "piMOM": pj.PIMOM(),
}
TERMS = [f"X{j}" for j in range(1, 16)]

TIE = 0.03
"""Two RMSEs this close, about 1% of either, count as a tie."""


def analyse(data: pd.DataFrame, seed: int, method: str) -> dict[str, float]:
    """The RMSE on 50 new rows, and each term's inclusion probability (0 or 1 for a penalty)."""
    X, y, new = data[TERMS].to_numpy(), data["y"].to_numpy(), pj.datasets.nott_kohn(seed)
    if method in PRIORS:
        fit = pj.select(X, y, prior=PRIORS[method], model_prior=pj.Uniform(), progress=False)
        predicted, inclusion = fit.predict(new, using="map"), fit.inclusion.to_numpy()
    else:
        estimate = penalised.cross_validated(method, X, y, seed)
        predicted, inclusion = estimate[0] + new[TERMS] @ estimate[1:], 1.0 * (estimate[1:] != 0)
    return {
        "rmse": np.sqrt(((new["y"] - predicted) ** 2).mean()),
        **dict(zip(TERMS, inclusion, strict=True)),
    }


def contest(rmse: pd.DataFrame) -> pd.DataFrame:
    """Z-PEP against each method, with 95% intervals. `win_rate` is the paper's, without ties."""
    rows = {}
    for method, excess in rmse.drop(columns="Z-PEP").sub(rmse["Z-PEP"], axis=0).items():
        wins = stats.binomtest(int((excess > 0).sum()), len(excess))
        margin = excess.sem() * stats.t.ppf(0.975, len(excess) - 1)
        rows[method] = [
            rmse[method].mean(),
            excess.mean(),
            margin,
            wins.statistic,
            *wins.proportion_ci(),
            (excess >= TIE).mean(),
            (excess.abs() < TIE).mean(),
            (excess <= -TIE).mean(),
        ]
    columns = ["rmse", "excess_rmse", "margin", "win_rate", "win_lower", "win_upper"]
    columns += ["clear_wins", "ties", "clear_losses"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def heat_map(table: pd.DataFrame, title: str) -> plt.Figure:
    figure, ax = plt.subplots(figsize=(9, 1.2 + 0.38 * len(table)))
    ax.imshow(table, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(table):
        ax.text(
            column,
            row,
            f"{value:.2f}",
            ha="center",
            va="center",
            size=8,
            color="white" if value > 0.6 else "black",
        )
    ax.set_xticks(range(15), [term + "*" * (term in common.TRUE_MODEL) for term in TERMS])
    ax.set_yticks(range(len(table)), table.index)
    ax.set(title=title, xlabel="Term (*: in the true model)")
    return figure


def main(options: argparse.Namespace) -> None:
    methods = ["Z-PEP", "LASSO"] if options.quick else [*PRIORS, "LASSO", "SCAD"]
    whole = common.study(options, "method_comparison", analyse, extra=1, method=methods)
    whole = whole[whole.replicate > 0]  # the sweep's further data sets come first
    rmse = whole.pivot(index="replicate", columns="method", values="rmse")[methods]
    common.save_table(options, "comparison_rmse", rmse, show=False)
    summaries: dict[str, dict[int, pd.DataFrame]] = {
        "contest": {},
        "selection": {},
        "inclusion": {},
    }
    for count in sorted({min(50, len(rmse)), len(rmse)}):
        by_method = whole[whole.replicate <= count].set_index("method")[TERMS]
        summaries["contest"][count] = contest(rmse.head(count))
        summaries["selection"][count] = (by_method > 0.5).groupby("method", sort=False).mean()
        summaries["inclusion"][count] = (
            by_method[by_method.index.isin(PRIORS)].groupby("method", sort=False).mean()
        )
    for name, parts in summaries.items():
        common.save_table(
            options, f"comparison_{name}", pd.concat(parts, names=["data_sets", "method"])
        )

    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5))
    for size, (left, right) in zip((min(50, count), count), axes, strict=True):
        some = rmse.head(size)
        common.boxes(left, some.items(), f"RMSE on new data, {size} data sets")
        common.boxes(
            right,
            some.drop(columns="Z-PEP").sub(some["Z-PEP"], axis=0).items(),
            "The same, less Z-PEP's",
        )
        right.axvline(0, color=common.GREY, lw=1)
    common.save_figure(options, "comparison_rmse", figure)
    for name, title in (
        ("selection", "Rate of selection"),
        ("inclusion", "Mean inclusion probability"),
    ):
        common.save_figure(
            options,
            f"comparison_{name}",
            heat_map(summaries[name][count], f"{title}, {count} data sets"),
        )


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=500))
