"""Posteriors that defeat a plain sampler, and that can still be enumerated.

Each function takes a generator, and gives the arguments and the keywords of `select`.
"""

import functools

import numpy as np
import pandas as pd

import pepjax as pj

N, P = 200, 20


def _hide(X, columns, hidden, gap=0.05):
    """Make `hidden` a contrast of these columns, of which no fewer tell anything of it."""
    *others, last = columns
    X[:, last] = X[:, others].sum(1) / np.sqrt(len(others)) + gap * hidden


def _scaled_to(gain, signal, noise):
    """The multiple of `signal` that, added to the noise, gains this much log likelihood."""
    signal = signal - signal.mean()
    noise = noise - signal * (signal @ noise) / (signal @ signal)
    return noise + signal * np.sqrt(np.expm1(2 * gain / N) * noise.var() / signal.var())


def contrast(width, random, p=P):
    X, hidden = random.normal(size=(N, p)), random.normal(size=N)
    _hide(X, range(width), hidden)
    return (X, 2 * hidden + X[:, -1] + random.normal(size=N)), {}


def faint_contrast(random):
    """The contrast is only about as probable as its absence."""
    X, hidden = random.normal(size=(N, P)), random.normal(size=N)
    _hide(X, range(6), hidden)
    return (X, _scaled_to(22, hidden, random.normal(size=N)) + X[:, -1]), {}


def two_faint_contrasts(random):
    X, hidden = random.normal(size=(N, P)), random.normal(size=(2, N))
    _hide(X, range(4), hidden[0]), _hide(X, range(4, 9), hidden[1])
    y = _scaled_to(16, hidden[1], _scaled_to(15, hidden[0], random.normal(size=N)))
    return (X, y + X[:, -1]), {}


def shares(random, p=P):
    """Eight shares of a mixture, and y follows the small remainder."""
    X, parts = random.normal(size=(N, p)), random.dirichlet([5.0] * 8 + [0.1], N)
    X[:, :8] = parts[:, :8]
    return (X, 2 * parts[:, 8] / parts[:, 8].std() + X[:, -1] + random.normal(size=N)), {}


def rivals(count, width, random):
    """Several sets of columns each carry the same signal."""
    X, hidden = random.normal(size=(N, P)), random.normal(size=N)
    for start in range(0, count * width, width):
        _hide(X, range(start, start + width), hidden + 0.03 * random.normal(size=N))
    return (X, 2 * hidden + X[:, -1] + random.normal(size=N)), {}


def dense(random):
    """Every slope is small, so the sizes have a mode near 0 and one near p."""
    X = random.normal(size=(N, P))
    y = _scaled_to(45, X.sum(1), random.normal(size=N))
    return (X, y), {}


def near_duplicates(random):
    X = random.normal(size=(N, P))
    X[:, 5:15] = np.tile(X[:, :5], 2) + 10 ** -random.uniform(1, 4, 10) * X[:, 5:15]
    return (X, X[:, :4].sum(1) + random.normal(size=N)), {}


def heredity(random):
    """Interactions matter, and their lower-order terms do not."""
    frame = pd.DataFrame(random.normal(size=(N, 5)), columns=list("abcde"))
    frame["g"] = random.permutation(np.resize(list("uvw"), N))
    y = _scaled_to(24, (frame.a * frame.b * frame.c).to_numpy(), random.normal(size=N))
    frame["y"] = y + 0.7 * frame.d * (frame.g == "v")
    return ("y ~ a*b*c + d*e + d*g + e:g + a:d", frame), {"heredity": True}


def uniform_rivals(random):
    return rivals(2, 3, random)[0], {"model_prior": pj.Uniform(), "prior": pj.GPrior()}


SUITE = {
    **{f"contrast of {width}": functools.partial(contrast, width) for width in (2, 3, 5, 8, 10)},
    "faint contrast": faint_contrast,
    "two faint contrasts": two_faint_contrasts,
    "shares": shares,
    "two rivals": functools.partial(rivals, 2, 5),
    "three rivals": functools.partial(rivals, 3, 4),
    "rivals, uniform prior": uniform_rivals,
    "dense": dense,
    "near duplicates": near_duplicates,
    "heredity": heredity,
}


def wide(p, seed=0, n=500):
    """The design of Yang, Wainwright and Jordan (2016)."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((p, n))
    for column in range(1, p):
        X[column] = 0.6 * X[column - 1] + 0.8 * X[column]
    slopes = 2 * np.sqrt(np.log(p) / n) * np.array([2, -3, 2, 2, -3, 3, -2, 3, -2, 3])
    return X.T, slopes @ X[:10] + random.standard_normal(n)
