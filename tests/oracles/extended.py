"""Other links, the negative binomial and Cox's model under LPEP, written out plainly.

Nothing here uses pepjax. A model is a class with `log_likelihood(eta, log_kappa)` along the last
axis, the prior's `gram` of the centred columns X, and the `information` v(t, κ).
"""

import numpy as np
from scipy import optimize, special, stats


class Binary:
    has_intercept = True
    has_kappa = False

    def __init__(self, link, X, y, trials=1, offset=0.0):
        self.link = link
        self.y = np.asarray(y, float)
        self.trials = np.broadcast_to(trials, self.y.shape)
        self.X = X - np.average(X, 0, self.trials)
        self.offset = offset - np.average(offset + 0 * self.y, weights=self.trials)
        self.n = self.trials.sum()
        self.gram = self.X.T * self.trials @ self.X
        self.nodes = np.arange(-12, 12, 0.04) if link == "probit" else self._cloglog_nodes()

    @staticmethod
    def _cloglog_nodes():
        return np.log(np.logaddexp(0, np.arange(-60, 70, 0.25)))

    def logs(self, eta):
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta), stats.norm.logpdf(eta)
        rate = np.exp(np.clip(eta, -700, 200))
        return np.log(-np.expm1(-rate)), -rate, np.log(rate) - rate

    def log_likelihood(self, eta, log_kappa=None):
        success, failure, _ = self.logs(eta + self.offset)
        return success @ self.y + failure @ (self.trials - self.y)

    def log_information(self, t, log_kappa=None):
        success, failure, slope = self.logs(t)
        return 2 * slope - success - failure


class Counts:
    has_intercept = True
    has_kappa = True

    def __init__(self, X, y, offset=0.0):
        self.y = np.asarray(y, float)
        exposure = np.exp(offset + 0 * self.y)
        exposure /= exposure.mean()
        self.offset = np.log(exposure)
        self.X = X - np.average(X, 0, exposure)
        self.n = self.y.size
        self.gram = self.X.T * exposure @ self.X
        s = np.linspace(-1, 1, 241)
        self.nodes = np.log(self.y.mean()) + 3 * np.sinh(5 * s) * (0.05 + abs(s)) ** 0.5

    def log_likelihood(self, eta, log_kappa):
        log_kappa = np.asarray(log_kappa)[..., None]
        kappa = np.exp(log_kappa)
        odds = eta + self.offset - log_kappa
        ways = -special.betaln(kappa, self.y + 1) - np.log(kappa + self.y)
        if self.y.max() < 100:  # a plain product keeps more digits at a large κ
            steps = np.arange(self.y.max())
            ways = np.log((kappa + steps) / (steps + 1)) @ (steps[:, None] < self.y)
        return (ways - self.y * np.logaddexp(0, -odds) - kappa * np.logaddexp(0, odds)).sum(-1)

    def log_information(self, t, log_kappa):
        return -np.logaddexp(-t, -log_kappa)


class Survival:
    has_intercept = False
    has_kappa = False

    def __init__(self, X, time, event, strata=0, offset=0.0):
        """Each row of `shares` is one of Efron's denominators."""
        time, event = np.asarray(time), np.asarray(event, bool)
        strata = np.broadcast_to(strata, time.shape)
        shares = []
        for stratum, moment in sorted(set(zip(strata[event], time[event], strict=True))):
            at_risk = (strata == stratum) & (time >= moment)
            tied = at_risk & event & (time == moment)
            shares += [at_risk - tied * gone / tied.sum() for gone in range(tied.sum())]
        self.shares = np.array(shares)
        self.event = event
        self.offset = offset + np.zeros(time.size)
        self.X = X - X.mean(0)
        self.n = event.sum()
        chance = self.shares * np.exp(self.offset)
        chance /= chance.sum(1, keepdims=True)
        means = chance @ self.X
        self.gram = self.X.T * chance.sum(0) @ self.X - means.T @ means

    def log_likelihood(self, eta, log_kappa=None):
        eta = eta + self.offset
        eta = eta - eta.max(-1, keepdims=True)
        if eta.min() > -600:
            return eta @ self.event - np.log(np.exp(eta) @ self.shares.T).sum(-1)
        return eta @ self.event - special.logsumexp(eta[..., None, :], -1, self.shares).sum(-1)


