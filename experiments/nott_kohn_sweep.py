"""How much the inclusion probabilities depend on n*: one Nott-Kohn data set, and 50 more."""

import argparse
import functools
import re

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pepjax as pj

PRIORS = {"zpep": pj.ZPEP, "jpep": pj.JPEP}
CHUNK = 64
"""Data sets in one call, and in one file: a few seconds on two cores."""


def analyse(
    data: list[pd.DataFrame], seeds: list[int], sizes: list[int], prior: str, scheme: int | None
) -> list[pd.DataFrame]:
    values = np.array([frame.to_numpy() for frame in data])
    table = pj.sensitivity(
        values[..., :-1],
        values[..., -1],
        n_star=sizes,
        prior=PRIORS[prior](),
        model_prior=pj.Uniform(),
        integration=None if scheme is None else pj.MonteCarlo(scheme),
        seed=seeds,
        progress=False,
    )
    keys = pd.MultiIndex.from_product([sizes, table.columns], names=["n_star", "term"])
    rows = keys.to_frame(index=False)
    return [rows.assign(inclusion=each) for each in table.to_numpy().reshape(len(data), -1)]


def plot_replicates(table: pd.DataFrame) -> plt.Figure:
    figure, axes = plt.subplots(5, 2, figsize=(8, 9), sharex=True, sharey=True, layout="none")
    # Fixed margins, since laying out ten panels takes as long as drawing them.
    figure.subplots_adjust(left=0.08, bottom=0.06, right=0.99, top=0.965, wspace=0.05, hspace=0.1)
    for term, (left, right) in zip(common.TRUE_MODEL, axes, strict=True):
        paths = table[table.term == term].pivot(
            index="n_star", columns="replicate", values="inclusion"
        )
        lower, median, upper = paths.quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
        left.fill_between(paths.index, lower, upper, color=common.BLUE, alpha=0.25, lw=0)
        left.plot(paths.index, median, ".-", ms=4, color=common.BLUE)
        right.plot(paths.index, paths, color=common.BLUE, lw=0.6, alpha=0.5)
        left.set(ylabel=f"P({term} is in | y)", ylim=(-0.03, 1.03))
    axes[0, 0].set_title("Median and quartiles")
    axes[0, 1].set_title(f"Each of {table.replicate.nunique()} data sets")
    figure.supxlabel("Size of the imaginary sample, n*")
    return figure


def main(options: argparse.Namespace) -> None:
    sizes = sorted({size for group in options.n_star for size in group})
    sizes = sorted({sizes[0], sizes[-1]}) if options.quick else sizes
    scheme = {"zpep": 1, "jpep": 2}[options.prior] if options.monte_carlo else None
    some_data_sets = functools.partial(analyse, sizes=sizes, prior=options.prior, scheme=scheme)
    # One simulated data set fills a device. On a cluster, the study shares the chunks out itself.
    chunk = 1 if options.monte_carlo else None if options.scheduler else CHUNK
    table = common.study(options, "sweep", some_data_sets, extra=1, batched=True, chunk_size=chunk)
    common.save_table(options, "sweep_inclusion", table, show=False)

    wide = table.pivot(index=["replicate", "n_star"], columns="term", values="inclusion")
    wide = wide[table.term.unique()]
    common.save_figure(options, "sweep_one_data_set", pj.plot.sensitivity(wide.loc[0]).figure)
    more = table[table.replicate >= min(table.replicate.max(), 1)]
    common.save_figure(options, "sweep_replicates", plot_replicates(more))
    quartiles = common.spread(
        more.groupby(["n_star", "term"]).inclusion, q25=0.25, median=0.5, q75=0.75
    )
    common.save_table(options, "sweep_quartiles", quartiles, show=False)

    last = wide.xs(sizes[-1], level="n_star")
    change = wide.sub(last, level="replicate").abs()
    flipped = (wide >= 0.5).astype(int).sub(last >= 0.5, level="replicate").abs()
    measures = {
        "mean_change": change.mean(axis=1),
        "largest_change": change.max(axis=1),
        "decisions_changed": flipped.sum(axis=1),
    }
    stability = pd.DataFrame(measures).groupby("n_star").mean()
    common.save_table(options, "sweep_stability", stability, show=False)
    shown = [size for size in sizes if size % 10 == 0 or size in (sizes[0], sizes[-1])]
    medians = quartiles["median"].unstack().loc[shown, list(common.TRUE_MODEL)]
    print(f"\n{len(wide) * 2**15:,} marginal likelihoods, on {len(last)} data sets.")
    print(f"\nMedian inclusion probability of the true terms\n{medians.round(3)}")
    print(f"\nChange from n* = {sizes[-1]} over the 15 terms, averaged over the data sets")
    print(f"{stability.loc[shown].round(3)}\n\nTables and figures are in {options.out}")


def read_sizes(text: str) -> list[int]:
    """From "30", "17,30" or "17:50"."""
    spans = [[int(end) for end in re.split(r"[:-]|\.\.", part)] for part in text.split(",")]
    if not all(len(span) <= 2 and 17 <= span[0] <= span[-1] <= 50 for span in spans):
        raise argparse.ArgumentTypeError("n* must be from 17 to 50, as in 30 or 17:50")
    return [size for span in spans for size in range(span[0], span[-1] + 1)]


def flags() -> argparse.ArgumentParser:
    parser = common.flags(__doc__, replicates=50)
    parser.add_argument(
        "--n-star",
        type=read_sizes,
        nargs="+",
        default=[read_sizes("17:50")],
        help="sizes or ranges; default: 17:50",
    )
    parser.add_argument(
        "--prior", type=lambda name: name.lower().replace("-", ""), choices=PRIORS, default="zpep"
    )
    parser.add_argument(
        "--monte-carlo",
        action="store_true",
        help="the paper's 1,000 draws of y*, in place of the exact integral",
    )
    return parser


if __name__ == "__main__":
    common.start(main, flags())
