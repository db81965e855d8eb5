"""Selection among collinear terms the obvious way: every subset, with its rank from an SVD."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from tests.examples import all_models


def houses(n=120):
    """Three factors share the level "none", which `garage` marks; and total = ground + upper.

    From RandomState, whose stream is frozen, since R's stored answers are for these values.
    """
    random = np.random.RandomState(0)
    has = random.uniform(size=n) < 0.75

    def of_garage(*levels):
        return np.where(has, random.choice(levels, n), "none")

    ground, upper = random.randint(-20, 21, (2, n)) / 8
    X = pd.DataFrame({"ground": ground, "kind": of_garage("attached", "detached"), "upper": upper})
    X = X.assign(finish=of_garage("fine", "plain", "rough"), total=ground + upper)
    X = X.assign(garage=1.0 * has, grade=of_garage("good", "poor"))
    eta = 0.3 * ground + 0.9 * (X.kind == "attached") + 0.8 * (X.finish == "fine") - 0.4
    eta = (eta + 0.6 * (X.grade == "good")).to_numpy()
    responses = {
        "gaussian": (eta + random.normal(size=n)).round(6),
        "binomial": 1.0 * (2 * eta + random.logistic(size=n) > 1),
        "poisson": 1.0 * random.poisson(np.exp(0.7 * eta)),
    }
    return X, responses


def blocks_of(frame):
    """Each term's columns."""
    return [
        pd.get_dummies(frame[[name]], drop_first=True).to_numpy(float) for name in frame.columns
    ]


def rank(*blocks):
    return np.linalg.matrix_rank(np.hstack(blocks), rtol=1e-9)


class Model(NamedTuple):
    mask: np.ndarray
    is_basis: np.ndarray
    """Over the intercept and all columns: those that do not follow from earlier ones."""
    X: np.ndarray
    """The basis, without the intercept. Any columns in `always` come first."""


def models(blocks, always=0):
    """Those in which every term adds to the rank. The first `always` terms are in all."""
    ones = np.ones((len(blocks[0]), 1))
    X = np.hstack([ones, *blocks])
    owners = np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks])
    for mask in all_models(len(blocks) - always):
        held = np.flatnonzero(np.append(np.ones(always), mask))
        whole = rank(ones, *(blocks[j] for j in held))
        others = (rank(ones, *(blocks[j] for j in held if j != gone)) for gone in held[always:])
        if all(each < whole for each in others):
            is_basis = np.arange(X.shape[1]) == 0
            for column in 1 + np.flatnonzero(np.isin(owners, held)):
                is_basis[column] = rank(X[:, is_basis], X[:, [column]]) > is_basis.sum()
            yield Model(mask, is_basis, X[:, is_basis][:, 1:])


def inclusion(listed, log_bf):
    """Under a uniform model prior."""
    return softmax([log_bf(model.X) for model in listed]) @ [model.mask for model in listed]


def g_prior(X, y):
    """With g = n: the log Bayes factor, and the coefficients' posterior mean and variance."""
    n, k = X.shape
    centred = X - X.mean(0)
    slopes = np.linalg.lstsq(centred, y - y.mean())[0]
    total = ((y - y.mean()) ** 2).sum()
    left = total - n / (n + 1) * ((centred @ slopes) ** 2).sum()
    mean = n / (n + 1) * slopes
    covariance = n / (n + 1) * left / (n - 3) * np.linalg.inv(centred.T @ centred)
    of_intercept = left / (n - 3) / n + X.mean(0) @ covariance @ X.mean(0)
    return (
        -(k * np.log(1 + n) + (n - 1) * np.log(left / total)) / 2,
        np.append(y.mean() - X.mean(0) @ mean, mean),
        np.append(of_intercept, np.diag(covariance)),
    )