def log_kappa_prior(log_kappa):
    """κ^(−1/2) is half-Cauchy."""
    return -np.logaddexp(log_kappa / 2, -log_kappa / 2) - np.log(np.pi)


def maximum(model, held):
    """The highest log likelihood, and where: any intercept, the slopes, and any log κ."""
    design = model.X[:, held]
    design = np.insert(design, 0, 1, 1) if model.has_intercept else design
    d = design.shape[1]
    start = np.zeros(d + model.has_kappa)
    if not start.size:
        return model.log_likelihood(np.zeros(len(design))), start
    if model.has_kappa:
        start[0] = np.log(model.y.mean())

    def loss(point):
        return -model.log_likelihood(design @ point[:d], point[-1])

    found = optimize.minimize(loss, start, jac="3-point", tol=1e-7)
    return -found.fun, found.x


def bic(model, models):
    return np.array([maximum(model, held)[0] - held.sum() / 2 * np.log(model.n) for held in models])


def _log_integral(log_height, low, high, points=25):
    """Of many functions with one mode each. Every grid closes in until it fits its function."""
    steps = np.linspace(0, 1, points)
    while True:
        grid = low[..., None] + (high - low)[..., None] * steps
        logs = log_height(grid)
        is_high = logs >= logs.max(-1, keepdims=True) - 14
        first = np.maximum(is_high.argmax(-1) - 1, 0)
        last = np.minimum(points - is_high[..., ::-1].argmax(-1), points - 1)
        is_coarse = (last - first < points * 0.6) & (high - low > 1e-9)
        if not is_coarse.any():
            return special.logsumexp(logs, -1) + np.log((high - low) / (points - 1))
        low, high = (low + (high - low) * steps[end] for end in (first, last))


def on_a_grid(model, step=0.125):
    """The log Bayes factor of the first column, whose slope runs over many decades of each sign."""
    x = model.X[:, 0]
    precision = model.gram[0, 0] / (model.n + 1)

    def log_joint(slope, d):
        """With any intercept, t and κ integrated out."""
        if not model.has_intercept:
            prior = stats.norm.logpdf(slope, 0, precision**-0.5) * (d - 1)
            return model.log_likelihood(slope * x) + prior
        middle = np.median(slope * x)
        spread = 2 * np.ptp(slope * x) + 1e3

        def given(log_kappa):
            log_v = model.log_information(model.nodes, log_kappa[:, None]) + 0 * log_kappa[:, None]
            v = np.exp(log_v)[:, None]
            own = (d + 1) / 2 * log_v[:, None] + np.log(np.gradient(model.nodes))
            own += np.log(model.n / (model.n + 1) * precision ** (d - 1) / (2 * np.pi) ** d) / 2

            def height(s):
                alpha = (np.sinh(s) - middle)[..., None]
                square = model.n / (model.n + 1) * (alpha - model.nodes) ** 2 + precision * slope**2
                logs = own - v * square / 2
                top = logs.max(-1)
                prior = top + np.log(np.exp(np.maximum(logs - top[..., None], -50)).sum(-1))
                likelihood = model.log_likelihood(alpha + slope * x, log_kappa[:, None])
                return likelihood + prior + np.log(np.cosh(s))

            reach = np.full(log_kappa.size, np.arcsinh(spread))
            return _log_integral(height, -reach, reach)

        if not model.has_kappa:
            return given(np.zeros(1))[0]
        ends = np.array(-10.0), np.array(34.0)
        return _log_integral(lambda s: given(s) + log_kappa_prior(s), *ends, points=33)

    unit = 1 / (3 * x.std() * np.sqrt(model.n))

    def log_heights(u):
        return np.array([log_joint(unit * np.sinh(each), 2) for each in u]) + np.log(np.cosh(u))

    distances = abs(x - np.median(x))
    reach = np.arcsinh(1e3 / unit / np.median(distances[distances > 0]))
    u = np.arange(-reach, reach, 0.5)
    width = 0.5
    while True:
        logs = log_heights(u)
        is_high = logs > logs.max() - 10
        if width <= step and is_high.sum() >= 10:
            return special.logsumexp(logs) + np.log(width * unit) - log_joint(0.0, 1)
        near = u[np.convolve(is_high, np.ones(3), "same") > 0]
        u = (near[:, None] + width * np.arange(-3, 4, 2) / 8).ravel()
        width /= 4


