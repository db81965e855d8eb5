"""Random Gaussian designs that strain the arithmetic, and what any analysis of one must satisfy.

Each kind of design takes a generator and a shape, and gives the columns.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import pepjax as pj


def spectra(random, n, p):
    """Smooth curves, whose harmonics fade geometrically down to a floor."""
    order = np.arange(p)
    sizes = np.maximum(random.uniform(0.1, 0.8) ** order, 10 ** -random.uniform(4, 9))
    waves = np.cos(np.outer(order, np.linspace(0, np.pi, p)))
    return 3 + (random.normal(size=(n, p)) * sizes) @ waves


def polynomials(random, n, p):
    """Raw powers of a few variables, which may lie far from 0."""
    degree = random.integers(3, 10)
    variables = random.uniform(size=(n, -(-p // degree))) + random.choice([0, 0.5, 3])
    return (variables[..., None] ** np.arange(1, degree + 1)).reshape(n, -1)[:, :p]


def near_copies(random, n, p):
    """Some columns repeat an earlier one, or a sum of two, to between 2 and 11 digits."""
    X = random.normal(size=(n, p))
    for column in random.choice(np.arange(2, p), random.integers(1, p // 2 + 1), replace=False):
        sources = random.choice(column, random.integers(1, 3), replace=False)
        X[:, column] = X[:, sources].sum(1) + 10 ** -random.uniform(2, 11) * X[:, column]
    return X


def growth(random, n, p):
    """Yearly figures of units whose sizes differ by orders of magnitude, as whole numbers."""
    rates = 0.02 * random.normal(size=(n, 1)) + 1e-4 * random.normal(size=(n, p)).cumsum(1)
    return np.exp(random.normal(15, 2.5, (n, 1)) + rates.cumsum(1)).round()


def far_values(random, n, p):
    """One row is far out in many columns, which it makes nearly collinear."""
    X = random.normal(size=(n, p))
    X[0, random.random(p) < 0.5] = 10 ** random.uniform(3, 9)
    return X


KINDS = spectra, polynomials, near_copies, growth, far_values

NARROW = 4, 5, 6, 7, 9, 12
"""Numbers of columns whose models can all be listed."""
WIDE = 24, 84
"""The second is past the most columns that chains keep a whole swept matrix for."""


class Case(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    options: dict
    """The keywords of `select`, but for the search."""
    kind: str


def random_case(seed, widths=NARROW + WIDE):
    """A design of some kind and width, perhaps wide, wildly scaled, or with factors."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    p = int(random.choice(widths))
    n = max(int(p * random.choice([0.6, 1.5, 3, 6])), 8)
    X = kind(random, n, p)
    y = _response(random, X)
    if random.random() < 0.3:
        X = X * 10 ** random.uniform(-100, 100, p)
    frame = pd.DataFrame(X).add_prefix("x")
    if random.random() < 0.25:
        # The second factor differs from the first in three rows.
        levels = np.resize(list("abcd"), n)
        frame["f"] = levels
        frame["g"] = np.append(levels[1:4], levels[3:])
        y = y + random.choice([0, 1]) * (levels == "a")
    options = {"prior": _prior(random, n, p), "seed": seed}
    if random.random() < 0.5 or p > 80:  # many columns are dear without a limit
        options["max_size"] = int(random.integers(2, min(p, n // 2, 16) + 1))
    if random.random() < 0.2:
        options["model_prior"] = pj.Uniform()
    if random.random() < 0.15:
        options["always"] = "x0"
    if random.random() < 0.15:
        options["weights"] = np.exp(3 * random.normal(size=n))
    return Case(frame, y, options, kind.__name__)


def _response(random, X):
    """It follows a few columns or a few principal components, loosely or all but exactly."""
    centred = X - X.mean(0)
    standard = centred / np.linalg.norm(centred, axis=0)
    if random.random() < 0.5:
        parts = standard[:, random.choice(X.shape[1], 3, replace=False)]
    else:
        parts = np.linalg.svd(standard, full_matrices=False)[0][:, : random.integers(1, 12)]
    signal = parts @ random.normal(size=parts.shape[1])
    return signal / signal.std() + 10 ** -random.uniform(0, 9) * random.normal(size=len(X))


def _prior(random, n, p):
    n_star = int(random.integers(min(p + 8, n - 1), n))
    priors = [
        *[pj.JPEP()] * 4,
        pj.GPrior(),
        pj.HyperG(),
        pj.ZellnerSiow(),
        pj.Robust(),
        pj.Intrinsic(),
        pj.LocalEB(),
        pj.BIC(),
    ]
    if p <= 7:  # these are dear
        priors += [pj.JPEP(n_star=n_star), pj.JEPP(n_star=n_star), pj.IBF(n_star=n_star)] * 2
    if p <= 5:  # and these dearer
        priors += [pj.ZPEP(), pj.ZPEP(n_star=n_star), pj.PMOM(), pj.PIMOM()]
    return priors[random.integers(len(priors))]


def analyse(case, search):
    """The fit, once its numbers and coefficients have proved sound; or pepjax's own refusal.

    Any other exception passes through, and any other warning is raised.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pj.PepjaxWarning)
        try:
            fit = pj.select(case.X, case.y, search=search, progress=False, **case.options)
            assert fit.inclusion.between(0, 1).all(), "an inclusion probability is out of range"
            assert np.isfinite(fit.inclusion_error).all(), "an error is not finite"
            assert np.isfinite(fit.log_evidence), "the evidence is not finite"
            if not isinstance(case.options["prior"], pj.IBF):  # it has no posterior
                table = fit.coef()
                # Under BIC, a model that leaves two degrees of freedom has no finite variance.
                if isinstance(case.options["prior"], pj.BIC) and len(case.y) <= len(table) + 2:
                    assert (table.pop("sd") >= 0).all(), "an sd is not a number"
                assert np.isfinite(table).all(axis=None), "a coefficient is not finite"
                assert (table.lower <= table.upper).all(), "an interval is reversed"
        except (pj.InputError, pj.AccuracyError) as refusal:
            return refusal
    return fit


def disagreement(sampled, exact):
    """By how much an inclusion probability is off, beyond 4.5 errors, unless that was warned of."""
    if set(sampled.warnings) - set(exact.warnings):
        return 0.0
    error = np.hypot(sampled.inclusion_error, exact.inclusion_error)
    return max((abs(sampled.inclusion - exact.inclusion) - 4.5 * error).max(), 0.0)
