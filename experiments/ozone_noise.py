"""Ozone: could Monte-Carlo noise explain the gaps between the paper's odds and the exact ones?

Each run estimates the paper's five best models by its scheme, with its 1,000 draws.
"""

import argparse
import warnings

import common
import numpy as np
import ozone_models
import pandas as pd

import pepjax as pj

SCHEMES = {"Z-PEP": 1, "J-PEP": 2}
DRAWS = 1000


def noise(prior: str, runs: int, seed: int) -> pd.DataFrame:
    """The errors in the log odds of the first model against each other."""
    data = pj.datasets.ozone()
    X = data[ozone_models.REDUCED]
    printed = ozone_models.BEST[prior]
    masks = [X.columns.isin(model) for model in printed.values()]
    chosen = ozone_models.PRIORS[prior]
    scheme = pj.MonteCarlo(SCHEMES[prior], draws=DRAWS)
    exact = pj.log_bayes_factor(X, data["y"], masks, chosen)

    # Models of one call share their random numbers, and their errors would cancel in the odds.
    # The paper does not say that its models do, so each gets a seed of its own.
    seeds = np.random.default_rng(seed).integers(2**31, size=(runs, len(masks)))
    estimates = np.empty(seeds.shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Monte-Carlo weights")  # that is what is measured
        for (run, model), own in np.ndenumerate(seeds):
            estimates[run, model] = pj.estimate_log_bayes_factor(
                X, data["y"], [masks[model]], chosen, integration=scheme, seed=int(own)
            )[0][0]

    log_odds = exact[0] - exact[1:]
    errors = estimates[:, :1] - estimates[:, 1:] - log_odds
    paper_odds = np.array(list(printed))[1:]
    gap = np.log(paper_odds) - log_odds
    columns = {
        "paper_odds": paper_odds,
        "exact_odds": np.exp(log_odds),
        "gap": gap,
        "noise_mean": errors.mean(0),
        "noise_sd": errors.std(0, ddof=1),
        "share_as_far": (abs(errors) >= abs(gap)).mean(0),
        "share_any_as_far": (abs(errors).max(1, keepdims=True) >= abs(gap)).mean(0),
    }
    return pd.DataFrame(columns, pd.Index(range(2, 6), name="paper_rank"))


def main(options: argparse.Namespace) -> None:
    priors = ["Z-PEP"] if options.quick else list(SCHEMES)
    runs = 16 if options.quick else 400
    tables = {prior: noise(prior, runs, options.seed) for prior in priors}
    common.save_table(options, "ozone_noise", pd.concat(tables, names=["prior"]))


if __name__ == "__main__":
    common.start(main, common.flags(__doc__, replicates=None))