def chain(model, chains=200, steps=1500, seed=0):
    """Plain Metropolis under beta-binomial(1, 1): slopes and log κ, by draw and chain.

    The state is the intercept, t, log κ and the slopes. A slope comes in from a fixed normal law.
    """
    random = np.random.default_rng(seed)
    p = model.X.shape[1]
    best = maximum(model, np.ones(p, bool))[1]
    centre = best[int(model.has_intercept) :][:p]
    log_v = model.log_information(best[0], best[-1]) if model.has_intercept else 0.0
    width = 1.5 * np.sqrt(np.diag(np.linalg.inv(model.gram)) / np.exp(log_v))

    def log_posterior(state):
        alpha, t, log_kappa = state[:, :3].T
        slopes = state[:, 3:]
        held = slopes != 0
        k = held.sum(1)
        block = np.where(held[:, None] & held[..., None], model.gram, np.eye(p))
        log_ridge = -np.log(model.n + 1)
        square = (slopes @ model.gram * slopes).sum(1)
        total = np.linalg.slogdet(block)[1] / 2 - np.log(special.comb(p, k))
        if model.has_intercept:
            log_ridge = log_ridge + model.log_information(t, log_kappa)
            square += model.n * (alpha - t) ** 2
            total += log_ridge  # √v, and the intercept's normal law
        total += (k * (log_ridge - np.log(2 * np.pi)) - np.exp(log_ridge) * square) / 2
        total += log_kappa_prior(log_kappa) if model.has_kappa else 0.0
        return total + model.log_likelihood(alpha[:, None] + slopes @ model.X.T, log_kappa)

    alpha = best[0] * model.has_intercept
    state = np.tile([alpha, alpha, min(best[-1], 8) * model.has_kappa, *centre], (chains, 1))
    of_alpha = (model.n * np.exp(log_v)) ** -0.5
    sizes = np.array([of_alpha, 2, 1, *width])
    sizes[:3] *= model.has_intercept, model.has_intercept, model.has_kappa
    height = log_posterior(state)
    kept = []
    for step in range(steps):
        new = state.copy()
        ratio = 0.0
        if step % 2:
            moves = random.standard_normal(new.shape) * (random.random(new.shape) < 0.4)
            moves[:, 3:] *= state[:, 3:] != 0
            new += moves * sizes * np.exp(random.uniform(-1.5, 0.5, (chains, 1)))
        else:
            j = random.integers(p, size=chains)
            old = state[np.arange(chains), 3 + j]
            slope = np.where(old == 0, random.normal(centre[j], width[j]), old)
            new[np.arange(chains), 3 + j] = slope * (old == 0)
            ratio = np.where(old == 0, -1, 1) * stats.norm.logpdf(slope, centre[j], width[j])
        new_height = log_posterior(new)
        takes = np.log(random.random(chains)) < new_height - height + ratio
        state = np.where(takes[:, None], new, state)
        height = np.where(takes, new_height, height)
        if step > steps // 4 and step % 4 == 0:
            kept.append(state)
    draws = np.array(kept)
    return draws[..., 3:], draws[..., 2]


def mean_and_error(values):
    """Of draws by chain, from the spread among the chains."""
    means = values.mean(0)
    return means.mean(0), stats.sem(means)
