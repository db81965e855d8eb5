"""Simulation-based calibration of logistic selection under LPEP (Talts and others, 2018).

Each replicate draws a model and its coefficients from the prior, and y from them. If the posterior
is right, the truth's rank among posterior draws is uniform, and the inclusion probabilities are
calibrated. With so wide a prior, many of the data sets are separated.
"""

import argparse
import warnings

import numpy as np
from scipy import special, stats

import pepjax as pj

_DRAWS = 199


def replicate(seed: int, n: int, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The ranks of the coefficients, the true model and the inclusion probabilities."""
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), random.standard_normal((n, p))])
    held, share = np.append(True, random.random(p) < 0.5), random.beta(0.5, 0.5)
    covariance = (
        (n + 1) / (share * (1 - share)) * np.linalg.inv(design[:, held].T @ design[:, held])
    )
    beta = special.logit(share) * np.eye(p + 1)[0]
    beta[held] += np.linalg.cholesky(covariance) @ random.standard_normal(held.sum())
    y = random.random(n) < special.expit(design @ beta)
    if y.all() or not y.any():  # leaving these out depends on y alone, and so biases nothing
        return None
    fit = pj.select(design[:, 1:], y, family="binomial", model_prior=pj.Uniform(), seed=seed)
    draws = fit.sample(_DRAWS, seed).to_numpy()
    ranks = (draws < beta).sum(0) + random.random(p + 1) * ((draws == beta).sum(0) + 1)
    return ranks / (_DRAWS + 1), held[1:], fit.inclusion.to_numpy()


def main(replicates: int, n: int, p: int) -> None:
    found = filter(None, (replicate(seed, n, p) for seed in range(replicates)))
    ranks, truth, inclusion = map(np.array, zip(*found, strict=True))
    uniform = [stats.kstest(each, "uniform").pvalue for each in ranks.T]
    gaps = (truth - inclusion).sum(1)
    z = gaps.mean() / stats.sem(gaps)
    print(f"{len(ranks)} data sets. Uniform ranks: p =", *(f"{each:.2f}" for each in uniform))
    print(f"90% intervals cover {(abs(ranks - 0.5) < 0.45).mean():.1%}.")
    print(f"True less expected number of terms: z = {z:.2f}")
    if min(uniform) < 0.001 or abs(z) > 3.3:
        raise SystemExit("The posterior is not calibrated.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in ("replicates", 300), ("n", 20), ("p", 2):
        parser.add_argument(f"--{name}", type=int, default=default)
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    main(**vars(parser.parse_args()))
