"""Checks of the other links, the negative binomial and Cox's model.

    python -m scripts.check_families [calibration | false_selections | plain_sampler] ...

`calibration` is simulation-based (Talts and others, 2018). Each replicate draws a model and its
coefficients from a proper prior, and a response from them. Where that prior stands in for `LPEP`,
the posterior draws are weighted by the ratio of the two.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pepjax as pj
from tests.examples import REFERENCE
from tests.oracles import extended

_ROWS = 24
_TERMS = 2
_DRAWS = 400
_PROPOSALS = 20_000


class Replicate(NamedTuple):
    truth: np.ndarray
    """In the order of `Fit.sample`."""
    y: np.ndarray
    options: dict[str, Any]
    weigh: Callable[[np.ndarray], np.ndarray]
    """The stand-in prior over `LPEP`, at some draws."""


def _slopes(X: np.ndarray, held: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws from N(0, (n + 1)·(XᵀX)⁻¹) in the models `held`."""
    gram = np.where(held[:, None] & held[..., None], X.T @ X, np.eye(_TERMS))
    root = np.linalg.cholesky((_ROWS + 1) * np.linalg.inv(gram))
    return (root @ random.standard_normal((*held.shape, 1)))[..., 0] * held


def _binary(link: str, X: np.ndarray, random: np.random.Generator) -> Replicate:
    """The prior is proper: the constant model's mean is beta(½, ½)."""
    share = random.beta(0.5, 0.5)
    t = special.ndtri(share) if link == "probit" else np.log(-np.log1p(-share))
    model = extended.Binary(link, X, np.zeros(_ROWS))
    sd = np.exp(-model.log_information(t) / 2)
    alpha = t + sd * np.sqrt(1 + 1 / _ROWS) * random.standard_normal()
    slopes = sd * _slopes(X, random.random((1, _TERMS)) < 0.5, random)[0]
    y = np.log(random.random(_ROWS)) < model.logs(alpha + X @ slopes)[0]
    options = {"family": "binomial", "link": link}
    return Replicate(np.append(alpha, slopes), y, options, lambda draws: np.ones(len(draws)))


def _counts(X: np.ndarray, random: np.random.Generator) -> Replicate:
    """The stand-in is `LPEP` within a box, which is proper."""

    def is_inside(draws: np.ndarray) -> np.ndarray:
        is_mild = (abs(draws[:, 1:-1]) < 1.5).all(1)
        return 1.0 * (is_mild & (abs(draws[:, 0] - 1.5) < 1.5) & (draws[:, -1] < 4))

    t = random.uniform(-12, 14, _PROPOSALS)
    dispersion = random.standard_cauchy(_PROPOSALS) ** 2
    sd = np.sqrt(np.exp(-t) + dispersion)
    alpha = t + sd * np.sqrt(1 + 1 / _ROWS) * random.standard_normal(_PROPOSALS)
    slopes = sd[:, None] * _slopes(X, random.random((_PROPOSALS, _TERMS)) < 0.5, random)
    proposals = np.column_stack([alpha, slopes, dispersion])
    weight = is_inside(proposals) / sd
    truth = random.choice(proposals, p=weight / weight.sum())
    mean = np.exp(truth[0] + X @ truth[1:-1])
    y = random.poisson(random.gamma(1 / truth[-1], truth[-1] * mean))
    return Replicate(truth, y, {"family": "negative-binomial"}, is_inside)


def _times(X: np.ndarray, random: np.random.Generator) -> Replicate:
    """The last quarter is censored, so the partial likelihood is that of the ranks.

    `LPEP` depends on those through I₀. The stand-in has XᵀX in its place.
    """
    truth = _slopes(X, random.random((1, _TERMS)) < 0.5, random)[0]
    time = random.exponential(np.exp(-X @ truth))
    event = time < np.quantile(time, 0.75)
    model = extended.Survival(X, time, event)

    def log_normal(draws: np.ndarray, precision: np.ndarray) -> np.ndarray:
        held = draws != 0
        block = np.where(held[:, None] & held[..., None], precision, np.eye(_TERMS))
        return (np.linalg.slogdet(block)[1] - (draws @ precision * draws).sum(1)) / 2

    def ratio(draws: np.ndarray) -> np.ndarray:
        stand_in = log_normal(draws, X.T @ X / (_ROWS + 1))
        return np.exp(stand_in - log_normal(draws, model.gram / (model.n + 1)))

    return Replicate(truth, time, {"family": "cox", "event": event}, ratio)


