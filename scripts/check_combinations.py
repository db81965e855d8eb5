"""Run every prior with every search, model prior, integration and `using` on a small problem.

Each must agree with a plain sum over the models, or be refused with a reason. It takes minutes.
Name some families as arguments to run only those.
"""

import collections
import itertools
import sys
import warnings
from typing import Any

import numpy as np
from measure import regression
from scipy.special import expit, softmax

import pepjax as pj

X, Y = regression(60, 4, effects=2)
MODELS = np.array(list(itertools.product([False, True], repeat=4)))
NAMES = np.array(["X1", "X2", "X3", "X4"])

PRIORS = [
    pj.JPEP(), pj.JPEP(n_star=20), pj.JPEP(baseline="dependence"), pj.ZPEP(), pj.ZPEP(n_star=20),
    pj.JEPP(), pj.Intrinsic(), pj.IBF(), pj.EIBF(samples=3), pj.GPrior(), pj.HyperG(), pj.HyperGN(),
    pj.ZellnerSiow(), pj.Robust(), pj.BIC(), pj.PMOM(), pj.PMOM(r=2), pj.PIMOM(),
    pj.LocalEB(), pj.LPEP(),
]  # fmt: skip
MODEL_PRIORS = {
    pj.Uniform(): np.ones(16),
    pj.BetaBinomial(): np.array([12, 3, 2, 3, 12])[MODELS.sum(1)],
    pj.Bernoulli(0.2): 0.25 ** MODELS.sum(1),
    pj.SizePrior([1, 4, 12, 8, 1]): np.array([1, 1, 2, 2, 1])[MODELS.sum(1)],
}
SEARCHES = [
    pj.Enumerate(),
    pj.MC3(iterations=500),
    pj.MC3(iterations=500, moves="metropolis"),
    pj.Screen(1e-9, first=pj.Enumerate()),
]
INTEGRATIONS = [pj.Quadrature(), *(pj.MonteCarlo(scheme, 64) for scheme in (1, 2, 3, 4))]


def check(fit: pj.Fit, probability: np.ndarray, means: np.ndarray, noise: np.ndarray) -> None:
    """noise: the standard errors of the log Bayes factors that `probability` came from."""
    own = np.sqrt((probability * noise) ** 2 @ (MODELS - probability @ MODELS) ** 2)
    error = 6 * np.hypot(fit.inclusion_error, own) + 1e-6
    np.testing.assert_array_less(abs(fit.inclusion - probability @ MODELS), error)
    spread = np.sqrt(probability @ (means - probability @ means) ** 2)
    allowed = 1e-6 + 6 * spread / np.sqrt(1000) * fit.inclusion_error.any()
    if noise.any():  # both sides' means come from 10,000 effective draws
        bounds = fit.predict_interval(X[:3], kind="mean")
        allowed += 6 * np.sqrt(2 / 10_000) * (bounds.upper - bounds.lower).to_numpy() / 3.92
    np.testing.assert_array_less(abs(fit.predict(X[:3]) - probability @ means), allowed)
    for using, terms in ("map", fit.map_model), ("median", fit.median_model):
        (expected,) = means[(np.isin(NAMES, terms) == MODELS).all(1)]
        np.testing.assert_allclose(fit.predict(X[:3], using), expected, atol=1e-6)
    if abs(fit.predict(X[:3], "best") - means).max(1).min() > 1e-6:
        raise AssertionError("'best' is none of the models")


def check_family(family: str) -> None:
    """Coefficients come from random draws here, and under LPEP the Bayes factors do too."""
    random, outcomes = np.random.default_rng(0), collections.Counter[str]()
    eta, offset = (X[:, 0] + X[:, 1] / 2) / 2, X[:, 3] ** 2 / 4
    options: dict[str, Any] = {"family": family, "offset": offset}
    if family == "binomial":
        y, options["trials"] = random.binomial(3, expit(eta + offset)), 3
    else:
        y = random.poisson(np.exp(eta + offset))
    for prior, integration in itertools.product(PRIORS, INTEGRATIONS):
        options |= {"prior": prior, "integration": integration}
        try:
            log_bf = pj.log_bayes_factor(X, y, MODELS, **options)
        except pj.InputError as fault:
            outcomes[f"refused: …{str(fault).split(maxsplit=2)[2][:40]}…"] += 1
            continue
        plain, is_sampled = pj.select(X, y, **options), isinstance(prior, pj.LPEP)
        means = np.array([plain.predict(X[:3], NAMES[model]) for model in MODELS])
        for (model_prior, weight), search in itertools.product(MODEL_PRIORS.items(), SEARCHES):
            fit = pj.select(X, y, model_prior=model_prior, search=search, progress=False, **options)
            probability = softmax(log_bf + np.log(weight))
            error = 6 * fit.inclusion_error + (0.004 if is_sampled else 1e-6)
            np.testing.assert_array_less(abs(fit.inclusion - probability @ MODELS), error)
            np.testing.assert_allclose(fit.predict(X[:3]), probability @ means, rtol=0.02)
            for using, terms in ("map", fit.map_model), ("median", fit.median_model):
                (expected,) = means[(np.isin(NAMES, terms) == MODELS).all(1)]
                np.testing.assert_allclose(fit.predict(X[:3], using), expected)
            if abs(fit.predict(X[:3], "best") - means).max(1).min() > 1e-6:
                raise AssertionError("'best' is none of the models")
            outcomes["right"] += 1
    print(family, *(f"\n{count} {outcome}" for outcome, count in outcomes.items()))


def check_gaussian() -> None:
    outcomes: collections.Counter[str] = collections.Counter()
    for prior, integration in itertools.product(PRIORS[:-1], INTEGRATIONS):
        try:
            log_bf = pj.log_bayes_factor(X, Y, MODELS, prior, integration=integration)
        except pj.InputError:
            log_bf = None
        plain = pj.select(X, Y, prior=prior)
        noise = pj.estimate_log_bayes_factor(X, Y, MODELS, prior, integration=pj.Quadrature())[1]
        means = np.array([plain.predict(X[:3], NAMES[model]) for model in MODELS])
        for (model_prior, weight), search in itertools.product(MODEL_PRIORS.items(), SEARCHES):
            try:
                fit = pj.select(
                    X,
                    Y,
                    prior=prior,
                    model_prior=model_prior,
                    search=search,
                    integration=integration,
                    progress=False,
                )
            except pj.InputError as fault:
                outcomes[f"refused: {str(fault)[:48]}…"] += 1
                continue
            check(fit, softmax(log_bf + np.log(weight)), means, np.asarray(noise))
            outcomes["right"] += 1
        if isinstance(integration, pj.Quadrature):
            table, draws = plain.coef(), plain.sample(4000).drop(columns="sigma2")
            np.testing.assert_array_less(
                abs(draws.mean() - table["mean"]), 5 * table.sd / np.sqrt(4000)
            )
            print(type(prior).__name__, end=" ", flush=True)
    print(*(f"\n{count} {outcome}" for outcome, count in outcomes.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.PepjaxWarning)
    for family in sys.argv[1:] or ["gaussian", "binomial", "poisson"]:
        check_gaussian() if family == "gaussian" else check_family(family)
