"""Logistic and Poisson models, written out plainly. Nothing here uses pepjax."""

import itertools

import numpy as np
from scipy import integrate, special

MEAN = {"binomial": special.expit, "poisson": np.exp}
CUMULANT = {"binomial": lambda eta: np.logaddexp(0, eta), "poisson": np.exp}
VARIANCE = {"binomial": lambda eta: special.expit(eta) * special.expit(-eta), "poisson": np.exp}


def simulated(family, n=80, p=4, seed=0, intercept=0.3, slopes=(0.9, -0.6)):
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, p)) + 0.4 * random.standard_normal((n, 1))
    mean = MEAN[family](intercept + X[:, : len(slopes)] @ slopes)
    return X, random.poisson(mean) if family == "poisson" else 1 * (random.random(n) < mean)


def all_models(p):
    return np.array(list(itertools.product([False, True], repeat=p)))


def maximum(family, X, y, trials=1, offset=0):
    """By iteratively reweighted least squares: the estimate, ℓ there, and the information."""
    design = np.column_stack([np.ones(len(y)), X])
    share = (y + 0.5) / (trials + 1)
    eta = special.logit(share) if family == "binomial" else np.log(y + 0.5)
    for _ in range(30):
        root = np.sqrt(trials * VARIANCE[family](eta))
        working = eta - offset + (y - trials * MEAN[family](eta)) / root**2
        beta = np.linalg.lstsq(design * root[:, None], working * root)[0]
        eta = design @ beta + offset
    value = (y * eta - trials * CUMULANT[family](eta)).sum()
    return beta, value, design.T * root**2 @ design


def li_clyde(family, X, y, log_expectation, **rows):
    """log m, given log E[u^(k/2)·exp(−uQ/2)] as a function of k and Q."""
    beta, value, information = maximum(family, X, y, **rows)
    k, covariance = X.shape[1], np.linalg.inv(information)[1:, 1:]
    slopes = log_expectation(k, beta[1:] @ np.linalg.solve(covariance, beta[1:])) if k else 0
    return value - np.log(information[0, 0]) / 2 + slopes


def log_prior_density(family, alpha, q, d, precision):
    """LPEP's, without |G|, by adaptive quadrature."""

    def height(t):
        ridge = precision * (variance := VARIANCE[family](t))
        normal = np.exp((d * np.log(ridge / (2 * np.pi)) - ridge * ((alpha - t) ** 2 + q)) / 2)
        return np.sqrt(variance) * normal

    width = min(1, (precision * VARIANCE[family](alpha)) ** -0.5)
    cuts = np.unique([*np.arange(-60, 41, 2), *(alpha + width * np.arange(-12, 13, 2))])
    parts = (integrate.quad(height, *ends, epsabs=0)[0] for ends in itertools.pairwise(cuts))
    return np.log(sum(parts))


def chain(family, X, y, chains=200, steps=1500, seed=0):
    """Plain Metropolis under LPEP and a uniform model prior: β by draw, chain and column.

    The state is the model, t, and standard normal z, with β = t·e₀ + √((n + 1)/v(t))·(XᵀX)^(−1/2)·z
    on the model's columns. So a jump between models needs no more than the likelihoods.
    """
    (n, p), random = X.shape, np.random.default_rng(seed)
    design, roots = np.column_stack([np.ones(n), X]), np.zeros((2**p, p + 1, p + 1))
    for root, model in zip(roots, all_models(p), strict=True):
        held = np.append(True, model)
        upper = np.linalg.cholesky(design[:, held].T @ design[:, held]).T
        root[np.ix_(held, held)] = np.linalg.inv(upper)

    def weigh(model, t, z):
        variance = VARIANCE[family](t)
        beta = np.einsum("cij,cj->ci", roots[model], z) * np.sqrt((n + 1) / variance)[:, None]
        beta[:, 0] += t
        eta = np.minimum(beta @ design.T, 500 if family == "poisson" else np.inf)
        log_prior = (np.log(variance) - (z**2).sum(1)) / 2
        return beta, eta @ y - CUMULANT[family](eta).sum(1) + log_prior

    state = random.integers(2**p, size=chains), np.zeros(chains), np.zeros((chains, p + 1))
    (beta, height), kept = weigh(*state), []
    for step in range(steps):
        model, t, z = state
        size = np.exp(random.uniform(-2.5, 0.5, (chains, 1)))
        if step % 4 == 0:
            model = model ^ (1 << random.integers(p, size=chains))
        elif step % 4 == 1:  # move t, and keep the fit; the Jacobian is that of rescaling z
            t = t + 3 * size[:, 0] * random.standard_normal(chains)
        else:
            z = z + size * random.standard_normal(z.shape) * (random.random(z.shape) < 0.6)
        held = np.append(np.ones((chains, 1), bool), all_models(p)[model], 1)
        jacobian = 0.0
        if step % 4 == 0:  # the unused z are free of the data, and are drawn afresh
            old = np.append(np.ones((chains, 1), bool), all_models(p)[state[0]], 1)
            z = np.where(old, z, random.standard_normal(z.shape))
            state = *state[:2], z
            beta, height = weigh(*state)
        elif step % 8 == 1:
            ratio = np.sqrt(VARIANCE[family](t) / VARIANCE[family](state[1]))[:, None]
            z = np.where(held, z * ratio, z)
            z[:, 0] += (state[1] - t) * np.sqrt(n * VARIANCE[family](t) / (n + 1))
            jacobian = held.sum(1) * np.log(ratio[:, 0])
        new_beta, new_height = weigh(model, t, z)
        takes = np.log(random.random(chains)) < new_height - height + jacobian
        state = tuple(
            np.where(takes.reshape(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in zip((model, t, z), state, strict=True)
        )
        beta, height = np.where(takes[:, None], new_beta, beta), np.where(takes, new_height, height)
        if step > steps // 3 and step % 10 == 0:
            kept.append(beta)
    return np.array(kept)


def by_prior_draws(X, y, draws, seed=0):
    """A logistic model's log marginal likelihood as the plain mean over draws from LPEP."""
    (n, k), random = X.shape, np.random.default_rng(seed)
    basis = np.linalg.qr(np.column_stack([np.ones(n), X]))[0]
    t = special.logit(random.beta(0.5, 0.5, (draws, 1)).clip(1e-15, 1 - 1e-15))
    eta = t + random.standard_normal((draws, k + 1)) @ basis.T * np.sqrt(
        (n + 1) / VARIANCE["binomial"](t)
    )
    likelihood = np.exp(eta @ y - np.logaddexp(0, eta).sum(1))
    return np.log(likelihood.mean()), likelihood.std() / likelihood.mean() / np.sqrt(draws)
