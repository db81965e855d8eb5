"""Data with awkward names, and a way to compare designs that ignores how they are coded."""

import numpy as np
import pandas as pd


def awkward_frame(n=150):
    """From RandomState, whose stream is frozen, since R's stored answers are for these values."""
    random = np.random.RandomState(0)
    signed = ["y", "a", "b", "x 1", "a+b", "in", "größe", "2nd", "None"]
    positive = ["c", "yield", "Sale.Price", "x 10", "1", "lambda", "T"]
    columns = {name: random.normal(size=n).round(6) for name in signed}
    columns |= {name: random.uniform(0.5, 3, n).round(6) for name in positive}
    levels = {"g": ["a", "b", "c"], "h": ["no", "yes"], "my group": ["p q", "r:s"]}
    levels |= {"k": [1, 2, 3, 5], "smoker": [False, True]}
    return pd.DataFrame(columns | {name: random.choice(each, n) for name, each in levels.items()})


def orthonormal(X):
    """A basis of the span of X and the constant, or None if its rank is in doubt."""
    X = np.column_stack([np.ones(len(X)), X[:, X.any(0)]])
    U, values, _ = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)
    return None if ((values > 1e-12) & (values < 1e-7)).any() else U[:, values >= 1e-7]


def fingerprint(y, X):
    """The rank, two entries of the projection onto the span in a random basis, and one of y."""
    u, v, w = np.random.RandomState(1).normal(size=(3, len(y)))
    Q = orthonormal(X)
    return [Q.shape[1], (u @ Q) @ (v @ Q), (u @ Q) @ (w @ Q), u @ y]
