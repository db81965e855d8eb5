"""The error of the four Monte-Carlo schemes: 100 runs of 1,000 draws, on several data sets."""

import argparse
import functools
import warnings

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pepjax as pj

TERMS = ["X1", "X5", "X7", "X11"]
MODELS = {"X1+X5+X7+X11": [1, 1, 1, 1], "X1+X7+X11": [1, 0, 1, 1]}


def analyse(data: pd.DataFrame, seed: int, method: str, runs: int) -> pd.DataFrame:
    name, scheme = method.split()
    request = (
        data[TERMS],
        data["y"],
        list(MODELS.values()),
        pj.ZPEP() if name == "Z-PEP" else pj.JPEP(),
    )
    simulate = functools.partial(
        pj.estimate_log_bayes_factor, integration=pj.MonteCarlo(int(scheme[1]))
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Monte-Carlo weights")  # that is what is measured
        estimates = np.array([simulate(*request, seed=seed + run) for run in range(runs)])
    error, reported = estimates[:, 0] - pj.log_bayes_factor(*request), estimates[:, 1]
    columns = {
        "sd": error.std(0, ddof=1),
        "bias": error.mean(0),
        "rmse": np.sqrt((error**2).mean(0)),
        "reported_error": reported.mean(0),
        "coverage": (abs(error) < 2 * reported).mean(0),
        "ess": np.median(estimates[:, 2], 0),
    }
    return pd.DataFrame(columns, pd.Index(MODELS, name="model"))


def main(options: argparse.Namespace) -> None:
    methods = [f"Z-PEP ({scheme})" for scheme in "1234"] + [f"J-PEP ({scheme})" for scheme in "124"]
    one_method = functools.partial(analyse, runs=20 if options.quick else 100)
    table = common.study(
        options, "monte_carlo", one_method, method=["J-PEP (2)"] if options.quick else methods
    )
    common.save_table(options, "monte_carlo_by_data_set", table, show=False)
    groups = table.drop(columns="replicate").groupby(["method", "model"], sort=False)
    ranges = groups.sd.agg(sd_least="min", sd_most="max")
    common.save_table(options, "monte_carlo_error", groups.median().join(ranges))
    figure, ax = plt.subplots(figsize=(7.5, 4.5))
    common.boxes(ax, groups.rmse, "Root mean squared error of the log Bayes factor, by data set")
    ax.set_xscale("log")
    common.save_figure(options, "monte_carlo_error", figure)


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=10))
