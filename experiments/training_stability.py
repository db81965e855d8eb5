"""The Bayes factor of X1+X5+X7+X11 over X1+X7+X11, across 100 training samples."""

import argparse
import functools

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pepjax as pj

PRIORS = {"IBF": pj.IBF, "J-EPP": pj.JEPP, "Z-PEP": pj.ZPEP, "J-PEP": pj.JPEP}
METHODS = [
    f"{name} {size}"
    for name in PRIORS
    for size in (6, 17, 30, 40, 50)
    if "PEP" in name or size < 30
]


def analyse(data: pd.DataFrame, seed: int, method: str, samples: int) -> pd.DataFrame:
    name, size = method.split()
    request = data[["X1", "X5", "X7", "X11"]], data["y"], [[1, 1, 1, 1], [1, 0, 1, 1]]
    prior = PRIORS[name](n_star=int(size))
    both = np.array(
        [pj.log_bayes_factor(*request, prior, seed=seed + each) for each in range(samples)]
    )
    return pd.DataFrame({"log_bf": both[:, 0] - both[:, 1]})


def main(options: argparse.Namespace) -> None:
    one_method = functools.partial(analyse, samples=3 if options.quick else 100)
    table = common.study(
        options, "training_stability", one_method, method=METHODS[:2] if options.quick else METHODS
    )
    figure, ax = plt.subplots(figsize=(7, 4.8))
    first = table[table.replicate == 0].groupby("method", sort=False).log_bf
    common.boxes(ax, first, "Log Bayes factor of X1+X5+X7+X11 over X1+X7+X11")
    ax.set_ylabel("Method and n*")
    common.save_figure(options, "training_stability", figure)
    spans = np.exp(table.groupby(["method", "replicate"], sort=False).log_bf.agg(np.ptp))
    summary = spans.groupby("method", sort=False).agg(["first", "min", "median", "max"])
    common.save_table(options, "training_stability", summary.add_prefix("span_"))


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=10))
