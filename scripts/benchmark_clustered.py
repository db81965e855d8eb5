"""A random intercept: its time against that of the same data without one."""

import argparse
import functools

import numpy as np
from measure import once, regression, warm

import pepjax as pj

_MOST_RATIO = 30
"""The target for an enumeration of 20 terms."""


def clustered(n: int, p: int, count: int, effects: int) -> tuple[np.ndarray, ...]:
    """`regression`, with intercepts that vary as much as the noise."""
    X, y = regression(n, p, effects)
    random = np.random.default_rng(1)
    labels = random.integers(count, size=n)
    return X, y + 2 * random.standard_normal(count)[labels], labels


def clusters(_: argparse.Namespace) -> None:
    """A random intercept, warm."""
    for when in "never", "always":
        for effects in 5, 0:
            X, y, labels = clustered(400, 20, 40, effects)
            select = functools.partial(pj.select, X, y, progress=False)
            with pj.compilation(when):
                plain = warm(select)
                seconds = warm(functools.partial(select, cluster=labels), 1)
            print(
                f"  p = 20, 40 clusters, {effects} effects, compiled {when}: {seconds:.2f} s, "
                f"{seconds / plain:.0f} × the plain one (target {_MOST_RATIO})"
            )
    X, y, labels = clustered(100_000, 10, 10_000, 5)
    seconds = once(lambda: (repr(fit := pj.select(X, y, cluster=labels)), fit.coef()))
    print(f"  100,000 rows in 10,000 clusters, p = 10, through coef: {seconds:.1f} s")
