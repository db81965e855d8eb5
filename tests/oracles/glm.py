"""Logistic and Poisson models, written out plainly. Nothing here uses pepjax."""

import itertools

import numpy as np
from scipy import integrate, optimize, special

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


def on_a_grid(family, x, y):
    """Under LPEP, one column's log Bayes factor, and its slope's grid with the posterior there.

    The slope runs over many decades of each sign, and the grid is then filled in where there is
    mass. For each slope, the intercept has a grid about its own maximum.
    """
    n, t = len(y), np.arange(-64, 64 if family == "binomial" else 8, 0.3)
    ridge = n / (n + 1) * VARIANCE[family](t)
    x = x - np.median(x)

    def log_joint(slope, d):
        def excess(level):
            return MEAN[family](np.minimum(level + slope * x, 30)).sum() - y.sum()

        level = optimize.brentq(excess, -40 - (slope * x).max(), 40 - (slope * x).min(), xtol=1e-3)
        step = 0.8 / np.sqrt(max(VARIANCE[family](level + slope * x).sum(), 0.05))
        alpha = level + step * np.arange(-7, 8)[:, None]
        eta = alpha + slope * x
        likelihood = eta @ y - CUMULANT[family](eta).sum(1)
        square = (alpha + slope * x.mean() - t) ** 2 + (slope * x.std()) ** 2
        logs = (np.log(VARIANCE[family](t)) + d * np.log(ridge / (2 * np.pi)) - ridge * square) / 2
        logs += likelihood[:, None]
        return logs.max() + np.log(step * np.exp(np.maximum(logs - logs.max(), -50)).sum())

    def log_heights(u):
        slopes = np.sinh(u) / (30 * x.std())
        return np.array([log_joint(slope, 2) for slope in slopes]) + np.log(np.cosh(u) / 30)

    reach = np.arcsinh(1000 * x.std() / np.median(abs(x)))
    coarse = np.arange(-reach, reach, 0.3)
    logs = log_heights(coarse)
    near = coarse[np.convolve(logs > logs.max() - 13, np.ones(3), "same") > 0]
    u = (near[:, None] + np.arange(-0.135, 0.15, 0.03)).ravel()
    logs = log_heights(u) + np.log(0.03)
    slopes = np.sinh(u) / (30 * x.std())
    return special.logsumexp(logs) - log_joint(0.0, 1), slopes, special.softmax(logs)


def far_valued(kind, family, seed, n=300):
    """A column of that kind, on whose typical values the response depends, and an idle one."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, 2))
    if kind == "log-normal":
        X[:, 0] = np.exp(4 * X[:, 0])
    elif kind == "squared Cauchy":
        X[:, 0] = random.standard_cauchy(n) ** 2
    slope = random.uniform(0.2, 1.5)
    if family == "binomial":
        y = random.binomial(1, special.expit(slope * X[:, 0] - 0.5))
    else:
        y = random.poisson(np.exp(0.5 - slope / 2 * X[:, 0]))
    if kind == "code":
        far = np.flatnonzero(y if family == "binomial" else y == 0)[: random.integers(1, 4)]
        X[far, 0] = 10.0 ** random.integers(2, 9) - 1
    return X, y