_SIMULATIONS: dict[str, Callable[[np.ndarray, np.random.Generator], Replicate]] = {
    "probit": lambda X, random: _binary("probit", X, random),
    "cloglog": lambda X, random: _binary("cloglog", X, random),
    "cox": _times,
    "negative-binomial": _counts,
}


def calibration(replicates: int) -> bool:
    """Whether the truth's ranks among the posterior draws are uniform."""
    least = 1.0
    for name, simulate in _SIMULATIONS.items():
        ranks = []
        for seed in range(replicates):
            random = np.random.default_rng(seed)
            X = random.standard_normal((_ROWS, _TERMS))
            X -= X.mean(0)
            truth, y, options, weigh = simulate(X, random)
            if (y == y[0]).all():  # leaving these out depends on y alone, and so biases nothing
                continue
            fit = pj.select(X, y, model_prior=pj.Uniform(), seed=seed, progress=False, **options)
            draws = fit.sample(_DRAWS, seed).to_numpy()
            is_below = (draws < truth) + random.random(truth.size) * (draws == truth)
            ranks.append(np.average(is_below, 0, weigh(draws)))
        uniform = [stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks)]
        print(
            f"{name}: {len(ranks)} data sets. 90% intervals cover "
            f"{(abs(np.array(ranks) - 0.5) < 0.45).mean():.1%}. Uniform ranks: p =",
            *(f"{each:.2f}" for each in uniform),
            flush=True,
        )
        least = min(least, *uniform)
    return least > 1e-3


def false_selections(_: int) -> bool:
    """One real term and five idle ones, in 20 sets of 150 counts with a mean near 8 and κ = 1.5."""
    passed = {"poisson": 0, "negative-binomial": 0}
    for seed in range(20):
        random = np.random.default_rng(seed)
        X = random.standard_normal((150, 6))
        y = random.poisson(random.gamma(1.5, np.exp(2 + 0.4 * X[:, 0]) / 1.5))
        for family in passed:
            passed[family] += int((pj.select(X, y, family=family).inclusion[1:] > 0.5).sum())
    print("Of 100 idle terms, those that passed one half:", passed, flush=True)
    return passed["negative-binomial"] < passed["poisson"] / 4


def plain_sampler(_: int) -> bool:
    """Enumeration against 200 plain Metropolis chains of 4,000 steps, on the tests' responses."""
    data = pd.read_csv(REFERENCE / "responses.csv")
    X = data[list("abcd")].to_numpy()
    cases: dict[str, Any] = {
        link: (extended.Binary(link, X, data.binary), data.binary, "binomial", {"link": link})
        for link in ("probit", "cloglog")
    }
    cases["counts"] = extended.Counts(X, data["count"]), data["count"], "negative-binomial", {}
    times = extended.Survival(X, data.time, data.event)
    cases["times"] = times, data.time, "cox", {"event": data.event}
    worst = 0.0
    for name, (model, y, family, options) in cases.items():
        plain, error = extended.mean_and_error(extended.chain(model, 200, 4000)[0] != 0)
        gap = abs(pj.select(X, y, family=family, **options).inclusion - plain).max()
        print(f"{name}: within {gap:.4f}, at standard errors of {error.max():.4f}", flush=True)
        worst = max(worst, gap)
    return worst < 0.01


if __name__ == "__main__":
    checks = {each.__name__: each for each in (calibration, false_selections, plain_sampler)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(checks))
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    failed = [name for name in arguments.names if not checks[name](arguments.replicates)]
    raise SystemExit(f"Failed: {', '.join(failed)}" if failed else 0)
